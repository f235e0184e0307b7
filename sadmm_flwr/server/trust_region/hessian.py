"""Defines how the trust-region method gets its curvature, whether exact or approximate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.requests import Request
from sadmm_flwr.server.method import Answer, Record
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.candidate import Candidate
from sadmm_flwr.server.trust_region.evaluation import PooledEvaluation
from sadmm_flwr.server.trust_region.second_order_check import SecondOrderCheck
from sadmm_flwr.server.trust_region.step import DenseModelHessian
from sadmm_flwr.server.trust_region.step_control import StepControl


@dataclass
class HessianSource(ABC):
    """Asks the sites for curvature, and computes trust-region steps from the Hessian that it gets.

    `ExactHessian` asks for whole Hessians, and `QuasiNewton` approximates them. Their fields are
    their whole state.
    """

    label: ClassVar[str]  # the `update` in the record of a round whose step is accepted
    concave: bool = False  # Negative curvature has been seen.

    @abstractmethod
    def request(
        self,
        site: str | None,
        trial: Array,
        ceiling: float | None,
        control: StepControl | None,
        settings: Settings,
    ) -> Request:
        """Return the request for a site's loss and its derivatives at the point `trial`.

        If its loss there is above `ceiling`, the site need not compute the derivatives.
        """

    def figures(self, trial: Array, answers: dict[str, Answer]) -> Record:
        """Return the entries that this method adds to the round's history, beside the objective.

        They are the distance of the sites' returned points from the point `trial` that they were
        sent (the primal residual), and the weight ρ of their proximal term if they have one.
        """
        return {"primal_residual": 0.0}

    @abstractmethod
    def pool(
        self, x: Array, answers: dict[str, Answer], penalty: Penalty
    ) -> PooledEvaluation | None:
        """Sum the sites' losses and derivatives at `x`, and add the penalty to the objective.

        Return None if a site has sent no derivatives, because its loss there is not finite or is so
        high that the point is sure to be rejected.
        """

    @abstractmethod
    def propose(self, control: StepControl, penalty: Penalty) -> Array:
        """Return the next point to try: the approximate objective's minimum in the trust region.

        The approximation is a quadratic with this Hessian, plus the penalty.
        """

    @abstractmethod
    def begin_check(
        self, candidate: Candidate, trial: Array, control: StepControl, penalty: Penalty, tol: float
    ) -> SecondOrderCheck:
        """Start to check with the true Hessian whether the point `candidate` is a minimum.

        `trial` is where the next step would go, which is a good direction to examine first.
        """

    def wants_check(
        self, candidate: Candidate, stationary: bool, predicted: float, steps: int
    ) -> bool:
        """Return whether to check now, with the true Hessian, that `candidate` is a minimum.

        `stationary` says that its gradient is within the tolerance. `predicted` is the decrease of
        the objective that the next step should bring, in multiples of a negligible one. `steps` is
        the number of steps accepted since the last check.
        """
        return stationary

    def update(  # noqa: B027
        self,
        answers: dict[str, Answer],
        tried: PooledEvaluation,
        control: StepControl,
        improved: bool,
    ) -> None:
        """Improve the Hessian approximation from the sites' answers about the point in `tried`.

        `improved` says that the objective fell there. An exact Hessian has nothing to learn.
        """

    def update_from_probes(  # noqa: B027
        self, answers: dict[str, Answer], control: StepControl
    ) -> None:
        """Improve the Hessian approximation from the sites' Hessian-vector products."""

    def return_to(self, accepted: PooledEvaluation) -> None:  # noqa: B027
        """Discard the proposed step, so that the sites are asked about the current model again.

        `accepted` holds that model's objective and derivatives.
        """

    def reset(self) -> None:  # noqa: B027
        """Forget the curvature learned so far, because the descent starts again."""


def convexified(matrix: Array, control: StepControl, penalty: Penalty) -> DenseModelHessian:
    """Prepare a dense Hessian for a trust-region step, by making negative curvature positive."""
    base, traits = control.base, control.base.traits
    moving = penalty.face(base.point, base.gradient, control.scale)[0] | traits.convex
    hessian = DenseModelHessian(matrix)
    # Long steps along negative curvature lead a curve fit astray, but not a network.
    hessian.convexify(control.scale, moving, cautious=not (traits.layered or traits.convex))
    return hessian
