"""A site's replies that only evaluate its loss and derivatives at a given point."""

import math

import numpy as np

from sadmm_flwr.client.curvature import Curvature
from sadmm_flwr.client.steps import FallbackError, Point
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.replies import OverflowReply, Reply
from sadmm_flwr.protocol.scaling import metric

_LARGEST = 1e140  # the square of anything larger is close to overflowing
# The changes of a row's logit along a ray beyond which the row counts as gaining, and as losing.
_GAINING, _LOSING = 0.1, -1e-6


def is_usable(point: Point, ceiling: float | None) -> bool:
    """Return whether the loss and the gradient at a trial point are small enough to report."""
    highest = _LARGEST if ceiling is None else min(ceiling, _LARGEST)
    return -_LARGEST < point.loss <= highest and bool(np.abs(point.gradient).max() < _LARGEST)


def hessian_products(curvature: Curvature, vectors: Array, size: int) -> Array:
    """Return the Hessian times each of the vectors, which stand one after the other."""
    return np.concatenate([curvature.multiply(vector) for vector in vectors.reshape(-1, size)])


def gradient_reply(problem: Problem, request: requests.GradientRequest) -> Reply:
    """Report the loss and its gradient."""
    loss, gradient = problem.gradient(request.point)
    if not math.isfinite(loss):
        return OverflowReply(request.point)
    return replies.GradientReply(request.point, loss, gradient)


def hessian_reply(problem: Problem, request: requests.HessianRequest) -> Reply:
    """Report the loss, its gradient and its Hessian."""
    require_dense_fits(problem.size, "newton", "use the method sadmm")
    x = request.point
    loss, gradient, hessian = problem.hessian(x)
    if is_usable(Point(x, loss, gradient), request.ceiling) and np.abs(hessian).max() < _LARGEST:
        return replies.HessianReply(x, loss, gradient, hessian[np.triu_indices(problem.size)])
    return OverflowReply(x)


def separation_reply(problem: Problem, request: requests.SeparationRequest) -> Reply:
    """Report the loss and its gradient, and count the rows that gain and lose along the ray."""
    loss, gradient = problem.gradient(request.point)
    if not math.isfinite(loss):
        return OverflowReply(request.point)
    margins = problem.margins(request.ray) if problem.separable else np.zeros(0)
    gaining, losing = int((margins > _GAINING).sum()), int((margins < _LOSING).sum())
    return replies.SeparationReply(request.point, loss, gradient, gaining, losing)


def products_reply(workspace: Workspace, request: requests.ProductsRequest) -> Reply:
    """Report the loss, its gradient, and the Hessian's products with the request's vectors."""
    if (evaluated := _evaluate(workspace, request.point)) is None:
        return OverflowReply(request.point)
    point, curvature = evaluated
    products = hessian_products(curvature, request.vectors, request.size)
    return replies.ProductsReply(point.x, point.loss, point.gradient, products)


def curvature_reply(workspace: Workspace, request: requests.CurvatureRequest) -> Reply:
    """Report the loss, its gradient, the Hessian's diagonal, and any negative curvature."""
    if (evaluated := _evaluate(workspace, request.point)) is None:
        return OverflowReply(request.point)
    point, curvature = evaluated
    problem, diagonal = workspace.problem, curvature.diagonal()
    concavity = curvature.concavity(metric(diagonal, True))
    # As classes separate their curvature vanishes, so the curvature at zero serves as a floor.
    if problem.separable and (at_zero := problem.hessian_diagonal(0 * point.x)) is not None:
        diagonal = np.maximum(diagonal, at_zero)
    return replies.CurvatureReply(point.x, point.loss, point.gradient, diagonal, concavity)


def _evaluate(workspace: Workspace, x: Array) -> tuple[Point, Curvature] | None:
    """Return the derivatives at `x`, or None if they are not finite."""
    try:
        point, curvature = workspace.evaluate(x)
    except FallbackError:
        return None
    return (point, curvature) if math.isfinite(point.loss) else None
