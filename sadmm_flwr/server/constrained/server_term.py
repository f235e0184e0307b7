"""Lets the server's own term, a penalty or a shared cost, answer requests like one more site."""

from dataclasses import replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import (
    LossTraits,
    Reply,
    ScalingReply,
    Sender,
    SensitivityReply,
    StepReport,
    requested_entries,
)
from sadmm_flwr.protocol.requests import ScalingRequest, SensitivityRequest, StepKind
from sadmm_flwr.server.admm.coupling import Consensus, Coupling
from sadmm_flwr.server.admm.sharing import FixedTotal, SharedCost, TotalAtMost
from sadmm_flwr.server.penalties import Penalty


def exists(coupling: Coupling, size: int) -> bool:
    """Return whether the server has a penalty, fixed total or shared cost of its own.

    The constrained Newton method then treats that term as one more site.
    """
    return not (isinstance(coupling, Consensus) and coupling.penalty.unpenalized(size).all())


def answer(coupling: Coupling, request: ScalingRequest | SensitivityRequest) -> Reply:
    """Return the reply that a site would send if its loss were the server's penalty or shared cost.

    Newton's method can then treat that term as one more site. If the term depends on the sum of the
    sites' variables, its own variable is minus that sum, so that all add up to zero.
    """
    if isinstance(coupling, SharedCost):
        return _shared_cost_reply(coupling, request)
    anchor = request.point
    zeros = np.zeros(request.size)
    fixed = zeros
    if isinstance(coupling, FixedTotal | TotalAtMost):  # This is minus the total, or its limit.
        fixed = -coupling.settle(np.full(request.size, np.inf), zeros)
    if isinstance(request, ScalingRequest):
        sender = Sender(traits=LossTraits(convex=True))
        return ScalingReply(
            anchor,
            scales=np.nan_to_num(np.abs(fixed), posinf=0.0),
            loss_scale=0.0,
            slopes=zeros,
            curvature=zeros,
            convex_set=True,
            sender=sender,
        )
    assert request.rho is not None
    if isinstance(coupling, Consensus):
        point, slopes, loss = _proximal_step(coupling.penalty, request)
    elif isinstance(coupling, TotalAtMost):
        point = np.maximum(anchor, fixed)
        slopes = (anchor > fixed).astype(float)
        loss = 0.0
    else:
        point = fixed
        slopes = zeros
        loss = 0.0
    return SensitivityReply(
        point,
        loss=loss,
        epsilon=0.0,
        work=StepReport(StepKind.EXACT),
        subgradient=request.rho * (anchor - point),
        sensitivities=requested_entries(np.diag(slopes), request),
    )


def _proximal_step(penalty: Penalty, request: SensitivityRequest) -> tuple[Array, Array, float]:
    """Return the penalty's proximal point for the request, its derivatives, and the value there.

    If the request covers only some variables, the value is their share of the penalty.
    """
    assert request.rho is not None
    if (subset := request.working_set) is None:
        pull, rho = request.rho * request.anchor, request.rho
        point = penalty.shrink(pull, rho)
        return point, _rounded_slopes(rho * penalty.slopes(pull, rho)), penalty.value(point)
    held, pull, rho = subset.indices, np.zeros(subset.fixed.size), np.ones(subset.fixed.size)
    elsewhere = penalty.value(penalty.shrink(pull, rho))
    pull[held], rho[held] = request.rho * request.anchor, request.rho
    point = penalty.shrink(pull, rho)
    slopes = _rounded_slopes(rho * penalty.slopes(pull, rho))
    # Each row leaves out the same value at a fixed point, and the first puts all of it back.
    return point[held], slopes[held], penalty.value(point) - elsewhere * (held[0] > 0)


def _shared_cost_reply(coupling: SharedCost, request: ScalingRequest | SensitivityRequest) -> Reply:
    """Answer `request` like a site whose loss is the cost on the sum of the sites' variables.

    The request and the reply are in terms of minus that sum, so that all variables add up to zero.
    The signs are therefore flipped before and after the solve.
    """
    mirrored = replace(request, point=-request.point)
    if isinstance(mirrored, SensitivityRequest):
        mirrored.start = None
    reply = coupling.solver.answer(mirrored)
    reply.point = -reply.point
    if isinstance(reply, SensitivityReply):
        reply.subgradient = -reply.subgradient
        if reply.barrier_sensitivity is not None:
            reply.barrier_sensitivity = -reply.barrier_sensitivity
    return reply


def _rounded_slopes(slopes: Array) -> Array:
    """Clip the derivatives of the penalty's proximal operator to [0, 1], where they belong.

    Values just below 1 become exactly 1, which means that the penalty has no curvature. A user's
    penalty gets its derivatives by finite differences, whose error would pass for curvature.
    """
    return np.where(slopes > 1 - 1e-9, 1.0, np.maximum(slopes, 0.0))
