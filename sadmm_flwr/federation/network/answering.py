"""This module answers messages at a `sadmm join` site, and logs each reply before it leaves."""

import io
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context, Error, Message, RecordDict

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.text import printable
from sadmm_flwr.federation.network import envelope, status
from sadmm_flwr.federation.network.flower_internals.messages import deserialize, serialize
from sadmm_flwr.federation.releases import COORDINATOR
from sadmm_flwr.federation.site import audit
from sadmm_flwr.flower import wire

logger = logging.getLogger(__name__)

_APP_FAILED = 2  # Flower's error code for a ClientApp that raised an exception


@dataclass
class AuditedApp:
    """This wrapper hands messages to a ClientApp, and writes each reply to the site's audit log.

    No answer leaves until it is logged. The wrapper answers `sadmm status` itself, with what
    `profile` returns, such as the site's columns and rules.
    """

    app: Callable[[Message, Context], Message]
    state: Path  # the folder of the audit log
    profile: Callable[[], dict[str, Any]] | None = None

    def answer(self, message: Message, context: Context) -> Message:
        """Have the app answer a message, write that to the site's audit log, and return the reply.

        If anything fails, even the logging, an error message is returned in place of the answer.
        """
        asked: dict[str, Any] = {}
        try:
            packed = envelope.unpack(message.content, COORDINATOR)
            if packed is not None:
                message.content = deserialize(packed)
            asked = _values_in(message.content)
            if message.metadata.message_type == status.MESSAGE_TYPE:
                reply = status.answer(message, self.profile() if self.profile else {})
            else:
                reply = self.app(message, context)
            failed = reply.has_error()
            sent = {wire.ERROR: reply.error.reason} if failed else _values_in(reply.content)
            details = audit.take_details(context)
            audit.record_request(self.state, context.run_id, asked, sent, details)
            if packed is not None and reply.has_content():
                reply.content = envelope.pack(serialize(reply.content))
            return reply
        except Exception as error:
            logger.error("%s: %s", type(error).__name__, printable(str(error)))
            cause = _shareable_cause(error)
            with suppress(OSError):
                audit.record_request(self.state, context.run_id, asked, {wire.ERROR: cause})
            return Message(Error(_APP_FAILED, cause), reply_to=message)


def _shareable_cause(error: Exception) -> str:
    """Return the text of a site's error that is safe to send to the coordinator.

    An unexpected error's message might quote the site's data, so only its type is named.
    """
    if isinstance(error, SADMMError):
        return getattr(error, "shareable", str(error))
    return f"{type(error).__name__}; the site's own log has the details"


def _values_in(content: RecordDict) -> dict[str, Any]:
    """Return the values of all of a message's records in one dictionary, for the audit log.

    The log only counts a record of arrays, so one array of zeros with the same size stands for it.
    """
    values: dict[str, Any] = {}
    for name, record in content.items():
        if isinstance(record, ArrayRecord):
            size = sum(_array_size(array.shape, array.data) for array in record.values())
            values[name] = np.broadcast_to(0, size)
        elif not name.endswith(".status"):
            values |= record
    return values


def _array_size(shape: tuple[int, ...], data: bytes) -> int:
    """Return the number of entries of a message's array, from its stated shape and its bytes."""
    if not shape and data.startswith(b"\x93NUMPY"):  # A `NumPyClient`'s arrays state no shape.
        return int(np.load(io.BytesIO(data)).size)
    return math.prod(shape) if data else 0
