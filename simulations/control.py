"""Runs plants in closed loop and from cold, beside one pooled IPOPT solve of the same problem."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr import SADMM, Result, from_opti, simulate
from sadmm_flwr.common.arrays import Array
from simulations.common import TimedClient, print_chosen, total
from simulations.plants import Model, Plant, Platoon, PowerGrid, Tanks

STEPS = 30
_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0}
_WARM_IPOPT = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
    "mu_init": 1e-6,
}


class Pooled:
    """Solves all sites' models as one with IPOPT, each time from its last solution.

    If it `keeps_duals`, it also starts from the last multipliers, and with a small barrier.
    """

    def __init__(self, plant: Plant, keeps_duals: bool = False) -> None:
        self._keeps_duals = keeps_duals
        model = self._model = Model(plant, list(range(plant.sites)))
        opti = model.opti
        nlp = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
        self._solvers = [
            ca.nlpsol("pooled", "ipopt", nlp, {"expand": True, "print_time": False, "ipopt": ipopt})
            for ipopt in (_IPOPT, _IPOPT | _WARM_IPOPT)
        ]
        self._limits = ca.Function("limits", [opti.p], [opti.lbg, opti.ubg])
        self._shared = ca.Function("shared", [opti.x], list(model.shared.values()))
        self._start = {"x0": opti.debug.value(opti.x, opti.initial())}

    def solve(self, state: Array) -> tuple[dict[str, Array], float]:
        """Return the shared variables' optimum for this state, and the processor time it took."""
        lower, upper = self._limits(state)
        solver = self._solvers["lam_g0" in self._start]
        started = time.process_time()
        solution = solver(p=state, lbg=lower, ubg=upper, **self._start)
        seconds = time.process_time() - started
        assert solver.stats()["success"]
        self._start = {"x0": solution["x"]}
        if self._keeps_duals:
            self._start["lam_g0"] = solution["lam_g"]
        values = (each.full().ravel() for each in self._shared.call([solution["x"]]))
        return dict(zip(self._model.shared, values, strict=True)), seconds


class Sites:
    """Holds a client for each of a plant's sites, with a model of its own."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._models = [Model(plant, [site]) for site in range(plant.sites)]
        self.clients = [TimedClient(from_opti(each.opti, each.shared)) for each in self._models]

    def solve(self, strategy: SADMM, rounds: int = 2000) -> tuple[Result, float]:
        """Solve for the plant's present state, and return the result and the processor time."""
        for model, client in zip(self._models, self.clients, strict=True):
            model.measure(self._plant)
            client.seconds = 0.0
        started = time.process_time()
        result = simulate(strategy, self.clients, rounds)
        return result, time.process_time() - started


def error(result: Result, optimum: dict[str, Array]) -> float:
    """Return the largest error of a shared variable, relative to its size if that exceeds 1."""
    return max(
        float((np.abs(result.variables[name] - value) / np.maximum(np.abs(value), 1)).max())
        for name, value in optimum.items()
    )


@dataclass
class Loop:
    """Holds the figures of a closed loop's steps, without the first, which is cold."""

    results: list[Result] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # of the server and all sites
    pooled_seconds: list[list[float]] = field(default_factory=list)  # without and with the duals
    site_seconds: list[list[float]] = field(default_factory=list)


def closed_loop(plant: Plant, steps: int = STEPS, seed: int = 1, **options: Any) -> Loop:
    """Control the plant for some steps with a warm strategy that has these options."""
    strategy, sites = SADMM(warm_start=True, **options), Sites(plant)
    peers = Pooled(plant), Pooled(plant, keeps_duals=True)
    noise, loop = np.random.default_rng(seed), Loop()
    for step in range(steps + 1):
        result, seconds = sites.solve(strategy)
        optima, pooled_seconds = zip(*(peer.solve(plant.state) for peer in peers), strict=True)
        if step:
            loop.results.append(result)
            loop.errors.append(error(result, optima[0]))
            loop.seconds.append(seconds)
            loop.pooled_seconds.append(list(pooled_seconds))
            loop.site_seconds.append([client.seconds for client in sites.clients])
        plant.advance(result.variables, step, noise)
    return loop


LOOPS: dict[str, Callable[[], Plant]] = {
    "Four tanks, horizon 20": partial(Tanks, 20),
    "Five cars, horizon 25": partial(Platoon, 5, 25),
    "AC power flow, 39 buses in 3 areas": partial(PowerGrid, "case39", 3),
}


def loops(_: Path | None) -> Iterator[list[Any]]:
    """Yield the medians over a closed loop's steps, for the default with `warm_start=True`."""
    times = ["Time over IPOPT's", "The slowest site's", "Over IPOPT's with its duals"]
    yield ["Plant", "Converged", "Rounds (most)", "IPOPT calls", "Largest error", *times]
    for name, make in LOOPS.items():
        loop = closed_loop(make())
        rounds = [result.rounds for result in loop.results]
        pooled, with_duals = np.median(loop.pooled_seconds, axis=0)
        yield [
            name,
            f"{sum(result.status == 'converged' for result in loop.results)} of {STEPS}",
            f"{np.median(rounds):g} ({max(rounds)})",
            sum(total(result, "exact_solves") for result in loop.results),
            f"{max(loop.errors):.0e}",
            f"{np.median(loop.seconds) / pooled:.1f}",
            f"{np.median(np.max(loop.site_seconds, axis=1)) / pooled:.1f}",
            f"{np.median(loop.seconds) / with_duals:.1f}",
        ]


def algorithm_1(_: Path | None) -> Iterator[list[Any]]:
    """Yield the sites' time under warm ADMM, with sensitivity steps over that with exact solves."""
    yield ["Plant", "Rounds with sensitivity steps", "With exact solves", "The sites' time"]
    runs = [closed_loop(Tanks(20), 5, rho=0.5, method=method) for method in ("sadmm", "admm")]
    assert all(result.status == "converged" for run in runs for result in run.results)
    rounds = [np.median([result.rounds for result in run.results]) for run in runs]
    ratio = np.sum(runs[0].site_seconds) / np.sum(runs[1].site_seconds)
    yield ["Four tanks, horizon 20", *rounds, f"{ratio:.2f}"]


def cold(_: Path | None) -> Iterator[list[Any]]:
    """Yield the default's rounds, time and memory for one solve from the models' own starts."""
    yield ["Plant", "Shared variables", "Status", "Rounds", "Error", "Seconds", "MB"]
    plants = {
        "8 cars": Platoon(8, 40),
        "80 cars": Platoon(80, 40),
        "118 buses in 4 areas": PowerGrid("case118", 4),
        "300 buses in 6 areas": PowerGrid("case300", 6),
    }
    for name, plant in plants.items():
        result, seconds = Sites(plant).solve(SADMM())
        sites = Sites(plant)
        tracemalloc.start()
        sites.solve(SADMM(), rounds=4)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        size = sum(array.size for array in result.parameters)
        wrong = error(result, Pooled(plant).solve(plant.state)[0])
        yield [name, size, result.status, result.rounds, f"{wrong:.0e}", seconds, megabytes]


if __name__ == "__main__":
    print_chosen(__doc__, loops, algorithm_1, cold)
