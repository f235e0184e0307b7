"""A running server's sites: their nodes in the SuperLink, and when each was last heard from."""

import json
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from cryptography.hazmat.primitives.serialization import load_pem_public_key

from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.federation.network import flower_internals as internals
from sadmm_flwr.federation.network.credentials import Folder
from sadmm_flwr.federation.network.status import Contact

_SAVE_SECONDS = 30.0  # so a server that is killed forgets at most this much
_LONGEST_RELEASE = 40


class Membership:
    """Keeps the SuperLink's nodes and the folder's sites the same."""

    def __init__(self, folder: Folder, link: internals.SuperLink, address: str) -> None:
        self._folder, self._link, self._address = folder, link, address
        self._lock, self.nodes = threading.Lock(), dict[str, int]()
        self._contacts: dict[int, tuple[float, str]] = {}  # by node: the time, and its release
        self._saved_at: dict[int, float] = {}

    def change(self, add: list[str], revoke: list[str]) -> list[str]:
        """Invite and revoke sites, and return the lines to tell the user."""
        folder, said = self._folder, []
        with self._lock:
            for name in revoke:
                folder.revoke(name)
                if name in self.nodes:
                    self._link.revoke(self.nodes.pop(name))
                said.append(f"Revoked {name}.")
            new = [folder.enrol(name, self._address) for name in add if name not in folder.sites()]
            for name, public in folder.sites().items():
                if name not in self.nodes:
                    key: Any = load_pem_public_key(public)
                    self.nodes[name] = self._link.register(key)
            for invitation in new:
                invitation.save(folder.invitation(invitation.site))
                said.append(
                    f"Invited {invitation.site}: give it {folder.invitation(invitation.site)}"
                )
        return said

    def note_contact(self, node: int, release: str) -> None:
        """Note a request from `node`. `release` is empty if it did not name one."""
        now, before = time.time(), self._contacts.get(node, (0.0, None))[1]
        self._contacts[node] = now, release
        if release != before or abs(now - self._saved_at.get(node, 0.0)) >= _SAVE_SECONDS:
            self._saved_at[node] = now
            self.save_contacts(only=node)

    def save_contacts(self, only: int | None = None) -> None:
        with self._lock, suppress(OSError):  # a full disk must not stop the fits
            for name, node in self.nodes.items():
                if node in self._contacts and only in (None, node):
                    seconds, release = self._contacts[node]
                    contact = Contact.at(seconds, release[:_LONGEST_RELEASE] or None)
                    write_secret(self._folder.contact(name), json.dumps(asdict(contact)))
