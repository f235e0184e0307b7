"""Merges neighbouring bins of a histogram, so that no count that is sent points to a few people."""

from itertools import pairwise

import numpy as np

from sadmm_flwr.common.arrays import Array


def bin_ranges(counts: Array, least: float) -> list[slice]:
    """Divide a histogram into ranges of neighbouring bins that each hold at least `least` in total.

    The last range also takes whatever is left over. If all bins together hold less, there is none.
    """
    edges = [0]
    total = 0.0
    for index in np.flatnonzero(counts).tolist():
        total += counts[index]
        if total >= least:
            edges.append(index + 1)
            total = 0.0
    edges[-1] = len(counts)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def merge_small_bins(row_counts: Array, weights: Array, least: int) -> Array:
    """Return the histogram `weights`, with bins merged until each stands for at least `least` rows.

    `row_counts` has the number of rows in each bin. The weight of merged bins moves to the bin at
    their weighted mean position. With fewer than `least` rows in all, the result is all zeros.
    """
    merged = np.zeros(len(weights))
    positions = np.arange(len(weights))
    for bins in bin_ranges(row_counts, least):
        merged[round(np.average(positions[bins], weights=weights[bins]))] += weights[bins].sum()
    return merged
