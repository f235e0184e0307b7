"""Objective against rounds and bytes, beside fixed-rho ADMM and Flower's own strategies."""

import itertools
import logging
import multiprocessing
from collections.abc import Callable, Mapping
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
from simulations.common import paper_data, parse, print_table, quasi_newton, quiet

ROUNDS, LOCAL_STEPS, L1 = 100, 20, 1.0
BYTE_BUDGET = 20_000  # a site, both directions
ROUNDS_IN_BUDGET = 42  # of the thriftiest method, on the smaller model
# Where each baseline's search starts, and the steps of √3 that it may go either way.
STARTS: dict[str, dict[str, float]] = {
    "sadmm": {},
    "newton": {},
    "L-BFGS-B": {},
    "fixed-ρ ADMM": {"rho_per_row": 0.03},
    "FedAvg": {"rate": 1.0},
    "FedProx": {"rate": 1.0, "proximal_mu": 0.01},
    "FedAdam": {"rate": 0.3, "eta": 0.3},
}
REACH = 10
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


def run(
    directory: Path | None, scenario: Scenario, method: str, settings: dict[str, float], rounds: int
) -> Curve:
    name, split, count = scenario
    features, targets, network = paper_data(name, directory)
    pooled = NetworkProblem(features, targets, **network)
    if method == "L-BFGS-B":  # x goes out, and the loss and the gradient come back
        found = quasi_newton(pooled, np.full(pooled.size, L1), rounds)
        return np.fmin.accumulate([found[0], *found]), 8 * (2 * pooled.size + 1) * np.arange(
            rounds + 1
        )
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
    simulate(strategy, sites, rounds)
    return np.fmin.accumulate(objectives), np.array(traffic)


def tune(directory: Path | None, task: tuple[Scenario, str]) -> tuple[Curve, float, bool]:
    """The best curve by rounds, the best objective by bytes, and whether both are interior.

    The search moves by factors of 3 and then of √3, until no neighbour is better.
    """
    scenario, method = task
    start, curves = STARTS[method], dict[tuple[int, ...], Curve]()

    def curve(place: tuple[int, ...], rounds: int) -> Curve:
        if place not in curves:
            settings = {k: v * 3 ** (p / 2) for (k, v), p in zip(start.items(), place, strict=True)}
            curves[place] = run(directory, scenario, method, settings, rounds)
        return curves[place]

    def by_rounds(place: tuple[int, ...]) -> float:
        return float(curve(place, ROUNDS)[0][-1])

    def by_bytes(place: tuple[int, ...]) -> float:
        objective, traffic = curve(place, ROUNDS_IN_BUDGET)
        return float(objective[traffic <= BYTE_BUDGET][-1])

    def search(score: Callable[[tuple[int, ...]], float]) -> tuple[int, ...]:
        best = min(curves or [(0,) * len(start)], key=score)
        for stride in (2, 1):
            while True:
                moves = itertools.product((0, -stride, stride), repeat=len(start))
                places = [
                    tuple(np.add(best, move).tolist())
                    for move in moves
                    if stride == 1 or np.count_nonzero(move) < 2
                ]
                found = min((p for p in places if max(map(abs, p), default=0) <= REACH), key=score)
                if score(found) > score(best) - 0.5:  # the tables show whole numbers
                    best = found
                    break
                best = found
        return best

    first = search(by_rounds)
    second = search(by_bytes)
    return curves[first], by_bytes(second), max(map(abs, first + second), default=0) < REACH


def draw(best: dict[Scenario, dict[str, Curve]], shown: list[Scenario], path: Path) -> None:
    figure = Figure(figsize=(10, 3.1 * len(shown)), layout="constrained")
    for scenario, (by_round, by_bytes) in zip(
        shown, figure.subplots(len(shown), 2, sharey="row"), strict=True
    ):
        for method, (objective, traffic) in best[scenario].items():
            width = 2.2 if method in ("sadmm", "newton") else 1.2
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
        ncols=7,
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
    tasks = list(itertools.product(scenarios, STARTS))
    with multiprocessing.get_context("spawn").Pool(initializer=start_worker) as pool:
        pending = pool.imap(partial(tune, arguments.data), tasks)
        found = list(track(pending, "Searches", len(tasks), console=Console(stderr=True)))
    best: dict[Scenario, dict[str, Curve]] = {scenario: {} for scenario in scenarios}
    thrifty: dict[Scenario, dict[str, float]] = {scenario: {} for scenario in scenarios}
    for (scenario, method), (curve, within, interior) in zip(tasks, found, strict=True):
        best[scenario][method], thrifty[scenario][method] = curve, within
        if not interior:
            print(f"The best setting of {method} for {scenario} is at the edge of the search")
    final = {s: {method: curve[0][-1] for method, curve in best[s].items()} for s in scenarios}
    for title, table in (
        (f"After {ROUNDS} rounds", final),
        (f"After {BYTE_BUDGET // 1000} kB", thrifty),
    ):
        rows = (
            [", ".join(map(str, s)), *(f"{v:.0f}" for v in table[s].values())] for s in scenarios
        )
        print_table([title, *STARTS], rows)
    arguments.out.mkdir(parents=True, exist_ok=True)
    draw(best, scenarios, arguments.out / "comparison-all.png")
    draw(best, [("ccpp", "sorted", 4), ("robot", "order", 32)], arguments.out / "comparison.png")


if __name__ == "__main__":
    main()
