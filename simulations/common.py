"""What the benchmarks share."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flwr.client import NumPyClient
from flwr.common import NDArrays
from threadpoolctl import threadpool_limits

from sadmm_flwr import ConvergenceWarning, Result, SADMMClient
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import Request
from sadmm_flwr.studies.datasets import published_table


def parse(description: str | None, parts: Iterable[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--data", type=Path, help="where the UCI files are; else they are downloaded"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="for figures")
    if names := list(parts):
        parser.add_argument("--only", nargs="+", choices=names, default=names)
    quiet()
    return parser.parse_args()


def quiet() -> None:
    threadpool_limits(1)
    warnings.simplefilter("ignore", ConvergenceWarning)


def standardize(values: Array) -> Array:
    deviation = values.std(axis=0, ddof=1)
    return (values - values.mean(axis=0)) / np.where(deviation > 0, deviation, 1)


def paper_data(name: str, directory: Path | None) -> tuple[Array, Array, dict[str, Any]]:
    """Standardised features and targets, and the arguments of the paper's network."""
    *columns, target = published_table(name, directory).columns.values()
    features = standardize(np.column_stack([column.values for column in columns]))
    if target.words is None:
        return features, standardize(target.values), {"hidden": [5]}
    labels = target.positions(sorted(target.words))
    return features, labels, {"hidden": [5], "loss": "softmax", "classes": len(target.words)}


def quasi_newton(problem: Problem, l1: Array, rounds: int, goal: float = -np.inf) -> Array:
    """The objective at each of L-BFGS-B's evaluations of the summed gradient, a round each.

    x is split into two non-negative parts where `l1` applies. It restarts when it gives up.
    """
    from scipy.optimize import minimize

    objectives: list[float] = []

    def evaluate(parts: Array) -> tuple[float, Array]:
        above, below = np.split(parts, 2)
        loss, gradient = problem.gradient(above - below)
        objectives.append(loss + l1 @ np.abs(above - below))
        return loss + l1 @ (above + below), np.concatenate([l1 + gradient, l1 - gradient])

    start, free = problem.start(), l1 == 0
    parts = np.concatenate([np.where(free, start, start.clip(0)), (-start).clip(0) * ~free])
    bounds = [(None if f else 0, None) for f in free] + [(0, 0 if f else None) for f in free]

    def stop_at_goal(parts: Array) -> None:
        if min(objectives) <= goal:
            raise StopIteration

    while len(objectives) < rounds and min(objectives, default=np.inf) > goal:
        options = {"maxfun": rounds - len(objectives), "maxcor": 50, "ftol": 0, "gtol": 0}
        parts = minimize(
            evaluate, parts, jac=True, bounds=bounds, options=options, callback=stop_at_goal
        ).x
    return np.array(objectives[:rounds])


class TimedClient(SADMMClient):
    """Counts the processor time of its steps. A record's `client_seconds` is wall time."""

    seconds = 0.0

    def _answer(self, request: Request) -> Reply:
        started = time.process_time()
        reply = super()._answer(request)
        self.seconds += time.process_time() - started
        return reply


def total(result: Result, column: str) -> float:
    return sum(record[column] for record in result.history)


def sensitivity_share(result: Result) -> float:
    return total(result, "sensitivity_steps") / total(result, "replies")


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    """Of processor time."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        function()
        times.append(time.process_time() - started)
    return float(np.median(times))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(
            f"| {' | '.join(f'{v:.4g}' if isinstance(v, float) else str(v) for v in row)} |",
            flush=True,
        )


def print_chosen(description: str, *tables: Callable[[Path | None], Iterator[Any]]) -> None:
    """The tables that --only names. Each takes the data's folder, and yields its header first."""
    by_name = {table.__name__: table for table in tables}
    arguments = parse(description, by_name)
    for name in arguments.only:
        rows = by_name[name](arguments.data)
        print_table(next(rows), rows)


class Metered(NumPyClient):
    """Counts a site's payload in both directions."""

    def __init__(self, client: NumPyClient) -> None:
        self.client, self.bytes = client, 0

    def _count(self, arrays: NDArrays, values: Mapping[str, Any]) -> None:
        self.bytes += sum(array.nbytes for array in arrays)
        self.bytes += sum(len(v) if isinstance(v, bytes | str) else 8 for v in values.values())

    def get_parameters(self, config: Any) -> NDArrays:
        return self.client.get_parameters(config)

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        reply = self.client.fit(parameters, config)
        self._count(parameters, config)
        self._count(reply[0], reply[2])
        return reply
