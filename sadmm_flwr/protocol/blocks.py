"""How the Kronecker collector divides a model into blocks, and how their matrices travel.

A block is a layer's weights as one matrix, with its bias as a last column. Its curvature is taken
to be the Kronecker product of two factors, one for its columns and one for its rows. A site does
not send a factor itself, but a sketch: the factor times a few random vectors that all sites share.
"""

import json
import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array

_LARGEST_RANK = 16
# The sketches hold at most this many numbers for each parameter. In half precision a round then
# takes under 65% of FedAvg's bytes.
_SKETCH_BUDGET = 0.45


@dataclass(frozen=True)
class Block:
    """Some of the model's arrays, set side by side as one matrix."""

    arrays: tuple[int, ...]  # their indices in the model's list of arrays
    rows: int
    widths: tuple[int, ...]  # the number of columns that each of them fills
    is_layer: bool  # If it is not, it is a vector or two, whose curvature is one number.

    @property
    def columns(self) -> int:
        """The number of columns of the whole matrix."""
        return sum(self.widths)


@dataclass(frozen=True)
class Structure:
    """Says what a site does with each of the model's arrays. Those not named are frozen."""

    blocks: tuple[Block, ...]
    # The arrays that are another array under a second name, each with the index of that other.
    ties: tuple[tuple[int, int], ...] = ()
    buffers: tuple[int, ...] = ()  # the arrays that training changes, and the server averages
    has_batch_norm: bool = field(default=False, compare=False)

    def to_text(self) -> str:
        """Return the structure in the form in which it travels and is stored."""
        blocks = [[block.arrays, block.rows, block.widths, block.is_layer] for block in self.blocks]
        parts = [blocks, self.ties, self.buffers, self.has_batch_norm]
        return json.dumps(parts, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "Structure":
        """Read what `to_text` wrote. Raise a `ValueError` if the text is anything else."""
        try:
            blocks, ties, buffers, has_batch_norm = json.loads(text)
            structure = cls(
                tuple(
                    Block(tuple(map(int, arrays)), int(rows), tuple(map(int, widths)), bool(layer))
                    for arrays, rows, widths, layer in blocks
                ),
                tuple((int(copy), int(original)) for copy, original in ties),
                tuple(map(int, buffers)),
                bool(has_batch_norm),
            )
            if min(structure.array_sizes().values()) > 0:
                return structure
        except (ValueError, TypeError, OverflowError):
            pass
        raise ValueError("its list of the arrays that it trains is malformed")

    def array_sizes(self) -> dict[int, int]:
        """Return the number of entries of each trained array, by its index."""
        sizes = {
            index: block.rows * width
            for block in self.blocks
            for index, width in zip(block.arrays, block.widths, strict=True)
        }
        return sizes | {copy: sizes.get(original, 0) for copy, original in self.ties}

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The shape of each block's matrix."""
        return [(block.rows, block.columns) for block in self.blocks]

    @property
    def size(self) -> int:
        """The number of trained parameters."""
        return sum(map(math.prod, self.shapes))

    def sketch_shapes(self) -> list[tuple[int, int]]:
        """Return the shapes of the sketches: for each block, of its columns and then its rows."""
        for rank in range(_LARGEST_RANK, 0, -1):
            shapes = [
                (order, min(order, rank) if block.is_layer else 0)
                for block in self.blocks
                for order in (block.columns, block.rows)
            ]
            if sum(map(math.prod, shapes)) <= _SKETCH_BUDGET * self.size:
                break
        return shapes


def shapes_checksum(shapes: Iterable[Sequence[int]]) -> int:
    """Return a number by which a site can tell which of its arrays the server holds."""
    return zlib.crc32(json.dumps([list(shape) or [1] for shape in shapes]).encode())


def probe_matrices(structure: Structure) -> list[Array]:
    """Return the random vectors of each sketch, as its columns. A small factor is sent whole.

    They are the same in every round, so that an old sketch can be added to new ones.
    """
    # Unlike NumPy's distributions, this generator's raw bits are the same in every release.
    generator, probes = np.random.PCG64(0), []
    for order, rank in structure.sketch_shapes():
        if rank == order:
            probes.append(np.eye(order, dtype=np.float32))
        else:
            bits = generator.random_raw(order * rank).reshape(order, rank) >> np.uint64(63)
            probes.append(2 * bits.astype(np.float32) - 1)
    return probes


def to_half(matrices: Sequence[Array]) -> tuple[Array, Array]:
    """Return all entries in half precision, each matrix divided by its scale, and those scales."""
    scales = np.array([np.abs(matrix).max(initial=0.0) or 1.0 for matrix in matrices], dtype=float)
    entries = [(m / float(scale)).ravel() for m, scale in zip(matrices, scales, strict=True)]
    return np.concatenate(entries, dtype=np.float16, casting="same_kind"), scales


def add_from_half(totals: Sequence[Array], entries: Array, scales: Array, weight: float) -> None:
    """Add `weight` times the matrices that `to_half` packed to the matrices in `totals`."""
    start = 0
    for total, scale in zip(totals, scales, strict=True):
        part = entries[start : start + total.size].astype(total.dtype).reshape(total.shape)
        part *= float(weight * scale)
        total += part
        start += total.size
