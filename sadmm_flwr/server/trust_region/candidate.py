"""Describes a point that may be the minimum, and the tolerances by which it is judged."""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import LossTraits
from sadmm_flwr.server.trust_region.evaluation import ROUNDING, objective_rounding_error


@dataclass
class Candidate:
    """Holds what the tests of convergence need to know about a point that may be the minimum."""

    x: Array
    objective: float
    residual: Array  # of the first-order optimality condition
    gradient_magnitudes: Array  # Σ_i |∇J_i|, entry by entry
    scale: Array  # a positive estimate of the Hessian's diagonal
    largest_diagonal: Array  # the largest that each entry of that diagonal has been in the run
    moving: Array  # the mask of the parameters that the penalty does not hold at a bound or a kink
    penalty_curvature: Array  # the second derivatives of the penalty
    unpenalized: Array  # the mask of the parameters without a penalty
    start: Array  # the initial parameters of the run
    traits: LossTraits

    @property
    def units(self) -> Array:
        """Return the factors that scale the parameters so that each has a curvature of about 1."""
        return np.sqrt(self.scale + self.penalty_curvature)

    @property
    def rounding_error(self) -> float:
        """Return an estimate of the rounding error in `objective`."""
        return objective_rounding_error(self.objective, norm(self.units * self.x))

    def negligible_decrease(self, tol: float) -> float:
        """Return a decrease of the objective so small that a converged run may leave it ungained.

        It is what would be left if the parameters had a relative error of `tol`, plus rounding
        error.
        """
        size = norm(self.units * self.x)
        gradient_size = norm(self.gradient_magnitudes / self.units)
        rounding = size + norm(self.units * self.start) + gradient_size
        return tol**2 * min(abs(self.objective), size**2) + (ROUNDING * rounding) ** 2

    def negligible_slope(self, tol: float) -> float:
        """Return the norm below which a gradient counts as zero, for the tolerance `tol`.

        It applies after the parameters are scaled so that each has a curvature of about 1.
        """
        size = norm(self.units * self.x)
        gradient_size = norm(self.gradient_magnitudes / self.units)
        typical_slope = min(math.sqrt(abs(self.objective)), size) + gradient_size
        return 1e-6 * max(tol, 1e-7) * typical_slope

    def held_parameters_are_optimal(self, tol: float) -> bool:
        """Return whether the parameters at a bound or kink of the penalty are optimal to `tol`.

        A lasso's zeros are an example. The check of the Hessian leaves them out, so they need this
        test of their own.
        """
        scaled_residual = (self.residual / self.units)[~self.moving]
        return norm(scaled_residual) ** 2 <= self.negligible_decrease(tol)
