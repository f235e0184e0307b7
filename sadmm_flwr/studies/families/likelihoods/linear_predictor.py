"""Provides the base classes for losses that depend on the inputs through a linear predictor.

A row's linear predictor is the weighted sum of its inputs, plus its offset. CasADi differentiates
the loss with respect to that one number, and matrix products with the inputs then give the gradient
and the Hessian with respect to the parameters, by the chain rule.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.problems.kernel import ElementwiseKernel
from sadmm_flwr.problems.problem import Problem

# Rows are processed in blocks of about this many numbers, so that a block fits the CPU's cache.
_BLOCK_ENTRIES = 1 << 17
_FEWEST_BLOCK_ROWS = 128


def with_derivatives(function: Callable[..., ca.SX], argument_count: int) -> ElementwiseKernel:
    """Turn a scalar CasADi function into one on NumPy arrays that also gives two derivatives.

    The result works element by element, and returns the value and its first and second derivative
    with respect to the function's first argument.
    """
    symbols = ca.SX.sym("a", argument_count)
    value = function(*ca.vertsplit(symbols))
    first = ca.jacobian(value, symbols[0])
    second = ca.jacobian(first, symbols[0])
    return ElementwiseKernel(symbols, ca.vertcat(value, first, second))


def _row_blocks(columns: Array) -> list[slice]:
    """Cut the last axis of `columns`, which runs over the rows, into cache-sized slices."""
    step = max(_BLOCK_ENTRIES // max(len(columns), 1), _FEWEST_BLOCK_ROWS)
    return [slice(start, start + step) for start in range(0, columns.shape[1], step)]


def weighted_gram(columns: Array, weights: Array) -> Array:
    """Return the weighted cross-product matrix Xᵀ diag(weights) X.

    `columns` is Xᵀ, of shape (columns, rows), and `weights` has one entry for each row.
    """
    gram = np.zeros((len(columns), len(columns)))
    for block in _row_blocks(columns):
        gram += (columns[:, block] * weights[block]) @ columns[:, block].T
    return gram


class LinearPredictorProblem(Problem):
    """The base class of a site's loss that sees each row's inputs only through their weighted sum.

    That sum, with the coefficients as its weights, is the linear predictor. The attribute `inputs`
    has the shape (coefficients, rows). An intercept is the coefficient of a last input that is 1 in
    every row.
    """

    convex = True
    separable = True

    def __init__(self, features: Array, intercept: bool) -> None:
        self.rows, width = features.shape
        if intercept:
            self.shapes = [(1, width), (1,)]
            self.inputs = np.vstack([features.T, np.ones(self.rows)])
        else:
            self.shapes = [(1, width)]
            self.inputs = np.array(features.T, order="C")

    def loss(self, x: Array) -> float:
        return self.gradient(x)[0]

    def restricted(self, x: Array, indices: Array) -> Problem | None:
        """Return a cheaper copy of this loss that has only the parameters at `indices`.

        The other inputs are dropped. Return None if that would change the loss, because a dropped
        parameter is not 0 in `x`, or is not a coefficient but, for example, a dispersion.
        """
        kept_inputs = indices[indices < len(self.inputs)]
        keeps_all_extras = indices.size - kept_inputs.size == x.size - len(self.inputs)
        if not keeps_all_extras or np.delete(x, indices).any():
            return None
        smaller = copy.copy(self)
        smaller.inputs = self.inputs[kept_inputs]
        smaller.shapes = [(indices.size,)]
        return smaller


@dataclass
class RowDerivatives:
    """Holds each row's loss, with its first and second derivative by the row's linear predictor."""

    losses: Array
    first: Array
    second: Array


@dataclass
class ExtraDerivatives:
    """Holds the loss's derivatives by parameters other than coefficients, such as a dispersion."""

    first: Array  # each row's gradient, of shape (extras, rows)
    mixed: Array  # the derivative of `first` by the row's linear predictor, of the same shape
    hessian: Array  # the Hessian summed over all rows, of shape (extras, extras)

    @classmethod
    def empty(cls, rows: int) -> "ExtraDerivatives":
        """Return derivatives of size zero, for a model whose only parameters are coefficients."""
        return cls(np.zeros((0, rows)), np.zeros((0, rows)), np.zeros((0, 0)))


class RowwiseProblem(LinearPredictorProblem):
    """The base class of a loss that is a sum over rows, as in a generalised linear model.

    Each row's loss depends on its own linear predictor, and on `extra_count` further parameters
    that follow the coefficients in x. A subclass implements `_derivatives`, and this class
    assembles the gradient and the Hessian from that.
    """

    def __init__(
        self, features: Array, offsets: Array, intercept: bool, extra_count: int = 0
    ) -> None:
        super().__init__(features, intercept)
        self.offsets = offsets
        if extra_count:
            self.shapes.append((extra_count,))

    @abstractmethod
    def _derivatives(
        self, predictors: Array, extras: Array
    ) -> tuple[RowDerivatives, ExtraDerivatives]:
        """Return each row's loss, with its derivatives by the linear predictor and by `extras`.

        `extras` are the parameters other than the coefficients, such as ordinal cut points.
        """

    def _weighted_sums(self, x: Array) -> Array:
        """Return each row's linear predictor under the parameters `x`, without the row's offset."""
        return x[: len(self.inputs)] @ self.inputs

    def _extras(self, x: Array) -> Array:
        """Return the entries of `x` that follow the coefficients, such as ordinal cut points."""
        return x[len(self.inputs) :]

    def linear_predictors(self, x: Array) -> Array:
        """Return each row's linear predictor under the parameters `x`, with the row's offset."""
        return self._weighted_sums(x) + self.offsets

    def row_derivatives(self, predictors: Array) -> RowDerivatives:
        """Return each row's loss and its first two derivatives, at the given linear predictors.

        This serves only models whose parameters are all coefficients, with no dispersion or the
        like.
        """
        return self._derivatives(predictors, np.zeros(0))[0]

    def _derivatives_at(self, x: Array) -> tuple[RowDerivatives, ExtraDerivatives]:
        """Return the rows' losses and derivatives under the parameters `x`."""
        return self._derivatives(self.linear_predictors(x), self._extras(x))

    def _loss_and_gradient(
        self, by_row: RowDerivatives, by_extra: ExtraDerivatives
    ) -> tuple[float, Array]:
        """Add the rows' losses and derivatives up to the site's loss and gradient."""
        gradient = flatten([self.inputs @ by_row.first, by_extra.first.sum(axis=1)])
        return float(by_row.losses.sum()), gradient

    def gradient(self, x: Array) -> tuple[float, Array]:
        return self._loss_and_gradient(*self._derivatives_at(x))

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        by_row, by_extra = self._derivatives_at(x)
        by_coefficients = weighted_gram(self.inputs, by_row.second)
        mixed = self.inputs @ by_extra.mixed.T
        hessian = np.block([[by_coefficients, mixed], [mixed.T, by_extra.hessian]])
        return *self._loss_and_gradient(by_row, by_extra), hessian

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        by_row, by_extra = self._derivatives_at(x)

        def multiply(vector: Array) -> Array:
            predictor_changes = self._weighted_sums(vector)
            extra_changes = self._extras(vector)
            for_predictors = by_row.second * predictor_changes
            if extra_changes.size:
                for_predictors += extra_changes @ by_extra.mixed
            for_extras = by_extra.mixed @ predictor_changes + by_extra.hessian @ extra_changes
            return flatten([self.inputs @ for_predictors, for_extras])

        return multiply

    def hessian_diagonal(self, x: Array) -> Array:
        by_row, by_extra = self._derivatives_at(x)
        by_coefficient = np.einsum("ij,ij,j->i", self.inputs, self.inputs, by_row.second)
        return flatten([by_coefficient, np.abs(by_extra.hessian.diagonal())])

    def row_gradients(self, x: Array) -> Iterator[Array]:
        by_row, by_extra = self._derivatives_at(x)
        for block in _row_blocks(self.inputs):
            yield np.vstack([self.inputs[:, block] * by_row.first[block], by_extra.first[:, block]])
