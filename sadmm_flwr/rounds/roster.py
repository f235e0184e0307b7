"""Who takes part: sites, which last, and the Flower nodes that speak for them, which may not."""

import logging
import math
import time
from collections.abc import Collection
from dataclasses import dataclass, field

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.exchange import Reply
from sadmm_flwr.text import quoted

logger = logging.getLogger(__name__)


@dataclass
class Site:
    node: str
    native: bool
    named: bool
    rows: int
    fingerprint: float | None
    silent_since: float | None = None
    verified: bool = True  # False after a resume, until its data are seen to be the same
    seconds: float = 0.0
    averaged: Array | None = None

    def has_data_of(self, reply: Reply) -> bool:
        if self.fingerprint is None or reply.fingerprint is None:
            return self.rows == reply.rows or not self.native
        return self.rows == reply.rows and math.isclose(self.fingerprint, reply.fingerprint)


@dataclass
class Roster:
    sites: dict[str, Site] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)  # node → the site it last spoke for
    founders: list[str] = field(default_factory=list)  # the nodes online in round 1
    misses: dict[str, int] = field(default_factory=dict)  # by node, in a row
    retired: list[str] = field(default_factory=list)

    def site_of(self, node: str) -> str | None:
        """The site that `node` speaks for now."""
        name = self.names.get(node)
        return name if name in self.sites and self.sites[name].node == node else None

    def must_identify(self, node: str) -> bool:
        """Whether the node might be a known site, whose dual a blind request would ignore."""
        if self.site_of(node) or (node in self.founders and node not in self.names):
            return False
        return any(site.named for site in self.sites.values()) and (
            node not in self.names or self.names[node] in self.sites
        )

    def admit(self, node: str, reply: Reply, answered: Collection[str]) -> str:
        """Bind the node to the site that it names; `answered` are this round's other nodes."""
        name = reply.site or node
        site = self.sites.get(name)
        if site is None:
            site = Site(node, reply.native, reply.site is not None, reply.rows, reply.fingerprint)
            self.sites[name] = site
            self.retired = [other for other in self.retired if other != name]
        elif site.node != node:
            displaced = self.names.get(node) == name and site.verified
            if displaced or (site.node in answered and self.names[site.node] == name):
                raise identity_clash(name, site.node, node)
            logger.info("Site %s is back as node %s", quoted(name), node)
        site.node, site.silent_since, site.verified = node, None, True
        self.names[node], self.misses[node] = name, 0
        site.rows, site.seconds = reply.rows, site.seconds + reply.seconds
        return name

    def miss(self, node: str, asked_at: float) -> None:
        self.misses[node] = self.misses.get(node, 0) + 1
        if name := self.site_of(node):
            self.sites[name].silent_since = self.sites[name].silent_since or asked_at

    def retire(self, online: Collection[str], after: float) -> list[str]:
        """Remove the sites that have been offline or silent for `after` seconds."""
        now, gone = time.time(), []
        for name, site in self.sites.items():
            if site.node not in online:
                site.silent_since = site.silent_since or now
            if site.silent_since is not None and now - site.silent_since >= after:
                gone.append(name)
        for name in gone:
            del self.sites[name]
            logger.warning(
                "Site %s has not answered for %g s and is retired; the model no longer covers "
                "its data",
                quoted(name),
                after,
            )
        self.retired += gone
        return gone

    def resume(self) -> None:
        """The time that the server was down does not count against the sites."""
        self.misses, self.founders = {}, []
        for site in self.sites.values():
            site.silent_since, site.verified = None, False


def identity_clash(name: str, first: object, second: object) -> InputError:
    return InputError(
        f"two live nodes, {first} and {second}, both claim to be the site {quoted(name)}; "
        "give each site its own name"
    )
