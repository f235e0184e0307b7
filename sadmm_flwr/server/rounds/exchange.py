"""Matches one round's replies with its requests, and decides which of them count."""

import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.protocol.replies import Refusal, Reply
from sadmm_flwr.protocol.requests import HessianRequest, IdentityRequest, Request
from sadmm_flwr.server.method import Answer, site_order
from sadmm_flwr.server.rounds.roster import Roster, identity_clash
from sadmm_flwr.server.rounds.screening import Screen
from sadmm_flwr.server.verdicts import Verdict

logger = logging.getLogger(__name__)

_LONGEST_CAUSE = 600  # A site's error message is cut to this many characters.


@dataclass
class RoundExchange:
    """Holds the requests of one round, and sorts the replies into accepted and rejected ones."""

    number: int  # of the round
    roster: Roster
    screen: Screen
    invited: Mapping[str, str]  # by node, the name of the site that is expected there
    sent_at: float = field(default_factory=time.time)
    requests: dict[str, Request] = field(default_factory=dict)  # by node
    accepted: dict[str, Reply] = field(default_factory=dict)  # by node
    answers: dict[str, Answer] = field(default_factory=dict)  # by site, those for the method
    causes: dict[str, str] = field(default_factory=dict)  # by node, why it has no valid reply
    infeasible: Verdict | None = None  # It is set if a site's own constraints admit no point.

    def read(self, replies: Sequence[tuple[str, Reply]], on_trial: Callable[[str], bool]) -> None:
        """Accept or reject each of the `replies`, which come as pairs of a node and its reply.

        `on_trial` says whether a site was sent a test request, whose failure needs no warning.
        """
        by_node = self._one_reply_each(replies)
        names = {
            node: reply.sender.site or self.roster.name_of(node) for node, reply in by_node.items()
        }
        nodes = sorted(by_node, key=lambda node: site_order(names[node]))
        faults = self.screen.faults(
            [(names[node], self.requests[node], by_node[node]) for node in nodes]
        )
        for node, fault in zip(nodes, faults, strict=True):
            name, reply = names[node], by_node[node]
            if fault := fault or self._identity_fault(node, name, reply, by_node.keys()):
                self._reject(node, name, reply, fault, is_expected=on_trial(name))
            else:
                self._accept(node, reply)

    def _one_reply_each(self, replies: Sequence[tuple[str, Reply]]) -> dict[str, Reply]:
        """Return one reply for each node that was asked, preferring the one for this round."""
        by_node: dict[str, Reply] = {}
        for node, reply in replies:
            has_timely_reply = node in by_node and by_node[node].sender.round in (None, self.number)
            if node in self.requests and not has_timely_reply:
                by_node[node] = _on_working_set(self.requests[node], reply)
        return by_node

    def _identity_fault(
        self, node: str, name: str, reply: Reply, answering: Collection[str]
    ) -> str | None:
        """Return the cause for rejecting a reply whose site's data have changed, or else None.

        Raise an `InputError` if the run cannot go on with this sender. `answering` are all the
        nodes that have replied in this round.
        """
        label = f"site {quoted(name)}"
        if isinstance(self.requests[node], HessianRequest) and not reply.is_from_sadmm_client:
            raise InputError(f"newton needs Hessians, and {label} is not a SADMMClient")
        site = self.roster.sites.get(reply.sender.site or node)
        if site is None or site.has_same_data(reply):
            return None
        if not site.verified:
            raise InputError(f"the checkpoint is from other data: those of {label} have changed")
        if site.node != node and site.node in answering:
            raise identity_clash(reply.sender.site or node, site.node, node)
        return "its data have changed since it joined"

    def _accept(self, node: str, reply: Reply) -> None:
        """Accept a reply, and pass it on to the method if its request was meant for that site."""
        request = self.requests[node]
        expected_site = self.roster.site_of(node)
        site = self.roster.admit(node, reply, self.accepted)
        self.accepted[node] = reply
        if not isinstance(request, IdentityRequest) and expected_site in (None, site):
            self.answers[site] = Answer(request, reply)

    def _reject(self, node: str, name: str, reply: Reply, fault: str, is_expected: bool) -> None:
        """Set a reply aside because of `fault`, and warn unless that is expected or repeated."""
        status = self.roster.nodes[node]
        status.claimed = reply.sender.site or self.invited.get(node)
        cause = self.causes[node] = printable(fault, _LONGEST_CAUSE)
        # The screen warns of a reply that it holds back, once that has proved false.
        is_quiet = is_expected or cause == status.cause or self.screen.is_holding(name, self.number)
        level = logging.INFO if is_quiet else logging.WARNING
        message = "Round %d: set aside the reply of site %s: %s"
        logger.log(level, message, self.number, quoted(name), cause)
        if isinstance(reply, Refusal) and reply.infeasible:
            self.infeasible = Verdict("infeasible", f"site {quoted(name)}: {cause}; relax them")

    def record_misses(self, errors: Sequence[str]) -> None:
        """Count a miss for each node without a valid reply, and log the transport's `errors`."""
        errors = [printable(error, _LONGEST_CAUSE) for error in errors]
        for node in self.requests.keys() - self.accepted.keys():
            label = self.roster.label(node)
            about_node = [error for error in errors if error.startswith(label)]
            error = (about_node or errors or ["no answer in time"])[0]
            cause = self.causes.get(node, error.removeprefix(f"{label}: "))
            self.roster.record_miss(node, self.sent_at, cause)
        for error in errors:
            logger.warning("Round %d: a reply failed: %s", self.number, error)


def _on_working_set(request: Request, reply: Reply) -> Reply:
    """Return the reply with its point, which travels as the whole model, cut to the working set."""
    if request.working_set is None or isinstance(reply, Refusal):
        return reply
    return replace(reply, point=reply.point[request.working_set.indices])
