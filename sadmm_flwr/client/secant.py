"""Computes a site's reply under the default method, in which the server takes quasi-Newton steps.

The site takes one Newton step from the server's model, and reports it with the change of its loss's
gradient along it. From such a "secant pair" the server learns the site's curvature.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from sadmm_flwr.client.measurements import hessian_products, is_reportable
from sadmm_flwr.client.predictor import predictor
from sadmm_flwr.client.proximal import first_rho
from sadmm_flwr.client.steps import FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.client.switch import take_step
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import norm
from sadmm_flwr.common.errors import SolveError
from sadmm_flwr.protocol.precision import FLOAT32_BITS, rounded
from sadmm_flwr.protocol.quantities import declared_quantities
from sadmm_flwr.protocol.replies import OverflowReply, SecantReply, StepReport
from sadmm_flwr.protocol.requests import SecantRequest, StepKind

# A reply leaves out the change of the gradient if the server can work it out to this relative
# error. The limit depends on whether the request allows single precision.
_SINGLE_PRECISION_ERROR = 1e-7
_DOUBLE_PRECISION_ERROR = 1e-14


def secant_reply(workspace: Workspace, request: SecantRequest) -> SecantReply | OverflowReply:
    """Take a Newton step from the server's model, and report how the gradient changes along it.

    The step is on the site's loss plus ADMM's penalty, and the server's quasi-Newton method learns
    the site's curvature from it. The reply also has the loss and gradient at the server's model, or
    says only that the loss there is too large. More Newton steps or a full solve follow only if the
    user has set `stationarity_tolerance` or `switch_radius`. No solution is kept for the next
    round.
    """
    problem = workspace.problem
    x = request.center
    try:
        start, hessian = workspace.evaluate(x)
    except FallbackError:
        return OverflowReply(x)
    if not is_reportable(start, request.ceiling):
        return OverflowReply(x)
    rho = first_rho(hessian) if request.rho is None else request.rho
    subproblem = Subproblem(problem, request.anchor, rho)
    single_use = problem.convex and not problem.quadratic
    solve = partial(hessian.solve_for_descent, rho=rho, single_use=single_use)
    predicted = predictor(start, subproblem, solve)
    gradient_change = hessian.multiply(predicted - x)
    reply = SecantReply(
        predicted,
        loss=start.loss,
        gradient=start.gradient,
        curvature=hessian.absolute_diagonal(),
        work=StepReport(StepKind.SENSITIVITY),
        gradient_change=gradient_change,
    )
    if request.vectors is not None:
        reply.products = hessian_products(hessian, request.vectors, request.size)
    if request.step == StepKind.EXACT or request.options.tolerance not in (None, math.inf):
        workspace.cache.solution = start
        with suppress(SolveError):  # This method's small ρ may leave the subproblem no minimum.
            solution, reply.work = take_step(workspace, subproblem, request)
            reply.point = solution.x
            reply.gradient_change = solution.gradient - start.gradient
            reply.epsilon = norm(subproblem.residual(solution))
    elif problem.quadratic:
        gradient = start.gradient + gradient_change
        reply.epsilon = norm(gradient + subproblem.proximal_gradient(predicted))
    _compress(reply, request)
    workspace.cache.solution = None
    workspace.forget_hessian()
    return reply


def _compress(reply: SecantReply, request: SecantRequest) -> None:
    """Shrink the reply in place, so that fewer bytes are sent.

    The change of the gradient is dropped if the server can work it out from the step. If the
    request allows it, the fields that need not be exact are rounded to single precision.
    """
    if reply.gradient_change is not None and request.rho is not None:
        # Rounding error spoils the implied change of a very short step, so it is checked.
        scale = np.sqrt(request.rho)
        error = norm((reply.implied_change(request) - reply.gradient_change) / scale)
        allowed = _SINGLE_PRECISION_ERROR if request.single_precision else _DOUBLE_PRECISION_ERROR
        if error <= allowed * norm(reply.gradient_change / scale):
            reply.gradient_change = None
    if request.single_precision:
        for name, quantity in declared_quantities(SecantReply).items():
            if quantity.approximate and (values := getattr(reply, name)) is not None:
                setattr(reply, name, rounded(values, FLOAT32_BITS))
