"""Answers the requests that only ask for a site's loss and derivatives at a given point.

If the loss overflows at that point, each function returns an `OverflowReply` instead.
"""

import math

import numpy as np

from sadmm_flwr.client.hessian import SiteHessian
from sadmm_flwr.client.steps import FallbackError, SiteIterate
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.replies import OverflowReply, Reply
from sadmm_flwr.protocol.scaling import rho_weights

_LARGEST_VALUE = 1e140  # The square of anything larger is close to overflowing.
# In the test for separated classes, a row fits better if its logit moves towards its label by more
# than the first margin. It fits worse if that move is below the second.
_GAINING_MARGIN = 0.1
_LOSING_MARGIN = -1e-6


def is_reportable(iterate: SiteIterate, ceiling: float | None) -> bool:
    """Return whether the loss and gradient at a point are small enough to send to the server.

    Both must be far from overflow. The loss must also not exceed `ceiling`, above which the server
    has no use for the derivatives.
    """
    highest_loss = _LARGEST_VALUE if ceiling is None else min(ceiling, _LARGEST_VALUE)
    if not -_LARGEST_VALUE < iterate.loss <= highest_loss:
        return False
    return bool(np.abs(iterate.gradient).max() < _LARGEST_VALUE)


def hessian_products(hessian: SiteHessian, vectors: Array, size: int) -> Array:
    """Multiply several vectors of `size` entries by the Hessian.

    The vectors are concatenated in one flat array, and so are the products.
    """
    return np.concatenate([hessian.multiply(vector) for vector in vectors.reshape(-1, size)])


def gradient_reply(problem: Problem, request: requests.GradientRequest) -> Reply:
    """Report the loss and its gradient at the request's point."""
    loss, gradient = problem.gradient(request.point)
    if not math.isfinite(loss):
        return OverflowReply(request.point)
    return replies.GradientReply(request.point, loss, gradient)


def hessian_reply(problem: Problem, request: requests.HessianRequest) -> Reply:
    """Report the loss, its gradient and its Hessian's upper triangle at the request's point.

    If they are close to overflow, or the loss is above the request's `ceiling`, return an
    `OverflowReply` instead, which tells the server to reject the point.
    """
    require_dense_fits(problem.size, "newton", "use the method sadmm")
    x = request.point
    loss, gradient, hessian = problem.hessian(x)
    iterate = SiteIterate(x, loss, gradient)
    if is_reportable(iterate, request.ceiling) and np.abs(hessian).max() < _LARGEST_VALUE:
        return replies.HessianReply(x, loss, gradient, hessian[np.triu_indices(problem.size)])
    return OverflowReply(x)


def separation_reply(problem: Problem, request: requests.SeparationRequest) -> Reply:
    """Count the data rows that would fit better, and worse, if the parameters moved along a ray.

    If some gain and none lose, the request's `ray` separates the classes, and the loss has no
    minimum. The reply also has the loss and its gradient at the request's point.
    """
    loss, gradient = problem.gradient(request.point)
    if not math.isfinite(loss):
        return OverflowReply(request.point)
    margins = problem.margins(request.ray) if problem.separable else np.zeros(0)
    gaining = int((margins > _GAINING_MARGIN).sum())
    losing = int((margins < _LOSING_MARGIN).sum())
    return replies.SeparationReply(request.point, loss, gradient, gaining, losing)


def products_reply(workspace: Workspace, request: requests.ProductsRequest) -> Reply:
    """Report the loss, its gradient, and the Hessian's products with the request's vectors."""
    if (derivatives := _finite_derivatives(workspace, request.point)) is None:
        return OverflowReply(request.point)
    iterate, hessian = derivatives
    products = hessian_products(hessian, request.vectors, request.size)
    return replies.ProductsReply(iterate.x, iterate.loss, iterate.gradient, products)


def curvature_reply(workspace: Workspace, request: requests.CurvatureRequest) -> Reply:
    """Report the loss, its gradient, and two summaries of its Hessian at the request's point.

    They are the absolute values of the diagonal, and the size of the most negative eigenvalue after
    scaling by that diagonal. The server uses them to check that the point is a minimum. For a
    linear classifier, no entry of the diagonal is reported below its value at zero.
    """
    if (derivatives := _finite_derivatives(workspace, request.point)) is None:
        return OverflowReply(request.point)
    iterate, hessian = derivatives
    problem = workspace.problem
    diagonal = hessian.absolute_diagonal()
    concavity = hessian.concavity(rho_weights(diagonal, convex=True))
    # As classes separate their curvature vanishes, so the curvature at zero serves as a floor.
    if problem.separable and (at_zero := problem.hessian_diagonal(0 * iterate.x)) is not None:
        diagonal = np.maximum(diagonal, at_zero)
    return replies.CurvatureReply(iterate.x, iterate.loss, iterate.gradient, diagonal, concavity)


def _finite_derivatives(workspace: Workspace, x: Array) -> tuple[SiteIterate, SiteHessian] | None:
    """Return the loss, gradient and Hessian at `x`, or None if the loss or Hessian overflows."""
    try:
        iterate, hessian = workspace.evaluate(x)
    except FallbackError:
        return None
    return (iterate, hessian) if math.isfinite(iterate.loss) else None
