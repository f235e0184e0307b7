"""Keeps track of the sites of a run, of their Flower nodes, and of who has stopped answering."""

import logging
import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.protocol.replies import Reply

logger = logging.getLogger(__name__)

MISSES_TO_BE_ABSENT = 5  # After missing this many requests in a row, a node is not waited for.
_MISSES_TO_GIVE_UP = 4 * MISSES_TO_BE_ABSENT  # After this many, a finished run stops asking it.


class NodeState(StrEnum):
    """Says whether a node is answering, and so whether the run waits for it."""

    NEW = "new"  # It has not given a valid answer yet, and is waited for.
    SERVING = "serving"
    LATE = "late"  # It has missed a request or gone offline, and is still waited for.
    ABSENT = "absent"  # The run goes on without it, and asks it now and then.
    RETIRED = "retired"  # Its site's rows have left the model.
    REPLACED = "replaced"  # Its site has come back as another node.


@dataclass
class NodeStatus:
    """Records which site a Flower node speaks for, and how reliably it has answered."""

    state: NodeState = NodeState.NEW
    site: str | None = None  # the site that it last spoke for
    in_first_round: bool = False  # If so, it cannot be a known site under a new id.
    misses: int = 0  # the number of requests in a row that it has not answered
    silent_since: float | None = None  # the time of the first of those, or of its going offline
    asked_in: int = 0  # the round in which it was last asked
    claimed: str | None = None  # the name in its invitation, or in a reply that did not count
    cause: str = ""  # why it missed its last request

    @property
    def awaited(self) -> bool:
        """Return whether an iteration that needs every site waits for this node."""
        return self.state in (NodeState.NEW, NodeState.SERVING, NodeState.LATE)

    def is_due(self, number: int) -> bool:
        """Return whether to ask the node in round `number`.

        An absent node is asked ever more rarely, since each miss may cost a timeout.
        """
        pause = 2 ** min(self.misses - MISSES_TO_BE_ABSENT, 5)
        return self.awaited or number - self.asked_in >= pause


@dataclass
class EnrolledSite:
    """Records a site that has given a valid answer, and what identifies its data."""

    node: str  # the node that speaks for it
    native: bool  # It is a `SADMMClient`.
    named: bool  # It reports a name, by which it can be recognised after a restart.
    rows: int
    fingerprint: float | None  # its loss at a fixed point
    verified: bool = True  # After a resume this is False, until its data are seen to be the same.
    seconds: float = 0.0  # the time that it has spent on all requests

    def has_same_data(self, reply: Reply) -> bool:
        """Return whether `reply` comes from the same data as this site's earlier replies."""
        has_same_rows = self.rows == reply.sender.rows
        if self.fingerprint is None or reply.sender.fingerprint is None:
            return has_same_rows or not self.native
        fingerprint = reply.sender.fingerprint
        return has_same_rows and math.isclose(self.fingerprint, fingerprint, rel_tol=1e-12)


@dataclass
class Roster:
    """Lists the sites of a run by name and its Flower nodes by id, and links each to the other."""

    sites: dict[str, EnrolledSite] = field(default_factory=dict)
    nodes: dict[str, NodeStatus] = field(default_factory=dict)

    def members(self) -> list[str]:
        """Return the names of the sites that have not been retired from the run."""
        return [
            name
            for name, site in self.sites.items()
            if self.nodes[site.node].state != NodeState.RETIRED
        ]

    def site_of(self, node: str) -> str | None:
        """Return the name of the site that `node` speaks for, or None if there is none."""
        status = self.nodes.get(node)
        return None if status is None or status.state == NodeState.REPLACED else status.site

    def name_of(self, node: str) -> str:
        """Return the best name for `node` in a message: its site's name, or else its id."""
        status = self.nodes.get(node, NodeStatus())
        return status.site or status.claimed or node

    def label(self, node: str) -> str:
        """Return the words by which a message refers to `node`, such as "site 'north'"."""
        return f"site {quoted(self.name_of(node))}"

    def has_node_in(self, state: NodeState) -> bool:
        """Return whether any node is in the given state."""
        return any(status.state == state for status in self.nodes.values())

    def awaits_verification(self) -> bool:
        """Return whether any node's site and data are still to be verified after a resume."""
        return self.has_node_in(NodeState.NEW) or any(
            not site.verified and self.nodes[site.node].awaited for site in self.sites.values()
        )

    def must_identify(self, node: str) -> bool:
        """Return whether a node must first be asked for its name, as it may be a restarted site.

        The server may hold a dual for that site, without which the request would be wrong.
        """
        status = self.nodes[node]
        if self.site_of(node) or (status.in_first_round and status.site is None):
            return False
        return any(site.named for site in self.sites.values())

    def admit(self, node: str, reply: Reply, answered: Collection[str]) -> str:
        """Record a valid reply from `node`, link the node to its site, and return the site's name.

        `answered` are the other nodes that have answered in this round. Raise an `InputError` if
        two live nodes claim to be the same site.
        """
        sender, status = reply.sender, self.nodes[node]
        name = sender.site or node
        if name not in self.sites:
            named = sender.site is not None
            self.sites[name] = EnrolledSite(
                node, reply.is_from_sadmm_client, named, sender.rows, sender.fingerprint
            )
        site = self.sites[name]
        if site.node != node:
            self._replace_node(name, node, answered)
        if status.site is not None and status.site != name and self.sites[status.site].node == node:
            self._detach(status.site)
        site.node = node
        site.verified = True
        site.native = reply.is_from_sadmm_client
        site.fingerprint = site.fingerprint or sender.fingerprint
        site.rows = sender.rows
        site.seconds += sender.seconds
        self.nodes[node] = NodeStatus(
            NodeState.SERVING, name, status.in_first_round, asked_in=status.asked_in
        )
        return name

    def _replace_node(self, name: str, node: str, answered: Collection[str]) -> None:
        """Let `node` take over the site `name` from its former node, unless both are alive."""
        site = self.sites[name]
        former = self.nodes[site.node]
        was_replaced_before = self.nodes[node].site == name and site.verified
        if was_replaced_before or (site.node in answered and former.site == name):
            raise identity_clash(name, site.node, node)
        if former.site == name:
            former.state = NodeState.REPLACED
        logger.info("Site %s is back as node %s", quoted(name), node)

    def _detach(self, name: str) -> None:
        """Treat a site as offline, because its node has begun to answer for another site."""
        placeholder = f"{name} (no node)"
        self.sites[name].node = placeholder
        self.nodes[placeholder] = NodeStatus(NodeState.LATE, name)

    def record_miss(self, node: str, asked_at: float, cause: str) -> None:
        """Record that `node` gave no valid answer to the request sent at the time `asked_at`."""
        status = self.nodes[node]
        status.misses += 1
        status.cause = cause
        status.silent_since = status.silent_since or asked_at
        if status.awaited and status.misses >= MISSES_TO_BE_ABSENT:
            status.state = NodeState.ABSENT
        elif status.state == NodeState.SERVING:
            status.state = NodeState.LATE

    def first_silence(self) -> float | None:
        """Return the earliest time since which a node that is still awaited has been silent."""
        awaited = [status for status in self.nodes.values() if status.awaited]
        return min((status.silent_since for status in awaited if status.silent_since), default=None)

    def observe(
        self, online: Collection[str], invited: Mapping[str, str], grace: float, retire_after: float
    ) -> list[str]:
        """Update the nodes' states from who is `online`, and return the sites that this retires.

        `invited` has the site names of the nodes that are expected. A node that went offline is
        awaited for `grace` seconds, and any silent node is retired after `retire_after` seconds.
        """
        now = time.time()
        for node, name in invited.items():
            self.nodes.setdefault(node, NodeStatus(claimed=name))
        for node in online:
            self.nodes.setdefault(node, NodeStatus())
        retired = []
        for node, status in self.nodes.items():
            if node not in online and status.awaited:
                if status.silent_since is None:
                    status.silent_since = now
                    status.cause = "it went offline"
                # A node that was not invited and never answered has no rows that are worth a wait.
                is_stranger = status.site is None and node not in invited
                is_overdue = is_stranger or now - status.silent_since >= grace
                status.state = NodeState.ABSENT if is_overdue else NodeState.LATE
            if status.silent_since is not None and now - status.silent_since >= retire_after:
                retired += self.retire(node)
        return retired

    def hopeless_nodes(self, online: Collection[str]) -> list[str]:
        """Return the absent nodes that are offline, or have failed too often to ask again."""
        return [
            node
            for node, status in self.nodes.items()
            if status.state == NodeState.ABSENT
            and (node not in online or status.misses >= _MISSES_TO_GIVE_UP)
        ]

    def retire(self, node: str) -> list[str]:
        """Give up on `node`. Return a list with its site's name, or an empty one if it has none."""
        status = self.nodes[node]
        if status.state in (NodeState.RETIRED, NodeState.REPLACED):
            return []
        status.state = NodeState.RETIRED
        status.misses = max(status.misses, MISSES_TO_BE_ABSENT)
        if status.site is None:
            return []
        logger.warning(
            "Site %s is retired, and the model no longer covers its data", quoted(status.site)
        )
        return [status.site]

    def missing_sites(self, online: Collection[str]) -> dict[str, str]:
        """Return the names of the sites that the run has had to do without, each with the cause."""
        first_round_count = sum(status.in_first_round for status in self.nodes.values())
        missing = {}
        for node, status in self.nodes.items():
            if status.site is not None:
                is_missing = status.state in (NodeState.ABSENT, NodeState.RETIRED)
            else:  # It never answered. Its site is missing, unless it came back under another id.
                is_unaccounted = node in online or len(self.sites) < first_round_count
                has_returned = status.claimed in self.sites
                is_missing = bool(status.cause) and is_unaccounted and not has_returned
            if is_missing:
                missing[self.name_of(node)] = status.cause
        return missing

    def resume(self) -> None:
        """Prepare a roster from a checkpoint: forget all misses, and verify each site's data anew.

        The time for which the server was down must not count against the sites.
        """
        for status in self.nodes.values():
            status.misses = 0
            status.silent_since = None
            status.asked_in = 0
            if status.state in (NodeState.SERVING, NodeState.ABSENT):
                status.state = NodeState.NEW if status.site is None else NodeState.LATE
        for site in self.sites.values():
            site.verified = False


def identity_clash(name: str, first: str, second: str) -> InputError:
    """Return the error that the nodes `first` and `second` both claim to be the site `name`."""
    return InputError(
        f"two live nodes, {first} and {second}, both claim to be the site {quoted(name)}; "
        "give each site its own name"
    )
