"""The server's end of a control socket: it passes on a run's messages, and changes the sites."""

import threading
import time
from multiprocessing.connection import Connection
from typing import Any

from flwr.app import Message

from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.federation.network import control, envelope
from sadmm_flwr.federation.network import flower_internals as internals
from sadmm_flwr.federation.network.membership import Membership

_IDENTITY = threading.Lock()  # Flower keeps the run of a new message in a global
_LONGEST_PULL = 0.5
_THE_SERVER = 1


class Session:
    """Answers the calls of one `ControlSocket` until it closes."""

    def __init__(self, line: Connection, link: internals.SuperLink, members: Membership) -> None:
        self._line, self._link, self._members = line, link, members
        self._run: internals.Run | None = None
        self._sent: dict[str, tuple[int, str | None]] = {}  # the node, and when it had connected

    def attend(self) -> None:
        try:
            while True:
                if self._line.poll(2):
                    header, blocks = control.receive(self._line)
                    try:
                        result, blocks = self._answer(header["call"], header["arguments"], blocks)
                        control.send(self._line, {"result": result}, blocks)
                    except SADMMError as error:
                        control.send(self._line, {"error": str(error)})
                if self._run:
                    self._run.keep_alive()
        except (EOFError, OSError):
            pass
        finally:
            self._line.close()
            if self._run:
                self._run.finish()

    def _answer(
        self, call: str, arguments: dict[str, Any], blocks: list[bytes]
    ) -> tuple[Any, list[bytes]]:
        if call == "change":
            return self._members.change(arguments["add"], arguments["revoke"]), []
        if call == "invited":
            return {node: name for name, node in dict(self._members.nodes).items()}, []
        if call == "online":
            return list(self._link.online()), []
        if call == "save contacts":
            self._members.save_contacts()
            return None, []
        if call == "open":
            return {"run": self._open(envelope.Release.of(arguments)).id}, []
        if call == "push" and self._run:
            return self._push(self._run, blocks[0], **arguments), []
        if call == "pull" and self._run:
            return self._pull(self._run, arguments["keys"])
        raise SADMMError(f"{control.SERVER} is too old for this command; upgrade and restart it")

    def _open(self, theirs: envelope.Release) -> internals.Run:
        if theirs.protocol != envelope.PROTOCOL:
            raise SADMMError(
                envelope.mismatch(theirs, control.COMMAND, envelope.OURS, control.SERVER)
            )
        self._run = self._run or internals.Run(self._link)
        return self._run

    def _push(
        self, run: internals.Run, content: bytes, node: int, kind: str, ttl: float
    ) -> str | None:
        with _IDENTITY:
            internals.act_as(run.id)
            message = Message(envelope.pack(content), node, kind, ttl=ttl)
        if key := run.push(message):
            self._sent[key] = node, self._link.online().get(node)
        return key

    def _pull(self, run: internals.Run, keys: list[str]) -> tuple[Any, list[bytes]]:
        """For each reply its request's id, its sender and its error, and its content as a block."""
        deadline, found, blocks = time.monotonic() + _LONGEST_PULL, [], []
        while not (replies := run.pull(keys)) and time.monotonic() < deadline:
            time.sleep(0.01)
        online = self._link.online()
        for key in keys:
            (node, connected), content, error = self._sent[key], b"", None
            lost = online.get(node) != connected  # a restart too loses the message in hand
            if key not in replies and not lost:
                continue
            if key not in replies or (lost and replies[key].metadata.src_node_id == _THE_SERVER):
                node, error = _THE_SERVER, "it lost its connection"
            elif replies[key].has_error():
                node = replies[key].metadata.src_node_id
                error = envelope.reworded(replies[key].error.reason or "")
            else:
                try:
                    content = envelope.unpack(replies[key].content, envelope.SITE) or b""
                except SADMMError as mismatch:
                    error = str(mismatch)
            del self._sent[key]
            found.append((key, node, error))
            blocks.append(content)
        return found, blocks
