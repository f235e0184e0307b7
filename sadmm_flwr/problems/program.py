"""Describes a site's objective, constraints and bounds as the constrained solver needs them.

This form is called a nonlinear program. Its derivatives are sparse matrices.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.sparsity import SparsityPattern


class DifferentiableLoss(Protocol):
    """Lists the methods that a loss needs so that the constrained solver can minimise it.

    They give its starting point, its gradient and its Hessian. Every `Problem` has them.
    """

    def start(self) -> Array: ...

    def gradient(self, x: Array) -> tuple[float, Array]: ...

    def hessian(self, x: Array) -> tuple[float, Array, Array]: ...


@dataclass
class Linearization:
    """Holds a nonlinear program's objective and constraints at a point, with their gradients."""

    loss: float
    gradient: Array
    constraint_values: Array  # These are the values c(u) of the constraints.
    jacobian: Array  # These are the Jacobian's entries, in the order of `jacobian_pattern`.

    def is_finite(self) -> bool:
        """Return whether all values and derivatives are free of NaN and infinity."""
        parts = (self.loss, self.gradient, self.constraint_values, self.jacobian)
        return all(np.isfinite(part).all() for part in parts)


class NonlinearProgram(ABC):
    """A nonlinear program: minimise J(u) subject to lower ≤ u ≤ upper and constraints on c(u).

    The vector u holds the variables that the site shares, followed by its private ones. Each
    constraint is either an inequality c_k(u) ≤ 0 or an equality c_k(u) = 0.
    """

    start: Array
    lower: Array
    upper: Array
    is_equality: Array  # This has a flag for each constraint, which is true for an equality.
    private_count: int = 0  # This is the number of private variables.
    has_linear_constraints: bool = True  # This is false as soon as one constraint is nonlinear.

    @property
    def convex_set(self) -> bool:
        """Return whether the feasible set is known to be convex.

        If it is, a local search that finds no feasible point proves that there is none.
        """
        return self.has_linear_constraints

    @property
    @abstractmethod
    def jacobian_pattern(self) -> SparsityPattern:
        """Return the sparsity pattern of the Jacobian, which has a row for each constraint."""

    @property
    @abstractmethod
    def hessian_pattern(self) -> SparsityPattern:
        """Return which entries of the Hessian of the objective or a constraint can be nonzero.

        The pattern has both triangles and the whole diagonal.
        """

    @abstractmethod
    def linearize(self, u: Array) -> Linearization:
        """Evaluate the objective, the constraints and their first derivatives at `u`."""

    @abstractmethod
    def hessian(self, u: Array, multipliers: Array, weight: float = 1.0) -> Array:
        """Return the Hessian of the Lagrangian, weight · objective + multipliers · constraints.

        It is taken at `u`. The result is a vector of the entries that `hessian_pattern` lists.
        """

    def is_convex_at_start(self, multipliers: Array, weight: float) -> bool:
        """Return whether weight · objective + multipliers · constraints is convex at the start.

        The test is whether its Hessian at the starting point is positive semidefinite. For a
        quadratic function, the answer holds everywhere.
        """
        pattern = self.hessian_pattern
        hessian = self.hessian(self.start, multipliers, weight)
        # With a unit diagonal, one allowance for rounding suits variables of any magnitude.
        diagonal = hessian[pattern.diagonal]
        scales = np.sqrt(np.where(diagonal > 0, diagonal, 1e-100))
        hessian /= scales[pattern.rows] * scales[pattern.columns]
        hessian[pattern.diagonal] += 1e-13 * min(scales.size, 1000)
        return pattern.count_positive_eigenvalues(hessian) == scales.size

    def violations(self, values: Array) -> Array:
        """Return by how much each constraint is violated, given the constraints' `values`.

        An equality's value should be zero, and an inequality's zero or less.
        """
        return np.where(self.is_equality, np.abs(values), np.maximum(values, 0.0))


class DenseProgram(NonlinearProgram):
    """Adapts a plain loss with a dense Hessian to the solver for constrained problems.

    The only constraint is the optional bound `lower` on every variable.
    """

    def __init__(self, problem: DifferentiableLoss, lower: float = -np.inf) -> None:
        self._problem = problem
        self.start = problem.start()
        self.lower = np.full(self.start.size, lower)
        self.upper = np.full(self.start.size, np.inf)
        self.is_equality = np.zeros(0, dtype=bool)

    @cached_property
    def jacobian_pattern(self) -> SparsityPattern:
        return SparsityPattern.from_entries([], [], (0, self.start.size))

    @cached_property
    def hessian_pattern(self) -> SparsityPattern:
        size = self.start.size
        columns, rows = np.divmod(np.arange(size**2), size)
        return SparsityPattern(rows, columns, (size, size))

    def linearize(self, u: Array) -> Linearization:
        loss, gradient = self._problem.gradient(u)
        return Linearization(loss, gradient, constraint_values=np.zeros(0), jacobian=np.zeros(0))

    def hessian(self, u: Array, multipliers: Array, weight: float = 1.0) -> Array:
        _, _, hessian = self._problem.hessian(u)
        return weight * hessian.ravel()
