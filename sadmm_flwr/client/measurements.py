"""A site's answers that take no proximal step: `newton`'s model, and the inspection's probes."""

import math

import numpy as np

from sadmm_flwr.client.curvature import Curvature
from sadmm_flwr.client.steps import Point
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.exchange import MODEL, PROBE, Reply, Request
from sadmm_flwr.protocol.scaling import metric

_LARGEST = 1e140
_GAINING, _LOSING = 0.1, -1e-6  # logits along a ray


def is_usable(point: Point, request: Request) -> bool:
    """An overflow at a trial point is the step's fault, so the site reports only that."""
    ceiling = _LARGEST if request.ceiling is None else min(request.ceiling, _LARGEST)
    return -_LARGEST < point.loss <= ceiling and bool(np.abs(point.gradient).max() < _LARGEST)


def model(problem: Problem, request: Request) -> Reply:
    require_dense_fits(problem.size, "newton", "use the method sadmm")
    loss, gradient, hessian = problem.hessian(request.anchor)
    reply = Reply(request.anchor, step=MODEL)
    if (
        is_usable(Point(request.anchor, loss, gradient), request)
        and np.abs(hessian).max() < _LARGEST
    ):
        reply.loss, reply.gradient = loss, gradient
        reply.hessian = hessian[np.triu_indices(problem.size)]
    return reply


def products(curvature: Curvature, request: Request) -> Array | None:
    if request.probes is None:
        return None
    probes = request.probes.reshape(-1, request.anchor.size)
    return np.concatenate([curvature.multiply(probe) for probe in probes])


def first_order(problem: Problem, point: Point, request: Request) -> Reply:
    """The part of a probe that needs no Hessian."""
    reply = Reply(point.x, step=PROBE)
    if not math.isfinite(point.loss):
        return reply
    reply.loss, reply.gradient = point.loss, point.gradient
    if request.ray is not None and problem.separable:
        margins = problem.margins(request.ray)
        reply.gaining = int((margins > _GAINING).sum())
        reply.losing = int((margins < _LOSING).sum())
    return reply


def probe(problem: Problem, point: Point, curvature: Curvature, request: Request) -> Reply:
    reply = first_order(problem, point, request)
    if reply.loss is None:
        return reply
    reply.products = products(curvature, request)
    if request.adaptive:
        reply.curvature = curvature.diagonal()
        reply.concavity = curvature.concavity(metric(reply.curvature, True))
        # Separation wears the curvature away, so the measure is the one before any fit.
        if problem.separable and (first := problem.hessian_diagonal(0 * point.x)) is not None:
            reply.curvature = np.maximum(reply.curvature, first)
    return reply
