"""Sets aside the arrays of a model that are not trained, and puts them back unchanged."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from sadmm_flwr.common.arrays import Array

Item = TypeVar("Item")


@dataclass(frozen=True)
class FrozenArrays:
    """Holds the arrays of a model that are not trained, each under its index in the whole model."""

    arrays: dict[int, Array] = field(default_factory=dict)

    @property
    def indices_as_text(self) -> str:
        """Return the frozen arrays' indices as text, like "0 1 4", for messages and checkpoints."""
        return " ".join(map(str, sorted(self.arrays)))

    def remove(self, whole: Sequence[Item]) -> list[Item]:
        """Take a list with one item for each array of the model, and drop the frozen arrays'."""
        return [item for index, item in enumerate(whole) if index not in self.arrays]

    def insert(self, trained: Sequence[Array], zeros: bool = False) -> list[Array]:
        """Return all the model's arrays, by inserting the frozen ones among the `trained` ones.

        With `zeros`, arrays of zeros are inserted instead, as a step or a direction needs.
        """
        whole = list(trained)
        for index, array in sorted(self.arrays.items()):
            whole.insert(index, np.zeros(array.shape) if zeros else array)
        return whole
