"""Defines the loss of binomial logistic regression, the model of R's `glm(family = binomial)`."""

from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import ElementwiseKernel
from sadmm_flwr.studies.families.likelihoods.linear_predictor import (
    ExtraDerivatives,
    RowDerivatives,
    RowwiseProblem,
)


@cache
def logistic_kernel() -> ElementwiseKernel:
    """Return a vectorised function for a row's logistic loss and two derivatives by the logit.

    The function's arguments are the logit, the number of events and the number of failures.
    """
    symbols = ca.SX.sym("a", 3)
    logit, events, failures = ca.vertsplit(symbols)
    # The loss is the same for every shift, and max(logit, 0) keeps the exponentials from
    # overflowing. It is substituted after differentiating, so that its kink does no harm.
    shift = ca.SX.sym("shift")
    log_sum = ca.log(ca.exp(-shift) + ca.exp(logit - shift))
    loss = events * (shift - logit + log_sum) + failures * (shift + log_sum)
    first = ca.jacobian(loss, logit)
    second = ca.jacobian(first, logit)
    return ElementwiseKernel(
        symbols, ca.substitute(ca.vertcat(loss, first, second), shift, ca.fmax(logit, 0))
    )


class BinomialProblem(RowwiseProblem):
    """A site's negative log-likelihood in a logistic regression, less the binomial coefficients.

    `shares` has each row's proportion of events, and `weights` its number of trials.
    """

    def __init__(
        self, features: Array, shares: Array, offsets: Array, weights: Array, intercept: bool = True
    ) -> None:
        super().__init__(features, offsets, intercept)
        self._events = weights * shares
        self._failures = weights * (1 - shares)
        self.classifier = bool((weights >= 1).all() and not (shares % 1).any())

    def _derivatives(
        self, predictors: Array, extras: Array
    ) -> tuple[RowDerivatives, ExtraDerivatives]:
        by_row = logistic_kernel()([predictors, self._events, self._failures])
        return RowDerivatives(*by_row), ExtraDerivatives.empty(self.rows)

    def margins(self, ray: Array) -> Array:
        """Return how far moving the parameters by `ray` shifts each logit towards its outcome.

        If some shifts are positive and none is negative, the loss falls for ever in that direction
        (separation). A row with both events and failures has two entries, of opposite signs.
        """
        changes = self._weighted_sums(ray)
        return np.concatenate([changes[self._events > 0], -changes[self._failures > 0]])
