"""A site's reply in a round of Algorithm 1."""

import math

import numpy as np

from sadmm_flwr.client.curvature import Curvature
from sadmm_flwr.client.steps import FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.switch import starting_point, take_step
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import SolveError
from sadmm_flwr.protocol.replies import ProximalReply
from sadmm_flwr.protocol.requests import ProximalRequest
from sadmm_flwr.protocol.scaling import CONVEXITY_MARGIN, START_SCALE, metric


def proximal_reply(workspace: Workspace, request: ProximalRequest) -> ProximalReply:
    """Take the site's step, and report its solution with the figures that the server needs."""
    problem = workspace.problem
    rho = _own_rho(workspace, request) if request.rho is None else request.rho
    subproblem = Subproblem(problem, request.anchor, rho)
    point, work = take_step(workspace, subproblem, request)
    workspace.cache.point = point
    reply = ProximalReply(point.x, point.loss, norm(subproblem.residual(point)), work)
    if request.rho is None:
        reply.rho = rho
    if request.options.adaptive:
        try:
            curvature = workspace.curvature(point.x)
        except FallbackError as reason:
            raise SolveError(f"{reason} at the local solution") from None
        reply.gradient = point.gradient
        reply.curvature, reply.concavity = curvature.diagonal(), curvature.concavity(rho)
    if request.wants_gradient:
        loss, gradient = problem.gradient(request.center)
        reply.consensus_gradient = gradient if np.isfinite(gradient).all() else None
    else:
        loss = problem.loss(request.center)
    reply.consensus_loss = loss if math.isfinite(loss) else None
    return reply


def _own_rho(workspace: Workspace, request: ProximalRequest) -> Array:
    try:
        return first_rho(workspace.curvature(starting_point(workspace, request), fresh=True))
    except FallbackError:
        return np.ones(request.size)


def first_rho(curvature: Curvature) -> Array:
    """Choose ρ for the first round from the site's Hessian, so that the subproblem is convex."""
    rho = START_SCALE * metric(curvature.diagonal(), convex=True)
    if not curvature.concavity(rho):
        return rho
    shape = metric(curvature.diagonal(), convex=False)
    return shape * max(START_SCALE, CONVEXITY_MARGIN * curvature.concavity(shape))
