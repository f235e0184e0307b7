"""The exact solve: line 6 of Algorithm 1."""

import math
from contextlib import suppress

from sadmm_flwr.client.sensitivity_step import sensitivity_step
from sadmm_flwr.client.steps import FallbackError, Point
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import Work
from sadmm_flwr.protocol.requests import StepKind, StepOptions

# Without a Hessian IPOPT gains digits slowly, so correctors then cut its error to this share.
_POLISHED_SHARE = 1e-3


def exact_solve(
    workspace: Workspace, start: Array, subproblem: Subproblem, options: StepOptions
) -> Point:
    """Solve the site's subproblem with IPOPT from `start`. It is equation (5b) of the paper:

        x_i = argmin J_i(x) + λ_iᵀ(x − x_0) + ρ/2 ‖x − x_0‖²

    Raises a `SolveError` if IPOPT finds no minimum.
    """
    x = workspace.ipopt.solve(subproblem, start, options.adaptive)
    workspace.forget_hessian()
    point = Point(x, *subproblem.loss_and_gradient(x))
    if not workspace.dense:
        error = norm(subproblem.residual(point))
        polish = StepOptions(min(options.tolerance or math.inf, _POLISHED_SHARE * error))
        with suppress(FallbackError):  # IPOPT's answer stands, and ε says how good it is
            return sensitivity_step(workspace, point, subproblem, polish, Work(StepKind.EXACT))
    return point


def quadratic_solve(workspace: Workspace, start: Array, subproblem: Subproblem) -> Point:
    """Solve the subproblem of a quadratic loss, for which one Newton step is exact."""
    exact = StepOptions(tolerance=0.0)
    return sensitivity_step(
        workspace, workspace.point(start), subproblem, exact, Work(StepKind.EXACT)
    )
