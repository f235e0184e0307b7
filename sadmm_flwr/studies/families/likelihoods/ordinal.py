"""Defines the loss of the proportional odds model (McCullagh, 1980), as in R's `MASS::polr`.

With the linear predictor z and the cut points c_j, the model is logit P(Y ≤ j) = c_j − z. A row of
level j has the loss softplus(z − c_j) + softplus(c_{j−1} − z) − log(1 − exp(c_{j−1} − c_j)), which
is convex in the coefficients and the cut points together.
"""

from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import ElementwiseKernel
from sadmm_flwr.studies.families.likelihoods.binomial import logistic_kernel
from sadmm_flwr.studies.families.likelihoods.linear_predictor import (
    ExtraDerivatives,
    RowDerivatives,
    RowwiseProblem,
    with_derivatives,
)

# If two cut points are closer than this, the loss continues as a parabola. A trial step that makes
# them cross then meets a large loss, and not an undefined one. No optimum lies there.
_SMALLEST_WIDTH = 1e-10


@cache
def _width_kernel() -> ElementwiseKernel:
    """Return a vectorised function for −log(1 − exp(−width)) and its first two derivatives.

    This is the part of the ordinal loss that depends on the distance between two cut points.
    """
    return with_derivatives(lambda width: -ca.log(-ca.expm1(-width)), 1)


def _width_terms(widths: Array) -> list[Array]:
    """Return the part of the loss that depends on the distances between neighbouring cut points.

    The three arrays are its value and its first two derivatives, for each of those `widths`. Below
    a tiny width it continues as a parabola, so that cut points which cross get a large, finite
    loss.
    """
    shortfall = np.minimum(widths - _SMALLEST_WIDTH, 0)
    loss, first, second = _width_kernel()([np.maximum(widths, _SMALLEST_WIDTH)])
    return [loss + shortfall * (first + shortfall * second / 2), first + shortfall * second, second]


class OrdinalProblem(RowwiseProblem):
    """A site's negative log-likelihood in a proportional odds model of ordered classes.

    `levels` has each row's class, counted from 0. The last parameters are the cut points minus
    their starting values `origins`.
    """

    def __init__(
        self, features: Array, levels: Array, offsets: Array, weights: Array, origins: Array
    ) -> None:
        super().__init__(features, offsets, intercept=False, extra_count=len(origins))
        self._levels = levels.astype(int)
        self._origins = origins
        self._weights = weights
        self._has_upper = self._levels < len(origins)
        self._has_lower = self._levels > 0

    def _bounds(self, cut_points: Array) -> tuple[Array, Array]:
        """Return for each row the cut point just above its ordered class, and the one just below.

        The highest class has none above it and the lowest none below, and 0 stands in for those.
        """
        padded = np.pad(cut_points, 1)
        return padded[self._levels + 1], padded[self._levels]

    def _by_cut_point(self, upper: Array, lower: Array) -> Array:
        """Spread two values for each row into a matrix of the shape (cut points, rows).

        The cut points are the thresholds between the ordered classes. `upper` goes to the one above
        the row's class, and `lower` to the one below it. All other entries are 0.
        """
        rows = np.arange(self.rows)
        padded = np.zeros((len(self._origins) + 2, self.rows))
        padded[self._levels + 1, rows] = upper
        padded[self._levels, rows] = lower
        return padded[1:-1]

    def _derivatives(
        self, predictors: Array, extras: Array
    ) -> tuple[RowDerivatives, ExtraDerivatives]:
        cut_points = self._origins + extras
        upper, lower = self._bounds(cut_points)
        weights, zeros = self._weights, np.zeros(self.rows)
        # These are the three terms of the loss. Each is differentiated by its own argument.
        logistic = logistic_kernel()
        above = RowDerivatives(*logistic([upper - predictors, weights * self._has_upper, zeros]))
        below = RowDerivatives(*logistic([lower - predictors, zeros, weights * self._has_lower]))
        by_level = [np.pad(values, 1) for values in _width_terms(np.diff(cut_points))]
        width = RowDerivatives(*(weights * values[self._levels] for values in by_level))

        by_row = RowDerivatives(
            losses=above.losses + below.losses + width.losses,
            first=-above.first - below.first,
            second=above.second + below.second,
        )
        first = self._by_cut_point(above.first + width.first, below.first - width.first)
        mixed = -self._by_cut_point(above.second, below.second)
        differences = np.diff(np.eye(len(cut_points)), axis=0)  # It maps cut points to widths.
        second_by_width = np.bincount(self._levels, width.second, len(cut_points) + 1)[1:-1]
        hessian = (differences.T * second_by_width) @ differences - np.diag(mixed.sum(axis=1))
        return by_row, ExtraDerivatives(first, mixed, hessian)

    def margins(self, ray: Array) -> Array:
        """Return the numbers that show whether the loss falls for ever in the direction `ray`.

        It does if some are positive and none is negative. Each is how much the move widens the gap
        between a row's linear predictor and the cut point above its class, or the one below it.
        """
        changes = self._weighted_sums(ray)
        upper, lower = self._bounds(self._extras(ray))
        return np.concatenate(
            [(upper - changes)[self._has_upper], (changes - lower)[self._has_lower]]
        )
