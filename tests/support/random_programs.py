"""Random convex programs in random units, each with a pooled answer from IPOPT in plain ones."""

import casadi as ca
import numpy as np

from sadmm_flwr import SADMM, CasadiProblem, FixedTotal, Penalty, SADMMClient, SharedCost, simulate
from tests.support.oracles import central

PARTS = ("bounds", "planes", "ball", "equality", "private")


class FlooredLasso(Penalty):
    def __init__(self, weights, floor):
        self.weights, self.floor = weights, floor

    def value(self, x):
        return float(self.weights @ np.abs(x))

    def shrink(self, force, stiffness):
        free = (force - np.clip(force, -self.weights, self.weights)) / stiffness
        return np.maximum(free, self.floor)


class Site:
    """Its constraints hold at `inside`."""

    def __init__(self, draw, inside, boxed):
        size, self.inside = inside.size, inside
        self.cost = draw.choice(["linear", "quadratic", "smooth"])
        self.parts = [part for part in PARTS if draw.random() < 0.35]
        self.slopes, self.mixing = 2 * draw.normal(size=size), draw.normal(size=(size + 1, size))
        self.normals, self.margins = draw.normal(size=(3, size)), draw.uniform(0.05, 1, 3)
        below, above = draw.uniform(0.05, 2, (2, size))
        if not boxed:
            kept = draw.random((2, size)) < 0.6 * ("bounds" in self.parts)
            below, above = np.where(kept, [below, above], np.inf)
        self.lower, self.upper, self.extra = inside - below, inside + above, None
        self.units = 10 ** draw.uniform(-9, 9, 3)  # of its private variables and its constraints

    def terms(self, x, w):
        """The cost, the inequalities and the equalities."""
        away, below, zero = x - self.inside, [], []
        cost = ca.dot(self.slopes, x)
        if self.cost != "linear":
            mixed = self.mixing @ x
            cost += (
                ca.sumsqr(mixed) / 2 if self.cost == "quadratic" else ca.sum1(ca.cosh(mixed / 2))
            )
        if "planes" in self.parts:
            below.append(self.normals[:2] @ away - self.margins[:2])
        if "ball" in self.parts:
            below.append(ca.sumsqr(away - self.normals[2]) - ca.sumsqr(self.normals[2]) - 1)
        if "equality" in self.parts and self.inside.size > 1:
            zero.append(ca.dot(self.normals[2], away))
        if "private" in self.parts:  # a store with a cost and a limit, and a state that follows it
            cost += w[0] + ca.sumsqr(w[1] - 1)
            below += [ca.dot(self.normals[1], away) - w[0], -w[0], w[0] - 0.5]
            zero.append(w[1] - w[0] - away[0])
        if self.extra is not None:
            below.append(self.extra(x))
        return cost, below, zero

    def problem(self, units, money):
        x, w = ca.SX.sym("x", units.size), ca.SX.sym("w", 2)
        cost, below, zero = self.terms(x / units, w / self.units[0])
        return CasadiProblem(
            x,
            money * cost,
            [self.units[1] * each for each in below],
            equalities=[self.units[2] * each for each in zero],
            lower=self.lower * units,
            upper=self.upper * units,
            local=w if "private" in self.parts else None,
        )


class Program:
    def __init__(self, seed):
        self.seed, draw = seed, np.random.default_rng(seed)
        self.kind = draw.choice(["consensus", "consensus", "penalty", "total", "cost"])
        size, count = draw.integers(1, 6), draw.integers(2, 5)
        self.shared = self.kind in ("consensus", "penalty")
        insides = draw.normal(size=(count, size))
        insides = np.tile(insides[0], (count, 1)) if self.shared else insides
        self.sites = [Site(draw, at, not (self.shared and i)) for i, at in enumerate(insides)]
        if self.shared:  # no more equalities than leave some freedom
            for site in [site for site in self.sites if "equality" in site.parts][size - 1 :]:
                site.parts.remove("equality")
        self.units, self.money = 10 ** draw.uniform(-9, 9, size), 10 ** draw.uniform(-9, 9)
        self.total, self.weight = insides.sum(axis=0), draw.uniform(0.1, 3)
        self.floor = insides[0] - draw.uniform(0.05, 1, size)
        self.method = draw.choice(["sadmm", "sadmm", "newton"])
        self.feasible, gap = draw.random() > 0.2, 10 ** draw.uniform(-4, 0)
        if not self.feasible and self.shared:
            self.sites[1].extra = lambda x: self.sites[0].upper[0] + gap - x[0]
            self.sites[1].parts, self.sites[1].upper[0] = [], np.inf
        elif not self.feasible:
            self.total[0] = sum(site.lower[0] for site in self.sites) - gap

    def __repr__(self):
        sites = [(str(site.cost), *site.parts) for site in self.sites]
        return f"Program({self.seed}: {self.kind}, {self.method}, {self.units.size}, {sites})"

    def _shared_cost(self, total):
        return self.weight * ca.sumsqr(total)

    def run(self, **options):
        units, total = self.units, ca.SX.sym("total", self.units.size)
        if self.kind == "penalty":
            options["penalty"] = FlooredLasso(self.weight * self.money / units, self.floor * units)
        elif self.kind == "total":
            options["coupling"] = FixedTotal(self.total * units)
        elif self.kind == "cost":
            cost = self.money * self._shared_cost(total / units)
            cap = (self.total + 0.1 * self.feasible) * units
            options["coupling"] = SharedCost(CasadiProblem(total, cost, upper=cap))
        clients = [SADMMClient(site.problem(units, self.money)) for site in self.sites]
        return simulate(SADMM(**{"method": str(self.method)} | options), clients, 200), clients

    def errors(self, result, clients):
        """By how much the objective is off, and the largest violation, both in plain units."""
        size, count = self.units.size, len(self.sites)
        xs, ws = ca.SX.sym("x", size, 1 if self.shared else count), ca.SX.sym("w", 2, count)
        cost, below, zero, ours, sizes = 0, [], [], [], ca.SX.sym("sizes", size)
        for place, (site, client) in enumerate(zip(self.sites, clients, strict=True)):
            x, w, private = (
                xs[:, 0 if self.shared else place],
                ws[:, place],
                "private" in site.parts,
            )
            own, inequalities, equalities = site.terms(x, w)
            box = np.clip([site.lower, site.upper], -1e3, 1e3)
            cost, zero = cost + own, [*zero, *equalities, *([] if private else [w])]
            below += [*inequalities, box[0] - x, x - box[1]]
            ours.append(client.local_solution() / site.units[0] if private else [0, 0])
        found = result.parameters if self.shared else list(result.allocations.values())
        found = np.ravel(found / self.units)
        if self.kind == "penalty":
            cost += self.weight * ca.sum1(sizes)
            below += [xs - sizes, -xs - sizes, self.floor - xs]
        else:
            zero.append(sizes - np.abs(found[:size]))
        if self.kind == "total":
            zero.append(ca.sum2(xs) - self.total)
        elif self.kind == "cost":
            cost += self._shared_cost(ca.sum2(xs))
            below.append(ca.sum2(xs) - self.total - 0.1)
        every = ca.veccat(xs, ws, sizes)
        excess = ca.mmax(ca.vertcat(*below, *map(ca.fabs, zero)))
        judge = ca.Function("judge", [every], [cost, excess])
        least = float(judge(central(every, cost, below, zero)[0])[0])
        value, violation = map(float, judge(np.r_[found, np.ravel(ours), np.abs(found[:size])]))
        return abs(value - least), abs(result.objective / self.money - least), violation
