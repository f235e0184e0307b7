"""What the coordinator needs from a method."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.exchange import Reply, Request
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

Record: TypeAlias = dict[str, Any]


def site_order(name: str) -> tuple[int, str]:
    """Sums run in this order, so that they do not depend on the order of the replies."""
    return len(name), name


@dataclass
class Answer:
    request: Request
    reply: Reply


@dataclass
class Traits:
    """The flags of `Problem` that hold at every site, and so for the sum of their losses."""

    quadratic: bool = False
    convex: bool = False
    layered: bool = False
    separable: bool = False
    classifier: bool = False
    smooth: bool = True

    @classmethod
    def of(cls, replies: Collection[Reply]) -> "Traits":
        return cls(*(all(getattr(reply, f.name) for reply in replies) for f in fields(cls)))


class Method(ABC):
    """A step over plain state. An iteration takes one round, or more if sites are missing."""

    settings: Settings
    state: Any  # a dataclass that holds all that a checkpoint needs
    verdict: Verdict | None = None
    successor: "Method | None" = None  # set by a step that finds itself unfit for these sites
    last_round: int | None = None  # known only where we run the loop

    @abstractmethod
    def request(self, site: str | None, number: int) -> Request:
        """What to ask of a site in round `number`; None stands for one not heard from yet."""

    @abstractmethod
    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        """Finish an iteration. `complete` says that every site is among `answers`."""

    @abstractmethod
    def waits(self, native: bool) -> bool:
        """Whether the iteration needs every site that is not known to be absent.

        `native` says that every site is a `SADMMClient`.
        """

    @abstractmethod
    def sites(self) -> list[str]:
        """Whose data the model covers."""

    @abstractmethod
    def drop(self, site: str) -> None: ...

    @abstractmethod
    def current(self) -> Array:
        """The model after the last step."""

    @abstractmethod
    def outcome(self) -> dict[str, Any]:
        """The fields of the result that the method fills: `parameters` (flat) and `objective`."""

    def on_trial(self, site: str) -> bool:
        """Whether the site was asked something that may well make its answer overflow."""
        return False

    def reopen(self) -> None:
        """Go on after the verdict, since the sites or the tolerance have changed."""
        self.verdict = None

    def begin(self, count: int) -> None:  # noqa: B027
        """Told before round 1 how many sites are online."""

    def advice(self) -> str:
        """What to try when the rounds ran out."""
        return "allow more rounds or a larger tol"


def relative_stationarity(
    residual: Array, gradients: Array, x: Array, curvature: Array, settings: Settings
) -> float:
    """The residual as a share of the forces that cancel in it; zero if within `atol`.

    Entries are weighed by their curvature, so the parameters' units do not matter.
    """
    if norm(residual) <= settings.atol:
        return 0.0
    units = np.sqrt(curvature)
    # With one site and no penalty nothing cancels, and the model's own size sets the scale.
    scale = norm(gradients / units) + 1e-3 * norm(x * units)
    return norm(residual / units) / scale if scale else np.inf
