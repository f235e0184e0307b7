"""A model whose loss depends on its parameters through one linear index a row."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.problems.kernel import Kernel
from sadmm_flwr.problems.problem import Problem

_BLOCK_ENTRIES = 1 << 17


def derivatives(function: Callable[..., ca.SX], arguments: int) -> Kernel:
    """The function's value, and its first two derivatives by its first argument."""
    symbols = ca.SX.sym("a", arguments)
    terms = [function(*ca.vertsplit(symbols))]
    for _ in range(2):
        terms.append(ca.jacobian(terms[-1], symbols[0]))
    return Kernel(symbols, ca.vertcat(*terms))


def blocks(columns: Array) -> list[slice]:
    """Of the last axis, small enough for the cache."""
    step = max(_BLOCK_ENTRIES // max(len(columns), 1), 128)
    return [slice(start, start + step) for start in range(0, columns.shape[1], step)]


def weighted_gram(columns: Array, weights: Array) -> Array:
    """Σ over the last axis of weight · column columnᵀ."""
    gram = np.zeros((len(columns),) * 2)
    for part in blocks(columns):
        gram += (columns[:, part] * weights[part]) @ columns[:, part].T
    return gram


class IndexProblem(Problem):
    """z = x · inputs, where an intercept is the weight of a last input of ones."""

    convex = separable = True

    def __init__(self, features: Array, intercept: bool) -> None:
        self.rows, width = features.shape
        self.shapes = [(1, width), (1,)] if intercept else [(1, width)]
        self.inputs = (
            np.vstack([features.T, np.ones(self.rows)])
            if intercept
            else np.array(features.T, order="C")
        )

    def loss(self, x: Array) -> float:
        return self.gradient(x)[0]

    def restricted(self, x: Array, places: Array) -> Problem | None:
        columns = places[places < len(self.inputs)]
        has_extras = places.size - columns.size == x.size - len(self.inputs)
        if not has_extras or np.delete(x, places).any():
            return None
        narrow = copy.copy(self)
        narrow.inputs, narrow.shapes = self.inputs[columns], [(places.size,)]
        return narrow


@dataclass
class RowTerms:
    """Each row's loss, with its first two derivatives by the row's index."""

    losses: Array
    slopes: Array
    bends: Array


@dataclass
class ExtraTerms:
    """The derivatives by the parameters that follow the index's, such as a dispersion."""

    slopes: Array  # (extras, rows)
    mixed: Array  # (extras, rows): by the parameter and the row's index
    hessian: Array  # (extras, extras), of all rows


class RowwiseProblem(IndexProblem):
    """A sum over rows, each a function of its own index plus an offset, and of `extras` more."""

    def __init__(self, features: Array, offsets: Array, intercept: bool, extras: int = 0) -> None:
        super().__init__(features, intercept)
        self.offsets = offsets
        self.shapes += [(extras,)] if extras else []

    @abstractmethod
    def _terms(self, index: Array, extras: Array) -> tuple[RowTerms, ExtraTerms]: ...

    def _without_extras(self, terms: list[Array]) -> tuple[RowTerms, ExtraTerms]:
        none = np.zeros((0, self.rows))
        return RowTerms(*terms), ExtraTerms(none, none, np.zeros((0, 0)))

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: len(self.inputs)] @ self.inputs, x[len(self.inputs) :]

    def index(self, x: Array) -> Array:
        return self._split(x)[0] + self.offsets

    def row_terms(self, index: Array) -> RowTerms:
        """Of a loss without extra parameters."""
        return self._terms(index, np.zeros(0))[0]

    def _at(self, x: Array) -> tuple[RowTerms, ExtraTerms]:
        return self._terms(self.index(x), x[len(self.inputs) :])

    def _totals(self, own: RowTerms, extra: ExtraTerms) -> tuple[float, Array]:
        return float(own.losses.sum()), flatten([self.inputs @ own.slopes, extra.slopes.sum(1)])

    def gradient(self, x: Array) -> tuple[float, Array]:
        return self._totals(*self._at(x))

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        own, extra = self._at(x)
        mixed = self.inputs @ extra.mixed.T
        parts = [[weighted_gram(self.inputs, own.bends), mixed], [mixed.T, extra.hessian]]
        return *self._totals(own, extra), np.block(parts)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        own, extra = self._at(x)

        def multiply(vector: Array) -> Array:
            change, rest = self._split(vector)
            by_index = own.bends * change + (rest @ extra.mixed if rest.size else 0)
            return flatten([self.inputs @ by_index, extra.mixed @ change + extra.hessian @ rest])

        return multiply

    def hessian_diagonal(self, x: Array) -> Array:
        own, extra = self._at(x)
        by_weight = np.einsum("ij,ij,j->i", self.inputs, self.inputs, own.bends)
        return flatten([by_weight, np.abs(extra.hessian.diagonal())])

    def row_gradients(self, x: Array) -> Iterator[Array]:
        own, extra = self._at(x)
        for part in blocks(self.inputs):
            yield np.vstack([self.inputs[:, part] * own.slopes[part], extra.slopes[:, part]])
