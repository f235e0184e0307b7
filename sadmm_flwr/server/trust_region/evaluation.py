"""Holds the objective and its derivatives at one point, summed over the sites."""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import LossTraits

ROUNDING = 1e-13  # the relative error that is assumed of a sum over many rows


def objective_rounding_error(objective: float, size: float) -> float:
    """Estimate the rounding error in a value of the objective. Smaller changes mean nothing.

    It grows with the objective, and with `size`, since large parameters give large terms that may
    cancel. `size` is their norm, with each multiplied by the root of its curvature.
    """
    return ROUNDING * abs(objective) + 1e-2 * ROUNDING * size * math.sqrt(abs(objective))


@dataclass
class PooledEvaluation:
    """Holds the objective, the gradient and the curvature of all sites together at one point."""

    point: Array
    objective: float  # F, which includes the penalty
    gradient: Array  # Σ_i ∇J_i, which does not
    gradient_magnitudes: Array  # Σ_i |∇J_i|, entry by entry
    diagonal: Array  # the absolute values of the Hessian's diagonal
    losses: dict[str, float]  # by site
    derivatives: Array  # the summed Hessian for `newton`, and otherwise each site's gradient
    traits: LossTraits

    @property
    def rounding_error(self) -> float:
        """Return an estimate of the rounding error in `objective`."""
        return objective_rounding_error(self.objective, norm(np.sqrt(self.diagonal) * self.point))

    def agrees_with(self, objective: float, gradient: Array) -> bool:
        """Return whether a second evaluation of this point gave the same objective and gradient.

        Rounding error is allowed for. A larger difference means that a site's data have changed, or
        that a reply was wrong.
        """
        rounding = 1e-6 * self.gradient_magnitudes + 1e-12 * self.diagonal * np.abs(self.point)
        same_gradient = norm(gradient - self.gradient) <= norm(rounding)
        return same_gradient and abs(objective - self.objective) <= 1e3 * self.rounding_error
