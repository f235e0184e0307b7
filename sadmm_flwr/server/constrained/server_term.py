"""The server's own term of the objective, which answers requests as one more site does."""

from dataclasses import replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import (
    Reply,
    ScalingReply,
    Sender,
    SensitivityReply,
    Traits,
    Work,
    requested_entries,
)
from sadmm_flwr.protocol.requests import ScalingRequest, SensitivityRequest, StepKind
from sadmm_flwr.server.admm.coupling import Consensus, Coupling
from sadmm_flwr.server.admm.sharing import FixedTotal, SharedCost


def exists(coupling: Coupling, size: int) -> bool:
    return not (isinstance(coupling, Consensus) and coupling.penalty.unpenalized(size).all())


def answer(coupling: Coupling, request: ScalingRequest | SensitivityRequest) -> Reply:
    """Answer for the server's term. Under sharing its variable is minus the sites' total."""
    if isinstance(coupling, SharedCost):
        return _shared_cost_reply(coupling, request)
    anchor, zeros = request.point, np.zeros(request.size)
    fixed = -coupling.settle(anchor, zeros) if isinstance(coupling, FixedTotal) else zeros
    if isinstance(request, ScalingRequest):
        sender = Sender(traits=Traits(convex=True))
        return ScalingReply(anchor, np.abs(fixed), 0.0, zeros, zeros, True, sender=sender)
    assert request.rho is not None
    point, slopes, loss = fixed, zeros, 0.0
    if isinstance(coupling, Consensus):
        point = coupling.penalty.shrink(request.rho * anchor, request.rho)
        slopes = _snapped(request.rho * coupling.penalty.slopes(request.rho * anchor, request.rho))
        loss = coupling.penalty.value(point)
    return SensitivityReply(
        point,
        loss=loss,
        epsilon=0.0,
        work=Work(StepKind.EXACT),
        subgradient=request.rho * (anchor - point),
        sensitivities=requested_entries(np.diag(slopes), request),
    )


def _shared_cost_reply(coupling: SharedCost, request: ScalingRequest | SensitivityRequest) -> Reply:
    """Ask the shared cost's own solver, with the signs turned round on the way there and back."""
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


def _snapped(slopes: Array) -> Array:
    """An own penalty's slopes are finite differences, whose error would pass for curvature."""
    return np.where(slopes > 1 - 1e-9, 1.0, np.maximum(slopes, 0.0))
