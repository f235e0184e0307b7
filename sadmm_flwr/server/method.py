"""Defines the interface through which the server's loop runs any optimisation method."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeAlias, TypeVar

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import ClosingRequest, Request
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

Record: TypeAlias = dict[str, Any]  # the figures of one round, as `Result.history` holds them
ReplyType = TypeVar("ReplyType", bound=Reply)


def site_order(name: str) -> tuple[int, str]:
    """Return the key by which sites are sorted, which puts "site 9" before "site 10".

    Sums are taken in this order, so that they do not depend on the order in which replies arrive.
    """
    return len(name), name


def row_of(site: str | None, sites: list[str]) -> int | None:
    """Return the index of the name `site` in the list `sites`, or None if it is not there.

    The list must be sorted by `site_order`. The index is the site's row in arrays that have a row
    for each site.
    """
    if site is None:
        return None
    row = bisect_left(sites, site_order(site), key=site_order)
    return row if sites[row : row + 1] == [site] else None


@dataclass
class Answer:
    """Pairs a site's reply with the request that it answers."""

    request: Request
    reply: Reply


def replies_of(kind: type[ReplyType], answers: Mapping[str, Answer]) -> list[ReplyType] | None:
    """Return the sites' replies in the order of `answers`, if all are of the type `kind`.

    The result is None if any site has sent another type, such as one that reports an overflow.
    """
    replies = [answer.reply for answer in answers.values() if isinstance(answer.reply, kind)]
    return replies if len(replies) == len(answers) else None


class Situation(Enum):
    """Lists the facts about a run by which the server selects its optimisation method.

    One example is that some site has constraints that matter. `choice.TABLE` has the rules.
    """

    # These follow from the strategy's arguments.
    ALGORITHM_1_ASKED = auto()  # the user has given a fixed rho, for example
    SHARING = auto()  # the strategy has a `coupling`
    WIDE_L1 = auto()  # so many parameters have an ℓ1 penalty that working sets pay
    NO_SENSITIVITIES = auto()  # the model is too large for them, or its coupling has none
    # These follow from who has answered.
    SITE_OPTIMIZERS = auto()  # the clients' own training loops use a `SiteOptimizer`
    NAMED_VARIABLES = auto()  # the sites' variables are matched by name
    FEW_VARIABLES_EACH = auto()  # each site uses so few that it can send its sensitivities
    SOME_SADMM_CLIENT = auto()
    SOME_OTHER_CLIENT = auto()  # a client has its own training loop
    ONLY_OTHER_CLIENTS = auto()
    SPLIT_FEATURES = auto()  # a site holds only some of the columns
    # A method finds these out as it runs.
    WORKING_SET_UNSUITED = auto()  # the problem is not convex, has constraints, or is not sparse
    CONSTRAINTS_MATTER = auto()  # the minimum of the loss alone does not meet them
    CLIENTS_SOLVE_EXACTLY = auto()  # those with their own training loop reach its minimum
    VERDICT_NEEDS_SENSITIVITIES = auto()  # under constraints, ADMM's residuals prove too little


class Method(ABC):
    """An optimisation method says what to ask of each site, and takes a step from their answers.

    One iteration usually takes one round of Flower. It takes more if it has to wait for sites.
    """

    settings: Settings
    state: Any  # a dataclass that holds all that a checkpoint needs
    verdict: Verdict | None = None  # set by the step that ends the run
    handover: Situation | None = None  # set by a step that finds that another method must go on
    last_round: int | None = None  # known only if the package runs the loop over the rounds

    @abstractmethod
    def request(self, site: str | None, number: int) -> Request:
        """Return the request to send to a site in round `number`.

        `site` is None for a node that has not answered yet, so that its name is unknown.
        """

    @abstractmethod
    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        """Update the model from the sites' answers, and return figures for the run's history.

        `answers` is sorted by the sites' names, and `complete` says whether every site has
        answered. A step may also end the run by setting `verdict`, or ask for another optimisation
        method by setting `handover`.
        """

    @abstractmethod
    def waits(self, native: bool) -> bool:
        """Return whether the next step needs every site's answer, or can use those that have come.

        Sites that have long been silent are never waited for. `native` says that every site runs
        this package's `SADMMClient`, and none its own training loop.
        """

    @abstractmethod
    def sites(self) -> list[str]:
        """Return the sites whose data the model covers."""

    def drop(self, site: str) -> None:  # noqa: B027
        """Forget a site that has left the run, so that the model stops covering its data.

        By default this does nothing, since most methods notice the missing site in their next step.
        """

    @abstractmethod
    def current(self) -> Array:
        """Return the parameters after the last step, as one vector."""

    def handover_point(self) -> Array:
        """Return the parameters from which another optimisation method starts if it takes over."""
        return self.current()

    @abstractmethod
    def outcome(self) -> dict[str, Any]:
        """Return this optimisation method's part of the run's `Result`, as a dict by field name.

        It always has `parameters`, as one flat vector, and may have others such as `objective`.
        """

    def on_trial(self, site: str) -> bool:
        """Return whether the site was sent altered settings, to test how its training reacts.

        Such a test may well spoil the site's reply, so the server rejects that without a warning.
        """
        return False

    def reopen(self) -> None:
        """Take back the decision that the run has ended, so that the optimisation goes on.

        That is needed when a site joins or leaves, or a run is resumed with a tighter tolerance.
        """
        self.verdict = None

    def begin(self, count: int) -> None:  # noqa: B027
        """Prepare for the first round, in which `count` sites are expected."""

    def begin_next_run(self) -> bool:
        """Prepare to go on from this state in a new run, and return False if that is not possible.

        The sites are the same, but their parameters may have changed.
        """
        return False

    def has_solutions(self) -> bool:
        """Return False while the run must not be cut short, as its model is only a prediction."""
        return True

    def closing_request(self, site: str) -> ClosingRequest:
        """Return what tells a site its solution at the end of the run."""
        return ClosingRequest(self.current())

    def advice(self) -> str:
        """Return advice for the user, in case the run uses up its rounds before it converges."""
        return "allow more rounds or a larger tol"
