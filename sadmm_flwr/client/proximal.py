"""Answers the server's request in a round of Algorithm 1, at a site without constraints."""

import math

import numpy as np

from sadmm_flwr.client.hessian import SiteHessian
from sadmm_flwr.client.steps import FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.switch import starting_point, take_step
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import SolveError
from sadmm_flwr.protocol.replies import ProximalReply
from sadmm_flwr.protocol.requests import ProximalRequest
from sadmm_flwr.protocol.scaling import CONVEXITY_MARGIN, FIRST_RHO_FRACTION, rho_weights


def proximal_reply(workspace: Workspace, request: ProximalRequest) -> ProximalReply:
    """Solve the subproblem of Algorithm 1, and report the solution and its remaining error.

    The reply also has the loss at the server's model, which saves a separate round of evaluation.
    """
    problem = workspace.problem
    rho = _choose_rho(workspace, request) if request.rho is None else request.rho
    subproblem = Subproblem(problem, request.anchor, rho)
    solution, work = take_step(workspace, subproblem, request)
    workspace.cache.solution = solution
    reply = ProximalReply(solution.x, solution.loss, norm(subproblem.residual(solution)), work)
    if request.rho is None:
        reply.rho = rho
    if request.options.adaptive:
        try:
            hessian = workspace.hessian(solution.x)
        except FallbackError as reason:
            raise SolveError(f"{reason} at the local solution") from None
        reply.gradient = solution.gradient
        reply.curvature = hessian.absolute_diagonal()
        reply.concavity = hessian.concavity(rho)
    if request.wants_gradient:
        loss, gradient = problem.gradient(request.center)
        reply.consensus_gradient = gradient if np.isfinite(gradient).all() else None
    else:
        loss = problem.loss(request.center)
    reply.consensus_loss = loss if math.isfinite(loss) else None
    return reply


def _choose_rho(workspace: Workspace, request: ProximalRequest) -> Array:
    """Choose ρ from the Hessian at the starting point, for a request that leaves ρ to the site."""
    try:
        return first_rho(workspace.hessian(starting_point(workspace, request), fresh=True))
    except FallbackError:
        return np.ones(request.size)


def first_rho(hessian: SiteHessian) -> Array:
    """Choose each parameter's ρ for the first round, so that the subproblem is convex.

    It is a fraction of the Hessian's diagonal, and is raised if the loss has negative curvature.
    """
    rho = FIRST_RHO_FRACTION * rho_weights(hessian.absolute_diagonal(), convex=True)
    if not hessian.concavity(rho):
        return rho
    weights = rho_weights(hessian.absolute_diagonal(), convex=False)
    return weights * max(FIRST_RHO_FRACTION, CONVEXITY_MARGIN * hessian.concavity(weights))
