"""The regulariser h(x) = Σ_j l1_j |x_j| + l2_j x_j², and the problems solved with it."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array


@dataclass(frozen=True)
class ElasticNet:
    """Weights by coordinate, zero where a parameter is free."""

    l1: Array
    l2: Array

    def value(self, x: Array) -> float:
        return float(self.l1 @ np.abs(x) + self.l2 @ x**2)

    def shrink(self, force: Array, stiffness: Array) -> Array:
        """argmin h(x) + Σ_j ½ stiffness_j x_j² − force_j x_j, for each row of `force`."""
        return np.asarray((force - np.clip(force, -self.l1, self.l1)) / (stiffness + 2 * self.l2))

    def stationarity(self, x: Array, gradient: Array) -> Array:
        """The shortest vector in gradient + ∂h(x); it is zero where x is stationary."""
        smooth = gradient + 2 * self.l2 * x
        at_zero = smooth - np.clip(smooth, -self.l1, self.l1)
        return np.where(x == 0, at_zero, smooth + self.l1 * np.sign(x))

    def minimize_model(self, center: Array, gradient: Array, hessian: Array) -> Array:
        """argmin h(x) + gradient·d + ½ dᵀ hessian d with d = x − center, for a definite Hessian.

        An active-set method: it solves on one orthant at a time, so its zeros are exact and
        bad conditioning costs it no iterations.
        """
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
            step[active] = -np.linalg.solve(matrix[np.ix_(active, active)], force)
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
