"""Restricts a site's problem to a working set, which is the subset of parameters that may move."""

from collections.abc import Callable

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.replies import TRAITS


class RestrictedProblem(Problem):
    """Presents the loss of `full_problem` as a function of only the parameters at `indices`.

    The other parameters keep the values that they have in `fixed`, a vector of all parameters.
    """

    def __init__(self, full_problem: Problem, fixed: Array, indices: Array) -> None:
        if full_problem.output_map is not None:
            raise InputError("a working set needs a problem that holds all the features")
        self._full_problem = full_problem
        self._fixed = fixed.copy()
        self._indices = indices
        self.shapes = [(indices.size,)]
        self.rows = full_problem.rows
        for name in TRAITS:
            setattr(self, name, getattr(full_problem, name))

    def matches(self, fixed: Array, indices: Array) -> bool:
        """Return whether exactly the parameters at `indices` vary, with the rest as in `fixed`.

        If so, this problem can be reused for them.
        """
        if not np.array_equal(indices, self._indices):
            return False
        return np.array_equal(fixed, self._full_point(fixed[indices]))

    def _full_point(self, x: Array) -> Array:
        """Return all the parameters, given the values `x` of those that vary."""
        point = self._fixed.copy()
        point[self._indices] = x
        return point

    def _full_direction(self, direction: Array) -> Array:
        """Extend a direction in the parameters that vary with zeros for the fixed ones."""
        vector = np.zeros(self._fixed.size)
        vector[self._indices] = direction
        return vector

    @property
    def dense_up_to(self) -> int:
        return self._full_problem.dense_up_to

    def start(self) -> Array:
        return self._full_problem.start()[self._indices]

    def loss(self, x: Array) -> float:
        return self._full_problem.loss(self._full_point(x))

    def gradient(self, x: Array) -> tuple[float, Array]:
        loss, gradient = self._full_problem.gradient(self._full_point(x))
        return loss, gradient[self._indices]

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        loss, gradient, block = self._full_problem.hessian_block(self._full_point(x), self._indices)
        return loss, gradient[self._indices], block

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        multiply = self._full_problem.hessian_operator(self._full_point(x))
        return lambda vector: multiply(self._full_direction(vector))[self._indices]

    def hessian_diagonal(self, x: Array) -> Array | None:
        diagonal = self._full_problem.hessian_diagonal(self._full_point(x))
        return None if diagonal is None else diagonal[self._indices]

    def margins(self, ray: Array) -> Array:
        return self._full_problem.margins(self._full_direction(ray))
