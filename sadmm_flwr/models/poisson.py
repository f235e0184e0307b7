"""Poisson regression: counts whose logarithmic mean is linear in the inputs, plus an offset."""

from collections.abc import Callable, Iterator
from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.models.index import IndexProblem, blocks, derivatives, weighted_gram
from sadmm_flwr.models.kernel import Kernel


@cache
def _kernel() -> Kernel:
    """Half the deviance, which is the negative log-likelihood less that of a perfect fit."""

    def loss(z: ca.SX, y: ca.SX, log_y: ca.SX, none: ca.SX, weight: ca.SX) -> ca.SX:
        miss = z - log_y  # in this form, a close fit loses no digits
        return weight * ((y + none) * ca.expm1(miss) - y * miss + none)

    return derivatives(loss, 5)


class PoissonProblem(IndexProblem):
    def __init__(self, features: Array, counts: Array, offsets: Array, weights: Array) -> None:
        super().__init__(features, intercept=True)
        self.counts, self.offsets, self.weights = counts, offsets, weights
        self._none = 1.0 * (counts == 0)
        self._logarithms = np.log(counts + self._none)

    def _terms(self, x: Array) -> list[Array]:
        index = x @ self.inputs + self.offsets
        return _kernel()([index, self.counts, self._logarithms, self._none, self.weights])

    def gradient(self, x: Array) -> tuple[float, Array]:
        losses, slopes, _ = self._terms(x)
        return float(losses.sum()), self.inputs @ slopes

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        losses, slopes, bends = self._terms(x)
        return float(losses.sum()), self.inputs @ slopes, weighted_gram(self.inputs, bends)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        bends = self._terms(x)[2]
        return lambda vector: self.inputs @ (bends * (vector @ self.inputs))

    def hessian_diagonal(self, x: Array) -> Array:
        return np.einsum("ij,ij,j->i", self.inputs, self.inputs, self._terms(x)[2])

    def row_gradients(self, x: Array) -> Iterator[Array]:
        slopes = self._terms(x)[1]
        return (self.inputs[:, part] * slopes[part] for part in blocks(self.inputs))

    def margins(self, ray: Array) -> Array:
        """A count of zero gains as its mean falls. Any other loses by every long move."""
        change = ray @ self.inputs
        return np.where(self.counts == 0, -change, -np.abs(change))
