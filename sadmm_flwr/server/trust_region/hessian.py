"""What the trust-region method needs from its source of curvature."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.requests import Request
from sadmm_flwr.server.method import Answer, Record
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.inspection import Inspection, Place
from sadmm_flwr.server.trust_region.measurement import Measurement
from sadmm_flwr.server.trust_region.search import Search
from sadmm_flwr.server.trust_region.step import Stored


@dataclass
class Hessian(ABC):
    """The pooled Hessian or an approximation of it. Its fields are its whole state."""

    label: ClassVar[str]  # the record's word for an accepted step
    concave: bool = False  # negative curvature has been seen

    @abstractmethod
    def request(
        self,
        site: str | None,
        trial: Array,
        ceiling: float | None,
        search: Search | None,
        settings: Settings,
    ) -> Request:
        """Return the request that evaluates the trial point, unless its loss is above `ceiling`."""

    def figures(self, trial: Array, answers: dict[str, Answer]) -> Record:
        """Return what the sites' answers for `trial` add to the round's record."""
        return {"primal_residual": 0.0}

    @abstractmethod
    def pool(self, x: Array, answers: dict[str, Answer], penalty: Penalty) -> Measurement | None:
        """None if a site's loss is not finite at `x`, or is above its ceiling."""

    @abstractmethod
    def propose(self, search: Search, penalty: Penalty) -> Array:
        """The trial point that `search.step` finds with this curvature."""

    @abstractmethod
    def inspect(
        self, place: Place, trial: Array, search: Search, penalty: Penalty, tol: float
    ) -> Inspection:
        """Begin to inspect `place`, from which the next step would have gone to `trial`."""

    def wants_inspection(self, place: Place, stationary: bool, promise: float, steps: int) -> bool:
        """`promise` is what the next step should gain, over what `tol` allows to be left.

        `steps` have been accepted since the last inspection.
        """
        return stationary

    def update(  # noqa: B027
        self, answers: dict[str, Answer], tried: Measurement, search: Search, improved: bool
    ) -> None:
        """Take in what the answers for a trial point show of the curvature."""

    def update_from_probes(self, answers: dict[str, Answer], search: Search) -> None:  # noqa: B027
        """Take in the products that an inspection asked for."""

    def return_to(self, accepted: Measurement) -> None:  # noqa: B027
        """The next request is for the accepted point, and not for the proposed one."""

    def reset(self) -> None:  # noqa: B027
        """Drop what was derived from measurements that no longer hold."""


def convexified(matrix: Array, search: Search, penalty: Penalty) -> Stored:
    base, traits = search.base, search.base.traits
    moving = penalty.face(base.center, base.gradient, search.scale)[0] | traits.convex
    # Curve fits are led astray by long steps along negative curvature; networks are not.
    return Stored(matrix).convexify(search.scale, moving, not (traits.layered or traits.convex))
