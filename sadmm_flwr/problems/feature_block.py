"""A site that holds some columns of every row."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, require_number
from sadmm_flwr.problems.networks.features import Features, checked_features, is_sparse
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.program import DenseProgram, Program


class FeatureBlock(Problem):
    """The penalty l1 ‖w‖₁ + l2 ‖w‖² on a site's coefficients w; it exchanges `columns` @ w.

    Use it with a strategy whose `coupling` is a `SharedLoss`. Inside, w = w⁺ − w⁻ with both
    parts non-negative, so the problem is smooth and its support is an active set. `scipy.sparse`
    columns stay sparse.
    """

    quadratic = convex = True

    def __init__(self, columns: ArrayLike | Features, *, l1: float = 0.0, l2: float = 0.0) -> None:
        require_number("l1", l1)
        require_number("l2", l2)
        matrix = checked_features("columns", columns)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise InputError(f"columns must have the shape (rows, columns), not {matrix.shape}")
        self.rows, self.shapes = matrix.shape[0], [(matrix.shape[0],)]
        self._l1, self._l2 = l1, l2
        self._map = _with_negatives(matrix) if l1 else matrix

    @property
    def constrained(self) -> bool:
        return True

    @cached_property
    def program(self) -> Program:
        return DenseProgram(self, lower=0.0 if self._l1 else -np.inf)

    @property
    def output_map(self) -> Features:
        return self._map

    def start(self) -> Array:
        return np.zeros(self._map.shape[1])

    def released(self, x: Array) -> Array:
        return np.asarray(np.subtract(*np.split(x, 2))) if self._l1 else x

    def loss(self, x: Array) -> float:
        return float(self._l1 * x.sum() + self._l2 * x @ x)

    def gradient(self, x: Array) -> tuple[float, Array]:
        return self.loss(x), self._l1 + 2 * self._l2 * x

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        return *self.gradient(x), 2 * self._l2 * np.eye(x.size)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        return lambda vector: 2 * self._l2 * vector


def _with_negatives(matrix: Features) -> Features:
    if not is_sparse(matrix):
        return np.hstack([matrix, -matrix])
    from scipy.sparse import hstack

    return hstack([matrix, -matrix], format="csr")
