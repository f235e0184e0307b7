"""Finds the best settings of Flower's FedAvg, FedAvgM and FedAdam for a network and its sites.

This takes hours for all networks, and does not depend on this package. So each run's scores are
kept in a file, from which a later or an interrupted benchmark goes on.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from flwr.serverapp import strategy as stock

from simulations.loop_runs import REPORTED_ROUNDS, ROUNDS, Run, pooled, run, train_with_sgd
from simulations.loop_tasks import Task

# The search moves along these values, for the clients' rate and for the server's own setting.
_RATES = (1e-5, 3e-5, 1e-4, 3e-4, 0.001, 0.003, 0.006, 0.01, 0.03, 0.06, 0.1, 0.2, 0.4, 0.8)
_SERVER_VALUES = {
    "FedAvg": (),
    "FedAvgM": (0.3, 0.5, 0.7, 0.9),
    "FedAdam": (0.001, 0.003, 0.01, 0.03, 0.1, 0.3),
}
_SERVER_SETTING = {"FedAvgM": "server_momentum", "FedAdam": "eta"}


def _beside(value: float, values: tuple[float, ...]) -> list[float]:
    """Return the entries of `values` just before and after `value`."""
    index = values.index(value)
    return [values[other] for other in (index - 1, index + 1) if 0 <= other < len(values)]


@dataclass(frozen=True)
class Peer:
    """Names one of Flower's strategies, with its clients' rate and the server's own setting."""

    strategy: str
    rate: float
    server_value: float | None = None

    def __str__(self) -> str:
        label = f"{self.strategy}, rate {self.rate:g}"
        if self.server_value is None:
            return label
        return f"{label}, {_SERVER_SETTING[self.strategy]} {self.server_value:g}"

    def run(self, task: Task, rounds: int = ROUNDS) -> Run:
        """Train the task's network with this strategy, and with SGD at the sites."""
        options = {"fraction_evaluate": 0.0}
        if self.server_value is not None:
            options[_SERVER_SETTING[self.strategy]] = self.server_value
        strategy = getattr(stock, self.strategy)(**options)
        return run(task, strategy, partial(train_with_sgd, self.rate, task.loss), rounds)

    def neighbours(self) -> Iterator["Peer"]:
        """Yield the peers that differ from this one by one step of one setting."""
        for rate in _beside(self.rate, _RATES):
            yield replace(self, rate=rate)
        if self.server_value is not None:
            for value in _beside(self.server_value, _SERVER_VALUES[self.strategy]):
                yield replace(self, server_value=value)


@dataclass
class PeerScores:
    """Gives the test scores of the peers and of pooled training, and keeps them in `path`."""

    path: Path

    def _kept(self, task: Task, label: str, measure: Callable[[], list[float]]) -> list[float]:
        key = f"{task.network}, {task.split}, seed {task.seed}: {label}"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.touch()
        known: dict[str, list[float]] = dict(map(json.loads, self.path.read_text().splitlines()))
        if key not in known:
            known[key] = measure()
            with self.path.open("a") as file:
                print(json.dumps([key, known[key]]), file=file)
        return known[key]

    def of(self, peer: Peer, task: Task) -> list[float]:
        """Return the peer's scores in the reported rounds."""
        return self._kept(task, str(peer), lambda: list(peer.run(task).scores.values()))

    def pooled(self, task: Task, rate: float) -> float:
        """Return the final score of SGD on the pooled rows, from this first `rate`."""
        return self._kept(task, f"pooled, rate {rate:g}", lambda: [pooled(task, rate)])[0]

    def best_peers(self, task: Task, rounds: Sequence[int]) -> list[Peer]:
        """Return the peers that lead on this task in one of these reported `rounds`.

        The search starts from two settings of each strategy, and goes on until each leader's
        neighbours have been tried.
        """
        # The squared error of unscaled targets has far larger gradients.
        low, high, highest = (0.001, 0.003, 0.006) if task.is_regression else (0.01, 0.03, 0.06)
        tried = [Peer("FedAvg", high), Peer("FedAvg", highest)]
        tried += [Peer("FedAvgM", low, 0.7), Peer("FedAvgM", high, 0.7)]
        tried += [Peer("FedAdam", low, 0.01), Peer("FedAdam", low, 0.03)]
        columns = [REPORTED_ROUNDS.index(number) for number in rounds]
        while True:
            scores = np.nan_to_num([self.of(peer, task) for peer in tried], nan=-np.inf)
            leaders = [tried[index] for index in sorted(set(scores[:, columns].argmax(axis=0)))]
            near = (peer for leader in leaders for peer in leader.neighbours())
            untried = next((peer for peer in near if peer not in tried), None)
            if untried is None:
                return leaders
            tried.append(untried)

    def best_pooled_rate(self, task: Task) -> float:
        """Return the first rate of pooled SGD that no neighbouring rate beats on this task."""

        def score(rate: float) -> float:
            return float(np.nan_to_num(self.pooled(task, rate), nan=-np.inf))

        rate = 0.003 if task.is_regression else 0.03
        while (best := max([rate, *_beside(rate, _RATES)], key=score)) != rate:
            rate = best
        return rate
