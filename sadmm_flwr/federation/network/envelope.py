"""Packs a message's content into one record, with the protocol and the release of its sender.

Every record and array is an HTTP request of its own, so one record is much faster than several.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flwr.app import ConfigRecord, RecordDict

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.text import printable
from sadmm_flwr.common.version import __version__

PROTOCOL = 2  # releases with the same number work together
RELEASE_HEADER = "sadmm-release"  # in each HTTP request of a joined site
COORDINATOR, SITE = "the coordinator", "the site"
_KEY = "sadmm-parcel"
_REFUSAL_OF_FIRST = re.compile(r"protocol version \d+ came, and sadmm-flwr 0\.1\.0 speaks 1;")
_SITE_RELEASE = re.compile(rf"{SITE} has sadmm-flwr ([\w.+!-]+)")


@dataclass(frozen=True)
class Release:
    name: str
    protocol: int

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Release":
        """The sender's. The first release does not give its name."""
        name, protocol = values.get("release", FIRST.name), values.get("protocol")
        return cls(printable(str(name), 40), protocol if type(protocol) is int else FIRST.protocol)


FIRST, OURS = Release("0.1.0", 1), Release(__version__, PROTOCOL)


def mismatch(first: Release, first_party: str, second: Release, second_party: str) -> str:
    """One line that says which of two parties must upgrade."""
    older = first_party if first.protocol < second.protocol else second_party
    return (
        f"{first_party} has sadmm-flwr {first.name} and {second_party} has sadmm-flwr "
        f"{second.name}, which cannot work together; {older} must upgrade and restart"
    )


def reworded(error: str) -> str:
    """A site's error. The first release refuses a newer one without saying who must upgrade."""
    return mismatch(FIRST, SITE, OURS, COORDINATOR) if _REFUSAL_OF_FIRST.search(error) else error


def site_release(error: str) -> str | None:
    """The site's release, if its error is a `mismatch`."""
    found = _SITE_RELEASE.search(error)
    return found[1] if found else None


def pack(content: bytes) -> RecordDict:
    record = ConfigRecord({"protocol": PROTOCOL, "release": __version__, "content": content})
    return RecordDict({_KEY: record})


def unpack(envelope: RecordDict, sender: str) -> bytes | None:
    """The content that COORDINATOR or SITE packed, or None if it is an ordinary message."""
    if _KEY not in envelope.config_records:
        return None
    record = envelope.config_records[_KEY]
    if (theirs := Release.of(record)).protocol != PROTOCOL:
        raise SADMMError(mismatch(theirs, sender, OURS, COORDINATOR if sender == SITE else SITE))
    content = record.get("content")
    return content if isinstance(content, bytes) else b""
