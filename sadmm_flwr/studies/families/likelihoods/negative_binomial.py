"""Negative binomial regression: counts with the variance μ + μ²/θ.

The extra parameter is s = 1/√θ. Counts that vary no more than Poisson's have θ = ∞, which in s is
an ordinary minimum at 0. Every expression here is exact at that point and near it.
"""

from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import Kernel
from sadmm_flwr.studies.families.likelihoods.index import (
    ExtraTerms,
    RowTerms,
    derivatives,
    weighted_gram,
)
from sadmm_flwr.studies.families.likelihoods.poisson import PoissonProblem

_SERIES_BELOW, _SERIES_TERMS = 0.02, 11
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_STIRLING_FROM = 12  # where those terms reach the last digit


def _log1p_over(u: ca.SX) -> ca.SX:
    """log(1 + u) / u, also at 0. Neither branch sees a value that it cannot take."""
    near = ca.fabs(u) < _SERIES_BELOW
    small, large = ca.if_else(near, u, 0), ca.if_else(near, 1, u)
    series = ca.SX(0)
    for power in reversed(range(_SERIES_TERMS)):
        series = 1 / (power + 1) - small * series
    return ca.if_else(near, series, ca.log1p(large) / large)


def _stirling_error(inverse: ca.SX) -> ca.SX:
    """log Γ(x) less Stirling's approximation, for x = 1/inverse, by way of Γ(x + 12)."""
    steps = _STIRLING_FROM
    shifted = inverse / (1 + steps * inverse)
    series = sum(factor * shifted ** (2 * k + 1) for k, factor in enumerate(_STIRLING))
    back = steps * (_log1p_over(steps * inverse) - 1) + (steps - 0.5) * ca.log1p(steps * inverse)
    return series + back - sum(ca.log1p(k * inverse) for k in range(1, steps))


@cache
def _kernels() -> tuple[Kernel, Kernel]:
    """Half a row's deviance, and what a perfect fit loses against Poisson's."""
    symbols = ca.SX.sym("a", 6)
    z, s, y, log_y, none, weight = ca.vertsplit(symbols)
    miss = z - log_y
    excess = (y + none) * ca.expm1(miss) + none  # μ − y
    loss = weight * (excess * _log1p_over(s**2 * excess / (1 + s**2 * y)) - y * miss)
    bends, slopes = ca.hessian(loss, symbols[:2])

    def perfect(s: ca.SX, y: ca.SX) -> ca.SX:
        gammas = _stirling_error(s**2) - _stirling_error(s**2 / (1 + s**2 * y))
        return ca.log1p(s**2 * y) / 2 + gammas

    terms = ca.vertcat(loss, slopes[0], bends[0, 0], slopes[1], bends[0, 1], bends[1, 1])
    return Kernel(symbols, terms), derivatives(perfect, 2)


class NegativeBinomialProblem(PoissonProblem):
    """The last parameter is s less `origin`. Its loss at s = 0 is `PoissonProblem`'s."""

    convex, extras = False, 1

    def __init__(
        self,
        features: Array,
        counts: Array,
        offsets: Array,
        weights: Array,
        origin: float,
        intercept: bool = True,
    ) -> None:
        super().__init__(features, counts, offsets, weights, intercept)
        self._origin = origin
        self._distinct, self._places = np.unique(counts, return_inverse=True)

    def _terms(self, index: Array, extras: Array) -> tuple[RowTerms, ExtraTerms]:
        by_row, by_count = _kernels()
        s = self._origin + extras
        given = [index, s, self.counts, self._logarithms, self._none, self.weights]
        losses, slopes, bends, by_s, mixed, by_s_twice = by_row(list(np.broadcast_arrays(*given)))
        perfect = by_count([np.full(len(self._distinct), s[0]), self._distinct])
        loss, slope, bend = (self.weights * term[self._places] for term in perfect)
        hessian = np.full((1, 1), (by_s_twice + bend).sum())
        extra = ExtraTerms((by_s + slope)[None], mixed[None], hessian)
        return RowTerms(losses + loss, slopes, bends), extra

    def information(self, x: Array) -> tuple[float, Array, Array]:
        """As `hessian`, with Fisher's expected information for the weights, as R's glm.nb has it.

        In expectation they are independent of s. The matrix is never indefinite.
        """
        own, extra = self._at(x)
        variance_weights = self.weights / (np.exp(-self.index(x)) + (self._origin + x[-1]) ** 2)
        matrix = np.pad(weighted_gram(self.inputs, variance_weights), (0, 1))
        matrix[-1, -1] = abs(extra.hessian.item())
        return *self._totals(own, extra), matrix
