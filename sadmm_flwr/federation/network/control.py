"""This module lets other commands on the coordinator's machine talk to a running `sadmm serve`.

The control socket is on loopback, and its secret is in the federation's folder. A call is a JSON
header and some blocks of bytes, and never a pickle.
"""

import json
import socket
from collections.abc import Collection, Iterable, Sequence
from multiprocessing import AuthenticationError
from multiprocessing.connection import Client, Connection
from pathlib import Path
from typing import Any

from flwr.app import Error, Message, RecordDict

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.federation.network.credentials import LOOPBACK
from sadmm_flwr.federation.network.flower_internals import messages as flower_messages
from sadmm_flwr.federation.releases import FIRST_RELEASE, THIS_RELEASE, mismatch_message
from sadmm_flwr.flower import message_records

FILE_NAME = "running.json"  # It holds the control socket's port and secret while the server runs.
# A message about releases calls the two ends of the socket by these names.
SERVER = "the running `sadmm serve`"
COMMAND = "this command"


class NotRunningError(SADMMError):
    """No `sadmm serve` runs in the federation's folder."""


def send(connection: Connection, header: dict[str, Any], blocks: Sequence[bytes] = ()) -> None:
    """Send a JSON header and blocks of bytes between a command and the running `sadmm serve`.

    They carry either the command's call or the server's result.
    """
    connection.send_bytes(json.dumps(header | {"blocks": len(blocks)}).encode())
    for block in blocks:
        connection.send_bytes(block)


def receive(connection: Connection) -> tuple[dict[str, Any], list[bytes]]:
    """Wait for a JSON header and its blocks of bytes from a local connection, and return both.

    They carry either a command's call to the running `sadmm serve`, or the server's result.
    """
    header = json.loads(connection.recv_bytes())
    return header, [connection.recv_bytes() for _ in range(header["blocks"])]


def without_delay(connection: Connection) -> Connection:
    """Set TCP_NODELAY on a connection. Without it, each small block would wait about 40 ms."""
    with socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as duplicate:
        duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


class ControlSocket:
    """This is the local connection from a command, such as `sadmm fit`, to a running `sadmm serve`.

    It finds the server's port and secret in the server's folder, `directory`.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        try:
            running = json.loads((directory / FILE_NAME).read_text())
            secret = bytes.fromhex(running["secret"])
            connection = Client((LOOPBACK, running["port"]), authkey=secret)
        except (OSError, EOFError, AuthenticationError):
            raise NotRunningError(
                f"no server runs in {directory}; start `sadmm serve {directory}`"
            ) from None
        self._connection = without_delay(connection)

    def close(self) -> None:
        """Close the connection to the server, which also ends any Flower run that it has opened."""
        self._connection.close()

    def call(
        self, name: str, blocks: Sequence[bytes] = (), **arguments: Any
    ) -> tuple[Any, list[bytes]]:
        """Have the server carry out the named call, and return its result and its blocks of bytes.

        If the call fails or the server has stopped, raise a `SADMMError`.
        """
        try:
            send(self._connection, {"call": name, "arguments": arguments}, blocks)
            header, blocks = receive(self._connection)
        except (OSError, EOFError):
            raise SADMMError(
                f"the server in {self._directory} has stopped; once it runs again, "
                "--resume goes on from the last round"
            ) from None
        if "error" in header:
            raise SADMMError(header["error"])
        return header["result"], blocks

    def open_run(self) -> int:
        """Start a Flower run at the server, through which to message the sites, and return its id.

        Raise an error if the server's version of sadmm-flwr cannot work with this one.
        """
        opened, _ = self.call("open", protocol=THIS_RELEASE.protocol, release=THIS_RELEASE.name)
        if not isinstance(opened, dict):  # 0.1.0 compares nothing, and answers with the id alone.
            raise SADMMError(mismatch_message(FIRST_RELEASE, SERVER, THIS_RELEASE, COMMAND))
        return int(opened["run"])


class ControlGrid:
    """This class stands in for Flower's Grid, and reaches the sites through a running server.

    It has the methods of a Grid that a fit uses. Its run lasts until the control socket closes.
    """

    def __init__(self, control: ControlSocket) -> None:
        self._control = control
        self._sites: dict[int, str] = {}
        flower_messages.act_as(control.open_run())

    def invited(self) -> dict[int, str]:
        """Return the names of this run's sites, by node id.

        The server is asked only once, so a site that is invited later stays out of the run.
        """
        if not self._sites:
            names, _ = self._control.call("invited")
            self._sites = {int(node): name for node, name in names.items()}
        return self._sites

    def keep_only(self, names: Collection[str]) -> None:
        """Leave all sites out of this run except those with the given names."""
        self._sites = {node: name for node, name in self.invited().items() if name in names}

    def get_node_ids(self) -> list[int]:
        """Return the nodes of this run's sites that are online."""
        online, _ = self._control.call("online")
        return [node for node in online if node in self.invited()]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """Send messages to their nodes, and return the ids with which to pull the replies."""
        message_ids = []
        for message in messages:
            message_id, _ = self._control.call(
                "push",
                [flower_messages.serialize(message.content)],
                node=message.metadata.dst_node_id,
                kind=message.metadata.message_type,
                ttl=message.metadata.ttl,
            )
            message_ids.append(message_id)
        return message_ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """Return those replies to the messages with these ids that have arrived."""
        headers, blocks = self._control.call("pull", keys=list(message_ids))
        return [
            flower_messages.make_reply(self._body_of(node, error, block), node, message_id)
            for (message_id, node, error), block in zip(headers, blocks, strict=True)
        ]

    def _body_of(self, node: int, error: str | None, block: bytes) -> RecordDict | Error:
        """Return the error of a node's reply, or else its content, deserialised from `block`.

        The site's name in the content is set to the one under which that node was invited, so that
        a site cannot pose as another.
        """
        if error is not None:
            return Error(0, error)
        try:
            content = flower_messages.deserialize(block)
        except Exception:  # Protobuf and Flower's records each raise errors of their own.
            return Error(0, "its reply is damaged")
        message_records.set_site_name(content, self._sites[node])
        return content
