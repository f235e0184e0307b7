"""Constrained problems against one IPOPT solve of the pooled problem. It needs pypower."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np
from flwr.common import NDArrays, Scalar

from clients import power_flow, scenarios
from sadmm_flwr import SADMM, CasadiProblem, FixedTotal, Result, SADMMClient, simulate
from sadmm_flwr.common.arrays import Array
from simulations.common import parse, print_table, total
from simulations.hock_schittkowski import PROBLEMS, UNSEEN, Textbook

METHODS = ("sadmm", "newton")


def fit(problems: Sequence[CasadiProblem], **options: Any) -> Result:
    return simulate(SADMM(**options), [SADMMClient(problem) for problem in problems], 200)


def pooled(problems: Sequence[CasadiProblem], demand: Array | None = None) -> tuple[float, float]:
    """IPOPT's objective, and the processor time of its solve without the time to set it up."""
    size, programs = problems[0].size, [problem.program for problem in problems]
    shared = ca.SX.sym("x", size, 1 if demand is None else len(problems))
    private = [ca.SX.sym("w", program.private_count) for program in programs]
    cost, rows, equal = 0, [], []
    for site, (problem, own) in enumerate(zip(problems, private, strict=True)):
        u = ca.vertcat(shared[:, site % shared.size2()], own)
        cost += problem.symbolic.loss(u, [])
        rows.append(problem.symbolic.constraints(u, []))
        equal += programs[site].is_equality.tolist()
    if demand is not None:
        rows.append(ca.sum2(shared) - demand)
        equal += [True] * size

    def stacked(name: str) -> Array:
        values = [getattr(program, name) for program in programs]
        parts = [each[:size] for each in values[: shared.size2()]]
        return np.concatenate(parts + [each[size:] for each in values])

    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    program = {"x": ca.veccat(shared, *private), "f": cost, "g": ca.vertcat(*rows)}
    solver = ca.nlpsol("pooled", "ipopt", program, options)
    started = time.process_time()
    found = solver(
        x0=stacked("start"),
        lbx=stacked("lower"),
        ubx=stacked("upper"),
        lbg=np.where(equal, 0, -np.inf),
        ubg=0,
    )
    return float(found["f"]), time.process_time() - started


def plants(seed: int, count: int = 10, hours: int = 24) -> tuple[list[CasadiProblem], Array]:
    """Made-up generators with linear costs and ramp limits, and a day's demand."""
    draw, power = np.random.default_rng(seed), ca.SX.sym("power", hours)
    capacities, prices = draw.uniform(50, 300, count), draw.uniform(10, 60, count)
    ramps, changes = capacities * draw.uniform(0.08, 0.4, count), ca.diff(power)
    load = 0.55 + 0.25 * np.sin(np.arange(hours) * np.pi / 12) + draw.normal(0, 0.01, hours)
    problems = [
        CasadiProblem(power, price * ca.sum1(power), [changes - r, -changes - r], lower=0, upper=c)
        for price, r, c in zip(prices, ramps, capacities, strict=True)
    ]
    return problems, capacities.sum() * load


def textbook(problems: dict[int, Textbook]) -> Iterator[list[Any]]:
    draw = np.random.default_rng(1)
    for method, rescaled in [("sadmm", False), ("newton", False), ("sadmm", True)]:
        endings, rounds = [], []
        for problem in problems.values():
            for count in (2, 3):
                cost, *units = 10 ** (rescaled * draw.uniform(-9, 9, 1 + len(problem.start)))
                result = fit(problem.sites(count, units, cost), method=method)
                converged = result.status == "converged"
                x = result.parameters[0] / units
                endings.append(problem.judge(x) if converged else result.status)
                rounds.append(result.rounds)
        counts = ", ".join(f"{endings.count(each)} {each}" for each in sorted(set(endings)))
        yield [
            method,
            "1e-9 to 1e9" if rescaled else "as printed",
            counts,
            np.median(rounds),
            max(rounds),
        ]


def grids() -> Iterator[list[Any]]:
    for case, ac in [("case9", True), ("case14", True), ("case30", True), ("case30", False)]:
        grid = power_flow.Grid(case, ac)
        problems = [power_flow.make_problem(area, grid) for area in range(grid.areas.max() + 1)]
        results, least = [fit(problems, method=method) for method in METHODS], pooled(problems)[0]
        name = f"{'AC' if ac else 'DC'}, {len(grid.buses)} buses, {len(problems)} areas"
        yield [name, problems[0].size, *(result.rounds for result in results), _gap(results, least)]
    for seed in (10, 11, 12):
        problems, demand = plants(seed)
        results = [fit(problems, coupling=FixedTotal(demand), method=name) for name in METHODS]
        rounds, least = [result.rounds for result in results], pooled(problems, demand)[0]
        yield ["Linear dispatch, 10 plants", 24, *rounds, _gap(results, least)]


def _gap(results: list[Result], least: float) -> str:
    if failed := [result.status for result in results if result.status != "converged"]:
        return failed[0]
    return f"{max(abs((result.objective or 0.0) / least - 1) for result in results):.0e}"


class _Timed(SADMMClient):
    """Counts its processor time. An `exact` one calls IPOPT where it is asked for a predictor."""

    seconds, exact = 0.0, False

    def fit(self, parameters: NDArrays, config: dict[str, Scalar]) -> Any:
        if self.exact and config.get("sadmm-request-step") == "sensitivity":
            config = config | {"sadmm-request-step": "exact"}
        started = time.process_time()
        reply = super().fit(parameters, config)
        self.seconds += time.process_time() - started
        return reply


def control() -> Iterator[list[Any]]:
    fit([scenarios.make_problem(0, steps=5)])  # loads the solvers
    for steps in (50, 500):
        for exact in (False, True):
            problems = [scenarios.make_problem(site, 10, steps) for site in range(10)]
            started, clients = time.process_time(), [_Timed(problem) for problem in problems]
            for client in clients:
                client.exact = exact
            result = simulate(SADMM(), clients)
            seconds = time.process_time() - started
            least, reference = pooled(problems)
            counts = f"{total(result, 'sensitivity_steps')} / {total(result, 'exact_solves')}"
            times = sum(client.seconds for client in clients), seconds, seconds / reference
            yield [steps, result.rounds, counts, *times, _gap([result], least)]


def inactive() -> Iterator[list[Any]]:
    for size in (10, 100, 400):
        draw, x = np.random.default_rng(size), ca.SX.sym("x", size)
        features = draw.normal(size=(4, size, size)) * (draw.random((4, size, size)) < 5 / size)
        targets = features @ draw.uniform(1, 2, size) + draw.normal(0, 0.1, (4, size))
        losses = [
            ca.sumsqr(ca.sparsify(ca.DM(a)) @ x - b) for a, b in zip(features, targets, strict=True)
        ]
        results = [
            fit([CasadiProblem(x, loss, lower=lower) for loss in losses])
            for lower in (-np.inf, 0.0, 1.25)
        ]
        yield [size, *(f"{result.rounds} {result.status}" for result in results)]


_ENDINGS = ["Method", "Units", "Endings", "Median rounds", "Most"]
PARTS: dict[str, tuple[list[str], Callable[[], Iterator[list[Any]]]]] = {
    "textbook": (_ENDINGS, lambda: textbook(PROBLEMS)),
    "unseen": (_ENDINGS, lambda: textbook(UNSEEN)),
    "grids": (["Problem", "Shared", "Rounds", "With newton", "Objective off by"], grids),
    "control": (
        ["Steps", "Rounds", "Sensitivity / exact", "Sites, s", "All, s", "Times pooled", "Off by"],
        control,
    ),
    "inactive": (["Least squares of size", "No bound", "Inactive", "A quarter active"], inactive),
}

if __name__ == "__main__":
    for name in parse(__doc__, PARTS).only:
        print_table(PARTS[name][0], PARTS[name][1]())
