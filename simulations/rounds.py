"""Rounds that the defaults need, beside L-BFGS-B on the summed gradient."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr import SADMM, Result, SADMMClient, simulate
from sadmm_flwr.common.arrays import unflatten
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.layout import ParameterLayout
from sadmm_flwr.server.method import Record
from simulations import problems
from simulations.common import paper_data, print_chosen, quasi_newton

GOALS = {"ccpp": 597.0, "robot": 360.0}
SEEDS = range(5)
Table = Iterator[list[Any]]


def fit(sites: Sequence[Problem], rounds: int, **options: Any) -> Result:
    return simulate(SADMM(**options), [SADMMClient(site) for site in sites], rounds)


def rounds_to(goal: float, history: list[Record]) -> float:
    """With the exchange of summaries that `sadmm fit` starts with."""
    objectives = (record["objective"] or np.inf for record in history)
    return next((k + 2 for k, value in enumerate(objectives) if value <= goal), np.inf)


class _Reached(Exception):
    """Ends a run of which nothing more is needed."""


def fit_to(goal: float, sites: Sequence[Problem], rounds: int, **options: Any) -> list[Record]:
    """The records up to the first whose objective is at most `goal`."""
    history = []

    def note(record: Record) -> None:
        history.append(record)
        if (record["objective"] or np.inf) <= goal:
            raise _Reached

    with suppress(_Reached):
        fit(sites, rounds, on_round=note, **options)
    return history


def by_gradients(pooled: Problem, goal: float, rounds: int, biases: bool = False) -> float:
    mask = ParameterLayout(unflatten(pooled.start(), pooled.shapes)).penalized(None, biases)
    return rounds_to(goal, [{"objective": f} for f in quasi_newton(pooled, mask, rounds, goal)])


def spread(counts: Sequence[float]) -> str:
    return f"{np.median(counts):g} ({min(counts):g}–{max(counts):g})".replace("inf", "never")


def paper_rows(name: str, directory: Path | None) -> problems.Rows:
    features, targets, network = paper_data(name, directory)
    return problems.Rows(name, features, targets, network.get("loss", "squared"))


def networks(directory: Path | None) -> Table:
    yield ["Goal, split and sites", "sadmm", "newton", "L-BFGS-B", "Sensitivity steps"]
    options: dict[str, Any] = {"l1": 1.0, "penalize_bias": True}
    for name, goal in GOALS.items():
        rows = paper_rows(name, directory)
        pooled = [rows.sites(1, hidden=[5], seed=seed) for seed in SEEDS]
        newton = spread(
            [rounds_to(goal, fit_to(goal, p, 60, method="newton", **options)) for p in pooled]
        )
        theirs = spread([by_gradients(p[0], goal, 400, biases=True) for p in pooled])
        for sort, count in ((False, 4), (True, 4), (True, 32)):
            runs = [
                fit_to(goal, rows.sites(count, sort, hidden=[5], seed=s), 80, **options)
                for s in SEEDS
            ]
            share = min(
                sum(r["sensitivity_steps"] for r in run) / sum(r["replies"] for r in run)
                for run in runs
            )
            title = f"{name}, F ≤ {goal:g}, {'sorted' if sort else 'order'}, {count}"
            yield [
                title,
                spread([rounds_to(goal, r) for r in runs]),
                newton,
                theirs,
                f"{share:.0%}",
            ]


def tables(directory: Path | None) -> Iterator[tuple[str, problems.Rows]]:
    for rows in (*problems.tuning_tables(), *(paper_rows(name, directory) for name in GOALS)):
        yield "tuning", rows
    for rows in problems.held_out_tables():
        yield "held out", rows


def convex(directory: Path | None) -> Table:
    yield ["Table", "Set", "sadmm", "to `converged`", "newton", "L-BFGS-B"]
    for role, rows in tables(directory):
        newton, ours = (
            fit(rows.sites(1), 100, l1=1.0, method="newton"),
            fit(rows.sites(16), 200, l1=1.0),
        )
        assert newton.status == ours.status == "converged"
        goal = (newton.objective or 0.0) * (1 + 1e-6)
        counts = rounds_to(goal, ours.history), ours.rounds + 1, rounds_to(goal, newton.history)
        yield [
            f"{rows.name} ({rows.loss})",
            role,
            *counts,
            by_gradients(rows.sites(1)[0], goal, 1000),
        ]


def mlps(directory: Path | None) -> Table:
    yield ["Table", "Set", "sadmm", "newton", "L-BFGS-B"]
    for role, rows in tables(directory):
        counts = []
        for seed in SEEDS:
            pooled = rows.sites(1, hidden=[6], seed=seed)
            newton = fit(pooled, 150, l1=1.0, method="newton", tol=1e-4)
            goal = 1.02 * (newton.objective or 0.0)
            ours = fit_to(goal, rows.sites(16, hidden=[6], seed=seed), 150, l1=1.0, tol=1e-4)
            counts.append(
                [
                    rounds_to(goal, ours),
                    rounds_to(goal, newton.history),
                    by_gradients(pooled[0], goal, 400),
                ]
            )
        yield [rows.name, role, *map(spread, zip(*counts, strict=True))]


def curves(directory: Path | None) -> Table:
    from scipy.optimize import least_squares

    yield ["Fits", "Method", "Solved", "Median rounds", "Falsely `converged`"]
    sets = {"textbook curves (held out)": list(problems.made_up_curves())}
    if directory is not None and (directory / "nist").is_dir():
        sets["NIST (tuning)"] = list(problems.nist_curves(directory / "nist"))
    for name, fits in sets.items():
        for method in ("sadmm", "newton"):
            runs = [fit(curve.sites(), 500, method=method) for curve in fits]
            right = [c.is_solved_by(r.parameters[0]) for c, r in zip(fits, runs, strict=True)]
            false = sum(
                r.status == "converged" and not ok for r, ok in zip(runs, right, strict=True)
            )
            yield [
                name,
                method,
                f"{sum(right)} of {len(fits)}",
                np.median([r.rounds for r in runs]),
                false,
            ]
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "lm", "max_nfev": 5000}
        solved = sum(c.is_solved_by(least_squares(c.residuals(), c.start, **tight).x) for c in fits)
        yield [name, "SciPy's Levenberg-Marquardt, pooled", f"{solved} of {len(fits)}", "", ""]


def main() -> None:
    print_chosen(__doc__, networks, convex, mlps, curves)


if __name__ == "__main__":
    main()
