"""A site's problem as a sparse nonlinear program, which is how constrained steps see it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sadmm_flwr.common.arrays import Array


class Differentiable(Protocol):
    """A loss with a start and dense derivatives, as every `Problem` has them."""

    def start(self) -> Array: ...

    def gradient(self, x: Array) -> tuple[float, Array]: ...

    def hessian(self, x: Array) -> tuple[float, Array, Array]: ...


@dataclass(frozen=True)
class Pattern:
    """Where a sparse matrix has entries. Its values are a vector beside it.

    `places` and `matrix` need them column by column, as `of` sorts them.
    """

    rows: Array
    columns: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, rows: Any, columns: Any, shape: tuple[int, int]) -> "Pattern":
        keys = np.unique(np.asarray(columns, dtype=int) * shape[0] + np.asarray(rows, dtype=int))
        return cls(keys % max(shape[0], 1), keys // max(shape[0], 1), shape)

    def places(self, rows: Any, columns: Any) -> Array:
        """Where these entries are among the values."""
        wanted = np.asarray(columns, dtype=int) * self.shape[0] + np.asarray(rows, dtype=int)
        return np.searchsorted(self.columns * self.shape[0] + self.rows, wanted)

    @cached_property
    def diagonal(self) -> Array:
        return np.flatnonzero(self.rows == self.columns)

    def row_sums(self, values: Array) -> Array:
        return np.bincount(self.rows, values, self.shape[0]).astype(float, copy=False)

    def times(self, values: Array, vector: Array) -> Array:
        return self.row_sums(values * vector[self.columns])

    def transposed_times(self, values: Array, vector: Array) -> Array:
        sums = np.bincount(self.columns, values * vector[self.rows], self.shape[1])
        return sums.astype(float, copy=False)

    def matrix(self, values: Array) -> Any:
        from scipy.sparse import csc_array  # slow to import, and needed only under constraints

        kept = values != 0
        starts = np.searchsorted(self.columns[kept], np.arange(self.shape[1] + 1))
        places = self.rows[kept].astype(np.int32), starts.astype(np.int32)
        matrix = csc_array((values[kept], *places), shape=self.shape)
        matrix.has_canonical_format = True
        return matrix

    def positive_eigenvalues(self, values: Array) -> int:
        """Their number, by Sylvester's law, for a symmetric matrix with a full diagonal."""
        from scipy.sparse.linalg import splu

        try:
            factors = splu(
                self.matrix(values), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:  # singular
            return -1
        return int((factors.U.diagonal() > 0).sum())


@dataclass
class Linearization:
    loss: float
    gradient: Array
    values: Array  # c(u)
    jacobian: Array  # on the program's `jacobian_pattern`

    def is_finite(self) -> bool:
        parts = (self.loss, self.gradient, self.values, self.jacobian)
        return all(np.isfinite(part).all() for part in parts)


class Program(ABC):
    """min J(u) subject to lower ≤ u ≤ upper and c(u) ≤ 0, with equality in the rows marked `equal`.

    u holds the shared variables, and then the `private` ones.
    """

    start: Array
    lower: Array
    upper: Array
    equal: Array
    private: int = 0
    linear: bool = True  # the constraints are

    @property
    def convex_set(self) -> bool:
        """Whether the feasible set is known to be convex, so that a local finding holds for all."""
        return self.linear

    @property
    @abstractmethod
    def jacobian_pattern(self) -> Pattern: ...

    @property
    @abstractmethod
    def hessian_pattern(self) -> Pattern:
        """Both triangles, and the whole diagonal."""

    @abstractmethod
    def linearize(self, u: Array) -> Linearization: ...

    @abstractmethod
    def hessian(self, u: Array, multipliers: Array, weight: float = 1.0) -> Array:
        """Of weight · J + multipliers · c, on the `hessian_pattern`."""

    def is_convex(self, multipliers: Array, weight: float) -> bool:
        """Whether that Hessian is positive semidefinite at the start."""
        pattern, hessian = self.hessian_pattern, self.hessian(self.start, multipliers, weight)
        diagonal = hessian[pattern.diagonal]
        units = np.sqrt(np.where(diagonal > 0, diagonal, 1e-100))
        hessian /= units[pattern.rows] * units[pattern.columns]
        hessian[pattern.diagonal] += 1e-13 * min(units.size, 1000)
        return pattern.positive_eigenvalues(hessian) == units.size

    def excess(self, values: Array) -> Array:
        """By how much each constraint is violated."""
        return np.where(self.equal, np.abs(values), np.maximum(values, 0.0))


class DenseProgram(Program):
    """A problem with dense derivatives, and at most lower bounds."""

    def __init__(self, problem: Differentiable, lower: float = -np.inf) -> None:
        self._problem, self.start, self.equal = problem, problem.start(), np.zeros(0, dtype=bool)
        self.lower, self.upper = np.full(self.start.size, lower), np.full(self.start.size, np.inf)

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return Pattern.of([], [], (0, self.start.size))

    @cached_property
    def hessian_pattern(self) -> Pattern:
        size = self.start.size
        columns, rows = np.divmod(np.arange(size**2), size)
        return Pattern(rows, columns, (size, size))

    def linearize(self, u: Array) -> Linearization:
        return Linearization(*self._problem.gradient(u), np.zeros(0), np.zeros(0))

    def hessian(self, u: Array, multipliers: Array, weight: float = 1.0) -> Array:
        return weight * self._problem.hessian(u)[2].ravel()
