"""Defines the loss of Poisson regression with a log link, as in R's `glm(family = poisson)`."""

from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import ElementwiseKernel
from sadmm_flwr.studies.families.likelihoods.linear_predictor import (
    ExtraDerivatives,
    RowDerivatives,
    RowwiseProblem,
    with_derivatives,
)


@cache
def _half_deviance_kernel() -> ElementwiseKernel:
    """Return a vectorised function for half a row's Poisson deviance, with two derivatives.

    The derivatives are the first and the second by the logarithm of the row's mean.
    """

    def half_deviance(
        log_mean: ca.SX, count: ca.SX, log_count: ca.SX, is_zero: ca.SX, weight: ca.SX
    ) -> ca.SX:
        # This is μ − y − y log(μ / y), in a form that loses no digits when μ is close to y.
        log_ratio = log_mean - log_count
        return weight * ((count + is_zero) * ca.expm1(log_ratio) - count * log_ratio + is_zero)

    return with_derivatives(half_deviance, 5)


class PoissonProblem(RowwiseProblem):
    """A site's loss in a Poisson regression, which is half the deviance of its counts.

    That is the negative log-likelihood plus a constant, the `saturated_log_likelihood`.
    """

    extra_count = 0  # The negative binomial subclass has one extra parameter.

    def __init__(
        self, features: Array, counts: Array, offsets: Array, weights: Array, intercept: bool = True
    ) -> None:
        super().__init__(features, offsets, intercept, self.extra_count)
        self.counts = counts
        self.weights = weights
        self._is_zero = 1.0 * (counts == 0)
        self._log_counts = np.log(counts + self._is_zero)  # This is 0 for a count of 0.

    def _derivatives(
        self, predictors: Array, extras: Array
    ) -> tuple[RowDerivatives, ExtraDerivatives]:
        arguments = [predictors, self.counts, self._log_counts, self._is_zero, self.weights]
        by_row = _half_deviance_kernel()(arguments)
        return RowDerivatives(*by_row), ExtraDerivatives.empty(self.rows)

    def margins(self, ray: Array) -> Array:
        """Return a number for each row that is positive if its loss falls for ever along `ray`.

        `ray` is a direction of the parameters, and the numbers reveal infinite estimates. The loss
        falls for ever only for a count of 0 whose mean falls. For any other count, it grows in the
        end whichever way the mean moves, so that row's number is never positive.
        """
        changes = self._weighted_sums(ray)
        return np.where(self.counts == 0, -changes, -np.abs(changes))

    def saturated_log_likelihood(self) -> float:
        """Return the Poisson log-likelihood of a model whose means equal the observed counts.

        The log-likelihood at any parameters is this number minus the loss.
        """
        from scipy.special import gammaln

        by_row = self.counts * (self._log_counts - 1) - gammaln(self.counts + 1)
        return float(self.weights @ by_row)
