"""What the coordinator needs from a method."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import Request
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

Record: TypeAlias = dict[str, Any]  # the figures of one round, as `Result.history` holds them
ReplyType = TypeVar("ReplyType", bound=Reply)


def site_order(name: str) -> tuple[int, str]:
    """Return the key that sorts sites, so that sums do not depend on the order of the replies."""
    return len(name), name


def row_of(site: str | None, sites: list[str]) -> int | None:
    """Return the index of `site` among `sites`, which are in `site_order`, or None if it is new."""
    row = len(sites) if site is None else bisect_left(sites, site_order(site), key=site_order)
    return row if sites[row : row + 1] == [site] else None


@dataclass
class Answer:
    """A site's reply, together with the request that it answers."""

    request: Request
    reply: Reply


def replies_of(kind: type[ReplyType], answers: Mapping[str, Answer]) -> list[ReplyType] | None:
    """Return the replies in the order of `answers`, or None unless all are of the type `kind`."""
    replies = [answer.reply for answer in answers.values() if isinstance(answer.reply, kind)]
    return replies if len(replies) == len(answers) else None


class Situation(Enum):
    """A fact about a run that bears on which method should serve it. See `choice.TABLE`."""

    # These follow from the strategy's arguments.
    ALGORITHM_1_ASKED = auto()  # by a fixed rho, for example
    SHARING = auto()  # the strategy has a `coupling`
    WIDE_L1 = auto()  # so many parameters have an ℓ1 penalty that working sets pay
    NO_SENSITIVITIES = auto()  # too many parameters to send them, or a coupling that has none
    # These follow from who has answered.
    SOME_SADMM_CLIENT = auto()
    SOME_OTHER_CLIENT = auto()
    ONLY_OTHER_CLIENTS = auto()
    SPLIT_FEATURES = auto()  # a site holds only some of the columns
    # A method finds these out as it runs.
    WORKING_SET_UNSUITED = auto()  # the problem is not convex, has constraints, or is not sparse
    CONSTRAINTS_MATTER = auto()  # the minimum of the loss alone does not meet them
    CLIENTS_SOLVE_EXACTLY = auto()
    VERDICT_NEEDS_SENSITIVITIES = auto()  # under constraints, ADMM's residuals prove too little


class Method(ABC):
    """An optimisation method, as requests to the sites and a step on their answers.

    An iteration takes one round, or more if sites are missing.
    """

    settings: Settings
    state: Any  # a dataclass that holds all that a checkpoint needs
    verdict: Verdict | None = None
    handover: Situation | None = None  # set by a step that finds that another method must go on
    last_round: int | None = None  # known only if the package runs the loop over the rounds

    @abstractmethod
    def request(self, site: str | None, number: int) -> Request:
        """Return what to ask of a site in round `number`. None is a site not heard from yet."""

    @abstractmethod
    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        """Finish an iteration. `answers` are in `site_order`, and `complete` if no site lacks."""

    @abstractmethod
    def waits(self, native: bool) -> bool:
        """Return whether the iteration needs every site that is not known to be absent.

        `native` says that every site is a `SADMMClient`.
        """

    @abstractmethod
    def sites(self) -> list[str]:
        """Return the sites whose data the model covers."""

    def drop(self, site: str) -> None:  # noqa: B027
        """Forget a site that has left. Most methods notice that in their next step instead."""

    @abstractmethod
    def current(self) -> Array:
        """Return the model after the last step."""

    def handover_point(self) -> Array:
        """Return the point from which another method should go on."""
        return self.current()

    @abstractmethod
    def outcome(self) -> dict[str, Any]:
        """Return the method's fields of the result: `parameters` as one vector, and `objective`."""

    def on_trial(self, site: str) -> bool:
        """Return whether the site was asked something that may well make its answer overflow."""
        return False

    def reopen(self) -> None:
        """Go on after the verdict, since the sites or the tolerance have changed."""
        self.verdict = None

    def begin(self, count: int) -> None:  # noqa: B027
        """Take note, before round 1, of how many sites are online."""

    def advice(self) -> str:
        """Return what a user can try if the rounds have run out."""
        return "allow more rounds or a larger tol"


def relative_stationarity(
    residual: Array, gradients: Array, x: Array, curvature: Array, settings: Settings
) -> float:
    """Return the residual as a share of the gradients that cancel in it, or zero within `atol`.

    Entries are weighed by their curvature, so the parameters' units do not matter.
    """
    if norm(residual) <= settings.atol:
        return 0.0
    units = np.sqrt(curvature)
    # With one site and no penalty nothing cancels, and the model's own size sets the scale.
    scale = norm(gradients / units) + 1e-3 * norm(x * units)
    return norm(residual / units) / scale if scale else np.inf
