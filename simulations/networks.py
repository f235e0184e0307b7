"""Test accuracy of networks on ten sites: `from_torch` beside Flower's strategies and pooling.

Every peer gets its best setting on one seed, and the tables are of other seeds.
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from flwr.app import Context, Message
from flwr.serverapp import strategy as stock
from torch import nn
from torch.utils.data import TensorDataset

from sadmm_flwr import MessageSADMM, SADMMClient, from_torch
from simulations.common import parse, print_table
from simulations.images import ROUNDS, Curve, Task, Train, images, run, sgd, sgd_client

TUNING_SEED, SEEDS = 0, (20, 21, 22)
MOMENTUM = 0.9
EPOCHS = {"digits": 2, "mnist": 1}  # a round, which makes 10 and 13 steps
# Each peer's strategy, the name and values of its own setting, and its clients' rates.
PEERS: dict[str, tuple[Any, str, tuple[float, ...], tuple[float, ...]]] = {
    "FedAvg": (stock.FedAvg, "fraction_train", (1.0,), (0.05, 0.1, 0.2, 0.3)),
    "FedProx": (stock.FedProx, "proximal_mu", (0.01, 0.1), (0.1, 0.2)),
    "FedAvgM": (stock.FedAvgM, "server_momentum", (0.7, 0.9), (0.05, 0.1)),
    "FedAdam": (stock.FedAdam, "eta", (0.01, 0.03), (0.02, 0.1)),
}
POOLED = list(itertools.product((0.05, 0.1), (0.0, 1e-3)))  # rate and weight decay

Trainer = Callable[[Task], Curve]


@cache
def frozen_cnn() -> nn.Module:
    """Trained on the digits, enlarged to MNIST's 14 × 14, so it has seen none of MNIST."""
    torch.manual_seed(0)
    front = nn.Sequential(
        *(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Flatten()),
    )
    model, (pixels, labels) = nn.Sequential(front, nn.Linear(512, 10)), images("digits")
    data = nn.functional.interpolate(pixels, size=14, mode="bilinear"), labels
    sgd(model, data, torch.optim.SGD(model.parameters(), 0.02, MOMENTUM), 5)
    return front.requires_grad_(False)


def our_client(task: Task) -> Train:
    """It converts the model anew for every message, as a deployed client must."""
    model = task.model()

    def train(message: Message, context: Context) -> Message:
        model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
        data = TensorDataset(*task.sites[int(context.node_config["partition-id"])])
        problem = from_torch(model, nn.functional.cross_entropy, data)
        return SADMMClient(problem, context=context).handle(message)

    return train


def ours(l2: float, task: Task) -> Curve:
    return run(task, MessageSADMM(fraction_evaluate=0.0, l2=l2), our_client(task))


def peer(name: str, value: float, rate: float, task: Task) -> Curve:
    kind, setting = PEERS[name][:2]
    strategy = kind(fraction_evaluate=0.0, **{setting: value})
    return run(task, strategy, sgd_client(task, rate, MOMENTUM, EPOCHS[task.data]))


def pooled(rate: float, decay: float, task: Task) -> Curve:
    """As many passes over the rows as the peers take, at a rate that falls to zero."""
    model = task.model()
    optimizer = torch.optim.SGD(model.parameters(), rate, MOMENTUM, weight_decay=decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ROUNDS)
    for _ in range(ROUNDS):
        sgd(model, task.pooled, optimizer, EPOCHS[task.data])
        schedule.step()
    return Curve([task.accuracy(model)])


def best(candidates: dict[str, Trainer], task: Task) -> tuple[str, Trainer]:
    """By the last three rounds, since single rounds are noisy."""
    return max(candidates.items(), key=lambda pair: np.mean(pair[1](task).accuracy[-3:]))


def contenders(task: Task) -> Iterator[tuple[str, Trainer]]:
    for name, (_, setting, values, rates) in PEERS.items():
        candidates: dict[str, Trainer] = {}
        for value, rate in itertools.product(values, rates):
            own = f", {setting} {value}" if len(values) > 1 else ""
            candidates[f"{name}, rate {rate}{own}"] = partial(peer, name, value, rate)
        yield best(candidates, task)
    yield best({f"Pooled SGD, rate {r}, decay {d}": partial(pooled, r, d) for r, d in POOLED}, task)
    yield "Ours, no penalty", partial(ours, 0.0)
    yield "Ours, `l2=0.05`", partial(ours, 0.05)


def within(curve: Curve, spent: list[float], budget: float) -> float:
    """The accuracy of the last round that the budget pays for."""
    return [np.nan, *curve.accuracy][int(np.searchsorted(spent, budget, side="right"))]


def rows(make: Callable[[int], Task]) -> Iterator[list[str]]:
    reference: list[Curve] = []  # FedAvg's, whose whole run sets the budgets
    for name, trainer in contenders(make(TUNING_SEED)):
        curves = [trainer(make(seed)) for seed in SEEDS]
        reference = reference or curves
        last = [curve.accuracy[-1] for curve in curves]
        final = f"{np.mean(last):.1f} ({min(last):.1f} to {max(last):.1f})"
        if not curves[0].seconds:
            yield [name, "", "", final, "", "", "", ""]
            continue
        figures = [
            [
                *(curve.accuracy[min(number, len(curve.accuracy)) - 1] for number in (10, 20)),
                within(curve, curve.megabytes, 1.01 * fedavg.megabytes[-1]),
                within(curve, curve.seconds, fedavg.seconds[-1]),
                *(curve.megabytes[-1], curve.seconds[-1]),
            ]
            for curve, fedavg in zip(curves, reference, strict=True)
        ]
        means = [f"{mean:.1f}" for mean in np.mean(figures, axis=0)]
        yield [name, *means[:2], final, *means[2:]]


CASES: dict[str, Callable[[int], Task]] = {
    "digits-uneven": partial(Task, "digits", True),
    "mnist-uneven": partial(Task, "mnist", True),
    "digits-even": partial(Task, "digits", False),
    "mnist-even": partial(Task, "mnist", False),
    "head-uneven": lambda seed: Task("mnist", True, seed, frozen_cnn()),
}


def main() -> None:
    names = parse(__doc__, CASES).only
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    header = ["Round 10", "20", "30 (range)", "At FedAvg's bytes", "At its time", "MB", "Seconds"]
    for name in names:
        print_table([name, *header], rows(CASES[name]))


if __name__ == "__main__":
    main()
