"""Objective against rounds and bytes, beside fixed-rho ADMM and Flower's own strategies."""

import itertools
import logging
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from flwr.client import NumPyClient
from flwr.common import NDArrays, ndarrays_to_parameters
from flwr.server.strategy import FedAdam, FedAvg, FedProx
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.common.arrays import Array, flatten, unflatten
from simulations.common import Metered, paper_data, parse, print_table, quasi_newton

ROUNDS, LOCAL_STEPS, L1, SITES = 40, 20, 1.0, 4
EVERY = 4  # so few of the rows are used, since the searches take some 300 runs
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

Scenario = tuple[str, str]  # the data, and how their rows are split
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


@cache
def data(name: str, directory: Path | None) -> tuple[Array, Array, dict[str, Any]]:
    features, targets, network = paper_data(name, directory)
    return features[::EVERY], targets[::EVERY], network


def run(
    directory: Path | None, scenario: Scenario, method: str, settings: dict[str, float]
) -> Curve:
    features, targets, network = data(scenario[0], directory)
    pooled = NetworkProblem(features, targets, **network)
    if method == "L-BFGS-B":  # x goes out, and the loss and the gradient come back
        found = quasi_newton(pooled, np.full(pooled.size, L1), ROUNDS)
        sent = 8 * (2 * pooled.size + 1) * np.arange(ROUNDS + 1)
        return np.fmin.accumulate([found[0], *found]), sent
    order = np.argsort(targets, kind="stable") if scenario[1] == "sorted" else range(len(targets))
    parts = np.array_split(order, SITES)
    problems = [NetworkProblem(features[i], targets[i], **network) for i in parts]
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
        rho = settings["rho_per_row"] * pooled.rows / SITES if settings else "auto"
        kind = "admm" if settings else method
        strategy = SADMM(method=kind, rho=rho, l1=L1, penalize_bias=True, **options)
    simulate(strategy, sites, ROUNDS)
    return np.fmin.accumulate(objectives), np.array(traffic)


def tune(directory: Path | None, scenario: Scenario, method: str, budget: float) -> list[Curve]:
    """The curves of the settings that are best after all rounds, and within `budget` bytes.

    The search starts from the best of a coarse grid, and moves by factors of 3 and then of √3
    until no neighbour is better.
    """
    start = STARTS[method]

    @cache
    def curve(place: tuple[int, ...]) -> Curve:
        settings = {k: v * 3 ** (p / 2) for (k, v), p in zip(start.items(), place, strict=True)}
        return run(directory, scenario, method, settings)

    def search(limit: float) -> Curve:
        def score(place: tuple[int, ...]) -> float:
            return within(curve(place), limit)

        best = min(itertools.product((0, -4, 4), repeat=len(start)), key=score)
        for stride in (2, 1):
            gain = np.inf
            while gain > 0.5:  # the table shows whole numbers
                moves = stride * np.vstack([np.eye(len(start)), -np.eye(len(start))]).astype(int)
                places = [tuple(np.add(best, move).tolist()) for move in moves]
                found = min([best, *(p for p in places if max(map(abs, p)) <= REACH)], key=score)
                best, gain = found, score(best) - score(found)
        if max(map(abs, best), default=0) == REACH:
            print(f"The best setting of {method} for {scenario} is at the edge of the search")
        return curve(best)

    return [search(np.inf), search(budget)]


def within(curve: Curve, limit: float) -> float:
    objective, traffic = curve
    return float(objective[traffic <= limit][-1])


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
        by_round.set_title("{}, {} split".format(*scenario), loc="left")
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


def main() -> None:
    arguments = parse(__doc__)
    logging.getLogger("sadmm_flwr").setLevel(logging.ERROR)
    best: dict[Scenario, dict[str, Curve]] = {}

    def rows() -> Iterator[list[str]]:
        for scenario in itertools.product(("ccpp", "robot"), ("order", "sorted")):
            budget = run(arguments.data, scenario, "L-BFGS-B", {})[1][-1]
            found = {method: tune(arguments.data, scenario, method, budget) for method in STARTS}
            best[scenario] = {method: curves[0] for method, curves in found.items()}
            limits = {f"{ROUNDS} rounds": np.inf, f"{budget / 1e3:.0f} kB": budget}
            for index, (title, limit) in enumerate(limits.items()):
                values = [round(within(curves[index], limit)) for curves in found.values()]
                cells = [f"**{v}**" if v == min(values) else str(v) for v in values]
                yield [", ".join(scenario), title, *cells]

    print_table(["Data and split", "After", *STARTS], rows())
    arguments.out.mkdir(parents=True, exist_ok=True)
    draw(best, [("ccpp", "order"), ("robot", "sorted")], arguments.out / "comparison.png")


if __name__ == "__main__":
    main()
