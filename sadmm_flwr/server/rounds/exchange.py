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
        """Check this round's `replies`, and record each as accepted, or why it is rejected.

        They come as pairs of a Flower node's id and its reply. `on_trial` says whether the site of
        a given name was sent altered settings to test its training. That may well spoil its reply,
        so the rejection then needs no warning.
        """
        by_node = self._one_reply_each(replies)
        for node, reply in by_node.items():
            # A site that began without a name keeps its place, if it gives one after a resume.
            site = self.roster.sites.get(node)
            if site is not None and not site.named and site.has_same_data(reply.sender):
                reply.sender.site = None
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
        """Return one reply for each Flower node asked, preferring this round's to a late one.

        If a request covered only some parameters, the reply's parameter vector is cut down to
        those.
        """
        by_node: dict[str, Reply] = {}
        for node, reply in replies:
            has_timely_reply = node in by_node and by_node[node].sender.round in (None, self.number)
            if node in self.requests and not has_timely_reply:
                by_node[node] = _on_working_set(self.requests[node], reply)
        return by_node

    def _identity_fault(
        self, node: str, name: str, reply: Reply, answering: Collection[str]
    ) -> str | None:
        """Return why a reply is rejected if its site's data have changed since it joined, or None.

        Raise an `InputError` if the run cannot go on: the client cannot give the Hessian that was
        asked for, its data differ from those of the resumed checkpoint, or two nodes claim to be
        one site. `answering` are all the Flower nodes that have replied in this round.
        """
        label = f"site {quoted(name)}"
        if isinstance(self.requests[node], HessianRequest) and not reply.is_from_sadmm_client:
            raise InputError(f"newton needs Hessians, and {label} is not a SADMMClient")
        site = self.roster.sites.get(reply.sender.site or node)
        if site is None or site.has_same_data(reply.sender):
            return None
        if not site.verified:
            raise InputError(f"the checkpoint is from other data: those of {label} have changed")
        if site.node != node and site.node in answering:
            raise identity_clash(reply.sender.site or node, site.node, node)
        return "its data have changed since it joined"

    def _accept(self, node: str, reply: Reply) -> None:
        """Record a node's reply as valid, link the node to its site, and add it to `answers`.

        The server's next step is computed from `answers`. A valid reply is not added to them if the
        node was only asked for its name, or if its request was built for a different site.
        """
        request = self.requests[node]
        expected_site = self.roster.site_of(node)
        site = self.roster.admit(node, reply, self.accepted)
        self.accepted[node] = reply
        if not isinstance(request, IdentityRequest) and expected_site in (None, site):
            self.answers[site] = Answer(request, reply)

    def _reject(self, node: str, name: str, reply: Reply, fault: str, is_expected: bool) -> None:
        """Record and log `fault` as the reason why the reply of the site `name` is rejected.

        It is logged as a warning, unless it `is_expected` (the site was sent experimental
        settings), repeats the node's last fault, or is only that the numbers are very large, which
        the site's next reply may show to be normal. If the site says that its constraints cannot be
        met, this also sets `infeasible`, which ends the run.
        """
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
        """Record a missed request, and its cause, for each node that gave no valid reply.

        After several in a row, the run stops waiting for that node. `errors` are the messages of
        the calls that failed in this round. They supply causes, and are logged as warnings.
        """
        errors = [printable(error, _LONGEST_CAUSE) for error in errors]
        labels = tuple(map(self.roster.label, self.requests))
        # Flower's older API does not say which node an exception came from.
        unattributed = sorted({error for error in errors if not error.startswith(labels)})
        fallback = printable(" or ".join(unattributed), _LONGEST_CAUSE) or "no answer in time"
        for node in self.requests.keys() - self.accepted.keys():
            label = self.roster.label(node)
            about_node = [error for error in errors if error.startswith(label)]
            error = about_node[0] if about_node else fallback
            cause = self.causes.get(node, error.removeprefix(f"{label}: "))
            self.roster.record_miss(node, self.sent_at, cause)
        for error in errors:
            logger.warning("Round %d: a reply failed: %s", self.number, error)


def _on_working_set(request: Request, reply: Reply) -> Reply:
    """Return the reply with its parameter vector cut down to the entries that `request` is about.

    A request may let only some parameters move, its working set, but a reply's `point` always
    travels as the whole model. Without a working set the reply is returned as it is.
    """
    if request.working_set is None or isinstance(reply, Refusal):
        return reply
    return replace(reply, point=reply.point[request.working_set.indices])
