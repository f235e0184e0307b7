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

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.common.text import printable
from sadmm_flwr.common.version import __version__
from sadmm_flwr.federation.network import envelope, proxies, status
from sadmm_flwr.federation.network import flower_internals as internals
from sadmm_flwr.federation.network.credentials import Invitation
from sadmm_flwr.federation.site import audit
from sadmm_flwr.flower import wire

logger = logging.getLogger(__name__)

App = Callable[[Message, Context], Message]

# Between polls: a share of the time since the last message, within these seconds.
_PAUSES, _PAUSE_SHARE = (0.04, 0.5), 0.2
_RETRY_SECONDS = 1.0
_KEPT_RUNS = 4
_NODE_FILE = "node.json"
_NETWORK_ERRORS: tuple[type[Exception], ...] = (
    httpx.HTTPError,
    ConnectionError,
    *proxies.SOCKS_ERRORS,
)


class _AlreadyOnline(ConnectionError):
    """Another copy of the invitation is in use, or was until seconds ago."""


class JoinedSite:
    """Connects to the invitation's server, and answers its messages with `app`.

    `profile` tells `sadmm status` the site's columns and rules.
    """

    def __init__(
        self,
        invitation: Invitation,
        app: App,
        config: dict[str, Any],
        state: Path,
        say: Callable[[str], None],
        profile: Callable[[], dict[str, Any]] | None = None,
    ) -> None:
        self._invitation, self._app, self._config = invitation, app, config
        self._state, self._say, self._profile = state, say, profile
        self._contexts: dict[int, Context] = {}  # by run
        self._said = ""

    def run(self) -> None:
        """Serve and reconnect, until the process is interrupted or its key is refused."""
        invitation = self._invitation
        proxies.require_usable()
        while True:
            connection = internals.NodeConnection(
                invitation.address,
                invitation.authority.encode(),
                invitation.private_key(),
                {envelope.RELEASE_HEADER: __version__},
            )
            try:
                with closing(connection):
                    self._attend(connection, self._activate(connection))
            except _NETWORK_ERRORS as error:
                self._tell(f"{_diagnosis(error, invitation.address)}; trying again.")
            time.sleep(_RETRY_SECONDS)

    def _tell(self, news: str) -> None:
        if news != self._said:
            self._say(news)
        self._said = news

    def _activate(self, connection: internals.NodeConnection) -> int:
        path = self._state / _NODE_FILE
        try:
            node = connection.activate()
        except httpx.HTTPStatusError as error:
            if error.response.status_code == 412:
                # After a crash it still seems online.
                with suppress(OSError, ValueError, TypeError, httpx.HTTPStatusError):
                    connection.deactivate(int(json.loads(path.read_text())))
                    return self._activate(connection)
                raise _AlreadyOnline from None
            if error.response.status_code not in (401, 403):
                raise
            raise SADMMError(
                f"the server at {self._invitation.address} does not accept this site's key: it "
                "has been revoked or is another federation's"
            ) from None
        write_secret(path, json.dumps(node))
        news = f"Joined {self._invitation.address} as {self._invitation.site}. Ctrl-C leaves."
        if ahead := connection.clock_ahead:
            news += (
                f"\nThis machine's clock is about {abs(ahead):,.0f} s "
                f"{'ahead of' if ahead > 0 else 'behind'} the server's. Requests are signed with "
                "the server's time, and the audit log keeps this machine's."
            )
        self._tell(news)
        return node

    def _attend(self, connection: internals.NodeConnection, node: int) -> None:
        stopped, last = threading.Event(), 0.0

        def beat() -> None:  # on a thread of its own, since an answer may take minutes
            while not stopped.wait(internals.HEARTBEAT_SECONDS / 2):
                with suppress(*_NETWORK_ERRORS, RuntimeError):
                    connection.beat()

        threading.Thread(target=beat, daemon=True).start()
        try:
            while True:
                try:
                    if (message := connection.pull()) is not None:
                        reply = self.answer(message, self._context(connection, message, node))
                        connection.push(reply, message)
                        last = time.monotonic()
                except _NETWORK_ERRORS:
                    raise
                except Exception as error:  # Flower's, about a message that expired or is damaged
                    logger.warning("Dropped a message: %s", type(error).__name__)
                pause = _PAUSE_SHARE * (time.monotonic() - last)
                time.sleep(min(max(pause, _PAUSES[0]), _PAUSES[1]))
        finally:
            stopped.set()
            with suppress(*_NETWORK_ERRORS):
                connection.deactivate(node)

    def _context(
        self, connection: internals.NodeConnection, message: Message, node: int
    ) -> Context:
        run = message.metadata.run_id
        internals.act_as(run, node)
        if message.metadata.message_type == status.MESSAGE_TYPE:  # must not displace a fit's
            return Context(run, node, self._config, RecordDict(), {})
        if run not in self._contexts:
            self._contexts = dict(list(self._contexts.items())[1 - _KEPT_RUNS :])
            self._contexts[run] = Context(
                run, node, self._config, RecordDict(), connection.run_config(run)
            )
        return self._contexts[run]

    def answer(self, message: Message, context: Context) -> Message:
        """The reply to a message. It is an error unless the audit log has recorded it."""
        asked: dict[str, Any] = {}
        try:
            if (packed := envelope.unpack(message.content, envelope.COORDINATOR)) is not None:
                message.content = internals.deserialize(packed)
            asked = _flat(message.content)
            if message.metadata.message_type == status.MESSAGE_TYPE:
                reply = status.answer(message, self._profile() if self._profile else {})
            else:
                reply = self._app(message, context)
            sent = (
                {wire.PREFIX + "error": reply.error.reason}
                if reply.has_error()
                else _flat(reply.content)
            )
            audit.record(self._state, context.run_id, asked, sent, audit.take_details(context))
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


def _diagnosis(error: Exception, address: str) -> str:
    """Why there is no connection to the server at `address`."""
    cause, proxy = printable(str(error), 200) or type(error).__name__, proxies.in_use(address)
    if isinstance(error, _AlreadyOnline):
        return "This site seems to be connected from elsewhere"
    if "certificate is not yet valid" in cause or "certificate has expired" in cause:
        return (
            f"The certificate of {address} is not valid by this machine's clock, which says "
            f"{time.strftime('%Y-%m-%d')}; check the clock"
        )
    if "CERTIFICATE_VERIFY_FAILED" in cause:
        inspected = f", or the proxy {proxy} inspects TLS and must exempt it" if proxy else ""
        return f"The server at {address} is not the one that sent the invitation{inspected}"
    if isinstance(error, httpx.ProxyError) and cause.startswith("407"):
        return (
            f"The proxy {proxy} wants a valid user name and password (407); set "
            "HTTPS_PROXY=http://USER:PASSWORD@HOST:PORT"
        )
    if isinstance(error, httpx.HTTPStatusError):
        cause = f"HTTP {error.response.status_code}"
    route = f" through the proxy {proxy}" if proxy else ""
    return f"Not connected to {address}{route} ({cause})"


def _flat(content: RecordDict) -> dict[str, Any]:
    """All records' values in one dictionary. An ArrayRecord becomes a stand-in of its size."""
    flat: dict[str, Any] = {}
    for name, record in content.items():
        if isinstance(record, ArrayRecord):
            size = sum(_entries(array.shape, array.data) for array in record.values())
            flat[name] = np.broadcast_to(0, size)
        elif not name.endswith(".status"):
            flat |= record
    return flat


def _entries(shape: tuple[int, ...], data: bytes) -> int:
    """The size of an array. A `NumPyClient`'s has its shape in its bytes only."""
    if shape or not data.startswith(b"\x93NUMPY"):
        return math.prod(shape) if data else 0
    return int(np.load(io.BytesIO(data)).size)
