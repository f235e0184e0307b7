"""The step of linearised ADMM, the paper's first-order baseline."""

import numpy as np

from sadmm_flwr.client.cache import Cache
from sadmm_flwr.client.steps import Point
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.problems.problem import Problem

_POWER_STEPS = 15


def linearized_step(point: Point, subproblem: Subproblem, mu: float | None, cache: Cache) -> Point:
    """Minimise the subproblem with J_i replaced by its tangent plus μ/2 ‖x − x_k‖²."""
    problem = subproblem.problem
    mu = mu or cache.slope or _largest_curvature(problem, point.x)
    x = point.x - subproblem.residual(point) / (mu + subproblem.rho)
    moved = Point(x, *problem.gradient(x))
    distance = norm(x - point.x)
    measurable = distance > 1e-8 * norm(x)
    cache.slope = max(mu, norm(moved.gradient - point.gradient) / distance if measurable else 0)
    return moved


def _largest_curvature(problem: Problem, x: Array) -> float:
    multiply, vector = problem.hessian_operator(x), np.cos(np.arange(x.size))
    for _ in range(_POWER_STEPS):
        vector = multiply(vector / (norm(vector) or 1))
    return norm(vector)
