"""The server's own term of the objective, which answers requests as one more site does."""

from dataclasses import replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.exchange import SURVEY, Reply, Request
from sadmm_flwr.server.admm.coupling import Consensus, Coupling
from sadmm_flwr.server.admm.sharing import FixedTotal, SharedCost


def is_supported(coupling: Coupling) -> bool:
    return isinstance(coupling, Consensus | FixedTotal | SharedCost)


def exists(coupling: Coupling, size: int) -> bool:
    return not (isinstance(coupling, Consensus) and coupling.penalty.unpenalized(size).all())


def answer(coupling: Coupling, request: Request) -> Reply:
    """Under sharing its variable is minus the total, so that all rows sum to zero."""
    anchor, zeros = request.anchor, np.zeros(request.size)
    if isinstance(coupling, SharedCost):
        reply = coupling.solver.answer(replace(request, anchor=-anchor, start=None))
        flipped = ("solution", "subgradient", "drift")
        for name in (name for name in flipped if getattr(reply, name) is not None):
            setattr(reply, name, -getattr(reply, name))
        return reply
    fixed = -coupling.settle(anchor, zeros) if isinstance(coupling, FixedTotal) else zeros
    if request.step == SURVEY:
        reply = Reply(anchor, lengths=np.abs(fixed), subgradient=zeros, curvature=zeros)
        return replace(reply, convex=True, convex_set=True)
    assert request.rho is not None
    point, slopes, loss = fixed, zeros, 0.0
    if isinstance(coupling, Consensus):
        point = coupling.penalty.shrink(request.rho * anchor, request.rho)
        slopes = _snapped(request.rho * coupling.penalty.slopes(request.rho * anchor, request.rho))
        loss = coupling.penalty.value(point)
    responses = request.wanted_responses(np.diag(slopes))
    return Reply(point, loss=loss, subgradient=request.rho * (anchor - point), responses=responses)


def _snapped(slopes: Array) -> Array:
    """An own penalty's slopes are finite differences, whose error would pass for curvature."""
    return np.where(slopes > 1 - 1e-9, 1.0, np.maximum(slopes, 0.0))
