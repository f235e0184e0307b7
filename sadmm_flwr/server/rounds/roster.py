"""The sites of a run, and their Flower nodes. A site can come back as another node."""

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

PATIENCE = 5  # requests missed in a row


class NodeState(StrEnum):
    NEW = "new"  # no valid answer yet; waited for
    SERVING = "serving"
    LATE = "late"  # missed a request, or went offline; still waited for
    ABSENT = "absent"  # the run goes on without it, and asks now and then
    RETIRED = "retired"  # its rows have left the model
    REPLACED = "replaced"  # another node speaks for its site


@dataclass
class Node:
    state: NodeState = NodeState.NEW
    site: str | None = None  # the one that it last spoke for
    founder: bool = False  # there in round 1, so it cannot be a known site under a new id
    misses: int = 0  # in a row
    silent_since: float | None = None
    asked_in: int = 0
    claimed: str | None = None  # the name in its invitation, or in a reply that did not count
    cause: str = ""  # of its last miss

    @property
    def awaited(self) -> bool:
        return self.state in (NodeState.NEW, NodeState.SERVING, NodeState.LATE)

    def is_due(self, number: int) -> bool:
        """Whether to ask it in this round. The pauses grow, since a miss may cost a timeout."""
        return self.awaited or number - self.asked_in >= 2 ** min(self.misses - PATIENCE, 5)


@dataclass
class Site:
    node: str
    native: bool
    named: bool
    rows: int
    fingerprint: float | None
    verified: bool = True  # False after a resume, until its data are seen to be the same
    seconds: float = 0.0

    def has_data_of(self, reply: Reply) -> bool:
        if self.fingerprint is None or reply.sender.fingerprint is None:
            return self.rows == reply.sender.rows or not self.native
        same = math.isclose(self.fingerprint, reply.sender.fingerprint, rel_tol=1e-12)
        return self.rows == reply.sender.rows and same


@dataclass
class Roster:
    sites: dict[str, Site] = field(default_factory=dict)
    nodes: dict[str, Node] = field(default_factory=dict)

    def members(self) -> list[str]:
        """The sites that are not retired."""
        return [
            n for n, site in self.sites.items() if self.nodes[site.node].state != NodeState.RETIRED
        ]

    def site_of(self, node: str) -> str | None:
        """The site that `node` speaks for now."""
        known = self.nodes.get(node)
        return None if known is None or known.state == NodeState.REPLACED else known.site

    def name_of(self, node: str) -> str:
        known = self.nodes.get(node, Node())
        return known.site or known.claimed or node

    def must_identify(self, node: str) -> bool:
        """Whether to ask for its name first: it might be a known site, which has a dual."""
        known = self.nodes[node]
        unheard_founder = known.founder and known.site is None
        if self.site_of(node) or unheard_founder:
            return False
        return any(site.named for site in self.sites.values())

    def admit(self, node: str, reply: Reply, answered: Collection[str]) -> str:
        """Bind the node to the site that it names; `answered` are this round's other nodes."""
        name, known = reply.sender.site or node, self.nodes[node]
        site = self.sites.get(name)
        if site is None:
            site = Site(
                node,
                reply.native,
                reply.sender.site is not None,
                reply.sender.rows,
                reply.sender.fingerprint,
            )
            self.sites[name] = site
        elif site.node != node:
            displaced = known.site == name and site.verified
            if displaced or (site.node in answered and self.nodes[site.node].site == name):
                raise identity_clash(name, site.node, node)
            if self.nodes[site.node].site == name:
                self.nodes[site.node].state = NodeState.REPLACED
            logger.info("Site %s is back as node %s", quoted(name), node)
        if known.site not in (None, name) and self.sites[known.site or ""].node == node:
            self._orphan(known.site or "")
        site.node, site.verified = node, True
        site.native, site.fingerprint = reply.native, site.fingerprint or reply.sender.fingerprint
        site.rows, site.seconds = reply.sender.rows, site.seconds + reply.sender.seconds
        self.nodes[node] = Node(NodeState.SERVING, name, known.founder, asked_in=known.asked_in)
        return name

    def _orphan(self, name: str) -> None:
        """Treat a site as offline, because its node now answers for another site."""
        self.sites[name].node = f"{name} (no node)"
        self.nodes[self.sites[name].node] = Node(NodeState.LATE, name)

    def miss(self, node: str, asked_at: float, cause: str) -> None:
        known = self.nodes[node]
        known.misses, known.cause = known.misses + 1, cause
        known.silent_since = known.silent_since or asked_at
        if known.awaited and known.misses >= PATIENCE:
            known.state = NodeState.ABSENT
        elif known.state == NodeState.SERVING:
            known.state = NodeState.LATE

    def observe(
        self, online: Collection[str], invited: Mapping[str, str], grace: float, retire_after: float
    ) -> list[str]:
        """Note who is online, and return the sites that this retires."""
        now, retired = time.time(), []
        for node, name in invited.items():
            self.nodes.setdefault(node, Node(claimed=name))
        for node in online:
            self.nodes.setdefault(node, Node())
        for node, known in self.nodes.items():
            if node not in online and known.awaited:
                if known.silent_since is None:
                    known.silent_since, known.cause = now, "it went offline"
                # A stranger that has never answered has no rows in the model to wait for.
                stranger = known.site is None and node not in invited
                waited = stranger or now - known.silent_since >= grace
                known.state = NodeState.ABSENT if waited else NodeState.LATE
            if known.silent_since is not None and now - known.silent_since >= retire_after:
                retired += self.retire(node)
        return retired

    def retire(self, node: str) -> list[str]:
        known = self.nodes[node]
        if known.state in (NodeState.RETIRED, NodeState.REPLACED):
            return []
        known.state, known.misses = NodeState.RETIRED, max(known.misses, PATIENCE)
        if known.site is None:
            return []
        logger.warning(
            "Site %s is retired, and the model no longer covers its data", quoted(known.site)
        )
        return [known.site]

    def left_out(self, online: Collection[str]) -> dict[str, str]:
        """The sites that the run has had to do without, and why."""
        found, founders = {}, sum(known.founder for known in self.nodes.values())
        for node, known in self.nodes.items():
            if known.site is not None:
                lost = known.state in (NodeState.ABSENT, NodeState.RETIRED)
            else:  # unless it has since come back under another id
                unexplained = node in online or len(self.sites) < founders
                lost = bool(known.cause) and unexplained and known.claimed not in self.sites
            if lost:
                found[self.name_of(node)] = known.cause
        return found

    def resume(self) -> None:
        """Reset the misses, so that the server's downtime does not count against the sites."""
        for known in self.nodes.values():
            known.misses, known.silent_since, known.asked_in = 0, None, 0
            if known.state in (NodeState.SERVING, NodeState.ABSENT):
                known.state = NodeState.NEW if known.site is None else NodeState.LATE
        for site in self.sites.values():
            site.verified = False


def identity_clash(name: str, first: object, second: object) -> InputError:
    return InputError(
        f"two live nodes, {first} and {second}, both claim to be the site {quoted(name)}; "
        "give each site its own name"
    )
