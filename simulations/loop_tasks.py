"""Defines the networks, the data and the sites of the benchmark of users' own training loops.

Fashion-MNIST is by Xiao, Rasul and Vollgraf (2017). The regression is Friedman's first (1991), with
its targets left unscaled.
"""

import argparse
import gzip
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import make_friedman1
from torch import Tensor, nn
from torch.nn import functional

from sadmm_flwr.common.arrays import Array
from simulations.common import quiet

SITES = 10
ROWS = 10_000
LABELS = 10
TUNING_SEED = 0
SEEDS = (20, 21, 22)  # The tables report these.
SPLITS = ("even", "dirichlet", "two-labels")
# The tuning seed trains and tests on these training images. The other seeds train on earlier ones,
# and test on the official test set.
_TUNING_IMAGES = np.arange(40_000, 53_000)

Data = tuple[Tensor, Tensor]


def parser_with_fashion_mnist(description: str | None) -> argparse.ArgumentParser:
    """Return a parser that takes the data's folder, and make this process quiet and serial."""
    quiet()
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("fashion", type=Path, help="the folder with Fashion-MNIST's four .gz files")
    return parser


def quickstart_cnn() -> nn.Module:
    """Return LeNet as in Flower's quickstart, for grey images of 28 × 28."""
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(256, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, LABELS)),
    )


def _stage(inputs: int, outputs: int, kernel: int, stride: int, padding: int) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, padding)
    return [convolution, nn.GroupNorm(2, outputs), nn.ReLU()]


class _ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *_stage(width, width, 3, 1, 1), *_stage(width, width, 3, 1, 1)[:2]
        )

    def forward(self, images: Tensor) -> Tensor:
        return functional.relu(images + self.body(images))


def resnet() -> nn.Module:
    """Return a network of two residual blocks with GroupNorm."""
    return nn.Sequential(
        *(*_stage(1, 16, 4, 4, 0), _ResidualBlock(16)),
        *(*_stage(16, 32, 3, 2, 1), _ResidualBlock(32)),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, LABELS)),
    )


class Transformer(nn.Module):
    """Classifies an image from its 16 patches, with two layers of attention."""

    def __init__(self) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, 32, 7, 7)
        self.positions = nn.Parameter(0.02 * torch.randn(16, 32))
        layer = nn.TransformerEncoderLayer(32, 2, 64, dropout=0.0, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.head = nn.Linear(32, LABELS)

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.patches(images).flatten(2).transpose(1, 2) + self.positions
        return self.head(self.encoder(tokens).mean(1))


class Recurrent(nn.Module):
    """Classifies an image with an LSTM that reads two of its rows at a time."""

    def __init__(self) -> None:
        super().__init__()
        self.lstm = nn.LSTM(56, 48, batch_first=True)
        self.head = nn.Linear(48, LABELS)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.lstm(images.reshape(-1, 14, 56))[0][:, -1])


def regression_mlp() -> nn.Module:
    """Return a ReLU network with two hidden layers and one output."""
    hidden = nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(64, 1))


NETWORKS: dict[str, Callable[[], nn.Module]] = {
    "cnn": quickstart_cnn,
    "resnet": resnet,
    "transformer": Transformer,
    "lstm": Recurrent,
    "regression": regression_mlp,
}


@cache
def _fashion_mnist(folder: Path, part: str) -> tuple[Array, Array]:
    """Read the images and the labels of the part "train" or "t10k" from their gzipped files."""
    pixels = gzip.decompress((folder / f"{part}-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / f"{part}-labels-idx1-ubyte.gz").read_bytes())
    images = np.frombuffer(pixels, np.uint8, offset=16).reshape(-1, 1, 28, 28)
    return images, np.frombuffer(labels, np.uint8, offset=8)


def _images(folder: Path, part: str, rows: Array | slice) -> Data:
    images, labels = _fashion_mnist(folder, part)
    return torch.tensor(images[rows] / 127.5 - 1).float(), torch.tensor(labels[rows]).long()


def _divide(labels: Array, split: str, generator: np.random.Generator) -> list[Array]:
    """Return the indices of each site's rows."""
    if split == "dirichlet":
        by_label = []
        for label in range(LABELS):
            rows = generator.permutation(np.flatnonzero(labels == label))
            ends = np.cumsum(generator.dirichlet([0.5] * SITES))[:-1] * len(rows)
            by_label.append(np.split(rows, ends.astype(int)))
        return [np.concatenate(parts) for parts in zip(*by_label, strict=True)]
    order = generator.permutation(ROWS) if split == "even" else np.argsort(labels, kind="stable")
    shards = np.array_split(order, 2 * SITES)
    pairs = generator.permutation(2 * SITES).reshape(SITES, 2)
    return [np.r_[shards[first], shards[second]] for first, second in pairs]


@dataclass
class Task:
    """Holds a network's data at ten sites. The seed draws the rows, the sites and the weights."""

    network: str
    split: str
    seed: int
    fashion_folder: Path

    def __post_init__(self) -> None:
        generator = np.random.default_rng(self.seed)
        self.is_regression = self.network == "regression"
        self.loss: Callable[[Tensor, Tensor], Tensor] = functional.cross_entropy
        if self.is_regression:
            self.loss = functional.mse_loss
            self.pooled, self.test = self._friedman()
            ranks = self.pooled[1].ravel().argsort().argsort()
            labels = (ranks * LABELS // ROWS).numpy()  # The targets' deciles stand in for labels.
        else:
            self.pooled, self.test = self._fashion(generator)
            labels = self.pooled[1].numpy()
        inputs, targets = self.pooled
        self.sites = [(inputs[r], targets[r]) for r in _divide(labels, self.split, generator)]

    def _friedman(self) -> tuple[Data, Data]:
        features, values = make_friedman1(ROWS + 3000, noise=1, random_state=self.seed)
        inputs = torch.tensor((features - 0.5) * np.sqrt(12)).float()
        targets = torch.tensor(values).float()[:, None]
        return (inputs[:ROWS], targets[:ROWS]), (inputs[ROWS:], targets[ROWS:])

    def _fashion(self, generator: np.random.Generator) -> tuple[Data, Data]:
        folder = self.fashion_folder
        if self.seed == TUNING_SEED:
            train, test = np.split(_TUNING_IMAGES, [ROWS])
            return _images(folder, "train", train), _images(folder, "train", test)
        train = generator.permutation(_TUNING_IMAGES[0])[:ROWS]
        return _images(folder, "train", train), _images(folder, "t10k", slice(None))

    def model(self) -> nn.Module:
        """Return the network with its initial weights."""
        torch.manual_seed(self.seed)
        return NETWORKS[self.network]()

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        """Return the accuracy on the test rows in percent, or 100 R² for the regression."""
        inputs, targets = self.test
        outputs = torch.cat([model(batch) for batch in inputs.split(250)])
        if self.is_regression:
            return 100 * float(1 - functional.mse_loss(outputs, targets) / targets.var())
        return 100 * float((outputs.argmax(1) == targets).double().mean())
