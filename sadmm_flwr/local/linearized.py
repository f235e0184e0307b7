"""The step of linearised ADMM, the paper's first-order baseline."""

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import Request
from sadmm_flwr.local.steps import Point
from sadmm_flwr.local.subproblem import Subproblem
from sadmm_flwr.models.problem import Problem

_POWER_STEPS = 15


class LinearizedStep:
    """Minimises the subproblem with J_i replaced by its tangent plus μ/2 ‖x − x_k‖²."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.slope: float | None = None  # the automatic μ: the steepest change of ∇J_i seen

    def take(self, point: Point, subproblem: Subproblem, request: Request) -> Point:
        mu = request.linearization or self.slope or self._largest_curvature(point.x)
        x = point.x - (point.gradient + subproblem.pull(point.x)) / (mu + subproblem.rho)
        moved = Point(x, *self._problem.gradient(x))
        distance = norm(x - point.x)
        measurable = distance > 1e-8 * norm(x)
        self.slope = max(mu, norm(moved.gradient - point.gradient) / distance if measurable else 0)
        return moved

    def _largest_curvature(self, x: Array) -> float:
        multiply, vector = self._problem.hessian_operator(x), np.cos(np.arange(x.size))
        for _ in range(_POWER_STEPS):
            vector = multiply(vector / (norm(vector) or 1))
        return norm(vector)
