"""Draws convex constrained problems in random units, and checks results against IPOPT."""

import casadi as ca
import numpy as np

from sadmm_flwr import SADMM, CasadiProblem, FixedTotal, Penalty, SADMMClient, SharedCost, simulate
from tests.support.oracles import central

CONSTRAINT_KINDS = ("bounds", "planes", "ball", "equality", "private")


class FlooredLasso(Penalty):
    """Penalises a weighted ℓ1 norm, and keeps each parameter above its `floor`."""

    def __init__(self, weights, floor):
        self.weights = weights
        self.floor = floor

    def value(self, x):
        return float(self.weights @ np.abs(x))

    def shrink(self, force, stiffness):
        free = (force - np.clip(force, -self.weights, self.weights)) / stiffness
        return np.maximum(free, self.floor)


class RandomSite:
    """Has a random convex cost and random constraints, which all hold at the point `inside`.

    With `boxed`, every variable has both bounds, so that even a linear cost has a minimum.
    """

    def __init__(self, draw, inside, boxed):
        size = inside.size
        self.inside = inside
        self.cost = draw.choice(["linear", "quadratic", "smooth"])
        self.kinds = [kind for kind in CONSTRAINT_KINDS if draw.random() < 0.35]
        self.slopes = 2 * draw.normal(size=size)
        self.mixing = draw.normal(size=(size + 1, size))
        self.normals = draw.normal(size=(3, size))
        self.margins = draw.uniform(0.05, 1, 3)
        room = draw.uniform(0.05, 2, (2, size))
        if not boxed:
            share_bounded = 0.6 if "bounds" in self.kinds else 0.0
            room = np.where(draw.random((2, size)) < share_bounded, room, np.inf)
        self.lower = inside - room[0]
        self.upper = inside + room[1]
        self.extra = None  # a function of x, for one more inequality
        self.units = 10 ** draw.uniform(-9, 9, 3)  # of its private variables and its constraints

    def terms(self, x, w):
        """Return the cost, inequalities and equalities, in the shared x and the private w."""
        away = x - self.inside
        inequalities, equalities = [], []
        cost = ca.dot(self.slopes, x)
        if self.cost == "quadratic":
            cost += ca.sumsqr(self.mixing @ x) / 2
        elif self.cost == "smooth":
            cost += ca.sum1(ca.cosh(self.mixing @ x / 2))
        if "planes" in self.kinds:
            inequalities.append(self.normals[:2] @ away - self.margins[:2])
        if "ball" in self.kinds:
            inequalities.append(ca.sumsqr(away - self.normals[2]) - ca.sumsqr(self.normals[2]) - 1)
        if "equality" in self.kinds and self.inside.size > 1:
            equalities.append(ca.dot(self.normals[2], away))
        if "private" in self.kinds:  # a store with a cost and a limit, and a state that follows it
            cost += w[0] + ca.sumsqr(w[1] - 1)
            inequalities += [ca.dot(self.normals[1], away) - w[0], -w[0], w[0] - 0.5]
            equalities.append(w[1] - w[0] - away[0])
        if self.extra is not None:
            inequalities.append(self.extra(x))
        return cost, inequalities, equalities

    def problem(self, units, cost_unit):
        """Return the site's problem, with its variables and its cost in the given units."""
        x, w = ca.SX.sym("x", units.size), ca.SX.sym("w", 2)
        cost, inequalities, equalities = self.terms(x / units, w / self.units[0])
        return CasadiProblem(
            x,
            cost_unit * cost,
            [self.units[1] * each for each in inequalities],
            equalities=[self.units[2] * each for each in equalities],
            lower=self.lower * units,
            upper=self.upper * units,
            local=w if "private" in self.kinds else None,
        )


class RandomProgram:
    """Draws a few constrained sites, with a consensus, a penalty, a fixed total or a shared cost.

    About one program in five is infeasible by a small gap.
    """

    def __init__(self, seed):
        draw = np.random.default_rng(seed)
        self.seed = seed
        self.kind = draw.choice(["consensus", "consensus", "penalty", "total", "cost"])
        self.shared = self.kind in ("consensus", "penalty")
        size, count = draw.integers(1, 6), draw.integers(2, 5)
        insides = draw.normal(size=(count, size))
        if self.shared:
            insides = np.tile(insides[0], (count, 1))
        self.sites = [
            RandomSite(draw, inside, boxed=index == 0 or not self.shared)
            for index, inside in enumerate(insides)
        ]
        if self.shared:  # The equalities must leave at least one degree of freedom.
            for site in [site for site in self.sites if "equality" in site.kinds][size - 1 :]:
                site.kinds.remove("equality")
        self.units = 10 ** draw.uniform(-9, 9, size)
        self.cost_unit = 10 ** draw.uniform(-9, 9)
        self.total = insides.sum(axis=0)
        self.weight = draw.uniform(0.1, 3)  # of the penalty or the shared cost
        self.floor = insides[0] - draw.uniform(0.05, 1, size)
        self.method = draw.choice(["sadmm", "sadmm", "newton"])
        self.feasible = draw.random() > 0.2
        gap = 10 ** draw.uniform(-4, 0)
        if not self.feasible:
            self._make_infeasible(gap)

    def _make_infeasible(self, gap):
        """Put the first variable's bounds, or its total, out of reach by `gap`."""
        first, second = self.sites[:2]
        if self.shared:
            second.extra = lambda x: first.upper[0] + gap - x[0]
            second.kinds = []
            second.upper[0] = np.inf
        else:
            self.total[0] = sum(site.lower[0] for site in self.sites) - gap

    def __repr__(self):
        sites = [(str(site.cost), *site.kinds) for site in self.sites]
        return f"RandomProgram({self.seed}: {self.kind}, {self.method}, {self.units.size}, {sites})"

    def _shared_cost(self, total):
        return self.weight * ca.sumsqr(total)

    def run(self, **options):
        """Solve the program with `SADMM` in the random units, and return the result and clients."""
        units = self.units
        total = ca.SX.sym("total", units.size)
        if self.kind == "penalty":
            options["penalty"] = FlooredLasso(
                self.weight * self.cost_unit / units, self.floor * units
            )
        elif self.kind == "total":
            options["coupling"] = FixedTotal(self.total * units)
        elif self.kind == "cost":
            cost = self.cost_unit * self._shared_cost(total / units)
            cap = (self.total + 0.1 * self.feasible) * units
            options["coupling"] = SharedCost(CasadiProblem(total, cost, upper=cap))
        clients = [SADMMClient(site.problem(units, self.cost_unit)) for site in self.sites]
        return simulate(SADMM(**{"method": str(self.method)} | options), clients, 200), clients

    def errors(self, result, clients):
        """Compare a result with IPOPT's solve of the pooled program, in units of order one.

        Return the errors of the objective at the result's solution and of the objective that it
        reports, and the solution's largest violation of a constraint.
        """
        size, count = self.units.size, len(self.sites)
        xs = ca.SX.sym("x", size, 1 if self.shared else count)
        ws = ca.SX.sym("w", 2, count)
        magnitudes = ca.SX.sym("magnitudes", size)  # They bound |x|, for the ℓ1 norm.
        cost, inequalities, equalities = self._site_terms(xs, ws)
        points = result.parameters if self.shared else list(result.allocations.values())
        points = np.ravel(points / self.units)
        if self.kind == "penalty":
            cost += self.weight * ca.sum1(magnitudes)
            inequalities += [xs - magnitudes, -xs - magnitudes, self.floor - xs]
        else:
            equalities.append(magnitudes - np.abs(points[:size]))
        if self.kind == "total":
            equalities.append(ca.sum2(xs) - self.total)
        elif self.kind == "cost":
            cost += self._shared_cost(ca.sum2(xs))
            inequalities.append(ca.sum2(xs) - self.total - 0.1)
        variables = ca.veccat(xs, ws, magnitudes)
        excess = ca.mmax(ca.vertcat(*inequalities, *map(ca.fabs, equalities)))
        evaluate = ca.Function("evaluate", [variables], [cost, excess])
        least = float(evaluate(central(variables, cost, inequalities, equalities)[0])[0])
        private = [
            client.local_solution() / site.units[0] if "private" in site.kinds else [0, 0]
            for site, client in zip(self.sites, clients, strict=True)
        ]
        solution = np.r_[points, np.ravel(private), np.abs(points[:size])]
        value, violation = map(float, evaluate(solution))
        return abs(value - least), abs(result.objective / self.cost_unit - least), violation

    def _site_terms(self, xs, ws):
        """Return the sites' total cost and constraints, with a column of `ws` for each site."""
        cost, inequalities, equalities = 0, [], []
        for index, site in enumerate(self.sites):
            x = xs[:, 0 if self.shared else index]
            w = ws[:, index]
            site_cost, site_inequalities, site_equalities = site.terms(x, w)
            lower, upper = np.clip([site.lower, site.upper], -1e3, 1e3)
            cost += site_cost
            inequalities += [*site_inequalities, lower - x, x - upper]
            equalities += site_equalities
            if "private" not in site.kinds:
                equalities.append(w)
        return cost, inequalities, equalities
