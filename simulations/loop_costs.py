"""Measures the time and memory that `SiteOptimizer` and its collector need, beside FedAvg's."""

import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from torch import nn
from torch.nn.functional import cross_entropy

from sadmm_flwr import MessageSADMM
from simulations.common import print_table
from simulations.grid import direct_grid
from simulations.loop_peers import Peer
from simulations.loop_runs import ROUNDS, ours, train_with_sgd, train_with_site_optimizer
from simulations.loop_tasks import LABELS, NETWORKS, SEEDS, Task, parser_with_fashion_mnist

_TIMED_ROUNDS = 5
_REPEATS = 2
_INPUTS = 500
_ROWS_AT_A_SITE = 64


def time_a_round(folder: Path) -> Iterator[list[Any]]:
    """Yield our processor time over FedAvg's for each network, with the server's included."""
    yield ["Time over FedAvg's", "Even sites", "Two labels each"]
    for network in NETWORKS:
        ratios = []
        for split in ("even", "two-labels"):
            task = Task(network, split, SEEDS[0], folder)
            ours(task, rounds=1)  # Torch is slow when it first meets a kind of layer.
            rounds = ROUNDS if task.is_regression else _TIMED_ROUNDS
            # The two take turns, so that a busy machine slows them alike.
            seconds = [
                (ours(task, rounds).seconds, Peer("FedAvg", 0.003).run(task, rounds).seconds)
                for _ in range(_REPEATS)
            ]
            our_seconds, fedavg_seconds = np.sum(seconds, axis=0)
            ratios.append(f"{our_seconds / fedavg_seconds:.2f}")
        yield [network, *ratios]


@dataclass
class _Cost:
    """Holds what a run of three rounds has cost."""

    seconds: float  # of processor time, at the server and all sites
    server_bytes: int  # the most memory in use at the server, with a round's replies


def _cost(is_ours: bool, units: int, sites: int, are_alike: bool) -> _Cost:
    """Train an MLP with this many hidden `units` on random rows, and return what that cost."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(_INPUTS, units), nn.ReLU(), nn.Linear(units, LABELS))
    app = ClientApp()
    peaks = []

    @app.train()
    def train(message: Message, context: Context) -> Message:
        peaks.append(tracemalloc.get_traced_memory()[1])
        model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
        labels = torch.randint(LABELS, (_ROWS_AT_A_SITE,))
        if not are_alike:
            labels.fill_(int(context.node_config["partition-id"]) % LABELS)
        data = torch.randn(_ROWS_AT_A_SITE, _INPUTS), labels
        if is_ours:
            reply = train_with_site_optimizer(cross_entropy, model, data, message)
        else:
            reply = train_with_sgd(0.01, cross_entropy, model, data, message)
        tracemalloc.reset_peak()  # What a site has needed meanwhile is not the server's.
        return reply

    strategy = (MessageSADMM if is_ours else FedAvg)(fraction_evaluate=0.0)
    initial = ArrayRecord(model.state_dict())
    started = time.process_time()
    strategy.start(direct_grid(app, sites), initial, 3)
    return _Cost(time.process_time() - started, max(*peaks, tracemalloc.get_traced_memory()[1]))


def scaling(folder: Path) -> Iterator[list[Any]]:
    """Yield the server's memory beside FedAvg's, and the time for tenfold sites or parameters."""
    yield ["Ratio", "Alike sites", "Unlike sites"]
    small, large = 1_000, 10_000  # These numbers of units give 0.5 and 5.1 million parameters.
    memory = []
    for is_ours, are_alike in ((False, True), (True, True), (True, False)):
        tracemalloc.start()
        memory.append(_cost(is_ours, large, 10, are_alike).server_bytes)
        tracemalloc.stop()
    yield ["The server's memory over FedAvg's", *(f"{m / memory[0]:.1f}" for m in memory[1:])]
    usual = {are_alike: _cost(True, small, 10, are_alike).seconds for are_alike in (True, False)}
    for label, units, sites in (("sites", small, 100), ("parameters", large, 10)):
        ratios = [_cost(True, units, sites, alike).seconds / usual[alike] for alike in usual]
        yield [f"The time for ten times the {label}", *(f"{ratio:.1f}" for ratio in ratios)]


def main() -> None:
    tables = {table.__name__: table for table in (time_a_round, scaling)}
    parser = parser_with_fashion_mnist(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    arguments = parser.parse_args()
    for name in arguments.only:
        rows = tables[name](arguments.fashion)
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()
