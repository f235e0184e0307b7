"""Converts between the server's flat vector of parameters and the matrices of the blocks."""

from collections.abc import Sequence

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.blocks import Structure


class BlockLayout:
    """Knows where each block's arrays lie in the vector, which holds them in the model's order."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._slices: dict[int, slice] = {}
        start = 0
        for index, size in sorted(structure.array_sizes().items()):
            self._slices[index] = slice(start, start + size)
            start += size
        self.size = start

    def matrices(self, vector: Array) -> list[Array]:
        """Return a copy of each block's entries of the vector, as a matrix in single precision."""
        return [
            np.concatenate(
                [vector[self._slices[index]].reshape(block.rows, -1) for index in block.arrays],
                axis=1,
                dtype=np.float32,
            )
            for block in self._structure.blocks
        ]

    def vector(self, matrices: Sequence[Array | float], dtype: type = np.float32) -> Array:
        """Return the vector with these blocks, of which a number stands for a constant one."""
        vector: Array = np.empty(self.size, dtype)
        for block, matrix in zip(self._structure.blocks, matrices, strict=True):
            whole = np.broadcast_to(matrix, (block.rows, block.columns))
            parts = np.split(whole, np.cumsum(block.widths)[:-1], axis=1)
            for index, part in zip(block.arrays, parts, strict=True):
                vector[self._slices[index]].reshape(part.shape)[:] = part
        self.copy_ties(vector)
        return vector

    def copy_ties(self, vector: Array) -> None:
        """Give each array that is another one under a second name the values of that other."""
        for copy, original in self._structure.ties:
            vector[self._slices[copy]] = vector[self._slices[original]]
