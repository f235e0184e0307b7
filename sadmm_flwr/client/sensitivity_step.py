"""Updates a site's last solution by a few Newton steps: lines 8 to 15 of the paper's Algorithm 1.

The first step is called the predictor. The others are correctors, and go on until the gradient of
L_i, the site's loss plus ADMM's penalty, has a norm of at most the tolerance D.

The paper evaluates the Hessian M_i anew for every step (lines 8 and 12), and so does
`fresh_hessian=True`. By default a site keeps one factorisation for as long as the steps converge
fast enough, which costs far less.
"""

import math
from functools import partial

import numpy as np

from sadmm_flwr.client.corrector import corrector
from sadmm_flwr.client.hessian import DenseHessian, IndefiniteError, SiteHessian
from sadmm_flwr.client.predictor import predictor
from sadmm_flwr.client.steps import MOST_CORRECTORS, FallbackError, SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import StepReport
from sadmm_flwr.protocol.requests import StepOptions

# Unless the user sets D, it is this fraction of ‖∇L_i‖ before the step, and so shrinks as the run
# converges. Inexact Newton methods call it the forcing term (Dembo, Eisenstat and Steihaug, 1982).
_FORCING_TERM = 0.02
# ADMM with a fixed ρ moves slowly, and the next round's step removes the error that this one
# leaves. So its D can be this larger fraction.
_FIXED_RHO_FORCING_TERM = 0.3
# A kept Hessian is replaced if, at its rate of convergence, it needs more correctors than this.
_CORRECTORS_PER_HESSIAN = 3
# An error below this fraction of the terms that make up ∇L_i is taken to be rounding error.
_RELATIVE_ROUNDING = 1e-13


def sensitivity_step(
    workspace: Workspace,
    previous: SiteIterate,
    subproblem: Subproblem,
    options: StepOptions,
    work: StepReport,
) -> SiteIterate:
    """Approximately minimise the site's loss plus ADMM's penalty, by Newton steps from `previous`.

    The first step is called the predictor, and those that follow until the gradient is small enough
    are correctors. Their number is written into `work`. Raise a `FallbackError` if the steps do not
    converge to a minimum, so that the caller must use a full solver.
    """
    rho = subproblem.rho
    is_automatic = options.tolerance is None
    # The automatic D weighs each entry of ∇L_i by its ρ, so that units do not matter.
    weights = np.sqrt(rho.min() / rho) if is_automatic else 1.0
    iterate = previous
    error = norm(weights * subproblem.residual(previous))
    tolerance = _tolerance(options, error)
    wants_new_hessian = options.fresh_hessian
    for correctors in range(1 + MOST_CORRECTORS):
        work.correctors = correctors
        step = predictor if iterate is previous else corrector
        accuracy = 0.5 * min(tolerance, _FORCING_TERM * error)
        hessian = workspace.hessian(iterate.x, wants_new_hessian)
        hessian_is_current = workspace.has_hessian_at(iterate.x)
        wants_new_hessian = True  # This stands if the step fails, since an old one may be to blame.
        secant_pair = None if hessian_is_current else workspace.cache.secant_pair
        try:
            x = step(iterate, subproblem, partial(_solve, hessian, rho, secant_pair, accuracy))
        except IndefiniteError:
            if hessian_is_current:
                raise FallbackError("indefinite matrix") from None
            continue
        trial = SiteIterate(x, *workspace.problem.gradient(x))
        if is_automatic and not options.adaptive:
            # With a fixed ρ successive steps are alike, so this one can update the kept Hessian.
            gradient_change = trial.gradient - iterate.gradient
            workspace.cache.secant_pair = np.array([x - iterate.x, gradient_change])
        trial_error = norm(weights * subproblem.residual(trial))
        if trial_error <= min(tolerance, error):
            return trial
        if trial_error <= _rounding_error(workspace, trial, subproblem):
            return trial
        # In a curved valley a good step may raise the error. The next corrector then removes it.
        descends = is_automatic and subproblem.value(trial) < subproblem.value(iterate)
        if trial_error < error or descends:
            rate = min(trial_error / error, 1.0)
            is_too_slow = trial_error * rate**_CORRECTORS_PER_HESSIAN > tolerance
            wants_new_hessian = options.fresh_hessian or is_too_slow
            iterate, error = trial, trial_error
        elif hessian_is_current:
            raise FallbackError("growing residual")
    raise FallbackError("too many correctors")


def _tolerance(options: StepOptions, initial_error: float) -> float:
    """Return the norm of the gradient at which a site's Newton steps stop, the paper's D.

    It is the user's value if there is one, and else a fraction of `initial_error`, the norm before
    the first step.
    """
    if options.tolerance is not None:
        return options.tolerance
    return (_FORCING_TERM if options.adaptive else _FIXED_RHO_FORCING_TERM) * initial_error


def _solve(
    hessian: SiteHessian, rho: Array, secant_pair: Array | None, accuracy: float, right_side: Array
) -> Array:
    """Solve (hessian + diag(rho)) x = `right_side`, the linear system of a Newton step.

    A `secant_pair`, which is a step and the gradient's change along it, first brings an old Hessian
    up to date by one BFGS update (Nocedal and Wright, "Numerical Optimization", 2nd edition,
    section 6.1). An iterative solve stops at a residual of the norm `accuracy`.
    """
    if secant_pair is None:
        return hessian.solve(right_side, rho, accuracy)
    step = secant_pair[0]
    gradient_change = secant_pair[1] + rho * step
    curvature = step @ gradient_change
    if not 0 < curvature < math.inf:
        return hessian.solve(right_side, rho, 0.0)
    along_step = step @ right_side / curvature
    remainder = hessian.solve(right_side - along_step * gradient_change, rho, 0.0)
    return remainder + (along_step - gradient_change @ remainder / curvature) * step


def _rounding_error(workspace: Workspace, iterate: SiteIterate, subproblem: Subproblem) -> float:
    """Estimate the rounding error in the gradient of the loss plus ADMM's penalty at `iterate`.

    Once the gradient is smaller than this, more Newton steps cannot help.
    """
    magnitude = norm(iterate.gradient) + subproblem.proximal_gradient_bound(iterate.x)
    if isinstance(workspace.cache.hessian, DenseHessian):
        diagonal = workspace.cache.hessian.absolute_diagonal()
        magnitude += norm(diagonal * iterate.x) + math.sqrt(abs(iterate.loss) * diagonal.sum())
    return _RELATIVE_ROUNDING * magnitude if math.isfinite(magnitude) else 0.0
