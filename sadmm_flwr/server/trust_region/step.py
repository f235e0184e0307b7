"""The step of a trust-region method: the best point of a quadratic model within a radius."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.penalties import Matrix, Penalty

LEAST_DAMPING = 1e-13
_MOST_TRIES = 25


class Curvature(Protocol):
    """The pooled Hessian, or an approximation of it."""

    slack: float  # by how much of the radius a step may miss it

    def __matmul__(self, vector: Array, /) -> Array: ...

    def damped(self, diagonal: Array) -> Matrix:
        """A positive semidefinite version of it, plus `diagonal`."""


class Stored:
    slack = 0.1

    def __init__(self, matrix: Array) -> None:
        self.matrix = self._convex = matrix

    def __matmul__(self, vector: Array, /) -> Array:
        return self.matrix @ vector

    def damped(self, diagonal: Array) -> Matrix:
        # The second term outweighs the rounding error of a singular matrix.
        return self._convex + np.diag(diagonal + LEAST_DAMPING * self._convex.diagonal())

    def convexify(self, scale: Array, moving: Array, caution: float) -> "Stored":
        """Take each eigenvalue by its size, and add `caution` times the most negative one's.

        Negative curvature among parameters that the penalty pins does no harm, and is left out.
        """
        units = np.outer(np.sqrt(scale), np.sqrt(scale))
        scaled = np.where(moving & moving[:, None], self.matrix / units, np.diag(~moving * 1.0))
        values, vectors = np.linalg.eigh(scaled)
        values = np.abs(values) - caution * min(values[0], 0.0)
        self._convex = (vectors * values) @ vectors.T * units
        return self


@dataclass
class Step:
    point: Array
    damping: float  # μ
    predicted: float  # the decrease of F, by the model


def trust_step(
    penalty: Penalty,
    center: Array,
    gradient: Array,
    curvature: Curvature,
    scale: Array,
    radius: float,
    damping: float,
) -> Step:
    """Search, from `damping`, for the μ whose step is `radius` long in the units √scale."""
    least, units = 1e-3 * LEAST_DAMPING, np.sqrt(scale)
    damping = max(damping, least) if radius < math.inf else least
    low, high, stride = 0.0, math.inf, 3.0
    for _ in range(_MOST_TRIES):
        point = penalty.minimize_model(center, gradient, curvature.damped(damping * scale))
        length = norm(units * (point - center))
        if not length <= (1 + curvature.slack) * radius:
            low = damping
        elif length < (1 - curvature.slack) * radius and damping > least:
            high = damping
        else:
            break
        if low and high < math.inf:
            damping = math.sqrt(low * high)
        else:
            damping = damping * stride if low else max(damping / stride, least)
            stride = min(stride**2, 1e8)
    move = point - center
    smooth = float(move @ (gradient + 0.5 * (curvature @ move)))
    return Step(point, damping, penalty.value(center) - penalty.value(point) - smooth)
