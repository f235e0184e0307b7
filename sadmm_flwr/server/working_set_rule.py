"""Chooses the parameters that an ℓ1-penalised fit moves, when there are too many to move all.

Most of them end at zero. So a fit moves only a working set, and checks with the whole gradient
which others should join it, as in Massias, Gramfort and Salmon, "Celer: a fast solver for the
lasso with dual extrapolation" (2018). Training and cross-validation both follow this rule.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import WORKING_SET_FROM

# A new set adds this many parameters that are zero, or half as many as it keeps if that is more.
# Newton's method adds more, because it knows the curvature of a new parameter after one round. Both
# counts were tuned on problems like those of `simulations.wide`, with the seeds 0 to 2.
FEWEST_CANDIDATES = 60
FEWEST_CANDIDATES_NEWTON = 100


def is_wide(l1: Array, limit: int = WORKING_SET_FROM) -> bool:
    """Return whether more than `limit` parameters have an ℓ1 penalty.

    It then pays to fit only a small subset at a time, the working set, with the rest held at zero.
    """
    return int(np.count_nonzero(l1)) > limit


def next_working_set(
    chosen: Array, gradient: Array, l1: Array, largest: int, fewest: int = FEWEST_CANDIDATES
) -> Array:
    """Return the sorted indices of the parameters that a lasso fit moves next, its working set.

    The set keeps the parameters in the mask `chosen` and those without an ℓ1 weight. It adds at
    least `fewest` of the others, namely those whose gradient is largest relative to their weight,
    but none that would make its size exceed `largest`. The rest stay at zero.
    """
    kept = chosen | (l1 == 0)
    kept_count = int(np.count_nonzero(kept))
    added_count = min(max(fewest, kept_count // 2), max(largest - kept_count, 0))
    others = np.flatnonzero(~kept)
    violations = np.abs(gradient[others]) / l1[others]
    kept[others[np.argsort(-violations, kind="stable")[:added_count]]] = True
    return np.flatnonzero(kept)
