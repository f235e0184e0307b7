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
    """Asks the sites for curvature, and supplies the Hessian of the trust-region method's model.

    `ExactHessian` and `QuasiNewton` are its two forms. Their fields are their whole state.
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
        """Return the primal residual, and ρ if there is one, for the record of the round."""
        return {"primal_residual": 0.0}

    @abstractmethod
    def pool(
        self, x: Array, answers: dict[str, Answer], penalty: Penalty
    ) -> PooledEvaluation | None:
        """Sum the sites' losses and derivatives at `x`.

        Return None if a site's loss there is not finite, or is above the ceiling that it was sent.
        """

    @abstractmethod
    def propose(self, control: StepControl, penalty: Penalty) -> Array:
        """Return the next trial point: the minimum of the quadratic model in the trust region."""

    @abstractmethod
    def begin_check(
        self, candidate: Candidate, trial: Array, control: StepControl, penalty: Penalty, tol: float
    ) -> SecondOrderCheck:
        """Start to check whether `candidate` is a minimum. The next step would go to `trial`."""

    def wants_check(
        self, candidate: Candidate, stationary: bool, predicted: float, steps: int
    ) -> bool:
        """Return whether it is time for a second-order check of `candidate`.

        `stationary` says that its gradient is within the tolerance. `predicted` is the decrease
        that the next step should bring, in multiples of a negligible one. `steps` have been
        accepted since the last check.
        """
        return stationary

    def update(  # noqa: B027
        self,
        answers: dict[str, Answer],
        tried: PooledEvaluation,
        control: StepControl,
        improved: bool,
    ) -> None:
        """Learn curvature from the answers for a trial point. `improved` says that F fell there."""

    def update_from_probes(  # noqa: B027
        self, answers: dict[str, Answer], control: StepControl
    ) -> None:
        """Learn curvature from the Hessian-vector products in the sites' answers."""

    def return_to(self, accepted: PooledEvaluation) -> None:  # noqa: B027
        """Discard the proposed step, so that the next request is about the accepted point again."""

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
