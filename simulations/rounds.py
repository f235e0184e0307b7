"""Rounds that the defaults need, on the paper's networks and on convex problems."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import datasets

from sadmm_flwr import SADMM, NetworkProblem, Result, SADMMClient, simulate
from sadmm_flwr.fitting.datasets import published_table
from sadmm_flwr.fitting.local import fit_sites, split_sites
from sadmm_flwr.fitting.options import FitOptions
from simulations.common import paper_data, parse, print_table, sensitivity_share, standardize

GOALS = {"ccpp": 597.0, "robot": 360.0}


def first_round(result: Result, goal: float) -> float:
    reached = (r["round"] for r in result.history if (r["objective"] or np.inf) <= goal)
    return next(reached, np.inf)


def networks(directory: Path | None) -> Iterator[list[Any]]:
    for name, goal in GOALS.items():
        table = published_table(name, directory)
        for split in ("order", "sorted"):
            row: list[Any] = [f"{name}, F ≤ {goal:g}, {split}"]
            for method, rounds in (("sadmm", 200), ("newton", 40)):
                results = []
                for seed in range(5):
                    options = FitOptions(
                        hidden="5",
                        l1=1.0,
                        penalize_bias=True,
                        method=method,
                        rounds=rounds,
                        seed=seed,
                    )
                    results.append(fit_sites(split_sites(table, options, 4, split), options).result)
                counts = [
                    1 + first_round(result, goal) for result in results
                ]  # 1 for the summaries
                row.append(f"{np.median(counts):g} ({min(counts):g}–{max(counts):g})")
                if method == "sadmm":
                    share = min(map(sensitivity_share, results))
            yield [*row, f"{share:.0%}"]


def convex(directory: Path | None) -> Iterator[list[Any]]:
    cases = {}
    for name in ("diabetes", "breast_cancer", "wine", "iris", "digits"):
        features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
        if name == "diabetes":
            features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
        targets = targets % 2 if name == "digits" else targets
        cases[name] = standardize(features), targets
        if name in ("diabetes", "breast_cancer"):
            cases[f"{name}, raw units"] = features, targets
    cases |= {name: paper_data(name, directory)[:2] for name in GOALS}
    for name, (features, targets) in cases.items():
        classes = len(np.unique(targets))
        loss = "logistic" if classes == 2 else "softmax" if classes < 10 else "squared"
        order, count = np.argsort(targets, kind="stable"), len(targets)
        splits = [
            np.array_split(np.arange(count), 4),
            np.array_split(order, 4),
            np.split(order, [3, 20, count // 5]),
            np.array_split(order, 32),
        ]

        def run(
            parts: list[Any], method: str, case: Any = (features, targets, loss, classes)
        ) -> Result:
            u, y, loss, classes = case
            sites = [
                SADMMClient(NetworkProblem(u[i], y[i], loss=loss, classes=classes)) for i in parts
            ]
            return simulate(SADMM(l1=1.0, method=method), sites, 400)

        optimum = run([order], "newton").objective
        assert optimum is not None
        counts = [first_round(run(parts, "sadmm"), optimum * (1 + 1e-6)) for parts in splits]
        yield [
            f"{name} ({loss})",
            *counts,
            first_round(run(splits[2], "newton"), optimum * (1 + 1e-6)),
        ]


def main() -> None:
    arguments = parse(__doc__, ["networks", "convex"])
    if "networks" in arguments.only:
        print_table(
            ["Goal and split", "sadmm", "newton", "Sensitivity steps"], networks(arguments.data)
        )
    if "convex" in arguments.only:
        header = ["Data", "File order", "Sorted", "Sorted, unequal", "Sorted, 32 sites", "newton"]
        print_table(header, convex(arguments.data))


if __name__ == "__main__":
    main()
