"""This module lets a running `sadmm serve` answer local commands, such as `sadmm fit`.

It relays their messages to the sites and back, and invites or revokes sites for them.
"""

import threading
import time
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from flwr.app import Message

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.federation import releases
from sadmm_flwr.federation.network import control, envelope
from sadmm_flwr.federation.network.flower_internals.messages import (
    SUPERLINK_NODE,
    act_as,
    is_from_superlink,
)
from sadmm_flwr.federation.network.flower_internals.superlink import DirectRun, SuperLink
from sadmm_flwr.federation.network.membership import Membership
from sadmm_flwr.federation.releases import THIS_RELEASE, Release

_NEW_MESSAGE = threading.Lock()  # Flower takes the run of a new message from a global variable.
_HEARTBEAT_SECONDS = 2.0  # of a run, while its command is silent
_LONGEST_PULL = 0.5  # the seconds for which one call waits for replies


class _Pending(NamedTuple):
    """This record says to which node an unanswered request went, and when that node had connected.

    If the time of connection changes, the node has reconnected and lost the request.
    """

    node: int
    connected_at: str | None


class _Outcome(NamedTuple):
    """This record says who answered a request, and holds either the content or the error."""

    sender: int
    content: bytes = b""
    error: str | None = None


class ControlSession:
    """A session answers the calls that one local command, such as `sadmm fit`, makes to the server.

    It relays the command's messages to the sites and back, until the command disconnects.
    """

    def __init__(self, connection: Connection, link: SuperLink, members: Membership) -> None:
        self._connection = connection
        self._link = link
        self._members = members
        self._run: DirectRun | None = None
        self._pending: dict[str, _Pending] = {}  # by the id of the request

    def serve(self) -> None:
        """Answer a local command's calls until it disconnects, and then end its Flower run."""
        try:
            while True:
                if self._connection.poll(_HEARTBEAT_SECONDS):
                    self._answer_call()
                if self._run:
                    self._run.keep_alive()
        except (EOFError, OSError):
            pass
        finally:
            self._connection.close()
            if self._run:
                self._run.finish()

    def _answer_call(self) -> None:
        """Receive a local command's call, carry it out, and send back its result or error."""
        header, blocks = control.receive(self._connection)
        try:
            result, blocks = self._carry_out(header["call"], header["arguments"], blocks)
            control.send(self._connection, {"result": result}, blocks)
        except SADMMError as error:
            control.send(self._connection, {"error": str(error)})

    def _carry_out(
        self, call: str, arguments: dict[str, Any], blocks: list[bytes]
    ) -> tuple[Any, list[bytes]]:
        """Carry out a local command's call to the server. Return its result and blocks of bytes.

        `call` is a name such as "online", to list the nodes, or "push", to send one a message. An
        unknown name raises an error that asks for an upgrade.
        """
        match call:
            case "change":
                return self._members.change(arguments["add"], arguments["revoke"]), []
            case "invited":
                return {node: name for name, node in dict(self._members.nodes).items()}, []
            case "online":
                return list(self._link.online_nodes()), []
            case "save contacts":
                self._members.save_contacts()
                return None, []
            case "open":
                return {"run": self._open_run(Release.of_sender(arguments)).id}, []
            case "push" if self._run:
                return self._push(self._run, blocks[0], **arguments), []
            case "pull" if self._run:
                return self._pull(self._run, arguments["keys"])
        raise SADMMError(f"{control.SERVER} is too old for this command; upgrade and restart it")

    def _open_run(self, theirs: Release) -> DirectRun:
        """Start the Flower run that carries a local command's messages, unless it exists already.

        Raise an error if the command's version, `theirs`, cannot work with the server's.
        """
        if theirs.protocol != THIS_RELEASE.protocol:
            raise SADMMError(
                releases.mismatch_message(theirs, control.COMMAND, THIS_RELEASE, control.SERVER)
            )
        self._run = self._run or DirectRun(self._link)
        return self._run

    def _push(self, run: DirectRun, content: bytes, node: int, kind: str, ttl: float) -> str | None:
        """Queue the serialised request `content` for a node, and remember it as unanswered.

        Return its id, or None if the node is gone. `kind` is Flower's message type.
        """
        with _NEW_MESSAGE:
            act_as(run.id)
            message = Message(envelope.pack(content), node, kind, ttl=ttl)
        request_id = run.push(message)
        if request_id:
            self._pending[request_id] = _Pending(node, self._link.online_nodes().get(node))
        return request_id

    def _pull(self, run: DirectRun, request_ids: list[str]) -> tuple[Any, list[bytes]]:
        """Wait briefly for the nodes' replies to these requests, and return those that are in.

        The first list has each one's request id, sender and error, and the second its serialised
        content. A request whose node has lost its connection gets an error.
        """
        deadline = time.monotonic() + _LONGEST_PULL
        while not (replies := run.pull(request_ids)) and time.monotonic() < deadline:
            time.sleep(0.01)
        online = self._link.online_nodes()
        headers = []
        blocks = []
        for request_id in request_ids:
            node, connected_at = self._pending[request_id]
            # A node that has reconnected has lost the request too, just as one that is offline.
            is_lost = online.get(node) != connected_at
            if outcome := _outcome_of(replies.get(request_id), node, is_lost):
                del self._pending[request_id]
                headers.append((request_id, outcome.sender, outcome.error))
                blocks.append(outcome.content)
        return headers, blocks


def _outcome_of(reply: Message | None, node: int, is_lost: bool) -> _Outcome | None:
    """Return the content or the error of a node's reply, or None if the reply may still arrive.

    `is_lost` says that the node has disconnected since the request. A missing reply is then an
    error.
    """
    if is_lost and (reply is None or is_from_superlink(reply)):
        return _Outcome(SUPERLINK_NODE, error="it lost its connection")
    if reply is None:
        return None
    if reply.has_error():
        error = releases.reword_first_releases_refusal(reply.error.reason or "")
        return _Outcome(reply.metadata.src_node_id, error=error)
    try:
        return _Outcome(node, envelope.unpack(reply.content, releases.SITE) or b"")
    except SADMMError as mismatch:
        return _Outcome(node, error=str(mismatch))
