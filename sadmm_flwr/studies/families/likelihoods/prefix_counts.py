"""Counts the values below a limit in many prefixes of an array at once.

A Cox model's concordance (Harrell's C) needs this to count pairs of rows without listing them.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array


def count_below(values: Array, lengths: Array, limits: Array) -> Array:
    """For each pair of a length and a limit, count the entries of values[:length] below the limit.

    The values are integers from 0, and no limit exceeds the largest by more than 1. As in a wavelet
    matrix (Claude and Navarro, 2012), the values are partitioned by one bit after another, from the
    highest down, so all counts together take one pass for each bit.
    """
    counts = np.zeros(len(limits), dtype=np.int64)
    # For each pair, values[low:high] are the entries whose bits have matched its limit's so far.
    low = np.zeros_like(lengths)
    high = lengths
    for bit in reversed(range(int(values.max() + 1).bit_length())):
        value_has_zero = (values >> bit) & 1 == 0
        limit_has_one = (limits >> bit) & 1 == 1
        zeros_before = np.concatenate([[0], np.cumsum(value_has_zero)])
        zeros_before_low = zeros_before[low]
        zeros_before_high = zeros_before[high]
        counts += (zeros_before_high - zeros_before_low) * limit_has_one
        all_zeros = zeros_before[-1]
        low = np.where(limit_has_one, all_zeros + low - zeros_before_low, zeros_before_low)
        high = np.where(limit_has_one, all_zeros + high - zeros_before_high, zeros_before_high)
        values = np.concatenate([values[value_has_zero], values[~value_has_zero]])
    return counts
