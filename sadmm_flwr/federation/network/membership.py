"""This module tracks a running server's sites: their nodes, and when each was last heard from."""

import json
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from cryptography.hazmat.primitives.serialization import load_pem_public_key

from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.federation.network.credentials import FederationFolder
from sadmm_flwr.federation.network.flower_internals.superlink import SuperLink
from sadmm_flwr.federation.network.status import Contact

_SAVE_SECONDS = 30.0  # A server that is killed forgets at most this much of its sites' contacts.
_LONGEST_RELEASE = 40  # characters


class Membership:
    """Registers the invited sites with the SuperLink, Flower's central server, and removes them.

    It also records in `folder` when each was last heard from. The invitations that it writes tell
    new sites to connect to `address`.
    """

    def __init__(self, folder: FederationFolder, link: SuperLink, address: str) -> None:
        self.nodes: dict[str, int] = {}  # by the name of the site
        self._folder = folder
        self._link = link
        self._address = address
        self._lock = threading.Lock()
        self._contacts: dict[int, tuple[float, str]] = {}  # the time and the release, by node
        self._saved_at: dict[int, float] = {}

    def change(self, add: list[str], revoke: list[str]) -> list[str]:
        """Invite the sites in `add`, shut out those in `revoke`, and return lines that report it.

        Each new site gets a key in an invitation file. Every site in the folder that is not yet a
        node of the SuperLink is registered as one.
        """
        folder = self._folder
        lines = []
        with self._lock:
            for name in revoke:
                folder.revoke(name)
                if name in self.nodes:
                    self._link.revoke(self.nodes.pop(name))
                lines.append(f"Revoked {name}.")
            new = [folder.enrol(name, self._address) for name in add if name not in folder.sites()]
            for name, public_key in folder.sites().items():
                if name not in self.nodes:
                    key: Any = load_pem_public_key(public_key)
                    self.nodes[name] = self._link.register(key)
            for invitation in new:
                path = folder.invitation(invitation.site)
                invitation.save(path)
                lines.append(f"Invited {invitation.site}: give it {path}")
        return lines

    def note_contact(self, node: int, release: str) -> None:
        """Record, for `sadmm status`, that a request has just come from `node`.

        `release` is the node's version of sadmm-flwr, or empty. The record is written to disk only
        now and then, or if the version has changed.
        """
        now = time.time()
        _, earlier_release = self._contacts.get(node, (0.0, None))
        self._contacts[node] = now, release
        if release != earlier_release or abs(now - self._saved_at.get(node, 0.0)) >= _SAVE_SECONDS:
            self._saved_at[node] = now
            self.save_contacts(only=node)

    def save_contacts(self, only: int | None = None) -> None:
        """Save each site's version and the time of its last request, for `sadmm status` to read.

        With `only`, a node's id, just that node's site is saved.
        """
        with self._lock, suppress(OSError):  # A full disk must not stop the fits.
            for name, node in self.nodes.items():
                if node in self._contacts and only in (None, node):
                    seconds, release = self._contacts[node]
                    contact = Contact.at(seconds, release[:_LONGEST_RELEASE] or None)
                    write_secret(self._folder.contact(name), json.dumps(asdict(contact)))
