"""Which parameters an ℓ1-penalised fit works on, when there are too many to work on all.

Most of them end at zero. So a fit moves only a working set, and checks with the whole gradient
which others should join it, as in Massias, Gramfort and Salmon, "Celer: a fast solver for the
lasso with dual extrapolation" (2018). Training and cross-validation both follow this rule.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import WORKING_SET_FROM

# A new set adds this many parameters that are zero, or half as many as it keeps if that is more.
FEWEST_CANDIDATES = 60


def is_wide(l1: Array) -> bool:
    """Return whether a fit with these ℓ1 weights, one for each parameter, uses working sets."""
    return int(np.count_nonzero(l1)) > WORKING_SET_FROM


def next_working_set(chosen: Array, gradient: Array, l1: Array, largest: int) -> Array:
    """Return the increasing indices of the next working set.

    It keeps the parameters in the mask `chosen` and those without an ℓ1 weight. It adds the others
    whose gradient is largest beside their weight, but none that would make it exceed `largest`.
    """
    kept = chosen | (l1 == 0)
    kept_count = int(np.count_nonzero(kept))
    added_count = min(max(FEWEST_CANDIDATES, kept_count // 2), max(largest - kept_count, 0))
    others = np.flatnonzero(~kept)
    violations = np.abs(gradient[others]) / l1[others]
    kept[others[np.argsort(-violations, kind="stable")[:added_count]]] = True
    return np.flatnonzero(kept)
