"""Objective against rounds and bytes, beside fixed-rho ADMM and Flower's own strategies."""

import itertools
import logging
import multiprocessing
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from flwr.client import NumPyClient
from flwr.common import NDArrays, ndarrays_to_parameters
from flwr.server.strategy import FedAdam, FedAvg, FedProx
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from rich.console import Console
from rich.progress import track

from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.arrays import Array, flatten, unflatten
from simulations.common import paper_data, parse, print_table, quiet

ROUNDS, LOCAL_STEPS, L1 = 100, 20, 1.0
BYTE_BUDGET = 20_000  # a site, both directions
GRIDS: dict[str, dict[str, list[float]]] = {
    "sadmm": {},
    "newton": {},
    "fixed-ρ ADMM": {"rho_per_row": [0.003, 0.01, 0.03, 0.1, 0.3]},
    "FedAvg": {"rate": [0.03, 0.1, 0.3, 1, 3, 10]},
    "FedProx": {"rate": [0.1, 0.3, 1, 3], "proximal_mu": [0.01, 0.1]},
    "FedAdam": {"rate": [0.03, 0.3, 3], "eta": [0.1, 0.3, 1]},
}
STOCK = {"FedAvg": FedAvg, "FedProx": FedProx, "FedAdam": FedAdam}

Scenario = tuple[str, str, int]
Curve = tuple[Array, Array]  # the best objective so far, and bytes a site, by round


class GradientClient(NumPyClient):
    """Full-batch proximal gradient steps on the site's share of the pooled objective."""

    def __init__(self, problem: NetworkProblem, rate: float, all_rows: int) -> None:
        self.problem, self.rate, self.threshold = problem, rate, rate * L1 / all_rows

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        x = anchor = flatten(parameters)
        with np.errstate(all="ignore"):
            for _ in range(LOCAL_STEPS):
                slope = self.problem.gradient(x)[1] / self.problem.rows
                x = x - self.rate * (slope + config.get("proximal_mu", 0) * (x - anchor))
                x -= np.clip(x, -self.threshold, self.threshold)
        return unflatten(x, self.problem.shapes), self.problem.rows, {}


class Metered(NumPyClient):
    def __init__(self, client: NumPyClient) -> None:
        self.client, self.bytes = client, 0

    def _count(self, arrays: NDArrays, values: Mapping[str, Any]) -> None:
        self.bytes += sum(array.nbytes for array in arrays)
        self.bytes += sum(len(v) if isinstance(v, bytes | str) else 8 for v in values.values())

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        reply = self.client.fit(parameters, config)
        self._count(parameters, config)
        self._count(reply[0], reply[2])
        return reply


def split_rows(targets: Array, split: str, count: int) -> list[Array]:
    order = np.argsort(targets, kind="stable")
    if split != "Dirichlet":
        return np.array_split(order if split == "sorted" else np.arange(len(targets)), count)
    generator, sites = np.random.default_rng(0), np.zeros(len(targets), dtype=int)
    classes = np.unique(targets)
    groups = (
        np.array_split(order, 10)
        if len(classes) > 10
        else [np.flatnonzero(targets == c) for c in classes]
    )
    for group in groups:
        sites[group] = generator.choice(count, len(group), p=generator.dirichlet([0.5] * count))
    sites[:count] = np.arange(count)  # no site is empty
    return [np.flatnonzero(sites == site) for site in range(count)]


def run(directory: Path | None, task: tuple[Scenario, str, dict[str, float]]) -> Curve:
    (name, split, count), method, settings = task
    features, targets, network = paper_data(name, directory)
    pooled = NetworkProblem(features, targets, **network)
    problems = [
        NetworkProblem(features[i], targets[i], **network)
        for i in split_rows(targets, split, count)
    ]
    objectives, traffic = [], []

    def record(number: int, arrays: NDArrays, config: Any) -> None:
        with np.errstate(all="ignore"):
            objectives.append(pooled.loss(flatten(arrays)) + L1 * np.abs(flatten(arrays)).sum())
        traffic.append(np.mean([site.bytes for site in sites]))

    initial = ndarrays_to_parameters(unflatten(pooled.start(), pooled.shapes))
    options: dict[str, Any] = {
        "initial_parameters": initial,
        "evaluate_fn": record,
        "fraction_evaluate": 0.0,
    }
    if method in STOCK:
        sites = [Metered(GradientClient(p, settings["rate"], pooled.rows)) for p in problems]
        strategy = STOCK[method](**options, **{k: v for k, v in settings.items() if k != "rate"})
    else:
        sites = [Metered(SADMMClient(problem)) for problem in problems]
        rho = settings["rho_per_row"] * pooled.rows / count if settings else "auto"
        kind = "admm" if settings else method
        strategy = SADMM(method=kind, rho=rho, l1=L1, penalize_bias=True, **options)
    simulate(strategy, sites, ROUNDS)
    return np.fmin.accumulate(objectives), np.array(traffic)


def draw(best: dict[Scenario, dict[str, Curve]], shown: list[Scenario], path: Path) -> None:
    figure = Figure(figsize=(10, 3.1 * len(shown)), layout="constrained")
    for scenario, (by_round, by_bytes) in zip(
        shown, figure.subplots(len(shown), 2, sharey="row"), strict=True
    ):
        for method, (objective, traffic) in best[scenario].items():
            width = 1.2 if GRIDS[method] else 2.2
            by_round.semilogy(objective, label=method, linewidth=width)
            by_bytes.loglog(traffic[1:] / 1e3, objective[1:], linewidth=width)
        lowest = min(objective[-1] for objective, _ in best[scenario].values())
        by_round.set(
            xlabel="round", ylabel="best objective so far", ylim=(0.96 * lowest, 5 * lowest)
        )
        by_round.set_title("{}, {} split, {} sites".format(*scenario), loc="left")
        by_round.yaxis.set_major_formatter(LogFormatter())
        by_round.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 1)))
        by_bytes.set(xlabel="kB a site, both directions")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=6,
        frameon=False,
    )
    figure.savefig(path, dpi=100)


def start_worker() -> None:
    quiet()
    logging.getLogger("sadmm_flwr").setLevel(logging.ERROR)


def main() -> None:
    arguments = parse(__doc__)
    scenarios = list(
        itertools.product(("ccpp", "robot"), ("order", "sorted", "Dirichlet"), (4, 32))
    )
    tasks = [
        (scenario, method, dict(zip(grid, values, strict=True)))
        for scenario in scenarios
        for method, grid in GRIDS.items()
        for values in itertools.product(*grid.values())
    ]
    with multiprocessing.get_context("spawn").Pool(initializer=start_worker) as pool:
        pending = pool.imap(partial(run, arguments.data), tasks)
        curves = list(track(pending, "Runs", len(tasks), console=Console(stderr=True)))
    # Each baseline is tuned for each scenario and each table on its own.
    best: dict[Scenario, dict[str, Curve]] = {scenario: {} for scenario in scenarios}
    thrifty: dict[Scenario, dict[str, float]] = {scenario: {} for scenario in scenarios}
    for (scenario, method, _), (objective, traffic) in zip(tasks, curves, strict=True):
        if method not in best[scenario] or objective[-1] < best[scenario][method][0][-1]:
            best[scenario][method] = objective, traffic
        within = objective[traffic <= BYTE_BUDGET][-1]
        thrifty[scenario][method] = min(within, thrifty[scenario].get(method, np.inf))
    final = {s: {method: curve[0][-1] for method, curve in best[s].items()} for s in scenarios}
    for title, table in (
        (f"After {ROUNDS} rounds", final),
        (f"After {BYTE_BUDGET // 1000} kB", thrifty),
    ):
        rows = (
            [", ".join(map(str, s)), *(f"{v:.0f}" for v in table[s].values())] for s in scenarios
        )
        print_table([title, *GRIDS], rows)
    arguments.out.mkdir(parents=True, exist_ok=True)
    draw(best, scenarios, arguments.out / "comparison-all.png")
    draw(
        best, [("ccpp", "sorted", 4), ("robot", "Dirichlet", 32)], arguments.out / "comparison.png"
    )


if __name__ == "__main__":
    main()
