"""Converts between the server's flat vector of parameters and a matrix for each layer."""

from collections.abc import Sequence

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.blocks import Structure


class BlockLayout:
    """Converts between a network's flat vector of parameters and a matrix for each block.

    A block is a layer's weights, with its bias as a last column. The vector holds the trained
    arrays one after another, in the model's order.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._slices: dict[int, slice] = {}
        start = 0
        for index, size in sorted(structure.array_sizes().items()):
            self._slices[index] = slice(start, start + size)
            start += size
        self.size = start

    def matrices(self, vector: Array) -> list[Array]:
        """Copy a flat vector of parameters into a float32 matrix for each layer with its bias."""
        return [
            np.concatenate(
                [vector[self._slices[index]].reshape(block.rows, -1) for index in block.arrays],
                axis=1,
                dtype=np.float32,
            )
            for block in self._structure.blocks
        ]

    def vector(self, matrices: Sequence[Array | float], dtype: type = np.float32) -> Array:
        """Return the flat vector of parameters, given a matrix for each layer with its bias.

        A number in place of a matrix gives all of that layer's entries that value.
        """
        vector: Array = np.empty(self.size, dtype)
        for block, matrix in zip(self._structure.blocks, matrices, strict=True):
            whole = np.broadcast_to(matrix, (block.rows, block.columns))
            parts = np.split(whole, np.cumsum(block.widths)[:-1], axis=1)
            for index, part in zip(block.arrays, parts, strict=True):
                vector[self._slices[index]].reshape(part.shape)[:] = part
        self.copy_ties(vector)
        return vector

    def copy_ties(self, vector: Array) -> None:
        """Make shared weights agree in a flat vector of parameters, which is changed in place.

        An array that the model has under two names appears twice in the vector. Its second
        appearance gets the values of the first.
        """
        for copy, original in self._structure.ties:
            vector[self._slices[copy]] = vector[self._slices[original]]
