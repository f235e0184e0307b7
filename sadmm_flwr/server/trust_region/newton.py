"""The method `newton` takes its curvature from the sum of the sites' exact Hessians."""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, symmetric_from_triangle
from sadmm_flwr.protocol.replies import HessianReply, LossTraits
from sadmm_flwr.protocol.requests import HessianRequest, Request
from sadmm_flwr.server.method import Answer, replies_of
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.candidate import Candidate
from sadmm_flwr.server.trust_region.descent import DescentState
from sadmm_flwr.server.trust_region.diagnosis import diagnose
from sadmm_flwr.server.trust_region.evaluation import PooledEvaluation
from sadmm_flwr.server.trust_region.hessian import HessianSource, convexified
from sadmm_flwr.server.trust_region.second_order_check import SecondOrderCheck
from sadmm_flwr.server.trust_region.step import DenseModelHessian
from sadmm_flwr.server.trust_region.step_control import StepControl


@dataclass
class ExactHessian(HessianSource):
    """Asks each site for its whole Hessian in every round, and uses their sum."""

    label = "newton"

    def request(
        self,
        site: str | None,
        trial: Array,
        ceiling: float | None,
        control: StepControl | None,
        settings: Settings,
    ) -> Request:
        return HessianRequest(trial, ceiling)

    def pool(
        self, x: Array, answers: dict[str, Answer], penalty: Penalty
    ) -> PooledEvaluation | None:
        if (replies := replies_of(HessianReply, answers)) is None:
            return None
        losses = {site: reply.loss for site, reply in zip(answers, replies, strict=True)}
        gradients = [reply.gradient for reply in replies]
        upper_triangle = np.zeros(x.size * (x.size + 1) // 2)
        for reply in replies:
            upper_triangle += reply.hessian
        hessian = symmetric_from_triangle(upper_triangle, x.size)
        self.concave |= bool((hessian.diagonal() < 0).any())
        return PooledEvaluation(
            point=x,
            objective=math.fsum(losses.values()) + penalty.value(x),
            gradient=np.sum(gradients, axis=0),
            gradient_magnitudes=np.abs(gradients).sum(axis=0),
            diagonal=np.abs(hessian.diagonal()),
            losses=losses,
            derivatives=hessian,
            traits=LossTraits.of(replies),
        )

    def propose(self, control: StepControl, penalty: Penalty) -> Array:
        matrix = control.base.derivatives
        if control.base.traits.convex:
            return control.next_trial(penalty, DenseModelHessian(matrix))
        return control.next_trial(penalty, convexified(matrix, control, penalty))

    def begin_check(
        self, candidate: Candidate, trial: Array, control: StepControl, penalty: Penalty, tol: float
    ) -> SecondOrderCheck:
        """Check at once whether `candidate` is a minimum, since the Hessian is already known."""
        moving = candidate.moving
        hessian = control.accepted.derivatives + np.diag(candidate.penalty_curvature)
        hessian = hessian / candidate.units / candidate.units[:, None]
        basis = np.eye(candidate.x.size)[moving]
        diagnosis = diagnose(candidate, basis, hessian[np.ix_(moving, moving)], tol)
        empty = np.zeros((0, candidate.x.size))
        return SecondOrderCheck(candidate, empty, empty, empty, diagnosis=diagnosis)


@dataclass
class NewtonState(DescentState):
    """Holds all that the method `newton` keeps between rounds."""

    hessian: ExactHessian = field(default_factory=ExactHessian)
