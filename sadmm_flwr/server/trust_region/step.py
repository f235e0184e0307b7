"""Solves the trust-region subproblem: it minimises a quadratic model within a given radius.

As in the method of Levenberg and Marquardt, a damping μ D is added to the model's Hessian, and μ is
adjusted until the step is about as long as the radius. See Nocedal and Wright, "Numerical
Optimization" (2006), chapter 4.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.linear_systems import LinearOperator
from sadmm_flwr.server.penalties import Penalty

_LEAST_DAMPING = 1e-13  # This share of the diagonal outweighs the rounding of a singular matrix.
_MOST_TRIES = 25  # values of μ for one step


class ModelHessian(Protocol):
    """The Hessian of the quadratic that stands in for the loss in a trust-region step.

    It is the sum of the sites' Hessians, or an approximation of that sum.
    """

    radius_tolerance: float  # A step's length may differ from the radius by this share of it.

    def __matmul__(self, vector: Array, /) -> Array: ...

    def damped(self, diagonal: Array) -> LinearOperator:
        """Return a positive semidefinite version of the matrix, plus diag(`diagonal`)."""


class DenseModelHessian:
    """Holds the Hessian for a trust-region step as an array, with a convex version of it.

    The convex version gives the step, and the original predicts how far the objective will fall.
    """

    radius_tolerance = 0.1

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self._convex = matrix

    def __matmul__(self, vector: Array, /) -> Array:
        return self._matrix @ vector

    def damped(self, diagonal: Array) -> LinearOperator:
        return self._convex + np.diag(diagonal + _LEAST_DAMPING * self._convex.diagonal())

    def convexify(self, scale: Array, moving: Array, cautious: bool) -> None:
        """Store a convex version of the Hessian, with each negative eigenvalue made positive.

        Steps computed from it lead downhill. The eigenvalues are taken among the parameters in the
        mask `moving`, after scaling by √`scale` to remove their units. If `cautious`, all are also
        raised by the size of the most negative one, which shortens the steps.
        """
        units = np.outer(np.sqrt(scale), np.sqrt(scale))
        # Negative curvature does no harm among the parameters that the penalty holds.
        scaled = np.where(moving & moving[:, None], self._matrix / units, np.diag(~moving * 1.0))
        values, vectors = np.linalg.eigh(scaled)
        shift = -min(values[0], 0.0) if cautious else 0.0
        self._convex = (vectors * (np.abs(values) + shift)) @ vectors.T * units


@dataclass
class TrustRegionStep:
    """Holds a proposed step: its end, the damping that kept it short, and its predicted gain."""

    point: Array  # where the step ends
    damping: float  # the μ that gave it
    predicted: float  # the decrease of the objective that the quadratic model predicts


def trust_region_step(
    penalty: Penalty,
    center: Array,
    gradient: Array,
    hessian: ModelHessian,
    scale: Array,
    radius: float,
    damping: float,
) -> TrustRegionStep:
    """Minimise the penalty plus a quadratic approximation of the loss, within `radius` of `center`.

    The length of a step d is ‖√scale · d‖. The step is shortened by adding μ·diag(`scale`) to the
    Hessian, and `damping` is the first guess at the μ that gives the right length.
    """
    least = 1e-3 * _LEAST_DAMPING
    units = np.sqrt(scale)
    damping = max(damping, least) if radius < math.inf else least
    too_low, too_high = 0.0, math.inf
    factor = 3.0
    for _ in range(_MOST_TRIES):
        point = penalty.minimize_model(center, gradient, hessian.damped(damping * scale))
        length = norm(units * (point - center))
        if not length <= (1 + hessian.radius_tolerance) * radius:  # This also catches NaN.
            too_low = damping
        elif length < (1 - hessian.radius_tolerance) * radius and damping > least:
            too_high = damping
        else:
            break
        if too_low and too_high < math.inf:
            damping = math.sqrt(too_low * too_high)
        else:
            damping = damping * factor if too_low else max(damping / factor, least)
            factor = min(factor**2, 1e8)
    move = point - center
    change_in_loss = float(move @ (gradient + 0.5 * (hessian @ move)))
    predicted = penalty.value(center) - penalty.value(point) - change_in_loss
    return TrustRegionStep(point, damping, predicted)
