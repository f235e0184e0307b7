"""Poisson regression: counts whose logarithmic mean is linear in the inputs, plus an offset."""

from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import Kernel
from sadmm_flwr.studies.families.likelihoods.index import (
    ExtraTerms,
    RowTerms,
    RowwiseProblem,
    derivatives,
)


@cache
def _kernel() -> Kernel:
    """Half the deviance, which is the negative log-likelihood less that of a perfect fit."""

    def loss(z: ca.SX, y: ca.SX, log_y: ca.SX, none: ca.SX, weight: ca.SX) -> ca.SX:
        miss = z - log_y  # in this form, a close fit loses no digits
        return weight * ((y + none) * ca.expm1(miss) - y * miss + none)

    return derivatives(loss, 5)


class PoissonProblem(RowwiseProblem):
    extras = 0

    def __init__(
        self, features: Array, counts: Array, offsets: Array, weights: Array, intercept: bool = True
    ) -> None:
        super().__init__(features, offsets, intercept, self.extras)
        self.counts, self.weights = counts, weights
        self._none = 1.0 * (counts == 0)
        self._logarithms = np.log(counts + self._none)

    def _terms(self, index: Array, extras: Array) -> tuple[RowTerms, ExtraTerms]:
        given = [index, self.counts, self._logarithms, self._none, self.weights]
        return self._without_extras(_kernel()(given))

    def margins(self, ray: Array) -> Array:
        """A count of zero gains as its mean falls. Any other loses by every long move."""
        change = self._split(ray)[0]
        return np.where(self.counts == 0, -change, -np.abs(change))

    def perfect_log_likelihood(self) -> float:
        """The log-likelihood is this less the loss."""
        from scipy.special import gammaln

        by_row = self.counts * (self._logarithms - 1) - gammaln(self.counts + 1)
        return float(self.weights @ by_row)
