"""Switches between the exact solve and the sensitivity step: lines 5 to 16 of Algorithm 1."""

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
    """Choose a site's step by line 5 of Algorithm 1: solve exactly if ‖x_i − x_0‖ > R.

    The server calls this, because it knows every site's residual, and sends the choice with its
    request. The site carries it out in `take_step`.
    """
    return StepKind.EXACT if primal_residual > radius else StepKind.SENSITIVITY


def take_step(
    workspace: Workspace, subproblem: Subproblem, request: SubproblemRequest
) -> tuple[SiteIterate, StepReport]:
    """Solve the subproblem by the kind of step that the request names.

    Return the solution, and a record of the steps that were taken. The exact solve stands in for a
    sensitivity step that fails, or that has no earlier solution to start from.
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
