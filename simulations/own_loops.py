"""Compares `SiteOptimizer` with FedAvg, FedAvgM, FedAdam and pooled SGD, at one pass a round.

All run in Flower's message API. Each peer gets its best setting on the tuning seed, and the tables
are of other seeds.
"""

import argparse
import itertools
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import strategy as stock
from torch import Tensor, nn

from sadmm_flwr import MessageSADMM, SiteOptimizer
from simulations.common import print_table, quiet
from simulations.grid import direct_grid
from simulations.loop_tasks import NETWORKS, SITES, SPLITS, TUNING_SEED, Data, Task

SEEDS = (20, 21, 22)
ROUNDS = 30
REPORTED_ROUNDS = (5, 10, 30)
BATCH = 32
MOMENTUM = 0.9  # The peers' clients have this, as in Flower's quickstart.
# Each peer has its strategy, the name and the values of its own setting, and its clients' rates.
PEERS = {
    "FedAvg": (stock.FedAvg, "fraction_train", (1.0,), (0.01, 0.03, 0.06)),
    "FedAvgM": (stock.FedAvgM, "server_momentum", (0.7,), (0.003, 0.01, 0.03)),
    "FedAdam": (stock.FedAdam, "eta", (0.01, 0.03), (0.01,)),
}
POOLED_RATE = 0.02
REGRESSION_RATE_FACTOR = 0.1  # The squared error of unscaled targets has far larger gradients.

Train = Callable[[nn.Module, Data, Message], Message]


@dataclass
class Run:
    """Holds a run's test scores by round, and the cost of its training messages."""

    scores: dict[int, float] = field(default_factory=dict)
    bytes_sent: int = 0  # in both directions
    seconds: float = 0.0  # of processor time, at the server and all sites


def _batches(data: Data) -> list[Tensor]:
    return list(torch.randperm(len(data[1])).split(BATCH))


def train_with_site_optimizer(
    task: Task, model: nn.Module, data: Data, message: Message
) -> Message:
    batches = _batches(data)
    optimizer = SiteOptimizer(model, message, steps=len(batches))
    for batch in batches:
        optimizer.zero_grad()
        loss = task.loss(model(data[0][batch]), data[1][batch])
        loss.backward()
        optimizer.step(loss)
    reply: Message = optimizer.reply()
    return reply


def _one_pass(task: Task, model: nn.Module, data: Data, optimizer: torch.optim.SGD) -> None:
    for batch in _batches(data):
        optimizer.zero_grad()
        task.loss(model(data[0][batch]), data[1][batch]).backward()
        optimizer.step()


def train_with_sgd(
    rate: float, task: Task, model: nn.Module, data: Data, message: Message
) -> Message:
    _one_pass(task, model, data, torch.optim.SGD(model.parameters(), rate, MOMENTUM))
    metrics = MetricRecord({"num-examples": len(data[1])})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


def run(task: Task, strategy: stock.Strategy, train: Train) -> Run:
    """Train the task's network for all rounds, with `train` at every site."""
    app = ClientApp()
    model = task.model()
    outcome = Run()

    @app.train()
    def counted(message: Message, context: Context) -> Message:
        model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
        reply = train(model, task.sites[int(context.node_config["partition-id"])], message)
        for each in (message, reply):
            outcome.bytes_sent += sum(record.count_bytes() for record in each.content.values())
        return reply

    def evaluate(number: int, arrays: ArrayRecord) -> None:
        """Score the model off the clock. No strategy is told, so none can pick its best round."""
        if number in REPORTED_ROUNDS:
            paused = time.process_time()
            model.load_state_dict(arrays.to_torch_state_dict())
            outcome.scores[number] = task.score(model)
            outcome.seconds -= time.process_time() - paused

    grid = direct_grid(app, SITES)
    started = time.process_time()
    strategy.start(grid, ArrayRecord(model.state_dict()), ROUNDS, evaluate_fn=evaluate)
    outcome.seconds += time.process_time() - started
    return outcome


def ours(task: Task, fraction: float = 1.0) -> Run:
    strategy = MessageSADMM(fraction_train=fraction, fraction_evaluate=0.0)
    return run(task, strategy, partial(train_with_site_optimizer, task))


def peer(name: str, value: float, rate: float, task: Task) -> Run:
    kind, setting, _, _ = PEERS[name]
    strategy = kind(fraction_evaluate=0.0, **{setting: value})
    return run(task, strategy, partial(train_with_sgd, rate, task))


def _rate_for(task: Task, rate: float) -> float:
    return rate * REGRESSION_RATE_FACTOR if task.is_regression else rate


def pooled(task: Task) -> float:
    """Return the score after as many passes over the pooled rows, at a rate that falls to zero."""
    model = task.model()
    optimizer = torch.optim.SGD(model.parameters(), _rate_for(task, POOLED_RATE), MOMENTUM)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ROUNDS)
    for _ in range(ROUNDS):
        _one_pass(task, model, task.pooled, optimizer)
        schedule.step()
    return task.score(model)


def best_peers(task: Task) -> dict[str, Callable[[Task], Run]]:
    """Try all the peers' settings, and return each one that leads in some reported round."""
    candidates: dict[str, Callable[[Task], Run]] = {}
    for name, (_, setting, values, rates) in PEERS.items():
        for value, usual_rate in itertools.product(values, rates):
            rate = _rate_for(task, usual_rate)
            label = f"{name}, rate {rate:g}" + ("" if name == "FedAvg" else f", {setting} {value}")
            candidates[label] = partial(peer, name, value, rate)
    scores = {}
    for label, candidate in candidates.items():
        scores[label] = np.nan_to_num(list(candidate(task).scores.values()), nan=-np.inf)
        print(f"Tuning {task.network}, {task.split}: {label}: {scores[label].round(1)}", flush=True)
    leaders = np.argmax(list(scores.values()), axis=0)
    return {label: candidates[label] for index, label in enumerate(scores) if index in leaders}


def rows(network: str, split: str, folder: Path) -> Iterator[list[str]]:
    """Yield the means over the seeds for the best peers and for us, with costs as ratios."""
    contenders = best_peers(Task(network, split, TUNING_SEED, folder)) | {"SiteOptimizer": ours}
    tasks = [Task(network, split, seed, folder) for seed in SEEDS]
    # Each seed runs all contenders in turn, so that a busy machine slows them alike.
    by_seed = [[contender(task) for contender in contenders.values()] for task in tasks]
    costs = np.mean(
        [[(each.bytes_sent, each.seconds) for each in runs] for runs in by_seed], axis=0
    )
    for index, label in enumerate(contenders):
        scores = np.array([list(runs[index].scores.values()) for runs in by_seed])
        spread = f"{scores[:, -1].min():.1f} to {scores[:, -1].max():.1f}"
        ratios = [f"{ratio:.2f}" for ratio in costs[index] / costs[0]]
        yield [label, *(f"{mean:.1f}" for mean in scores.mean(axis=0)), spread, *ratios]
    if split == "even":  # The pooled rows are the same for every split.
        mean = np.mean([pooled(task) for task in tasks])
        yield ["Pooled SGD", "", "", f"{mean:.1f}", "", "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fashion", type=Path, help="the folder with Fashion-MNIST's four .gz files")
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
    arguments = parser.parse_args()
    quiet()
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    header = ["Round 5", "10", "30", "Range at 30", "Bytes", "Time"]
    for network, split in itertools.product(arguments.networks, arguments.splits):
        print_table([f"{network}, {split}", *header], rows(network, split, arguments.fashion))


if __name__ == "__main__":
    main()
