"""A trained model with its preprocessing and names, and its file format."""

import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import reading_archive, write_archive
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.common.validation import validated
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.studies.families import Family, family_of
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.reader import Training, read_table
from sadmm_flwr.studies.tables.table import Table

if TYPE_CHECKING:
    import torch

VERSION = 3
FILE_NAME = "model.npz"
_BLOCK_ROWS = 4096


@dataclass
class Model:
    """What `sadmm fit` trained. `data` is a file's path, a data frame, a dictionary of columns,
    or an array whose columns are in the training file's order."""

    preparation: Preparation
    network: Network
    parameters: list[Array]

    @property
    def family(self) -> Family:
        return family_of(self.preparation, self.parameters[-1] if self.preparation.origins else 0.0)

    @property
    def _layers(self) -> list[Array]:
        """The parameters without the family's extra ones."""
        return self.parameters[: len(self.network.shapes)]

    @property
    def statement(self) -> str:
        """What is modelled, in one line."""
        family = self.family
        return f"{'MLP' if self.network.activations else family.title} of {family.subject}"

    @property
    def labels(self) -> list[str] | None:
        return self.preparation.labels

    @property
    def input_names(self) -> list[str]:
        return self.preparation.inputs

    def read(self, data: Any, options: Format) -> Table:
        """With the codes that it was trained under, and then those of `options`."""
        preparation = self.preparation
        codes = preparation.na, preparation.recode
        training = Training(*codes, preparation.columns, preparation.locate, not preparation.days)
        kinds, expected = preparation.kinds, preparation.columns
        table = read_table(data, options, kinds, expected, keep_empty_rows=True, training=training)
        return preparation.framed(table)

    def encode(self, table: Table, notes: list[str]) -> Array:
        """The inputs. `notes` gets all that was not as in training."""
        labels, target = self.labels, self.preparation.column(table, self.preparation.target)
        unknown = (
            target and labels and (target.positions(labels, self.preparation.unified) == -2).sum()
        )
        if unknown:
            notes.append(
                f"{unknown} rows have labels unknown to the model, which has "
                f"{listed(labels or [])}; --recode changes them"
            )
        if (name := self.preparation.offset) and not self.preparation.column(table, name):
            notes.append(f"it lacks the columns of the offset {quoted(name)}, which is taken as 0")
        if group := self.preparation.group:
            notes.append(
                f"predictions are for a typical group of {quoted(group)}, whose random intercept "
                "is 0, whichever group a row is in; the model holds no group's own"
            )
        return self.preparation.encode_features(table, notes)

    def _prepare(self, data: Any) -> tuple[Table, Array]:
        table = self.read(data, Format())
        notes = table.notes if table.skipped else []  # or the answers would not line up
        inputs = self.encode(table, notes)
        for note in notes:
            warnings.warn(f"{table.label}: {note}", stacklevel=3)
        return table, inputs

    def transform(self, data: Any) -> Array:
        """The standardised inputs that the network, or its torch twin, takes."""
        return self._prepare(data)[1]

    def outputs(self, inputs: Array, table: Table | None = None) -> Array:
        """`table` has the offsets."""
        layers, own = self.network.layers(flatten(self.parameters)), self.preparation
        blocks = np.array_split(inputs, len(inputs) // _BLOCK_ROWS + 1)
        outputs = np.hstack([self.network.forward(layers, block.T).outputs for block in blocks]).T
        if table and own.offset and (offsets := own.column(table, own.offset)):
            if self.labels and not offsets.present.all():
                raise InputError(f"{table.label}: the offset {quoted(own.offset)} has gaps")
            outputs += offsets.values[:, None] / own.target_scale
        return outputs

    def decode(self, outputs: Array, table: Table | None = None) -> Array:
        """`table` has the exposures of a count; without them it is a rate."""
        return self.family.predict(outputs, table)

    def predict(self, data: Any) -> Array:
        """Amounts, labels as text, shares, expected counts, or hazards against the mean row's."""
        table, inputs = self._prepare(data)
        return self.decode(self.outputs(inputs, table), table)

    def predict_proba(self, data: Any) -> Array:
        """One column for each of `labels`; for shares, one for a failure and one for an event."""
        table, inputs = self._prepare(data)
        return self.probabilities(self.outputs(inputs, table))

    def probabilities(self, outputs: Array) -> Array:
        return self.family.probabilities(outputs)

    def coefficients(self) -> tuple[Array, Array]:
        """A linear model's weights (outputs, inputs) and intercepts, in the data's own units."""
        if self.network.activations:
            raise InputError("only a linear model has coefficients")
        preparation, (weights, *bias) = self.preparation, self._layers
        means = flatten([feature.means for feature in preparation.features])
        scales = flatten([feature.scales for feature in preparation.features])
        weights = weights * preparation.target_scale / scales
        if not bias:  # a survival model has none
            return weights, np.zeros(1)
        level = bias[0] * preparation.target_scale + preparation.target_mean
        return weights, level - weights @ means

    def to_torch(self) -> "torch.nn.Sequential":
        """A float64 module from `transform`'s inputs to logits or the standardised target."""
        from sadmm_flwr.problems.torch.from_torch import to_module

        return to_module(self.network, self._layers)

    def state_dict(self) -> "dict[str, torch.Tensor]":
        return self.to_torch().state_dict()

    def save(self, path: Path) -> None:
        layers = {"widths": self.network.widths, "activations": self.network.activations}
        content = {"preparation": asdict(self.preparation), "network": layers}
        arrays = {str(index): array for index, array in enumerate(self.parameters)}
        write_archive(path, "model", VERSION, content, arrays)


def load_model(path: str | Path) -> Model:
    """Load the model from the directory that `sadmm fit --out` wrote, or from its model.npz."""
    path = Path(path)
    with reading_archive(path / FILE_NAME if path.is_dir() else path, "model", VERSION) as stored:
        content, arrays, _ = stored
        preparation = validated(Preparation, content["preparation"])
        widths, activations = (content["network"][key] for key in ("widths", "activations"))
        family = family_of(preparation)
        network = family.network(widths[1:-1], next(iter(activations), ""))
        parameters = [arrays[str(index)] for index in range(len(family.shapes(network)))]
        if [array.shape for array in parameters] != family.shapes(network):
            raise ValueError("its arrays do not fit its network")
        return Model(preparation, network, parameters)
