"""Solves a site's subproblem exactly, which is line 6 of Algorithm 1."""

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
    """Solve the site's subproblem with IPOPT from `start`. It is equation (5b) of the paper:

        x_i = argmin J_i(x) + λ_iᵀ(x − x_0) + ρ/2 ‖x − x_0‖²

    Raise a `SolveError` if IPOPT finds no minimum.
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
    """Solve the subproblem of a quadratic loss, for which one Newton step is exact."""
    exact = StepOptions(tolerance=0.0)
    return sensitivity_step(
        workspace, workspace.iterate_at(start), subproblem, exact, StepReport(StepKind.EXACT)
    )
