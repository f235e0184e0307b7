"""`newton`'s curvature: the sum of the sites' exact Hessians."""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, symmetric
from sadmm_flwr.protocol.replies import HessianReply, Traits
from sadmm_flwr.protocol.requests import HessianRequest, Request
from sadmm_flwr.server.method import Answer, replies_of
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.descent import DescentState
from sadmm_flwr.server.trust_region.hessian import Hessian, convexified
from sadmm_flwr.server.trust_region.inspection import Inspection, Place, examine
from sadmm_flwr.server.trust_region.measurement import Measurement
from sadmm_flwr.server.trust_region.search import Search
from sadmm_flwr.server.trust_region.step import Stored


@dataclass
class ExactHessian(Hessian):
    label = "newton"

    def request(
        self,
        site: str | None,
        trial: Array,
        ceiling: float | None,
        search: Search | None,
        settings: Settings,
    ) -> Request:
        return HessianRequest(trial, ceiling)

    def pool(self, x: Array, answers: dict[str, Answer], penalty: Penalty) -> Measurement | None:
        if (replies := replies_of(HessianReply, answers)) is None:
            return None
        losses = {site: reply.loss for site, reply in zip(answers, replies, strict=True)}
        gradients = [reply.gradient for reply in replies]
        packed = np.zeros(x.size * (x.size + 1) // 2)
        for reply in replies:
            packed += reply.hessian
        hessian = symmetric(packed, x.size)
        self.concave |= bool((hessian.diagonal() < 0).any())
        return Measurement(
            center=x,
            objective=math.fsum(losses.values()) + penalty.value(x),
            gradient=np.sum(gradients, 0),
            forces=np.abs(gradients).sum(0),
            diagonal=np.abs(hessian.diagonal()),
            losses=losses,
            detail=hessian,
            traits=Traits.of(replies),
        )

    def propose(self, search: Search, penalty: Penalty) -> Array:
        matrix = search.base.detail
        if search.base.traits.convex:
            return search.step(penalty, Stored(matrix))
        return search.step(penalty, convexified(matrix, search, penalty))

    def inspect(
        self, place: Place, trial: Array, search: Search, penalty: Penalty, tol: float
    ) -> Inspection:
        """The Hessian is at hand, so this takes no round."""
        hessian = search.accepted.detail + np.diag(place.penalty_curvature)
        hessian = hessian / place.units / place.units[:, None]
        basis, none = np.eye(place.x.size)[place.moving], np.zeros((0, place.x.size))
        found = examine(place, basis, hessian[np.ix_(place.moving, place.moving)], tol)
        return Inspection(place, none, none, none, finding=found)


@dataclass
class NewtonState(DescentState):
    hessian: ExactHessian = field(default_factory=ExactHessian)
