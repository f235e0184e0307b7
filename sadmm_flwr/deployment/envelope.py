"""A message's content as one record. Every record and array is an HTTP request of its own."""

from flwr.app import ConfigRecord, RecordDict

from sadmm_flwr import __version__
from sadmm_flwr.errors import SADMMError

PROTOCOL = 1
_KEY = "sadmm-parcel"


def pack(content: bytes) -> RecordDict:
    return RecordDict({_KEY: ConfigRecord({"protocol": PROTOCOL, "content": content})})


def unpack(envelope: RecordDict) -> bytes | None:
    """None if it is an ordinary message."""
    if _KEY not in envelope.config_records:
        return None
    record = envelope.config_records[_KEY]
    if record.get("protocol") != PROTOCOL:
        raise SADMMError(
            f"the coordinator and the site run releases that cannot work together: protocol "
            f"version {str(record.get('protocol'))[:20]} came, and sadmm-flwr {__version__} speaks "
            f"{PROTOCOL}; upgrade the older one"
        )
    content = record.get("content")
    return content if isinstance(content, bytes) else b""
