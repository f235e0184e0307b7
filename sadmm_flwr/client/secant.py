"""A site's reply to the quasi-Newton collector: the predictor's step, as a secant pair."""

import math
from contextlib import suppress

import numpy as np

from sadmm_flwr.client.measurements import hessian_products, is_usable
from sadmm_flwr.client.predictor import predictor
from sadmm_flwr.client.proximal import first_rho
from sadmm_flwr.client.steps import FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.switch import take_step
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import norm
from sadmm_flwr.common.errors import SolveError
from sadmm_flwr.protocol.precision import SINGLE, rounded
from sadmm_flwr.protocol.quantities import declared
from sadmm_flwr.protocol.replies import OverflowReply, SecantReply, Work
from sadmm_flwr.protocol.requests import SecantRequest, StepKind

# The relative errors up to which the server may work out the change of the gradient by itself.
_SINGLE_ERROR, _DOUBLE_ERROR = 1e-7, 1e-14


def secant_reply(workspace: Workspace, request: SecantRequest) -> SecantReply | OverflowReply:
    """Take the predictor's step from x_0, and report how the gradient changes along it.

    Correctors or an exact solve follow only if the user has set D or R.
    """
    problem, x = workspace.problem, request.center
    try:
        point, curvature = workspace.evaluate(x)
    except FallbackError:
        return OverflowReply(x)
    if not is_usable(point, request.ceiling):
        return OverflowReply(x)
    rho = first_rho(curvature) if request.rho is None else request.rho
    subproblem = Subproblem(problem, request.anchor, rho)
    used_once = problem.convex and not problem.quadratic
    predicted = predictor(point, subproblem, lambda right: curvature.predict(right, rho, used_once))
    change = curvature.multiply(predicted - x)
    work = Work(StepKind.SENSITIVITY)
    reply = SecantReply(predicted, point.loss, point.gradient, curvature.diagonal(), work, change)
    if request.vectors is not None:
        reply.products = hessian_products(curvature, request.vectors, request.size)
    if request.step == StepKind.EXACT or request.options.tolerance not in (None, math.inf):
        workspace.cache.point = point
        with suppress(SolveError):  # so small a ρ may leave the subproblem without a minimum
            solved, reply.work = take_step(workspace, subproblem, request)
            reply.point, reply.gradient_change = solved.x, solved.gradient - point.gradient
            reply.epsilon = norm(subproblem.residual(solved))
    elif problem.quadratic:
        reply.epsilon = norm(point.gradient + change + subproblem.pull(predicted))
    _shorten(reply, request)
    workspace.cache.point = None
    workspace.forget_hessian()
    return reply


def _shorten(reply: SecantReply, request: SecantRequest) -> None:
    """Leave out of the reply what the server can work out, and round what may be rounded."""
    if reply.gradient_change is not None and request.rho is not None:
        # Rounding error spoils the implied change of a very short step, so it is checked.
        units, change = np.sqrt(request.rho), reply.gradient_change
        error = norm((reply.implied_change(request) - change) / units)
        allowed = _SINGLE_ERROR if request.single_precision else _DOUBLE_ERROR
        if error <= allowed * norm(change / units):
            reply.gradient_change = None
    if request.single_precision:
        for name, quantity in declared(SecantReply).items():
            if quantity.approximate and (values := getattr(reply, name)) is not None:
                setattr(reply, name, rounded(values, SINGLE))
