"""What all sites report of one point, pooled."""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import Traits

ROUNDING = 1e-13


def objective_noise(objective: float, size: float) -> float:
    """The rounding error of F, at parameters whose norm is `size` in units of the curvature."""
    return ROUNDING * abs(objective) + 1e-2 * ROUNDING * size * math.sqrt(abs(objective))


@dataclass
class Measurement:
    center: Array
    objective: float
    gradient: Array
    forces: Array  # Σ_i |∇J_i|
    diagonal: Array
    losses: dict[str, float]  # by site
    detail: Array  # for the `Hessian` that pooled it: the pooled matrix, or each site's gradient
    traits: Traits

    @property
    def noise(self) -> float:
        return objective_noise(self.objective, norm(np.sqrt(self.diagonal) * self.center))

    def agrees(self, objective: float, gradient: Array) -> bool:
        """Whether a second measurement of the same point confirms this one."""
        rounding = 1e-6 * self.forces + 1e-12 * self.diagonal * np.abs(self.center)
        alike = norm(gradient - self.gradient) <= norm(rounding)
        return alike and abs(objective - self.objective) <= 1e3 * self.noise
