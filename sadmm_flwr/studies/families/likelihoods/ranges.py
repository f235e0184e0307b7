"""Computes sums over many ranges of an array at once, as a Cox model's risk sets need them.

Differences of cumulative sums would be simpler, but they lose a small sum that follows a large one.
So nothing is subtracted here. Each range is cut once, into the end of one aligned block and the
start of the next, and the cumulative sums run only within those blocks. The work grows as
ranges + positions · log(positions).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array


@dataclass
class _Pieces:
    """Describes parts of slices of an array that is divided into blocks of equal size.

    Each part reaches from some position to an edge of its block, so its sum can be read from a
    cumulative sum within that block.
    """

    block_size: int
    forward: bool  # whether they reach to the block's end, and not back to its start
    range_indices: Array  # the range that each piece is a part of
    positions: Array  # the position from which each piece reaches to the edge


class Ranges:
    """Sums values between an array's positions and many slices of it, in either direction.

    The array has `size` positions, and slice i is starts[i]:stops[i]. In a Cox model the positions
    are the event times, and a slice has those at which one row is at risk. `sum_covering` then sums
    over the rows at risk at each time, and `sum_within` over each row's times at risk.
    """

    def __init__(self, starts: Array, stops: Array, size: int) -> None:
        self._count = len(starts)
        self._size = size
        self._pieces = [pieces for pieces in _cut(starts, stops, size) if pieces.positions.size]

    def _whole_blocks(self, pieces: _Pieces, value: float) -> Array:
        """Return a work array filled with `value`, for cumulative sums within blocks of positions.

        Its length is the number of positions, rounded up to a multiple of `pieces.block_size`.
        """
        block_count = (self._size + pieces.block_size - 1) // pieces.block_size
        return np.full(block_count * pieces.block_size, value)

    def _combine_covering(self, values: Array, operation: np.ufunc, neutral: float) -> Array:
        """Given a value for each slice, combine at each position those of the slices that hold it.

        `operation` combines them, as `np.add` does. A position that is in no slice gets `neutral`.
        """
        result = np.full(self._size, neutral)
        for pieces in self._pieces:
            partial = self._whole_blocks(pieces, neutral)
            operation.at(partial, pieces.positions, values[pieces.range_indices])
            _accumulate_in_blocks(operation, partial, pieces.block_size, pieces.forward)
            operation(result, partial[: self._size], out=result)
        return result

    def sum_covering(self, values: Array) -> Array:
        """Given a value for each slice, sum at each position those of the slices that include it.

        In a Cox model, this sums a value of each row over the rows at risk at each event time.
        """
        return self._combine_covering(values, np.add, 0.0)

    def max_covering(self, values: Array) -> Array:
        """Given a value for each slice, take at each position the largest of those that include it.

        In a Cox model, this is the maximum over the rows at risk at each event time.
        """
        return self._combine_covering(values, np.maximum, -np.inf)

    def sum_within(self, values: Array) -> Array:
        """Given a value for each position of the array, return the sum over each of the slices.

        In a Cox model, this sums a value of each event time over the times when a row is at risk.
        """
        result = np.zeros(self._count)
        for pieces in self._pieces:
            sums = self._whole_blocks(pieces, 0.0)
            sums[: self._size] = values
            _accumulate_in_blocks(np.add, sums, pieces.block_size, not pieces.forward)
            np.add.at(result, pieces.range_indices, sums[pieces.positions])
        return result


def _accumulate_in_blocks(
    operation: np.ufunc, values: Array, block_size: int, forward: bool
) -> None:
    """Overwrite `values` with their running sums or maxima, which begin anew in every block.

    They run from each block's start if `forward` is true, and otherwise back from its end.
    """
    if block_size > 1:
        view = values.reshape(-1, block_size)[:, :: 1 if forward else -1]
        operation.accumulate(view, axis=1, out=view)


def _cut(starts: Array, stops: Array, size: int) -> Iterator[_Pieces]:
    """Cut the slices starts[i]:stops[i] of an array into pieces whose sums are cheap to compute.

    Each piece reaches to an edge of an aligned block of the array, so a cumulative sum within that
    block gives its sum without any subtraction. The pieces are yielded in sets that have the same
    size of block and the same direction.
    """
    is_filled = starts < stops
    # A range that reaches the array's end is one piece, with the whole array as its block.
    to_the_end = np.flatnonzero(is_filled & (stops == size))
    yield _Pieces(size, True, to_the_end, starts[to_the_end])

    # The shortest ranges are listed position by position, as long as that costs less than two more
    # passes over the array would.
    others = np.flatnonzero(is_filled & (stops < size))
    others = others[np.argsort((stops - starts)[others], kind="stable")]
    lengths = (stops - starts)[others]
    short_count = np.searchsorted(np.cumsum(lengths), 2 * size, side="right")
    short_lengths = lengths[:short_count]
    short = np.repeat(others[:short_count], short_lengths)
    distances_to_stop = np.repeat(np.cumsum(short_lengths), short_lengths) - np.arange(len(short))
    yield _Pieces(1, True, short, stops[short] - distances_to_stop)

    # The highest bit in which a range's first and last positions differ gives the size of the two
    # neighbouring blocks that it lies across.
    long = np.sort(others[short_count:])
    lasts = stops - 1
    bit_lengths = np.frexp(starts[long] ^ lasts[long])[1]
    for bit_length in np.unique(bit_lengths).tolist():
        chosen = long[bit_lengths == bit_length]
        block_size = 1 << max(bit_length - 1, 0)
        yield _Pieces(block_size, True, chosen, starts[chosen])
        if bit_length:
            yield _Pieces(block_size, False, chosen, lasts[chosen])
