"""The swap on a ReLU CNN trained by SGD: FedProx, ours on the same clients, and with the change."""

import itertools
import logging
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import NDArrays, ndarrays_to_parameters
from flwr.server.strategy import FedProx
from flwr.serverapp.strategy import FedProx as MessageFedProx
from sklearn.datasets import load_digits
from torch import nn

from sadmm_flwr import SADMM, MessageSADMM, proximal_term, simulate
from simulations.common import parse, print_table
from simulations.grid import direct_grid

SITES, ROUNDS, MU, BATCH = 4, 25, 0.1, 32
SEEDS = range(10, 14)  # the constants were chosen on 0 and 1; odd seeds use the message API
VARIANTS = ("FedProx", "swap", "changed client")


@dataclass(frozen=True)
class Cell:
    batch_norm: bool
    split: str
    rate: float
    momentum: float
    epochs: int


@cache
def digits() -> tuple[torch.Tensor, torch.Tensor]:
    """Shuffled; the first 360 are the test images."""
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return torch.tensor(images[order] / 16).float().reshape(-1, 1, 8, 8), torch.tensor(
        labels[order]
    )


def network(cell: Cell) -> nn.Module:
    norm = nn.BatchNorm2d(8) if cell.batch_norm else nn.Identity()
    head = nn.Flatten(), nn.Linear(72, 32), nn.ReLU(), nn.Linear(32, 10)
    return nn.Sequential(nn.Conv2d(1, 8, 3), norm, nn.ReLU(), nn.MaxPool2d(2), *head)


def load(model: nn.Module, arrays: NDArrays) -> nn.Module:
    model.load_state_dict(dict(zip(model.state_dict(), map(torch.tensor, arrays), strict=True)))
    return model


def arrays_of(model: nn.Module) -> NDArrays:
    return [tensor.numpy().copy() for tensor in model.state_dict().values()]


class Site(NumPyClient):
    """`term` is "plain" for FedProx's, "ours" for `proximal_term`, or "none"."""

    def __init__(self, cell: Cell, place: int, seed: int, term: str) -> None:
        rows = 360 + np.arange(len(digits()[1]) - 360)
        if cell.split == "sorted":
            rows = rows[np.argsort(digits()[1][360:].numpy(), kind="stable")]
        self.rows, self.generator = (
            np.array_split(rows, SITES)[place],
            np.random.default_rng([seed, place]),
        )
        self.cell, self.model, self.term = cell, network(cell), term

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        cell, model, (images, labels) = self.cell, load(self.model, parameters).train(), digits()
        mu = config.get("proximal_mu", config.get("proximal-mu", 0.0)) * (self.term == "plain")
        start = [parameter.detach().clone() for parameter in model.parameters()]
        ours = proximal_term(model, config) if self.term == "ours" else None
        optimizer = torch.optim.SGD(model.parameters(), cell.rate, cell.momentum)
        for _ in range(cell.epochs):
            for batch in torch.tensor(self.generator.permutation(self.rows)).split(BATCH):
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
                (loss + ours() if ours else loss).backward()
                for parameter, anchor in zip(model.parameters(), start, strict=True):
                    assert parameter.grad is not None
                    parameter.grad.add_(parameter.detach() - anchor, alpha=mu)
                optimizer.step()
        return arrays_of(model), len(self.rows), {}


def message_app(sites: list[Site]) -> ClientApp:
    app = ClientApp()

    @app.train()
    def train(message: Message, context: Context) -> Message:
        sent, config = message.content.array_records["arrays"], message.content["config"]
        site = sites[int(context.node_config["partition-id"])]
        rows = site.fit(sent.to_numpy_ndarrays(), config)[1]
        trained, metrics = (
            ArrayRecord(site.model.state_dict()),
            MetricRecord({"num-examples": rows}),
        )
        return Message(RecordDict({"arrays": trained, "metrics": metrics}), reply_to=message)

    return app


def accuracy(cell: Cell, seed: int, variant: str, rounds: int = ROUNDS) -> float:
    """Of the last round's model: no evaluation is passed, so no best one is kept."""
    torch.manual_seed(seed)
    model, term = network(cell), "ours" if variant == "changed client" else "plain"
    sites = [Site(cell, place, seed, term) for place in range(SITES)]
    options: dict[str, Any] = {"proximal_mu": MU, "fraction_evaluate": 0.0}
    if seed % 2:
        strategy = (MessageFedProx if variant == "FedProx" else MessageSADMM)(**options)
        grid, initial = direct_grid(message_app(sites), SITES), ArrayRecord(model.state_dict())
        found = strategy.start(grid, initial, rounds).arrays.to_numpy_ndarrays()
    else:
        options["initial_parameters"] = ndarrays_to_parameters(arrays_of(model))
        found = simulate(
            (FedProx if variant == "FedProx" else SADMM)(**options), sites, rounds
        ).parameters
    images, labels = digits()
    return float((load(model, found).eval()(images[:360]).argmax(1) == labels[:360]).float().mean())


def main() -> None:
    parse(__doc__)
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    grid = (False, True), ("even", "sorted"), (0.03, 0.1), (0.0, 0.9), (1,)
    cells = [Cell(*values) for values in itertools.product(*grid)]
    found = list(itertools.starmap(accuracy, itertools.product(cells, SEEDS, VARIANTS)))
    # By BatchNorm and split, then the optimiser's settings, then the variant.
    means = 100 * np.reshape(found, (4, -1, len(SEEDS), len(VARIANTS))).mean(axis=2)
    rows = (
        [
            f"{c.rate}, {c.momentum}, {c.epochs}",
            *(" / ".join(f"{v:.1f}" for v in m) for m in means[:, k]),
        ]
        for k, c in enumerate(cells[: means.shape[1]])
    )
    header = ["Rate, momentum, epochs", "Even", "Sorted", "Even, BatchNorm", "Sorted, BatchNorm"]
    print_table(header, rows)
    print(
        f"\nThe swap's largest loss to FedProx: {(means[..., 0] - means[..., 1]).max():.1f} points"
    )
    print(
        "Means on sorted sites:",
        dict(zip(VARIANTS, means[1::2].mean(axis=(0, 1)).round(1), strict=True)),
    )


if __name__ == "__main__":
    main()
