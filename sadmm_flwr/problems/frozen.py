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
        """Return the untrained arrays' positions in the model as text, like "0 1 4".

        Messages and checkpoints hold them in this form.
        """
        return " ".join(map(str, sorted(self.arrays)))

    def remove(self, whole: Sequence[Item]) -> list[Item]:
        """From a list with an item for each array of the model, drop those of untrained arrays."""
        return [item for index, item in enumerate(whole) if index not in self.arrays]

    def insert(self, trained: Sequence[Array], zeros: bool = False) -> list[Array]:
        """Return all the model's arrays, with the untrained ones put back among the `trained`.

        With `zeros`, arrays of zeros are inserted instead, as a step or a direction needs.
        """
        whole = list(trained)
        for index, array in sorted(self.arrays.items()):
            whole.insert(index, np.zeros(array.shape) if zeros else array)
        return whole
