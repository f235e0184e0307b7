"""Holds a trained model with its preprocessing, makes predictions, and saves and loads it."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arguments import as_path
from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import reading_archive, write_archive
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.common.validation import validated
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.studies.families import Family, family_of
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.new_rows import as_rows
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.layout import TrainingFormat
from sadmm_flwr.studies.tables.read.reader import read_table
from sadmm_flwr.studies.tables.table import Table

if TYPE_CHECKING:
    import torch

VERSION = 3  # of the file format
FILE_NAME = "model.npz"
_BLOCK_ROWS = 4096  # go through the network at a time, which bounds the hidden layers' memory


@dataclass
class Model:
    """Holds what `fit` trained, and predicts from tables like the ones that it was trained on.

    You get one as `fit(...).model`, or from `load_model`.

    Parameters
    ----------
    preparation : Preparation
        How a table's columns become the standardised inputs, and what the target is.
    network : Network
        The widths and activations of the layers. A linear model has a single layer.
    parameters : list of arrays
        Each layer's weights and biases, followed by the family's extra parameters, if it has any.
    """

    preparation: Preparation
    network: Network
    parameters: list[Array]

    @property
    def family(self) -> Family:
        """Return the kind of model, such as logistic regression, as an object with its formulas.

        It includes any fitted parameters that are not weights or biases, such as a dispersion.
        """
        return family_of(self.preparation, self.parameters[-1] if self.preparation.origins else 0.0)

    @property
    def _layers(self) -> list[Array]:
        """Return the layers' weights and biases, without other parameters such as a dispersion."""
        return self.parameters[: len(self.network.shapes)]

    @property
    def statement(self) -> str:
        """Return one line that says what is modelled, and by which kind of model."""
        family = self.family
        return f"{'MLP' if self.network.activations else family.title} of {family.subject}"

    @property
    def labels(self) -> list[str] | None:
        """Return the target's classes in the model's order, or None if it predicts amounts."""
        return self.preparation.labels

    @property
    def input_names(self) -> list[str]:
        """Return the names of the model's inputs, which are the columns of `transform`."""
        return self.preparation.inputs

    def predict(self, data: Any) -> Array:
        """Return a prediction for each row of a table.

        Depending on the family, that is an amount, a class label as text, a probability, an
        expected count, or the hazard relative to that of the mean row. A missing value takes the
        mean of the training rows, with a warning.

        Parameters
        ----------
        data : path, data frame, dict of columns, array of rows, or one row
            The rows to predict. An array has its columns in the training file's order. One row is a
            pandas Series, a named tuple or a dictionary of values, and gives an array of length 1.
        """
        table, inputs = self._table_and_inputs(data)
        return self.decode(self.outputs(inputs, table), table)

    def predict_proba(self, data: Any) -> Array:
        """Return the probability of each class in each row, with a column for each of `labels`.

        A binomial model has one column for a failure and one for an event.

        Parameters
        ----------
        data : path, data frame, dict of columns, array of rows, or one row
            The rows to predict, as for `predict`.
        """
        table, inputs = self._table_and_inputs(data)
        return self.probabilities(self.outputs(inputs, table))

    def transform(self, data: Any) -> Array:
        """Return the standardised inputs of a table's rows, as the module of `to_torch` takes them.

        Parameters
        ----------
        data : path, data frame, dict of columns, array of rows, or one row
            The rows to transform, as for `predict`.
        """
        return self._table_and_inputs(data)[1]

    def _table_and_inputs(self, data: Any) -> tuple[Table, Array]:
        """Read the rows to be predicted, and return them as a table and as standardised inputs.

        Warn the user of each irregularity, such as a missing value or a category unseen in
        training.
        """
        table = self.read(data, Format())
        # If the reader left out a row of totals, the user must know, to match answers with rows.
        notes = table.notes if table.skipped else []
        inputs = self.encode(table, notes)
        for note in notes:
            warnings.warn(f"{table.label}: {note}", stacklevel=3)
        return table, inputs

    def read(self, data: Any, options: Format) -> Table:
        """Read a table as the training tables were read, and return the columns of the model.

        This is the first step of `predict`. The steps `encode`, `outputs` and `decode` follow.

        Parameters
        ----------
        data : path, data frame, dict of columns, array of rows, or one row
            The rows to read, as for `predict`.
        options : Format
            How to read the file. Its codes for missing and replaced values apply after those that
            the model was trained with.
        """
        preparation = self.preparation
        training = TrainingFormat(
            preparation.na,
            preparation.recode,
            preparation.columns,
            preparation.locate,
            nanoseconds=not preparation.days,
        )
        table = read_table(
            as_rows(data, preparation.columns),
            options,
            preparation.kinds,
            preparation.columns,
            keep_empty_rows=True,
            training=training,
        )
        return preparation.framed(table)

    def encode(self, table: Table, notes: list[str]) -> Array:
        """Turn a table's columns into the model's standardised inputs, of shape (rows, inputs).

        Parameters
        ----------
        table : Table
            The rows, as `read` returns them.
        notes : list of str
            Gets a sentence for each thing that was not as in training, such as an unknown category.
        """
        preparation = self.preparation
        if self.labels and (target := preparation.column(table, preparation.target)):
            unknown = (target.positions(self.labels, preparation.unified) == -2).sum()
            if unknown:
                notes.append(
                    f"{unknown} rows have labels unknown to the model, which has "
                    f"{listed(self.labels)}; --recode changes them"
                )
        if (name := preparation.offset) and not preparation.column(table, name):
            notes.append(f"it lacks the columns of the offset {quoted(name)}, which is taken as 0")
        if group := preparation.group:
            notes.append(
                f"predictions are for a typical group of {quoted(group)}, whose random intercept "
                "is 0, whichever group a row is in; the model holds no group's own"
            )
        return preparation.encode_features(table, notes)

    def outputs(self, inputs: ArrayLike, table: Table | None = None) -> Array:
        """Return the network's raw outputs, such as logits, with the shape (rows, outputs).

        Parameters
        ----------
        inputs : array of shape (rows, inputs)
            The standardised inputs, as `encode` or `transform` returns them. A vector has a value
            for each row if the model has one input, and is otherwise one row.
        table : Table, optional
            The same rows as `read` returns them. Without it, an offset is taken as 0.
        """
        matrix = _as_matrix("inputs", inputs, self.network.widths[0])
        preparation = self.preparation
        layers = self.network.layers(flatten(self.parameters))
        blocks = np.array_split(matrix, len(matrix) // _BLOCK_ROWS + 1)
        outputs = np.hstack([self.network.forward(layers, block.T).outputs for block in blocks]).T
        offset = preparation.offset
        if table and offset and (offsets := preparation.column(table, offset)):
            if self.labels and not offsets.present.all():
                raise InputError(f"{table.label}: the offset {quoted(offset)} has missing values")
            outputs += offsets.values[:, None] / preparation.target_scale
        return outputs

    def decode(self, outputs: ArrayLike, table: Table | None = None) -> Array:
        """Return the predictions that the network's raw outputs stand for, as `predict` does.

        Parameters
        ----------
        outputs : array of shape (rows, outputs)
            What the method `outputs` returns. A vector has a value for each row if the model has
            one output, and is otherwise one row.
        table : Table, optional
            The same rows as `read` returns them, for a count model's exposures (such as time at
            risk). Without it, such a model predicts the count per unit of exposure.
        """
        return self.family.predict(_as_matrix("outputs", outputs, self.network.widths[-1]), table)

    def probabilities(self, outputs: ArrayLike) -> Array:
        """Return the class probabilities that the network's raw outputs stand for.

        Parameters
        ----------
        outputs : array of shape (rows, outputs)
            What the method `outputs` returns. A vector has a value for each row if the model has
            one output, and is otherwise one row.
        """
        return self.family.probabilities(_as_matrix("outputs", outputs, self.network.widths[-1]))

    def coefficients(self) -> tuple[Array, Array]:
        """Return a linear model's weights and intercepts, in the data's own units.

        The weights have the shape (outputs, inputs), and there is an intercept for each output.
        """
        if self.network.activations:
            raise InputError("only a linear model has coefficients")
        preparation = self.preparation
        standardized_weights, *bias = self._layers
        weights = standardized_weights * preparation.target_scale / preparation.scales
        if not bias:  # A survival model has no intercept.
            return weights, np.zeros(1)
        at_mean_row = bias[0] * preparation.target_scale + preparation.target_mean
        return weights, at_mean_row - weights @ preparation.means

    def to_torch(self) -> "torch.nn.Sequential":
        """Return the network as a torch module in float64.

        It takes the inputs that `transform` returns, and gives logits or the standardised target.
        """
        from sadmm_flwr.problems.torch.to_torch import to_module

        return to_module(self.network, self._layers)

    def state_dict(self) -> "dict[str, torch.Tensor]":
        """Return the weights and biases of the module that `to_torch` returns, by name."""
        return self.to_torch().state_dict()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `load_model` reads. An earlier file is replaced.

        Parameters
        ----------
        path : str or path
            The file's name. If it is an existing folder or ends in a slash, the file is model.npz
            in that folder. Missing folders are created.
        """
        layers = {"widths": self.network.widths, "activations": self.network.activations}
        content = {"preparation": self.preparation.as_dict(), "network": layers}
        arrays = {str(index): array for index, array in enumerate(self.parameters)}
        file = _model_file(path)
        file.parent.mkdir(parents=True, exist_ok=True)
        write_archive(file, "model", VERSION, content, arrays)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Return the model that `sadmm fit --out` or `Model.save` wrote, in this or an earlier release.

    Parameters
    ----------
    path : str or path
        The model's file, or the folder that holds it as model.npz.
    """
    with reading_archive(_model_file(path), "model", VERSION) as (content, arrays, _):
        preparation = validated(Preparation, content["preparation"])
        widths, activations = content["network"]["widths"], content["network"]["activations"]
        family = family_of(preparation)
        network = family.network(widths[1:-1], next(iter(activations), ""))
        parameters = [arrays[str(index)] for index in range(len(family.shapes(network)))]
        if [array.shape for array in parameters] != family.shapes(network):
            raise ValueError("its arrays do not fit its network")
        return Model(preparation, network, parameters)


def _model_file(path: str | os.PathLike[str]) -> Path:
    """Return the file that `path` stands for, which is model.npz if it names a folder."""
    location = as_path("path", path)
    is_folder = location.is_dir() or os.fspath(path).endswith(("/", os.sep))
    return location / FILE_NAME if is_folder else location


def _as_matrix(name: str, rows: ArrayLike, width: int) -> Array:
    """Return the argument called `name` as a matrix with `width` columns, or raise an `InputError`.

    A vector has a value for each row if the width is 1, and is otherwise one row.
    """
    try:
        array = np.asarray(rows, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length") from None
    matrix = array.reshape(-1, 1) if width == 1 and array.ndim < 2 else np.atleast_2d(array)
    if matrix.shape[1:] != (width,):
        raise InputError(f"{name} must have the shape (rows, {width}), not {array.shape}")
    return matrix
