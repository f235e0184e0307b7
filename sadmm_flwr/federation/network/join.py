"""This module is `sadmm join`: a Flower node that runs only code installed at the site.

It never fetches an app from the server, and it keeps its state in memory between messages.
"""

import json
import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import httpx
from flwr.app import Context, Message, RecordDict

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.common.text import printable
from sadmm_flwr.common.version import __version__
from sadmm_flwr.federation.network import envelope, proxies, status
from sadmm_flwr.federation.network.answering import AuditedApp
from sadmm_flwr.federation.network.credentials import Invitation
from sadmm_flwr.federation.network.flower_internals.messages import act_as
from sadmm_flwr.federation.network.flower_internals.node import HEARTBEAT_SECONDS, NodeConnection

logger = logging.getLogger(__name__)

# Between two polls the node pauses for a share of the time since its last message, within limits.
_PAUSE_SHARE = 0.2
_SHORTEST_PAUSE = 0.04
_LONGEST_PAUSE = 0.5
_RETRY_SECONDS = 1.0
_KEPT_RUNS = 4  # for which the node keeps a context
_NODE_FILE = "node.json"  # It holds the node's id.
_NETWORK_ERRORS: tuple[type[Exception], ...] = (
    httpx.HTTPError,
    ConnectionError,
    *proxies.SOCKS_ERRORS,
)


class _AlreadyOnline(ConnectionError):
    """The server has this site online already, from another process or one that has just died."""


class JoinedSite:
    """This Flower node connects a site to its server, and answers the server's messages with `app`.

    `invitation` has the server's address and the site's key. `node_config` goes into the context of
    every run. `say` prints a line for the site's operator.
    """

    def __init__(
        self,
        invitation: Invitation,
        app: AuditedApp,
        node_config: dict[str, Any],
        say: Callable[[str], None],
    ) -> None:
        self._invitation = invitation
        self._app = app
        self._node_config = node_config
        self._say = say
        self._contexts: dict[int, Context] = {}  # by run
        self._last_news = ""

    def run(self) -> None:
        """Connect to the server and answer its messages, reconnecting after any network error.

        It ends only if the process is interrupted, or if the server refuses the site's key.
        """
        invitation = self._invitation
        proxies.require_usable()
        while True:
            connection = NodeConnection(
                invitation.address,
                invitation.authority.encode(),
                invitation.private_key(),
                {envelope.RELEASE_HEADER: __version__},
            )
            try:
                with closing(connection):
                    self._serve(connection, self._go_online(connection))
            except _NETWORK_ERRORS as error:
                self._report(f"{_explain_failure(error, invitation.address)}; trying again.")
            time.sleep(_RETRY_SECONDS)

    def _report(self, news: str) -> None:
        """Show the operator a line about the connection, unless it repeats the last one."""
        if news != self._last_news:
            self._say(news)
        self._last_news = news

    def _go_online(self, connection: NodeConnection) -> int:
        """Activate this site's node at the server, tell the operator, and return the node's id."""
        node_file = self._app.state / _NODE_FILE
        try:
            node = connection.activate()
        except httpx.HTTPStatusError as error:
            if error.response.status_code == 412:  # After a crash, the node still seems online.
                with suppress(OSError, ValueError, TypeError, httpx.HTTPStatusError):
                    connection.deactivate(int(json.loads(node_file.read_text())))
                    return self._go_online(connection)
                raise _AlreadyOnline from None
            if error.response.status_code not in (401, 403):
                raise
            raise SADMMError(
                f"the server at {self._invitation.address} does not accept this site's key: it "
                "has been revoked or is another federation's"
            ) from None
        write_secret(node_file, json.dumps(node))
        news = f"Joined {self._invitation.address} as {self._invitation.site}. Ctrl-C leaves."
        if ahead := connection.clock_ahead:
            direction = "ahead of" if ahead > 0 else "behind"
            news += (
                f"\nThis machine's clock is about {abs(ahead):,.0f} s {direction} the server's. "
                "Requests are signed with the server's time, and the audit log keeps this "
                "machine's."
            )
        self._report(news)
        return node

    def _serve(self, connection: NodeConnection, node: int) -> None:
        """Poll for messages and answer them until the connection fails, and then go offline."""
        stopped = threading.Event()
        # An answer may take minutes, so the heartbeats have a thread of their own.
        threading.Thread(target=_send_heartbeats, args=(connection, stopped), daemon=True).start()
        last_message_at = 0.0
        try:
            while True:
                try:
                    if (message := connection.pull()) is not None:
                        context = self._context_for(connection, message, node)
                        connection.push(self._app.answer(message, context), message)
                        last_message_at = time.monotonic()
                except _NETWORK_ERRORS:
                    raise
                except Exception as error:  # Flower raises these for an expired or damaged message.
                    logger.warning("Dropped a message: %s", type(error).__name__)
                pause = _PAUSE_SHARE * (time.monotonic() - last_message_at)
                time.sleep(min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE))
        finally:
            stopped.set()
            with suppress(*_NETWORK_ERRORS):
                connection.deactivate(node)

    def _context_for(self, connection: NodeConnection, message: Message, node: int) -> Context:
        """Return the Flower context of a message's run, which is kept for the next message."""
        run = message.metadata.run_id
        act_as(run, node)
        if message.metadata.message_type == status.MESSAGE_TYPE:  # It must not push out a fit's.
            return Context(run, node, self._node_config, RecordDict(), {})
        if run not in self._contexts:
            context = Context(
                run, node, self._node_config, RecordDict(), connection.run_config(run)
            )
            self._contexts = dict(list(self._contexts.items())[1 - _KEPT_RUNS :]) | {run: context}
        return self._contexts[run]


def _send_heartbeats(connection: NodeConnection, stopped: threading.Event) -> None:
    """Keep telling the server that the node is online, until `stopped` is set."""
    while not stopped.wait(HEARTBEAT_SECONDS / 2):
        with suppress(*_NETWORK_ERRORS, RuntimeError):
            connection.send_heartbeat()


def _explain_failure(error: Exception, address: str) -> str:
    """Return a sentence that tells the operator why the server at `address` cannot be reached."""
    cause = printable(str(error), 200) or type(error).__name__
    proxy = proxies.in_use(address)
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
