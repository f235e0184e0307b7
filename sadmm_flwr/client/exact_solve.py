"""Minimises a site's objective for one round with a full solver, not by an approximate step.

This is line 6 of the paper's Algorithm 1. That line prints p_i^k, the last round's server model and
dual variable, but equation (5b) and this code use the present round's, p_i^{k+1}.
"""

import math
from contextlib import suppress

from sadmm_flwr.client.sensitivity_step import sensitivity_step
from sadmm_flwr.client.steps import FallbackError, SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import StepReport
from sadmm_flwr.protocol.requests import StepKind, StepOptions

# Without a Hessian IPOPT gains digits slowly, so correctors reduce its error to this fraction.
_REFINEMENT_FRACTION = 1e-3


def exact_solve(
    workspace: Workspace, start: Array, subproblem: Subproblem, options: StepOptions
) -> SiteIterate:
    """Minimise the site's loss J_i plus ADMM's penalty with the solver IPOPT, from `start`.

    This is equation (5b) of the paper, where x_0 is the server's model and λ_i the dual variable:

        x_i = argmin J_i(x) + λ_iᵀ(x − x_0) + ρ/2 ‖x − x_0‖²

    If the Hessian is not stored as a matrix ("matrix-free"), IPOPT gets only gradients and stops
    early. Predictor and corrector steps, which are Newton steps, then refine its answer. The site's
    cached Hessian is dropped as out of date. Raise a `SolveError` if IPOPT finds no minimum.
    """
    x = workspace.ipopt.solve(subproblem, start, scale_each_parameter=options.adaptive)
    workspace.forget_hessian()
    solution = SiteIterate(x, *subproblem.loss_and_gradient(x))
    if not workspace.dense:
        error = norm(subproblem.residual(solution))
        tolerance = min(options.tolerance or math.inf, _REFINEMENT_FRACTION * error)
        with suppress(FallbackError):  # IPOPT's answer then stands, and the reply gives its error.
            return sensitivity_step(
                workspace, solution, subproblem, StepOptions(tolerance), StepReport(StepKind.EXACT)
            )
    return solution


def quadratic_solve(workspace: Workspace, start: Array, subproblem: Subproblem) -> SiteIterate:
    """Minimise a quadratic loss plus ADMM's quadratic penalty, by a Newton step from `start`.

    That step is exact, so no general solver is needed. Raise a `FallbackError` if it finds no
    minimum.
    """
    exact = StepOptions(tolerance=0.0)
    return sensitivity_step(
        workspace, workspace.iterate_at(start), subproblem, exact, StepReport(StepKind.EXACT)
    )
