"""Chooses how a site solves its problem in a round: lines 5 to 16 of the paper's Algorithm 1.

Far from the server's model it runs a full solver, which is called the exact solve. Near it, a few
Newton steps from its last solution are enough, which are called the sensitivity step.
"""

import math

from sadmm_flwr.client.exact_solve import exact_solve, quadratic_solve
from sadmm_flwr.client.linearized import linearized_step
from sadmm_flwr.client.sensitivity_step import sensitivity_step
from sadmm_flwr.client.steps import FallbackError, SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import StepReport
from sadmm_flwr.protocol.requests import StepKind, SubproblemRequest


def switch(primal_residual: float, radius: float) -> StepKind:
    """Choose a full solve if a site is far from the server's model, and else cheap Newton steps.

    This is the test ‖x_i − x_0‖ > R in line 5 of the paper's Algorithm 1. `primal_residual` is that
    distance, and `radius` is R. The server calls this, because it knows every site's distance, and
    sends the choice with its request. The site carries it out in `take_step`.
    """
    return StepKind.EXACT if primal_residual > radius else StepKind.SENSITIVITY


def take_step(
    workspace: Workspace, subproblem: Subproblem, request: SubproblemRequest
) -> tuple[SiteIterate, StepReport]:
    """Minimise the site's loss plus ADMM's penalty, in the way that the request names.

    That is a full solve, Newton steps from the last solution, or one gradient step. The full solve
    stands in for Newton steps that fail, or that have no earlier solution to start from. Return the
    solution, and a record of the steps that were taken.
    """
    options = request.options
    previous = workspace.cache.solution
    work = StepReport(request.step)
    if request.step == StepKind.LINEARIZED:
        start = workspace.iterate_at(starting_point(workspace, request))
        return linearized_step(start, subproblem, options.linearization, workspace.cache), work
    try:
        if request.step == StepKind.SENSITIVITY:
            if previous is not None:
                return sensitivity_step(workspace, previous, subproblem, options, work), work
            work.step = StepKind.EXACT
            work.fallback = "lost cache"
        if workspace.problem.quadratic and workspace.dense:
            return quadratic_solve(workspace, starting_point(workspace, request), subproblem), work
    except FallbackError as reason:
        work.step = StepKind.EXACT
        work.fallback = str(reason)
    return exact_solve(workspace, starting_point(workspace, request), subproblem, options), work


def starting_point(workspace: Workspace, request: SubproblemRequest) -> Array:
    """Return the parameters from which a solve starts.

    These are the first available of: the request's `start`, the site's last solution, the server's
    model if the loss is finite there, and the problem's own start.
    """
    if request.start is not None:
        return request.start
    if workspace.cache.solution is not None:
        return workspace.cache.solution.x
    if math.isfinite(workspace.problem.loss(request.center)):
        return request.center
    return workspace.problem.start()
