"""How other commands on the coordinator's machine talk to a running `sadmm serve`.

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

from flwr.app import Error, Message

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.version import __version__
from sadmm_flwr.federation.network import envelope
from sadmm_flwr.federation.network import flower_internals as internals
from sadmm_flwr.federation.network.credentials import LOOPBACK
from sadmm_flwr.flower import messaging

FILE_NAME = "running.json"
SERVER, COMMAND = "the running `sadmm serve`", "this command"  # in messages about releases


class NotRunningError(SADMMError):
    """No `sadmm serve` runs in the folder."""


def send(line: Connection, header: dict[str, Any], blocks: Sequence[bytes] = ()) -> None:
    for part in (json.dumps(header | {"blocks": len(blocks)}).encode(), *blocks):
        line.send_bytes(part)


def receive(line: Connection) -> tuple[dict[str, Any], list[bytes]]:
    header = json.loads(line.recv_bytes())
    return header, [line.recv_bytes() for _ in range(header["blocks"])]


def without_delay(line: Connection) -> Connection:
    """Set TCP_NODELAY, or each small block waits 40 ms for the last one's acknowledgement."""
    with socket.fromfd(line.fileno(), socket.AF_INET, socket.SOCK_STREAM) as twin:
        twin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return line


class ControlSocket:
    """A command's connection to the `sadmm serve` that runs in `directory`."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        try:
            running = json.loads((directory / FILE_NAME).read_text())
            line = Client((LOOPBACK, running["port"]), authkey=bytes.fromhex(running["secret"]))
        except (OSError, EOFError, AuthenticationError):
            raise NotRunningError(
                f"no server runs in {directory}; start `sadmm serve {directory}`"
            ) from None
        self._line = without_delay(line)

    def close(self) -> None:
        self._line.close()

    def call(
        self, name: str, blocks: Sequence[bytes] = (), **arguments: Any
    ) -> tuple[Any, list[bytes]]:
        try:
            send(self._line, {"call": name, "arguments": arguments}, blocks)
            header, blocks = receive(self._line)
        except (OSError, EOFError):
            raise SADMMError(
                f"the server in {self._directory} has stopped; once it runs again, "
                "--resume goes on from the last round"
            ) from None
        if "error" in header:
            raise SADMMError(header["error"])
        return header["result"], blocks

    def open_run(self) -> int:
        """Start a run and return its id. A server of another protocol is an error."""
        opened = self.call("open", protocol=envelope.PROTOCOL, release=__version__)[0]
        if not isinstance(opened, dict):  # 0.1.0 compares nothing, and answers with the id alone
            raise SADMMError(envelope.mismatch(envelope.FIRST, SERVER, envelope.OURS, COMMAND))
        return int(opened["run"])


class ControlGrid:
    """The part of Flower's Grid that a fit uses, for a run that lasts until the socket closes."""

    def __init__(self, control: ControlSocket) -> None:
        self._control, self._names = control, dict[int, str]()
        internals.act_as(control.open_run())

    def invited(self) -> dict[int, str]:
        """The sites by node, as at the first call, so that one added in mid-run stays out."""
        self._names = self._names or {
            int(n): name for n, name in self._control.call("invited")[0].items()
        }
        return self._names

    def keep_only(self, names: Collection[str]) -> None:
        self._names = {node: name for node, name in self.invited().items() if name in names}

    def get_node_ids(self) -> list[int]:
        return [node for node in self._control.call("online")[0] if node in self.invited()]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        return [
            self._control.call(
                "push",
                [internals.serialize(m.content)],
                node=m.metadata.dst_node_id,
                kind=m.metadata.message_type,
                ttl=m.metadata.ttl,
            )[0]
            for m in messages
        ]

    def pull_messages(self, keys: Iterable[str]) -> list[Message]:
        found, blocks = self._control.call("pull", keys=list(keys))
        replies = []
        for (key, node, error), block in zip(found, blocks, strict=True):
            try:
                content = internals.deserialize(block)
            except Exception:  # protobuf and Flower's records each have their own
                error = "its reply is damaged"
            if error is None:
                messaging.sign(content, self._names[node])
            replies.append(
                internals.reply(content if error is None else Error(0, error), node, key)
            )
        return replies
