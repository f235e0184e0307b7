"""Describes how a network trained by `SiteOptimizer`s is divided into blocks, and packs them.

A block is a layer's weights as one matrix, with its bias as a last column. Its curvature is taken
to be the Kronecker product of two factors, one for its columns and one for its rows. A site does
not send a factor itself, but a sketch: the factor times a few random vectors that all sites share.
"""

import json
import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sadmm_flwr.common.arrays import Array

_LARGEST_RANK = 16
# The sketches hold at most this many numbers for each parameter. In half precision a round then
# takes under 65% of FedAvg's bytes, headers included, from about 5,000 parameters on.
_SKETCH_BUDGET = 0.38


@dataclass(frozen=True)
class Block:
    """Describes some of a network's arrays that are trained together as one matrix.

    They are usually a layer's weights, with its bias as a last column.
    """

    arrays: tuple[int, ...]  # These are their indices in the model's list of arrays.
    rows: int
    widths: tuple[int, ...]  # These are the numbers of columns that the arrays fill.
    is_layer: bool  # If it is not, it is a vector or two, whose curvature is one number.

    @property
    def columns(self) -> int:
        """This is the number of columns of a layer's arrays, set side by side as one matrix."""
        return sum(self.widths)


@dataclass(frozen=True)
class Structure:
    """Says what a site's `SiteOptimizer` does with each of a network's arrays.

    An array is trained as part of a block (a layer's weights and bias), or is a trained array under
    a second name, or is a buffer that the server averages. All other arrays stay fixed.
    """

    blocks: tuple[Block, ...]
    # Each pair has the index of a shared array under its second name, and that under its first.
    ties: tuple[tuple[int, int], ...] = ()
    buffers: tuple[int, ...] = ()  # Training changes these arrays, and the server averages them.
    has_batch_norm: bool = field(default=False, compare=False)

    def to_text(self) -> str:
        """Return this list of a network's trained arrays as JSON, for a reply or a checkpoint."""
        blocks = [[block.arrays, block.rows, block.widths, block.is_layer] for block in self.blocks]
        parts = [blocks, self.ties, self.buffers, self.has_batch_norm]
        return json.dumps(parts, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "Structure":
        """Read the list of a network's trained arrays from the JSON that `to_text` wrote.

        Raise a `ValueError` if the text is malformed.
        """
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

    def at_indices(self, indices: Sequence[int]) -> "Structure":
        """Return the same layers for a longer list of arrays, in which array k is at `indices[k]`.

        Such a list has frozen arrays among the trained ones. Ties and buffers are left out.
        """
        moved = (replace(b, arrays=tuple(indices[k] for k in b.arrays)) for b in self.blocks)
        return Structure(tuple(moved))

    def array_sizes(self) -> dict[int, int]:
        """Return the number of entries of each trained array, by its index in the model's list.

        An array that the model has under two names is listed under both indices.
        """
        sizes = {
            index: block.rows * width
            for block in self.blocks
            for index, width in zip(block.arrays, block.widths, strict=True)
        }
        return sizes | {copy: sizes.get(original, 0) for copy, original in self.ties}

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """This lists the shapes of the matrices into which the trained arrays are grouped.

        Such a matrix is usually one layer's weights, with its bias as a last column.
        """
        return [(block.rows, block.columns) for block in self.blocks]

    @property
    def size(self) -> int:
        """This is the number of trained parameters, in which shared weights count once."""
        return sum(map(math.prod, self.shapes))

    def sketch_shapes(self) -> list[tuple[int, int]]:
        """Return the shapes of the compressed matrices in which a site reports layers' curvature.

        Each layer has two, usually the covariances of its inputs and of the gradients at its
        outputs. Each is compressed to a sketch, its product with a few random vectors. Their number
        is the largest, from 1 to 16, that keeps the sketches well below the model's size.
        Parameters outside such layers get empty sketches.
        """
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
    """Return a checksum of the shapes of a list of arrays.

    The server may hold a network's whole `state_dict` or only some of its tensors, and may send no
    names. So it sends this checksum, by which a site works out which tensors those are.
    """
    return zlib.crc32(json.dumps([list(shape) or [1] for shape in shapes]).encode())


def probe_matrices(structure: Structure) -> list[Array]:
    """Return the random vectors by which sites compress each layer's two curvature matrices.

    A site sends a curvature matrix times its probe matrix, whose columns are these vectors of ±1. A
    small one is sent whole, so its probe matrix is the identity. The vectors are the same at every
    site and in every round, so that the products can be averaged.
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
    """Pack matrices into one flat float16 array for sending, and return it with their scales.

    Each matrix is divided by its scale, its largest absolute entry, so that it fits float16's
    range.
    """
    scales = np.array([np.abs(matrix).max(initial=0.0) or 1.0 for matrix in matrices], dtype=float)
    entries = [(m / float(scale)).ravel() for m, scale in zip(matrices, scales, strict=True)]
    return np.concatenate(entries, dtype=np.float16, casting="same_kind"), scales


def add_from_half(totals: Sequence[Array], entries: Array, scales: Array, weight: float) -> None:
    """Unpack matrices from one flat float16 array, and add `weight` times each to its total.

    `entries` holds the matrices in turn, each divided by its entry in `scales`. The `totals` give
    the shapes, and are changed in place.
    """
    start = 0
    for total, scale in zip(totals, scales, strict=True):
        part = entries[start : start + total.size].astype(total.dtype).reshape(total.shape)
        part *= float(weight * scale)
        total += part
        start += total.size
