"""The regulariser h. A penalty is a sum over the parameters, and sites never see it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from sadmm_flwr.arrays import Array, norm

_MOST_PROXIMAL_STEPS = 400
_POWER_STEPS = 12


class Matrix(Protocol):
    """A positive definite matrix, which need not be stored."""

    def __matmul__(self, vector: Array, /) -> Array: ...

    def diagonal(self) -> Array: ...


@runtime_checkable
class Restrictable(Protocol):
    def restricted(self, places: Array) -> Matrix:
        """Only these rows and columns."""


class Penalty(ABC):
    """A convex h(x) = Σ_j h_j(x_j) on the flat parameters.

    `value` and `shrink` are all that a new penalty needs. The rest follows from them, and may be
    overridden for speed or exactness.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """An override of either `unpenalized` or `spared` serves for both."""
        super().__init_subclass__(**options)
        names = ("unpenalized", "spared")
        method = next(vars(base)[n] for base in cls.__mro__ for n in names if n in vars(base))
        for name in names:
            setattr(cls, name, method)

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def shrink(self, force: Array, stiffness: Array) -> Array:
        """argmin h(x) + Σ_j ½ stiffness_j x_j² − force_j x_j, entry by entry."""

    def unpenalized(self, size: int) -> Array:
        """The mask of the parameters that h does not depend on."""
        far = np.full(size, 1e3)
        return np.all([self.shrink(side, np.ones(size)) == side for side in (far, -far)], axis=0)

    spared = unpenalized  # its name in earlier releases

    def slopes(self, force: Array, stiffness: Array) -> Array:
        """The derivative of `shrink` by the force; zero where h pins a parameter."""
        change = 1e-6 * np.abs(force) + 1e-100
        above, below = (self.shrink(force + side, stiffness) for side in (change, -change))
        return (above - below) / (2 * change)

    def stationarity(self, x: Array, gradient: Array, curvature: Array) -> Array:
        """What is left of `gradient` once h has taken up all it can; zero at a stationary x."""
        return curvature * (x - self.shrink(curvature * x - gradient, curvature))

    def face(self, x: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        """The mask of the parameters that h lets move from `x`, and h's curvature in them."""
        slopes = self.slopes(curvature * x - gradient, curvature)
        moving = slopes > 0
        return moving, np.maximum(1 / np.where(moving, slopes, np.inf) - curvature, 0.0)

    def minimize_model(self, center: Array, gradient: Array, hessian: Matrix) -> Array:
        """argmin h(x) + gradient·d + ½ dᵀ hessian d with d = x − center.

        Accelerated proximal gradient steps with restarts, scaled by the diagonal. A large matrix is
        cut down to the parameters that h lets move; the others have their turn in the next round.
        """
        diagonal, part = hessian.diagonal(), hessian
        places: Array | slice = slice(None)
        if isinstance(hessian, Restrictable):
            moving = self.face(center, gradient, diagonal)[0]
            if not moving.any():
                return center
            if not moving.all():
                places = np.flatnonzero(moving)
                part = hessian.restricted(places)
        start, own = center[places], diagonal[places]
        units, vector = np.sqrt(own), np.cos(np.arange(own.size))
        for _ in range(_POWER_STEPS):
            vector = (part @ (vector / units)) / units / norm(vector)
        stiffness, force = 1.2 * norm(vector) * diagonal, np.zeros(center.size)
        x, ahead, streak, first = start, start, 0, None
        for _ in range(_MOST_PROXIMAL_STEPS):
            force[places] = stiffness[places] * ahead - gradient[places] - part @ (ahead - start)
            moved = self.shrink(force, stiffness)[places]
            length = norm(units * (moved - ahead))
            first = first or length
            streak = 0 if (own * (ahead - moved)) @ (moved - x) > 0 else streak + 1
            x, ahead = moved, moved + streak / (streak + 3) * (moved - x)
            if length <= 1e-3 * first:
                break
        found = center.copy()
        found[places] = x
        return found


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """Σ_j l1_j |x_j| + l2_j x_j², with weights that are zero where a parameter is free."""

    l1: Array
    l2: Array

    def value(self, x: Array) -> float:
        return float(self.l1 @ np.abs(x) + self.l2 @ x**2)

    def shrink(self, force: Array, stiffness: Array) -> Array:
        return np.asarray((force - np.clip(force, -self.l1, self.l1)) / (stiffness + 2 * self.l2))

    def unpenalized(self, size: int) -> Array:
        return (self.l1 == 0) & (self.l2 == 0)

    def slopes(self, force: Array, stiffness: Array) -> Array:
        return (np.abs(force) >= self.l1) / (stiffness + 2 * self.l2)

    def face(self, x: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        return (x != 0) | (np.abs(gradient) >= self.l1), 2 * self.l2

    def stationarity(self, x: Array, gradient: Array, curvature: Array) -> Array:
        smooth = gradient + 2 * self.l2 * x
        at_zero = smooth - np.clip(smooth, -self.l1, self.l1)
        return np.where(x == 0, at_zero, smooth + self.l1 * np.sign(x))

    def minimize_model(self, center: Array, gradient: Array, hessian: Matrix) -> Array:
        """An active-set method, if the matrix is stored.

        It solves on one orthant at a time, so bad conditioning costs it no iterations.
        """
        if not isinstance(hessian, np.ndarray):
            return super().minimize_model(center, gradient, hessian)
        matrix = hessian + np.diag(2 * self.l2)
        x, slope = center.copy(), gradient + 2 * self.l2 * center
        settled = False  # x minimises the model on its own orthant
        for _ in range(100 + 10 * x.size):
            entering = (x == 0) & (self.l1 > 0) & (np.abs(slope) > self.l1 * (1 + 1e-12))
            if settled and not entering.any():
                break
            signs = np.where(entering, -np.sign(slope), np.sign(x))
            step = self._orthant_step(matrix, slope, signs, entering)
            if settled and not step[entering].any():
                break
            moved, settled = self._advance(matrix, slope, x, step, signs)
            x, slope = moved, slope + matrix @ (moved - x)
        return x

    def _orthant_step(self, matrix: Array, slope: Array, signs: Array, entering: Array) -> Array:
        active = (signs != 0) | (self.l1 == 0)
        while True:
            step = np.zeros(slope.size)
            force = (slope + self.l1 * signs)[active]
            part = matrix[np.ix_(active, active)]
            units = np.sqrt(part.diagonal())  # pivoting depends on the units
            step[active] = -np.linalg.solve(part / units / units[:, None], force / units) / units
            contrary = entering & (step * signs < 0)
            if not contrary.any():
                return step
            active &= ~contrary

    def _advance(
        self, matrix: Array, slope: Array, x: Array, step: Array, signs: Array
    ) -> tuple[Array, bool]:
        """Go along `step`, leaving at zero whatever would cross it; say whether nothing did."""
        crossing = (self.l1 > 0) & ((x + step) * signs < 0)
        if not crossing.any():
            return x + step, True
        reach = np.full(x.size, np.inf)
        reach[crossing] = -x[crossing] / step[crossing]
        first = float(reach.min())
        # The first crossing always descends; going further drops many coordinates at once.
        lengths = [length for length in (1.0, 0.5, 0.25) if length > first] + [first]
        points = [np.where(reach <= length, 0.0, x + length * step) for length in lengths]

        def model(point: Array) -> float:
            change = point - x
            return float(change @ (slope + 0.5 * matrix @ change) + self.l1 @ np.abs(point))

        return min(points, key=model), False
