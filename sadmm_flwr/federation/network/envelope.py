"""This module packs a Flower message's content into one record, with the sender's version.

Flower makes an HTTP request for every record and every array, so one record is much faster.
"""

from flwr.app import ConfigRecord, RecordDict

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.federation.releases import (
    COORDINATOR,
    PROTOCOL,
    SITE,
    THIS_RELEASE,
    Release,
    mismatch_message,
)

RELEASE_HEADER = "sadmm-release"  # A joined site names its release in this HTTP header.
_RECORD = "sadmm-parcel"


def pack(content: bytes) -> RecordDict:
    """Return a message's serialised content as one Flower record, with this release's version.

    One record travels faster than many, and the version lets the receiver detect a mismatch.
    """
    record = ConfigRecord({"protocol": PROTOCOL, "release": THIS_RELEASE.name, "content": content})
    return RecordDict({_RECORD: record})


def unpack(envelope: RecordDict, sender: str) -> bytes | None:
    """Return the serialised content that `pack` put into one record, or None for other messages.

    `sender` is `COORDINATOR` or `SITE`. If its version of sadmm-flwr cannot work with this one,
    raise an error that says who must upgrade.
    """
    if _RECORD not in envelope.config_records:
        return None
    record = envelope.config_records[_RECORD]
    theirs = Release.of_sender(record)
    if theirs.protocol != PROTOCOL:
        receiver = COORDINATOR if sender == SITE else SITE
        raise SADMMError(mismatch_message(theirs, sender, THIS_RELEASE, receiver))
    content = record.get("content")
    return content if isinstance(content, bytes) else b""
