"""One round's proximal subproblem."""

from functools import cached_property

import numpy as np

from sadmm_flwr.client.steps import Point
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.program import Pattern


class Subproblem:
    """L_i(x) = J_i(x) + ½ Σ_j rho_j ((C x)_j − anchor_j)².

    C is the identity, unless the problem has an `output_map` or private variables.
    """

    def __init__(self, problem: Problem, anchor: Array, rho: Array) -> None:
        self.problem, self.anchor, self.rho = problem, anchor, rho
        self._map = problem.output_map
        self._pulled: tuple[Array, Array] | None = None
        self._last: tuple[Array, float, Array] | None = None
        self._last_hessian: tuple[Array, Array] | None = None

    def output(self, x: Array) -> Array:
        return x[: self.anchor.size] if self._map is None else self._map @ x

    def pull(self, x: Array) -> Array:
        """The gradient of the proximal term."""
        if self._pulled is None or self._pulled[0] is not x:
            force = self.rho * (self.output(x) - self.anchor)
            if self._map is None and x.size > force.size:
                force = np.concatenate([force, np.zeros(x.size - force.size)])
            self._pulled = x, force if self._map is None else force @ self._map
        return self._pulled[1]

    def residual(self, point: Point) -> Array:
        """Return ∇L_i at `point`, which is the paper's ε of equation (12)."""
        return point.gradient + self.pull(point.x)

    def force(self, x: Array) -> float:
        """The size of the terms that cancel at a solution, which sets the rounding level."""
        force = self.rho * (np.abs(self.output(x)) + np.abs(self.anchor))
        return norm(force if self._map is None else force @ np.abs(self._map))

    @cached_property
    def stiffness(self) -> Array:
        """The Hessian of the proximal term."""
        return np.diag(self.rho) if self._map is None else (self._map.T * self.rho) @ self._map

    def stiffness_on(self, pattern: Pattern) -> Array:
        """The same, as the values of a sparse matrix."""
        if self._map is not None:
            return np.asarray(self.stiffness[pattern.rows, pattern.columns])
        values = np.zeros(pattern.rows.size)
        values[pattern.diagonal[: self.rho.size]] = self.rho
        return values

    def spring(self, x: Array) -> float:
        """The proximal term."""
        return 0.5 * float(self.rho @ (self.output(x) - self.anchor) ** 2)

    def loss_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Of J_i alone. IPOPT asks for each point more than once."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = (x, *self.problem.gradient(x))
        return self._last[1:]

    def value(self, point: Point) -> float:
        return point.loss + self.spring(point.x)

    def gradient(self, x: Array) -> tuple[float, Array]:
        point = Point(x, *self.loss_and_gradient(x))
        return self.value(point), self.residual(point)

    def hessian(self, x: Array) -> Array:
        if self._last_hessian is None or not np.array_equal(x, self._last_hessian[0]):
            self._last_hessian = x, self.problem.hessian(x)[2]
        return np.asarray(self._last_hessian[1] + self.stiffness)
