"""Takes a site's step of linearised ADMM, the first-order method that the paper compares with."""

import numpy as np

from sadmm_flwr.client.cache import SiteCache
from sadmm_flwr.client.steps import SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.problems.problem import Problem

_POWER_ITERATIONS = 15


def linearized_step(
    previous: SiteIterate, subproblem: Subproblem, mu: float | None, cache: SiteCache
) -> SiteIterate:
    """Take one gradient step on the site's loss plus ADMM's penalty, in place of a full solve.

    The step minimises that sum with the loss replaced by its tangent plus μ/2 ‖x − previous‖². If
    `mu` is None, μ is the largest curvature of the loss seen so far, which is kept and updated in
    `cache`.
    """
    problem = subproblem.problem
    mu = mu or cache.lipschitz_estimate or _largest_eigenvalue(problem, previous.x)
    x = previous.x - subproblem.residual(previous) / (mu + subproblem.rho)
    iterate = SiteIterate(x, *problem.gradient(x))
    cache.lipschitz_estimate = mu
    distance = norm(x - previous.x)
    if distance > 1e-8 * norm(x):  # Along a shorter step, the gradient's change is rounding error.
        cache.lipschitz_estimate = max(mu, norm(iterate.gradient - previous.gradient) / distance)
    return iterate


def _largest_eigenvalue(problem: Problem, x: Array) -> float:
    """Estimate the largest absolute eigenvalue of the loss's Hessian at `x`, by power iteration."""
    multiply = problem.hessian_operator(x)
    vector = np.cos(np.arange(x.size))
    for _ in range(_POWER_ITERATIONS):
        vector = multiply(vector / (norm(vector) or 1))
    return norm(vector)
