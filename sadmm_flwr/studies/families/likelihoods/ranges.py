"""Sums over many ranges of positions, in O(ranges + positions · log positions).

Differences of running sums would be shorter, but lose a small sum that follows a large one. So
each range is cut once, into the end of one aligned block and the start of the next, and the sums
run within the blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array


@dataclass
class _Pieces:
    """Parts of ranges, each from a position to the end of its block, or back to its start."""

    block: int
    forward: bool
    owners: Array
    positions: Array


class Ranges:
    """Range i is the slice starts[i]:stops[i] of `size` positions."""

    def __init__(self, starts: Array, stops: Array, size: int) -> None:
        self._count, self._size = len(starts), size
        self._pieces = [pieces for pieces in _cut(starts, stops, size) if pieces.owners.size]

    def _blank(self, pieces: _Pieces, value: float) -> Array:
        return np.full(-(-self._size // pieces.block) * pieces.block, value)

    def _combine(self, values: Array, operation: np.ufunc, neutral: float) -> Array:
        result = np.full(self._size, neutral)
        for pieces in self._pieces:
            marks = self._blank(pieces, neutral)
            operation.at(marks, pieces.positions, values[pieces.owners])
            _accumulate(operation, marks, pieces.block, pieces.forward)
            operation(result, marks[: self._size], out=result)
        return result

    def covering(self, values: Array) -> Array:
        """From a value for each range, the sum at each position over the ranges that hold it."""
        return self._combine(values, np.add, 0.0)

    def largest(self, values: Array) -> Array:
        """As `covering`, with the largest value in place of the sum."""
        return self._combine(values, np.maximum, -np.inf)

    def within(self, values: Array) -> Array:
        """From a value for each position, the sum over each range."""
        result = np.zeros(self._count)
        for pieces in self._pieces:
            sums = self._blank(pieces, 0.0)
            sums[: self._size] = values
            _accumulate(np.add, sums, pieces.block, not pieces.forward)
            np.add.at(result, pieces.owners, sums[pieces.positions])
        return result


def _accumulate(operation: np.ufunc, values: Array, block: int, forward: bool) -> None:
    if block > 1:
        view = values.reshape(-1, block)[:, :: 1 if forward else -1]
        operation.accumulate(view, axis=1, out=view)


def _cut(starts: Array, stops: Array, size: int) -> Iterator[_Pieces]:
    filled, lasts = starts < stops, stops - 1
    to_the_end = np.flatnonzero(filled & (stops == size))
    yield _Pieces(size, True, to_the_end, starts[to_the_end])
    rest = np.flatnonzero(filled & (stops < size))
    rest = rest[np.argsort((stops - starts)[rest], kind="stable")]
    # The shortest are listed position by position, while that is cheaper than two more passes.
    lengths = (stops - starts)[rest]
    count = np.searchsorted(np.cumsum(lengths), 2 * size, side="right")
    owners, ends = np.repeat(rest[:count], lengths[:count]), np.cumsum(lengths[:count])
    back = np.repeat(ends, lengths[:count]) - np.arange(len(owners))
    yield _Pieces(1, True, owners, stops[owners] - back)
    # The highest bit in which a range's two ends differ tells the blocks that it lies across.
    rest = np.sort(rest[count:])
    levels = np.frexp(starts[rest] ^ lasts[rest])[1]
    for level in np.unique(levels).tolist():
        owners, block = rest[levels == level], 1 << max(level - 1, 0)
        yield _Pieces(block, True, owners, starts[owners])
        if level:
            yield _Pieces(block, False, owners, lasts[owners])
