"""A trained model with its preprocessing and names, and its file format."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.errors import InputError
from sadmm_flwr.models.layered import NetworkProblem, decide
from sadmm_flwr.models.network import Network
from sadmm_flwr.storage import reading_archive, write_archive
from sadmm_flwr.tables import cells
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.preparation import Preparation
from sadmm_flwr.tables.read import read_table
from sadmm_flwr.tables.table import Column, Table

if TYPE_CHECKING:
    import torch

VERSION = 1
FILE_NAME = "model.npz"
_BLOCK_ROWS = 4096


def network_for(preparation: Preparation, hidden: list[int], activation: str) -> Network:
    classes = len(preparation.labels or ())
    loss = {0: "squared", 2: "logistic"}.get(classes, "softmax")
    widths = (len(preparation.inputs), *hidden, classes if loss == "softmax" else 1)
    return Network(widths, (activation,) * len(hidden), (True,) * (len(hidden) + 1), loss)


def parse_network(values: dict[str, Any]) -> Network:
    widths, activations, biases = (tuple(values[k]) for k in ("widths", "activations", "biases"))
    return Network(widths, activations, biases, values["loss"])


def problem_for(network: Network, features: Array, targets: Array) -> NetworkProblem:
    hidden, classes = network.widths[1:-1], network.widths[-1]
    return NetworkProblem(
        features,
        targets,
        loss=network.loss,
        classes=classes,
        hidden=hidden,
        activation=network.activations,
    )


@dataclass
class Model:
    """What `sadmm fit` trained. `data` is a file's path, a data frame, a dictionary of columns,
    or an array whose columns are in the training file's order."""

    preparation: Preparation
    network: Network
    parameters: list[Array]

    @property
    def labels(self) -> list[str] | None:
        return self.preparation.labels

    @property
    def input_names(self) -> list[str]:
        return self.preparation.inputs

    def read(self, path: Path, options: Format) -> Table:
        return read_table(path, options, self.preparation.plan, self.preparation.columns)

    def transform(self, data: Any) -> Array:
        """The standardised inputs that the network, or its torch twin, takes."""
        table = (
            self.read(Path(data), Format()) if isinstance(data, str | Path) else self._table(data)
        )
        return self.preparation.encode_features(table, [])

    def outputs(self, inputs: Array) -> Array:
        layers = self.network.layers(flatten(self.parameters))
        blocks = np.array_split(inputs, len(inputs) // _BLOCK_ROWS + 1)
        return np.hstack([self.network.forward(layers, block.T).outputs for block in blocks]).T

    def decode(self, outputs: Array) -> Array:
        if self.labels is not None:
            return np.array(self.labels)[decide(outputs)]
        return outputs[:, 0] * self.preparation.target_scale + self.preparation.target_mean

    def predict(self, data: Any) -> Array:
        """Predictions in the target's own units, or labels."""
        return self.decode(self.outputs(self.transform(data)))

    def predict_proba(self, data: Any) -> Array:
        """One column for each of `labels`."""
        return self.probabilities(self.outputs(self.transform(data)))

    def probabilities(self, outputs: Array) -> Array:
        from scipy.special import softmax

        if self.labels is None:
            raise InputError("a regression has no class probabilities")
        return softmax(np.hstack([0 * outputs, outputs]) if len(self.labels) == 2 else outputs, 1)

    def coefficients(self) -> tuple[Array, Array]:
        """A linear model's weights (outputs, inputs) and intercepts, in the data's own units."""
        if self.network.activations:
            raise InputError("only a linear model has coefficients")
        preparation, (weights, bias) = self.preparation, self.parameters
        means = flatten([feature.means for feature in preparation.features])
        scales = flatten([feature.scales for feature in preparation.features])
        weights = weights * preparation.target_scale / scales
        return weights, bias * preparation.target_scale + preparation.target_mean - weights @ means

    def to_torch(self) -> "torch.nn.Sequential":
        """A float64 module from `transform`'s inputs to logits or the standardised target."""
        from sadmm_flwr.models.pytorch import to_module

        return to_module(self.network, self.parameters)

    def state_dict(self) -> "dict[str, torch.Tensor]":
        return self.to_torch().state_dict()

    def _table(self, data: Any) -> Table:
        named = hasattr(data, "keys")
        if not named and np.ndim(data) != 2:
            raise InputError(f"the data must have the shape (rows, columns), not {np.shape(data)}")
        raw = dict(data.items()) if named else dict(enumerate(np.asarray(data, dtype=object).T))
        names, values = list(map(str, raw)), list(raw.values())
        places = self.preparation.locate(names, named, "the data")
        columns = {
            places[f.name]: _column(f.name, values[places[f.name]], f.categories is None)
            for f in self.preparation.features
        }
        lengths = {len(column.values) for column in columns.values()}
        if len(lengths) != 1:
            raise InputError("the data's columns differ in length")
        return Table("the data", names, named, columns, lengths.pop())

    def save(self, path: Path) -> None:
        content = {"preparation": asdict(self.preparation), "network": asdict(self.network)}
        arrays = {str(index): array for index, array in enumerate(self.parameters)}
        write_archive(path, "model", VERSION, content, arrays)


def _column(name: str, values: ArrayLike, numeric: bool) -> Column:
    if numeric:
        try:
            numbers = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"column {name!r} must hold numbers") from None
        if numbers.ndim != 1 or np.isinf(numbers).any():
            raise InputError(f"column {name!r} must be a vector without infinities")
        return Column(numbers)
    texts = [
        "" if value is None else cells.word(str(value)) for value in np.asarray(values, object)
    ]
    words, codes = np.unique(texts, return_inverse=True)
    missing = np.array([word.lower() in cells.MISSING for word in words], dtype=bool)
    return Column(np.where(missing[codes], -1, codes), words.tolist())


def load_model(path: str | Path) -> Model:
    """Load the model from the directory that `sadmm fit --out` wrote, or from its model.npz."""
    path = Path(path)
    with reading_archive(path / FILE_NAME if path.is_dir() else path, "model", VERSION) as stored:
        content, arrays, _ = stored
        preparation, network = (
            Preparation.parse(content["preparation"]),
            parse_network(content["network"]),
        )
        parameters = [arrays[str(index)] for index in range(len(network.shapes))]
        fits = [array.shape for array in parameters] == network.shapes
        if not fits or len(preparation.inputs) != network.widths[0]:
            raise ValueError("its arrays do not fit its network")
        return Model(preparation, network, parameters)
