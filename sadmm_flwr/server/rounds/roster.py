"""Keeps track of the sites of a run, of their Flower nodes, and of who has stopped answering."""

import logging
import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.protocol.replies import Reply, Sender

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
        """Return whether the server still waits for this node when it needs every site's answer.

        It does, unless the node has been silent for too long, or was dropped or replaced.
        """
        return self.state in (NodeState.NEW, NodeState.SERVING, NodeState.LATE)

    def is_due(self, number: int) -> bool:
        """Return whether the server should send this node a request in round `number`.

        A node that the server still waits for is always due. One that has stopped answering is
        asked ever more rarely, down to every 32nd round, since each attempt may cost a timeout.
        """
        pause = 2 ** min(self.misses - MISSES_TO_BE_ABSENT, 5)
        return self.awaited or number - self.asked_in >= pause


@dataclass
class EnrolledSite:
    """Records a site that has joined the run by giving a valid answer, and its Flower node.

    Its number of rows and its loss at a fixed point let the server notice if its data change.
    """

    node: str  # the node that speaks for it
    native: bool  # It is a `SADMMClient`.
    named: bool  # It reports a name, by which it can be recognised after a restart.
    rows: int
    fingerprint: float | None  # its loss at a fixed point
    verified: bool = True  # After a resume this is False, until its data are seen to be the same.
    seconds: float = 0.0  # the time that it has spent on all requests
    model_digest: str | None = None  # a hash of its CasADi model, with the constraints and bounds
    parameter_digest: str | None = None  # a hash of the values of that model's parameters

    def has_same_data(self, sender: Sender) -> bool:
        """Return whether a reply's `sender` seems to have the data that this site had before.

        The number of rows must agree, and so must the loss at a fixed point and a CasADi model's
        hashes. A client with its own training loop always passes, since its rows may vary.
        """
        digests = (
            (self.model_digest, sender.model_digest),
            (self.parameter_digest, sender.parameter_digest),
        )
        if any(before not in (None, now) for before, now in digests):
            return False
        has_same_rows = self.rows == sender.rows
        if self.fingerprint is None or sender.fingerprint is None:
            return has_same_rows or not self.native
        return has_same_rows and math.isclose(self.fingerprint, sender.fingerprint, rel_tol=1e-12)


@dataclass
class Roster:
    """Keeps track of a run's sites and Flower nodes: which belong together, and which still answer.

    A site is a holder of data, known by name. A node is its connection, known by an id that changes
    when the site restarts.
    """

    sites: dict[str, EnrolledSite] = field(default_factory=dict)
    nodes: dict[str, NodeStatus] = field(default_factory=dict)

    def members(self) -> list[str]:
        """Return the names of the sites that joined the run and have not been dropped since."""
        return [
            name
            for name, site in self.sites.items()
            if self.nodes[site.node].state != NodeState.RETIRED
        ]

    def site_of(self, node: str) -> str | None:
        """Return the name of the site behind the Flower node with the id `node`.

        That is None if the node has given no valid answer yet, or its site has moved to another
        node.
        """
        status = self.nodes.get(node)
        return None if status is None or status.state == NodeState.REPLACED else status.site

    def name_of(self, node: str) -> str:
        """Return the name by which logs and errors should call the Flower node with the id `node`.

        That is its site's name, or else a name that it was invited under or claimed, or else the
        id.
        """
        status = self.nodes.get(node, NodeStatus())
        return status.site or status.claimed or node

    def label(self, node: str) -> str:
        """Return the words by which logs and errors name a Flower node, such as "site 'north'"."""
        return f"site {quoted(self.name_of(node))}"

    def has_node_in(self, state: NodeState) -> bool:
        """Return whether any of the run's Flower nodes is in this state, such as late or absent."""
        return any(status.state == state for status in self.nodes.values())

    def awaits_verification(self) -> bool:
        """Return whether a run resumed from a checkpoint still waits to hear from some node.

        Each must answer once, to show which site it is and that the site's data have not changed.
        """
        return self.has_node_in(NodeState.NEW) or any(
            not site.verified and self.nodes[site.node].awaited for site in self.sites.values()
        )

    def must_identify(self, node: str) -> bool:
        """Return whether a new Flower node must be asked its site's name before it gets work.

        It may be a known site that has restarted under a new id. Its request must then be built
        from what the server holds for that site, such as ADMM's dual variable.
        """
        status = self.nodes[node]
        if self.site_of(node) or (status.in_first_round and status.site is None):
            return False
        return any(site.named for site in self.sites.values())

    def admit(self, node: str, reply: Reply, answered: Collection[str]) -> str:
        """Link a Flower node that gave a valid reply to its site, and return the site's name.

        A new site joins the run, a restarted one moves to this node, and the node's missed requests
        are forgotten. `answered` are the other nodes that have answered in this round. Raise an
        `InputError` if two live nodes claim to be the same site.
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
        site.model_digest = sender.model_digest
        site.parameter_digest = sender.parameter_digest
        site.rows = sender.rows
        site.seconds += sender.seconds
        self.nodes[node] = NodeStatus(
            NodeState.SERVING, name, status.in_first_round, asked_in=status.asked_in
        )
        return name

    def _replace_node(self, name: str, node: str, answered: Collection[str]) -> None:
        """Mark the former Flower node of the site `name` as replaced, since `node` answers for it.

        That happens when a site restarts. Raise an `InputError` if both nodes are alive, as when
        the former is among those that have `answered` in this round.
        """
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
        """Record that a Flower node gave no valid answer to a request sent at time `asked_at`.

        A node that was answering then counts as late. After several misses in a row it counts as
        absent, and the run stops waiting for it.
        """
        status = self.nodes[node]
        status.misses += 1
        status.cause = cause
        status.silent_since = status.silent_since or asked_at
        if status.awaited and status.misses >= MISSES_TO_BE_ABSENT:
            status.state = NodeState.ABSENT
        elif status.state == NodeState.SERVING:
            status.state = NodeState.LATE

    def first_silence(self) -> float | None:
        """Return the time at which the longest present silence of a Flower node began, or None.

        Only nodes that the run still waits for count.
        """
        awaited = [status for status in self.nodes.values() if status.awaited]
        return min((status.silent_since for status in awaited if status.silent_since), default=None)

    def observe(
        self, online: Collection[str], invited: Mapping[str, str], grace: float, retire_after: float
    ) -> list[str]:
        """Update the Flower nodes' states from who is `online`, and return the sites this drops.

        Unknown nodes are added, including the `invited` ones, which are expected under the given
        site names. The run waits `grace` seconds for a node that went offline. Once a node has been
        silent for `retire_after` seconds, its site is dropped from the run.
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
        """Return the Flower nodes that a run should give up on once its optimisation has finished.

        They had stopped answering, and are offline or have missed too many requests to ask again.
        """
        return [
            node
            for node, status in self.nodes.items()
            if status.state == NodeState.ABSENT
            and (node not in online or status.misses >= _MISSES_TO_GIVE_UP)
        ]

    def retire(self, node: str) -> list[str]:
        """Drop a silent Flower node from the run, and warn that the model loses its site's data.

        Return a list with that site's name, for the caller to remove from the model. The list is
        empty if the node has no site, or was dropped or replaced before.
        """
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

    def for_next_run(self) -> "Roster":
        """Return the same sites and nodes for a warm start, whose parameters may be new."""
        sites = {}
        for name in self.members():
            site = sites[name] = replace(self.sites[name], seconds=0.0)
            if site.parameter_digest is not None:
                site.fingerprint = site.parameter_digest = None
        nodes = {site.node: NodeStatus(NodeState.SERVING, name) for name, site in sites.items()}
        return Roster(sites, nodes)

    def resume(self) -> None:
        """Prepare this list of sites and nodes, just read from a checkpoint, for the run to go on.

        Missed requests are forgotten, since the server's downtime must not count against the sites.
        Each site is marked as unverified, until its next reply shows that its data are the same.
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
