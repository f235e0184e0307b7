"""Defines the loss of negative binomial regression, the model of R's `MASS::glm.nb`.

A count with the mean μ has the variance μ + μ²/θ. The model's extra parameter is s = 1/√θ. Counts
that vary no more than Poisson counts have θ = ∞, which is an ordinary minimum at s = 0. Every
expression here keeps its precision at that point and near it.
"""

from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import ElementwiseKernel
from sadmm_flwr.studies.families.likelihoods.linear_predictor import (
    ExtraDerivatives,
    RowDerivatives,
    weighted_gram,
    with_derivatives,
)
from sadmm_flwr.studies.families.likelihoods.poisson import PoissonProblem

# For |u| below this limit, log(1 + u) / u is computed from so many terms of its Taylor series.
_TAYLOR_LIMIT = 0.02
_TAYLOR_TERMS = 11
# These are the coefficients of 1/x, 1/x³, … in Stirling's series for log Γ(x).
_STIRLING_COEFFICIENTS = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_STIRLING_SHIFT = 12  # From this x on, those terms are accurate to the last digits.


def _log1p_ratio(u: ca.SX) -> ca.SX:
    """Return the expression log(1 + u) / u, in a form that can be differentiated at u = 0 too.

    The negative binomial loss meets that point where the counts have no overdispersion.
    """
    is_small = ca.fabs(u) < _TAYLOR_LIMIT
    # Both branches are evaluated, so each gets a harmless argument where the other one applies.
    small = ca.if_else(is_small, u, 0)
    large = ca.if_else(is_small, 1, u)
    series = ca.SX(0)
    for power in reversed(range(_TAYLOR_TERMS)):
        series = 1 / (power + 1) - small * series
    return ca.if_else(is_small, series, ca.log1p(large) / large)


def _stirling_error(inverse: ca.SX) -> ca.SX:
    """Return log Γ(x) minus Stirling's approximation of it, for x = 1 / `inverse`.

    The negative binomial loss uses this in place of log Γ, to stay precise as x grows to infinity.
    Stirling's series is accurate only for a large x. So it is evaluated at x + 12, and the
    recurrence Γ(x + 1) = x Γ(x) leads back to x.
    """
    shift = _STIRLING_SHIFT
    shifted_inverse = inverse / (1 + shift * inverse)
    series = sum(
        coefficient * shifted_inverse ** (2 * k + 1)
        for k, coefficient in enumerate(_STIRLING_COEFFICIENTS)
    )
    ratio = shift * inverse
    approximation_change = shift * (_log1p_ratio(ratio) - 1) + (shift - 0.5) * ca.log1p(ratio)
    return series + approximation_change - sum(ca.log1p(k * inverse) for k in range(1, shift))


@cache
def _half_deviance_kernel() -> ElementwiseKernel:
    """Return a vectorised function for half a row's negative binomial deviance, with derivatives.

    Let z be the log mean, and s = 1/√θ for the variance μ + μ²/θ. The outputs are the value, its
    first and second derivative by z, its first by s, the mixed one, and its second by s.
    """
    symbols = ca.SX.sym("a", 6)
    log_mean, s, count, log_count, is_zero, weight = ca.vertsplit(symbols)
    log_ratio = log_mean - log_count
    excess = (count + is_zero) * ca.expm1(log_ratio) + is_zero  # This is the mean minus the count.
    loss = weight * (excess * _log1p_ratio(s**2 * excess / (1 + s**2 * count)) - count * log_ratio)
    hessian, gradient = ca.hessian(loss, symbols[:2])
    outputs = [loss, gradient[0], hessian[0, 0], gradient[1], hessian[0, 1], hessian[1, 1]]
    return ElementwiseKernel(symbols, ca.vertcat(*outputs))


@cache
def _saturated_kernel() -> ElementwiseKernel:
    """Return a vectorised function for the part of a row's loss that does not depend on its mean.

    That part is the Poisson log-likelihood minus the negative binomial one, both at a mean equal to
    the count. The function takes s = 1/√θ, for the variance μ + μ²/θ, and the count. It returns the
    value and its first two derivatives by s.
    """

    def difference(s: ca.SX, count: ca.SX) -> ca.SX:
        gamma_terms = _stirling_error(s**2) - _stirling_error(s**2 / (1 + s**2 * count))
        return ca.log1p(s**2 * count) / 2 + gamma_terms

    return with_derivatives(difference, 2)


class NegativeBinomialProblem(PoissonProblem):
    """A site's negative log-likelihood in a negative binomial regression, plus a constant.

    A count with the mean μ has the variance μ + μ²/θ. The last parameter is s = 1/√θ minus its
    starting value `origin`. The constant is chosen so that the loss at s = 0 equals that of
    `PoissonProblem`.
    """

    convex = False
    extra_count = 1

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
        self._distinct_counts, self._count_indices = np.unique(counts, return_inverse=True)

    def _derivatives(
        self, predictors: Array, extras: Array
    ) -> tuple[RowDerivatives, ExtraDerivatives]:
        s = self._origin + extras
        arguments = [predictors, s, self.counts, self._log_counts, self._is_zero, self.weights]
        outputs = _half_deviance_kernel()(list(np.broadcast_arrays(*arguments)))
        half_deviances, first, second, by_s, mixed, by_s_twice = outputs
        # The other part of the loss is costly, so it is evaluated once for each distinct count.
        distinct = self._distinct_counts
        by_count = _saturated_kernel()([np.full(len(distinct), s[0]), distinct])
        saturated, saturated_by_s, saturated_by_s_twice = (
            self.weights * values[self._count_indices] for values in by_count
        )
        by_extra = ExtraDerivatives(
            first=(by_s + saturated_by_s)[None],
            mixed=mixed[None],
            hessian=np.full((1, 1), (by_s_twice + saturated_by_s_twice).sum()),
        )
        return RowDerivatives(half_deviances + saturated, first, second), by_extra

    def information(self, x: Array) -> tuple[float, Array, Array]:
        """Return the loss, its gradient, and the information matrix that R's `glm.nb` uses.

        The coefficients get Fisher's expected information, in which they are uncorrelated with the
        last parameter, the dispersion 1/√θ. That one gets the absolute value of its second
        derivative. Unlike the Hessian, this matrix is never indefinite.
        """
        by_row, by_extra = self._derivatives_at(x)
        s = self._origin + x[-1]
        working_weights = self.weights / (np.exp(-self.linear_predictors(x)) + s**2)
        matrix = np.pad(weighted_gram(self.inputs, working_weights), (0, 1))
        matrix[-1, -1] = abs(by_extra.hessian.item())
        return *self._loss_and_gradient(by_row, by_extra), matrix
