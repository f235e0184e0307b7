"""Answers the server's request in a round of ADMM, at a site without constraints.

The site minimises its loss plus the proximal term, a quadratic penalty that draws its solution
towards the server's model. This is the site's part of the paper's Algorithm 1.
"""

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
    """Minimise the site's loss plus ADMM's penalty, and report the solution and its accuracy.

    The solution is also cached for the next round. The reply has the loss at the server's model
    too, which saves a separate round of evaluation, and with `request.wants_gradient` its gradient.
    If the server adapts the penalty's weights, the reply adds the loss's gradient and curvature at
    the solution.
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
    """Choose the weights ρ of ADMM's penalty, for a request that leaves them to the site.

    They come from the loss's Hessian at the starting point, and are all 1 if that is not finite.
    """
    try:
        return first_rho(workspace.hessian(starting_point(workspace, request), fresh=True))
    except FallbackError:
        return np.ones(request.size)


def first_rho(hessian: SiteHessian) -> Array:
    """Choose each parameter's weight ρ in ADMM's quadratic penalty, for the first round.

    It is a fraction of the diagonal of the loss's Hessian. If the loss has negative curvature, it
    is raised so that the loss plus the penalty is convex at this point.
    """
    rho = FIRST_RHO_FRACTION * rho_weights(hessian.absolute_diagonal(), convex=True)
    if not hessian.concavity(rho):
        return rho
    weights = rho_weights(hessian.absolute_diagonal(), convex=False)
    return weights * max(FIRST_RHO_FRACTION, CONVEXITY_MARGIN * hessian.concavity(weights))
