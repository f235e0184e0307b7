"""The predictor, followed by correctors until ‖∇L_i‖ ≤ D: lines 8 to 15 of Algorithm 1.

The paper evaluates M_i anew for every step, and so does `fresh_hessian=True`. By default a site
keeps one factorisation for as long as it converges fast enough, which costs far less.
"""

import math
from functools import partial

import numpy as np

from sadmm_flwr.client.corrector import corrector
from sadmm_flwr.client.curvature import Curvature, DenseCurvature, IndefiniteError
from sadmm_flwr.client.predictor import predictor
from sadmm_flwr.client.steps import FORCING, MOST_CORRECTORS, ROUNDING, FallbackError, Point
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import Work
from sadmm_flwr.protocol.requests import StepOptions

# A kept Hessian is replaced if, at its rate of convergence, it needs more correctors than this.
_CORRECTORS_PER_HESSIAN = 3
# ADMM with a fixed ρ moves slowly, and the next step removes the error that this one leaves. So its
# automatic D can be this large a share of the error before the step.
_PLAIN_FORCING = 0.3


def sensitivity_step(
    workspace: Workspace, previous: Point, subproblem: Subproblem, options: StepOptions, work: Work
) -> Point:
    """Follow the solution from `previous` to the new subproblem, and count correctors in `work`.

    Raises a `FallbackError` if the steps cannot be trusted, so that an exact solve must be made.
    """
    rho, automatic = subproblem.rho, options.tolerance is None
    # The automatic D weighs each entry by its curvature, so that units do not matter.
    weights = np.sqrt(rho.min() / rho) if automatic else 1.0
    point, error = previous, norm(weights * subproblem.residual(previous))
    forcing = FORCING if options.adaptive else _PLAIN_FORCING
    tolerance = forcing * error if options.tolerance is None else options.tolerance
    fresh = options.fresh_hessian
    for correctors in range(1 + MOST_CORRECTORS):
        work.correctors = correctors
        step = predictor if point is previous else corrector
        accuracy = 0.5 * min(tolerance, FORCING * error)
        curvature = workspace.curvature(point.x, fresh)
        is_current, fresh = workspace.has_hessian_at(point.x), True
        secant = None if is_current else workspace.cache.secant
        try:
            x = step(point, subproblem, partial(_solve, curvature, rho, secant, accuracy))
        except IndefiniteError:
            if is_current:
                raise FallbackError("indefinite matrix") from None
            continue
        moved = Point(x, *workspace.problem.gradient(x))
        if automatic and not options.adaptive:
            # Plain ADMM keeps its direction, so this step shows how the Hessian has changed in it.
            workspace.cache.secant = np.array([x - point.x, moved.gradient - point.gradient])
        new_error = norm(weights * subproblem.residual(moved))
        if new_error <= min(tolerance, error):
            return moved
        if new_error <= _rounding_error(workspace, moved, subproblem):
            return moved
        # In a curved valley a good step may raise the error. The next corrector then removes it.
        descends = automatic and subproblem.value(moved) < subproblem.value(point)
        if new_error < error or descends:
            outlook = new_error * min(new_error / error, 1.0) ** _CORRECTORS_PER_HESSIAN
            fresh = options.fresh_hessian or outlook > tolerance
            point, error = moved, new_error
        elif is_current:
            raise FallbackError("growing residual")
    raise FallbackError("too many correctors")


def _solve(
    curvature: Curvature, rho: Array, secant: Array | None, accuracy: float, right: Array
) -> Array:
    """Return M_i⁻¹ `right`. A `secant` pair first brings an old Hessian up to date, by BFGS."""
    if secant is None:
        return curvature.solve(right, rho, accuracy)
    step, change = secant[0], secant[1] + rho * secant[0]
    step_curvature = step @ change
    if not 0 < step_curvature < math.inf:
        return curvature.solve(right, rho, 0.0)
    along = step @ right / step_curvature
    rest = curvature.solve(right - along * change, rho, 0.0)
    return rest + (along - change @ rest / step_curvature) * step


def _rounding_error(workspace: Workspace, point: Point, subproblem: Subproblem) -> float:
    """Return the rounding error of ∇L_i at `point`, below which no corrector can help."""
    size = norm(point.gradient) + subproblem.force(point.x)
    if isinstance(workspace.cache.curvature, DenseCurvature):
        diagonal = workspace.cache.curvature.diagonal()
        size += norm(diagonal * point.x) + math.sqrt(abs(point.loss) * diagonal.sum())
    return ROUNDING * size if math.isfinite(size) else 0.0
