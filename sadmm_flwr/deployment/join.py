"""`sadmm join`: a node that stays in memory, and runs only what is installed at its site."""

import io
import json
import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import httpx
import numpy as np
from flwr.app import ArrayRecord, Context, Error, Message, RecordDict

from sadmm_flwr.deployment import audit, envelope
from sadmm_flwr.deployment.credentials import Invitation, write_secret
from sadmm_flwr.errors import SADMMError
from sadmm_flwr.flower import internals, wire
from sadmm_flwr.text import printable

logger = logging.getLogger(__name__)

App = Callable[[Message, Context], Message]

# Between polls: a share of the time since the last message, within these seconds.
_PAUSES, _PAUSE_SHARE = (0.04, 0.5), 0.2
_RETRY_SECONDS = 1.0
_KEPT_RUNS = 4
_NODE_FILE = "node.json"


class _AlreadyOnline(ConnectionError):
    """Another copy of the invitation is in use, or was until seconds ago."""


class Node:
    def __init__(
        self,
        invitation: Invitation,
        app: App,
        config: dict[str, Any],
        state: Path,
        say: Callable[[str], None],
    ) -> None:
        self._invitation, self._app, self._config = invitation, app, config
        self._state, self._say = state, say
        self._contexts: dict[int, Context] = {}  # by run
        self._said = ""

    def run(self) -> None:
        """Until it is interrupted, or its key is refused."""
        invitation = self._invitation
        while True:
            connection = internals.NodeConnection(
                invitation.address, invitation.authority.encode(), invitation.private_key()
            )
            try:
                with closing(connection):
                    self._attend(connection, self._activate(connection))
            except (httpx.HTTPError, ConnectionError) as error:
                if "CERTIFICATE_VERIFY_FAILED" in str(error):
                    self._tell(
                        f"The server at {invitation.address} is not the one that sent the "
                        "invitation; trying again."
                    )
                elif isinstance(error, _AlreadyOnline):
                    self._tell("This site seems to be connected from elsewhere; trying again.")
                else:
                    self._tell(f"Not connected to {invitation.address}; trying again.")
            time.sleep(_RETRY_SECONDS)

    def _tell(self, news: str) -> None:
        if news != self._said:
            self._say(news)
        self._said = news

    def _activate(self, connection: internals.NodeConnection) -> int:
        path = self._state / _NODE_FILE
        with suppress(OSError, ValueError, httpx.HTTPStatusError):  # after a crash it seems online
            connection.deactivate(int(json.loads(path.read_text())))
        try:
            node = connection.activate()
        except httpx.HTTPStatusError as error:
            if error.response.status_code == 412:
                raise _AlreadyOnline from None
            if error.response.status_code not in (401, 403):
                raise
            raise SADMMError(
                f"the server at {self._invitation.address} does not accept this site's key: it "
                "has been revoked or is another federation's, or this machine's clock is wrong"
            ) from None
        write_secret(path, json.dumps(node))
        self._tell(f"Joined {self._invitation.address} as {self._invitation.site}. Ctrl-C leaves.")
        return node

    def _attend(self, connection: internals.NodeConnection, node: int) -> None:
        stopped, last = threading.Event(), 0.0

        def beat() -> None:  # on a thread of its own, since an answer may take minutes
            while not stopped.wait(internals.HEARTBEAT_SECONDS / 2):
                with suppress(httpx.HTTPError, RuntimeError):
                    connection.beat()

        threading.Thread(target=beat, daemon=True).start()
        try:
            while True:
                try:
                    if (message := connection.pull()) is not None:
                        connection.push(
                            self.answer(message, self._context(connection, message, node))
                        )
                        last = time.monotonic()
                except httpx.HTTPError:
                    raise
                except Exception as error:  # Flower's, about a message that expired or is damaged
                    logger.warning("Dropped a message: %s", type(error).__name__)
                pause = _PAUSE_SHARE * (time.monotonic() - last)
                time.sleep(min(max(pause, _PAUSES[0]), _PAUSES[1]))
        finally:
            stopped.set()
            with suppress(httpx.HTTPError):
                connection.deactivate(node)

    def _context(
        self, connection: internals.NodeConnection, message: Message, node: int
    ) -> Context:
        run = message.metadata.run_id
        if run not in self._contexts:
            self._contexts = dict(list(self._contexts.items())[1 - _KEPT_RUNS :])
            self._contexts[run] = Context(
                run, node, self._config, RecordDict(), connection.run_config(run)
            )
        internals.act_as(run, node)
        return self._contexts[run]

    def answer(self, message: Message, context: Context) -> Message:
        """Nothing leaves that the log does not have."""
        asked: dict[str, Any] = {}
        try:
            if (packed := envelope.unpack(message.content)) is not None:
                message.content = internals.deserialize(packed)
            asked = _flat(message.content)
            reply = self._app(message, context)
            sent = (
                {wire.PREFIX + "error": reply.error.reason}
                if reply.has_error()
                else _flat(reply.content)
            )
            audit.record(self._state, context.run_id, asked, sent)
            if packed is not None and reply.has_content():
                reply.content = envelope.pack(internals.serialize(reply.content))
            return reply
        except Exception as error:
            ours = isinstance(error, SADMMError)
            logger.error("%s: %s", type(error).__name__, printable(str(error)))
            cause = (
                getattr(error, "shareable", str(error))
                if ours
                else f"{type(error).__name__}; the site's own log has the details"
            )
            with suppress(OSError):
                audit.record(self._state, context.run_id, asked, {wire.PREFIX + "error": cause})
            return Message(Error(2, cause), reply_to=message)


def _flat(content: RecordDict) -> dict[str, Any]:
    """A record of arrays stands as an array of as many entries, without taking their memory."""
    flat: dict[str, Any] = {}
    for name, record in content.items():
        if isinstance(record, ArrayRecord):
            size = sum(_entries(array.shape, array.data) for array in record.values())
            flat[name] = np.broadcast_to(0, size)
        elif not name.endswith(".status"):
            flat |= record
    return flat


def _entries(shape: tuple[int, ...], data: bytes) -> int:
    """A `NumPyClient`'s arrays have their shape in their bytes only."""
    if shape or not data.startswith(b"\x93NUMPY"):
        return math.prod(shape) if data else 0
    return int(np.load(io.BytesIO(data)).size)
