"""What the sites' predictor gains by itself: the same outer method, with it and without."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

from sadmm_flwr import SADMM, simulate
from sadmm_flwr.server.trust_region import quasi_newton
from simulations import problems
from simulations.common import TimedClient, print_chosen
from simulations.rounds import GOALS, SEEDS, Table, fit, fit_to, paper_rows, rounds_to, spread

ROUNDS, RHO = 200, 100.0
PAPER: dict[str, Any] = {"l1": 1.0, "penalize_bias": True}


def both_ways(goal: float, runs: list[Any], **options: Any) -> Iterator[str]:
    """Yield the rounds of the default, and then those when it learns nothing from the predictor."""
    for change in (nullcontext(), patch.object(quasi_newton, "_learn_secant_pairs")):
        with change:
            counts = [rounds_to(goal, fit_to(goal, sites, ROUNDS, **options)) for sites in runs]
        yield spread(counts) if len(counts) > 1 else f"{counts[0]:g}"


def default(directory: Path | None) -> Table:
    yield ["The default's rounds", "With the predictor's pairs", "Without"]
    for name, goal in GOALS.items():
        runs = [paper_rows(name, directory).sites(4, hidden=[5], seed=seed) for seed in SEEDS]
        yield [f"{name}, the paper's network, F ≤ {goal:g}", *both_ways(goal, runs, **PAPER)]
    for rows in problems.held_out_tables():
        goal = (fit(rows.sites(1), 100, l1=1.0, method="newton").objective or 0.0) * (1 + 1e-6)
        yield [f"{rows.name} ({rows.loss})", *both_ways(goal, [rows.sites(16)], l1=1.0)]


def algorithm_1(directory: Path | None) -> Table:
    yield ["Algorithm 1", "Sites' time with sensitivity steps", "Exact solves", "Ratio", "F"]
    for name, tolerance in (("ccpp", 0.01 * 2392), ("robot", 2.0)):  # the paper's D

        def run(**options: Any) -> tuple[float, float]:
            sites = paper_rows(name, directory).sites(4, False, hidden=[5])  # noqa: B023
            clients = list(map(TimedClient, sites))
            result = simulate(SADMM(rho=RHO, tol=0, **PAPER, **options), clients, ROUNDS)
            return sum(client.seconds for client in clients), result.history[-1]["objective"]

        exact = run(method="admm")
        for label, value in (("the paper's D", tolerance), ("the automatic D", None)):
            ours = run(stationarity_tolerance=value)
            times = f"{ours[0]:.2f} s", f"{exact[0]:.2f} s", f"{exact[0] / ours[0]:.1f}×"
            yield [f"{name}, {label}", *times, f"{ours[1]:.1f} / {exact[1]:.1f}"]


def main() -> None:
    print_chosen(__doc__, default, algorithm_1)


if __name__ == "__main__":
    main()
