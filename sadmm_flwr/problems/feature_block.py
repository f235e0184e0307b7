"""Defines the problem of a site that holds some of the columns of every row."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array, as_vector
from sadmm_flwr.common.errors import InputError, require_number
from sadmm_flwr.problems.networks.features import Features, checked_features, is_sparse
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.program import DenseProgram, NonlinearProgram


class FeatureBlock(Problem):
    """A site's part of a linear model whose features are split over the sites.

    Each site holds some columns of the same rows, in the same order, and the server holds the
    targets. Use it with a strategy whose `coupling` is a `SharedLoss`. The site's objective is the
    penalty l1 ‖w‖₁ + l2 ‖w‖² on its coefficients w, which `Result.coefficients` has at the end.

    In every round the site sends its partial predictions, `columns` @ w. That discloses a value
    for each row, and over many rounds the server can learn much about the columns.

    Parameters
    ----------
    columns : array-like or scipy.sparse array of shape (rows, columns)
        The site's features. Sparse ones stay sparse.
    l1 : float, default 0
        The weight of the lasso penalty ‖w‖₁.
    l2 : float, default 0
        The weight of the ridge penalty ‖w‖².

    Attributes
    ----------
    rows : int
        The number of rows.
    shapes : list of tuple of int
        This is `[(rows,)]`, since the site exchanges one prediction for each row.

    Raises
    ------
    InputError
        If `columns` is no matrix of finite numbers, or a penalty's weight is negative.

    Notes
    -----
    This is the splitting across features of Boyd et al. (2011), "Distributed optimization and
    statistical learning via the alternating direction method of multipliers", section 8.3.

    With an `l1`, the vector x that the methods take is (w⁺, w⁻), where w = w⁺ − w⁻ and neither
    part is negative. The penalty is then smooth, and a zero coefficient is a pair of active bounds.
    """

    quadratic = True
    convex = True

    def __init__(self, columns: ArrayLike | Features, *, l1: float = 0.0, l2: float = 0.0) -> None:
        self._l1: float = plain(l1)
        self._l2: float = plain(l2)
        require_number("l1", self._l1)
        require_number("l2", self._l2)
        matrix = checked_features("columns", columns)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise InputError(f"columns must have the shape (rows, columns), not {matrix.shape}")
        self.rows = matrix.shape[0]
        self.shapes = [(self.rows,)]
        self._output_map = _append_negated_columns(matrix) if self._l1 else matrix
        self._variable_count = self._output_map.shape[1]

    @property
    def constrained(self) -> bool:
        """This is always true, even without bounds, so that the solver for constraints is used.

        Only that solver handles a site that sends predictions in place of its coefficients.
        """
        return True

    @cached_property
    def program(self) -> NonlinearProgram:
        """This is the site's lasso and ridge penalty, in the form for the constrained solver.

        With a lasso, the variables are the coefficients' positive and negative parts, so they have
        a lower bound of zero.
        """
        return DenseProgram(self, lower=0.0 if self._l1 else -np.inf)

    @property
    def output_map(self) -> Features:
        """This matrix turns the site's variables into its share of each row's prediction."""
        return self._output_map

    def start(self) -> Array:
        return np.zeros(self._variable_count)

    def released(self, x: Array) -> Array:
        x = as_vector("x", x, self._variable_count)
        if not self._l1:
            return x
        positive_part, negative_part = np.split(x, 2)
        return positive_part - negative_part

    def loss(self, x: Array) -> float:
        x = as_vector("x", x, self._variable_count)
        return float(self._l1 * x.sum() + self._l2 * x @ x)

    def gradient(self, x: Array) -> tuple[float, Array]:
        x = as_vector("x", x, self._variable_count)
        return self.loss(x), self._l1 + 2 * self._l2 * x

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        return *self.gradient(x), 2 * self._l2 * np.eye(self._variable_count)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        return lambda vector: 2 * self._l2 * as_vector("the vector", vector, self._variable_count)


def _append_negated_columns(matrix: Features) -> Features:
    """Return [A, −A] for the dense or sparse matrix A.

    A lasso splits its coefficients w into positive and negative parts, and this maps those to A w.
    """
    if not is_sparse(matrix):
        return np.hstack([matrix, -matrix])
    from scipy.sparse import hstack

    return hstack([matrix, -matrix], format="csr")
