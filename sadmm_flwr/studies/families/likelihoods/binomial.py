"""Logistic regression for shares of so many trials, with an offset."""

from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import Kernel
from sadmm_flwr.studies.families.likelihoods.index import ExtraTerms, RowTerms, RowwiseProblem


@cache
def logistic_kernel() -> Kernel:
    """(logit, weight of the events, weight of the failures) → the loss and two derivatives."""
    symbols, shift = ca.SX.sym("a", 3), ca.SX.sym("shift")
    z, events, failures = ca.vertsplit(symbols)
    # Any shift gives the same; it is put in after differentiation, so its kink never shows.
    shared = ca.log(ca.exp(-shift) + ca.exp(z - shift))
    terms = [events * (shift - z + shared) + failures * (shift + shared)]
    for _ in range(2):
        terms.append(ca.jacobian(terms[-1], z))
    return Kernel(symbols, ca.substitute(ca.vertcat(*terms), shift, ca.fmax(z, 0)))


class BinomialProblem(RowwiseProblem):
    """`weights` count the trials."""

    def __init__(
        self, features: Array, shares: Array, offsets: Array, weights: Array, intercept: bool = True
    ) -> None:
        super().__init__(features, offsets, intercept)
        self._events, self._failures = weights * shares, weights * (1 - shares)
        self.classifier = bool((weights >= 1).all() and not (shares % 1).any())

    def _terms(self, index: Array, extras: Array) -> tuple[RowTerms, ExtraTerms]:
        return self._without_extras(logistic_kernel()([index, self._events, self._failures]))

    def margins(self, ray: Array) -> Array:
        """A row with both outcomes has a margin for each, so it loses by every long move."""
        change = self._split(ray)[0]
        return np.concatenate([change[self._events > 0], -change[self._failures > 0]])
