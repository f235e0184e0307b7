"""The arrays of a model that take no part in training, and come back as they went in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from sadmm_flwr.common.arrays import Array

Item = TypeVar("Item")


@dataclass(frozen=True)
class Frozen:
    arrays: dict[int, Array] = field(default_factory=dict)  # by their place in the whole model

    @property
    def places(self) -> str:
        """As sites and checkpoints name them, such as "0 1 4"."""
        return " ".join(map(str, sorted(self.arrays)))

    def remove(self, whole: Sequence[Item]) -> list[Item]:
        """Of one item for each of the model's arrays, those of the trained ones."""
        return [item for place, item in enumerate(whole) if place not in self.arrays]

    def insert(self, trained: Sequence[Array], zeros: bool = False) -> list[Array]:
        """The whole model. With `zeros`, a direction in it, along which these do not move."""
        whole = list(trained)
        for place, array in sorted(self.arrays.items()):
            whole.insert(place, np.zeros(array.shape) if zeros else array)
        return whole
