"""Measures what the sites' predictor gains, by running the same method with it and without."""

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

ROUNDS = 200
RHO = 100.0
PAPER_PENALTY: dict[str, Any] = {"l1": 1.0, "penalize_bias": True}


def with_and_without(goal: float, runs: list[Any], **options: Any) -> Iterator[str]:
    """Yield the rounds that the default needs to reach `goal`, with and without the predictor.

    `runs` has a list of sites for each seed. Without the predictor, the server ignores its pairs.
    """
    for change in (nullcontext(), patch.object(quasi_newton, "_learn_secant_pairs")):
        with change:
            counts = [rounds_to(goal, fit_to(goal, sites, ROUNDS, **options)) for sites in runs]
        yield spread(counts) if len(counts) > 1 else f"{counts[0]:g}"


def default(directory: Path | None) -> Table:
    """Yield the table of the default method's rounds, with and without the predictor's pairs."""
    yield ["The default's rounds", "With the predictor's pairs", "Without"]
    for name, goal in GOALS.items():
        runs = [paper_rows(name, directory).sites(4, hidden=[5], seed=seed) for seed in SEEDS]
        yield [
            f"{name}, the paper's network, F ≤ {goal:g}",
            *with_and_without(goal, runs, **PAPER_PENALTY),
        ]
    for rows in problems.held_out_tables():
        goal = (fit(rows.sites(1), 100, l1=1.0, method="newton").objective or 0.0) * (1 + 1e-6)
        yield [f"{rows.name} ({rows.loss})", *with_and_without(goal, [rows.sites(16)], l1=1.0)]


def timed_run(name: str, directory: Path | None, **options: Any) -> tuple[float, float]:
    """Run Algorithm 1 on a table of the paper, and return the sites' seconds and the last F."""
    sites = paper_rows(name, directory).sites(4, False, hidden=[5])
    clients = list(map(TimedClient, sites))
    result = simulate(SADMM(rho=RHO, tol=0, **PAPER_PENALTY, **options), clients, ROUNDS)
    return sum(client.seconds for client in clients), result.history[-1]["objective"]


def algorithm_1(directory: Path | None) -> Table:
    """Yield the table of Algorithm 1's time with sensitivity steps, against exact solves."""
    yield ["Algorithm 1", "Sites' time with sensitivity steps", "Exact solves", "Ratio", "F"]
    for name, papers_tolerance in (("ccpp", 0.01 * 2392), ("robot", 2.0)):
        exact_seconds, exact_objective = timed_run(name, directory, method="admm")
        for label, tolerance in (("the paper's D", papers_tolerance), ("the automatic D", None)):
            seconds, objective = timed_run(name, directory, stationarity_tolerance=tolerance)
            yield [
                f"{name}, {label}",
                f"{seconds:.2f} s",
                f"{exact_seconds:.2f} s",
                f"{exact_seconds / seconds:.1f}×",
                f"{objective:.1f} / {exact_objective:.1f}",
            ]


def main() -> None:
    print_chosen(__doc__, default, algorithm_1)


if __name__ == "__main__":
    main()
