"""Proportional odds: logit P(Y ≤ j) = c_j − z.

A row of level j loses softplus(z − c_j) + softplus(c_{j−1} − z) − log(1 − exp(c_{j−1} − c_j)),
which is convex in the weights and the cut points together.
"""

from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import Kernel
from sadmm_flwr.studies.families.likelihoods.binomial import logistic_kernel
from sadmm_flwr.studies.families.likelihoods.index import (
    ExtraTerms,
    RowTerms,
    RowwiseProblem,
    derivatives,
)

# Below this gap between two cut points the loss goes on as a parabola, so that a trial step which
# crosses them meets a large loss and not an undefined one. No optimum lies there.
_LEAST_GAP = 1e-10


@cache
def _gap_kernel() -> Kernel:
    return derivatives(lambda gap: -ca.log(-ca.expm1(-gap)), 1)


def _gap_terms(gaps: Array) -> list[Array]:
    below = np.minimum(gaps - _LEAST_GAP, 0)
    loss, slope, bend = _gap_kernel()([np.maximum(gaps, _LEAST_GAP)])
    return [loss + below * (slope + below * bend / 2), slope + below * bend, bend]


class OrdinalProblem(RowwiseProblem):
    """`levels` count from 0. The last parameters are the cut points less `origins`."""

    def __init__(
        self, features: Array, levels: Array, offsets: Array, weights: Array, origins: Array
    ) -> None:
        super().__init__(features, offsets, intercept=False, extras=len(origins))
        self._levels, self._origins = levels.astype(int), origins
        self._has_upper, self._has_lower = self._levels < len(origins), self._levels > 0
        self._weights = weights

    def _bounds(self, cuts: Array) -> tuple[Array, Array]:
        """Each row's upper and lower cut point; 0 where it has none."""
        padded = np.pad(cuts, 1)
        return padded[self._levels + 1], padded[self._levels]

    def _by_cut(self, upper: Array, lower: Array) -> Array:
        """Of shape (cut points, rows), from each row's values for its two."""
        spread, rows = np.zeros((len(self._origins) + 2, self.rows)), np.arange(self.rows)
        spread[self._levels + 1, rows], spread[self._levels, rows] = upper, lower
        return spread[1:-1]

    def _terms(self, index: Array, extras: Array) -> tuple[RowTerms, ExtraTerms]:
        cuts, weights, none = self._origins + extras, self._weights, np.zeros(self.rows)
        upper, lower = self._bounds(cuts)
        above = RowTerms(*logistic_kernel()([upper - index, weights * self._has_upper, none]))
        below = RowTerms(*logistic_kernel()([lower - index, none, weights * self._has_lower]))
        by_level = [np.pad(term, 1) for term in _gap_terms(np.diff(cuts))]
        gap = RowTerms(*(weights * term[self._levels] for term in by_level))
        own = RowTerms(
            above.losses + below.losses + gap.losses,
            -above.slopes - below.slopes,
            above.bends + below.bends,
        )
        mixed = -self._by_cut(above.bends, below.bends)
        differences = np.diff(np.eye(len(cuts)), axis=0)
        stiffness = np.bincount(self._levels, gap.bends, len(cuts) + 1)[1:-1]
        hessian = (differences.T * stiffness) @ differences - np.diag(mixed.sum(axis=1))
        slopes = self._by_cut(above.slopes + gap.slopes, below.slopes - gap.slopes)
        return own, ExtraTerms(slopes, mixed, hessian)

    def margins(self, ray: Array) -> Array:
        change, cuts = self._split(ray)
        upper, lower = self._bounds(cuts)
        return np.concatenate(
            [(upper - change)[self._has_upper], (change - lower)[self._has_lower]]
        )
