"""Trains a network in Flower's message API, with `SiteOptimizer` or with SGD at the sites.

Every site makes one pass over its rows in each round, and all sites run in this process.
"""

import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import strategy as stock
from torch import Tensor, nn

from sadmm_flwr import MessageSADMM, SiteOptimizer
from simulations.grid import direct_grid
from simulations.loop_tasks import Data, Task

ROUNDS = 30
REPORTED_ROUNDS = (5, 10, 30)
BATCH = 32
MOMENTUM = 0.9  # The peers' clients have this, as in Flower's quickstart.

Loss = Callable[[Tensor, Tensor], Tensor]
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
    criterion: Loss, model: nn.Module, data: Data, message: Message
) -> Message:
    batches = _batches(data)
    optimizer = SiteOptimizer(model, message, steps=len(batches))
    for batch in batches:
        optimizer.zero_grad()
        loss = criterion(model(data[0][batch]), data[1][batch])
        loss.backward()
        optimizer.step(loss)
    reply: Message = optimizer.reply()
    return reply


def _one_pass(criterion: Loss, model: nn.Module, data: Data, optimizer: torch.optim.SGD) -> None:
    for batch in _batches(data):
        optimizer.zero_grad()
        criterion(model(data[0][batch]), data[1][batch]).backward()
        optimizer.step()


def train_with_sgd(
    rate: float, criterion: Loss, model: nn.Module, data: Data, message: Message
) -> Message:
    _one_pass(criterion, model, data, torch.optim.SGD(model.parameters(), rate, MOMENTUM))
    metrics = MetricRecord({"num-examples": len(data[1])})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


def run(task: Task, strategy: stock.Strategy, train: Train, rounds: int = ROUNDS) -> Run:
    """Train the task's network for some `rounds`, with `train` at every site."""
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

    grid = direct_grid(app, len(task.sites))
    started = time.process_time()
    strategy.start(grid, ArrayRecord(model.state_dict()), rounds, evaluate_fn=evaluate)
    outcome.seconds += time.process_time() - started
    return outcome


def ours(task: Task, rounds: int = ROUNDS, fraction: float = 1.0, lost: float = 0.0) -> Run:
    """Train with `SiteOptimizer` at its defaults.

    Each round asks this `fraction` of the sites, and a reply is `lost` with that probability.
    """
    generator = random.Random(task.seed)

    def train(model: nn.Module, data: Data, message: Message) -> Message:
        if generator.random() < lost:
            raise ConnectionError("the reply was lost")
        return train_with_site_optimizer(task.loss, model, data, message)

    return run(task, MessageSADMM(fraction_train=fraction, fraction_evaluate=0.0), train, rounds)


def pooled(task: Task, rate: float) -> float:
    """Return the score after as many passes over the pooled rows, at a rate that falls to zero."""
    model = task.model()
    optimizer = torch.optim.SGD(model.parameters(), rate, MOMENTUM)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ROUNDS)
    for _ in range(ROUNDS):
        _one_pass(task.loss, model, task.pooled, optimizer)
        schedule.step()
    return task.score(model)
