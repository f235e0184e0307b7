"""The server's whole state on disk.

The state is a tree of dataclasses, stored by field name. Renaming or removing a field changes the
format: raise VERSION and add to migration.py. Older rounds' records go to a log beside the
checkpoint that only grows, so that a round costs the same however many came before it.
"""

import json
import logging
import math
import os
import zlib
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import reading_archive, write_archive
from sadmm_flwr.common.validation import validated
from sadmm_flwr.protocol.encoding import from_fields, to_fields
from sadmm_flwr.protocol.replies import REPLY_TYPES
from sadmm_flwr.protocol.requests import REQUEST_TYPES
from sadmm_flwr.server.choice import MethodState
from sadmm_flwr.server.method import Answer, Record
from sadmm_flwr.server.rounds import migration
from sadmm_flwr.server.rounds.best import Best
from sadmm_flwr.server.rounds.records import tally
from sadmm_flwr.server.rounds.roster import Roster
from sadmm_flwr.server.rounds.screening import Screen
from sadmm_flwr.server.verdicts import Verdict

logger = logging.getLogger(__name__)

VERSION = 4
_RECENT_ROUNDS = 12
_STATES = {kind.__name__: kind for kind in get_args(MethodState)}


@dataclass
class StoredAnswer:
    """A request and its reply, each as the name of its type and its flat fields."""

    request_type: str
    request: dict[str, Any]
    reply_type: str
    reply: dict[str, Any]

    @classmethod
    def of(cls, answer: Answer) -> "StoredAnswer":
        request, reply = answer.request, answer.reply
        return cls(request.name, to_fields(request), reply.name, to_fields(reply))

    def restored(self) -> Answer:
        request = from_fields(REQUEST_TYPES[self.request_type], self.request)
        return Answer(request, from_fields(REPLY_TYPES[self.reply_type], self.reply))


@dataclass
class Snapshot:
    method: Any  # one of `_STATES`
    roster: Roster
    screen: Screen
    inbox: dict[str, StoredAnswer]  # the answers so far in the iteration under way
    averaged: Array
    best: Best = field(default_factory=Best)
    verdict: Verdict | None = None
    tol: float = 0.0  # that the verdict was reached under


@dataclass
class _Logged:
    """How much of the log belongs to the checkpoint. A crash may have left more."""

    rounds: int = 0
    size: int = 0
    crc: int = 0


class Checkpoint:
    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self._path, self._identity, self._logged = path, identity, _Logged()
        self._log = path.with_name(f"{path.name}.history")

    def save(self, history: list[Record], snapshot: Snapshot) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if len(history) - self._logged.rounds > _RECENT_ROUNDS:
            self._append(history[self._logged.rounds : -1])  # the last may still be completed
        arrays: list[Array] = []
        content = {
            "identity": self._identity,
            "logged": vars(self._logged),
            "history": history[self._logged.rounds :],
            "kind": type(snapshot.method).__name__,
            "state": _pack(snapshot, arrays),
        }
        write_archive(self._path, "checkpoint", VERSION, content, {"values": flatten(arrays)})
        if not self._logged.rounds:
            self._log.unlink(missing_ok=True)  # an earlier run's

    def _append(self, records: list[Record]) -> None:
        logged, text = (
            self._logged,
            "".join(json.dumps(record) + "\n" for record in records).encode(),
        )
        try:
            with self._log.open("ab") as file:
                file.truncate(logged.size)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            if not logged.size:
                self._log.unlink(missing_ok=True)
            raise
        crc = zlib.crc32(text, logged.crc)
        self._logged = _Logged(logged.rounds + len(records), logged.size + len(text), crc)

    def load(self) -> tuple[list[Record], Snapshot]:
        """The history and the state, if the checkpoint is of a run with this identity."""
        with reading_archive(self._path, "checkpoint", VERSION) as (content, arrays, version):
            self._require_same_run(content["identity"])
            state = _unpack(content["state"], [arrays["values"]])
            kind, state = migration.upgrade(version, content, state)
            snapshot = validated(Snapshot, state)
            snapshot.method = validated(_STATES[kind], snapshot.method)
            for stored in snapshot.inbox.values():
                stored.restored()  # so that any damage shows here
            older = self._read_log(validated(_Logged, content.get("logged", {})))
            return older + validated(list[Record], content["history"]), snapshot

    def _require_same_run(self, stored: dict[str, Any]) -> None:
        for name in stored | self._identity:
            was, now = stored.get(name), self._identity.get(name)
            if was != now:
                raise InputError(
                    f"the checkpoint {self._path} is from a run with other settings: "
                    f"{name} was {was}, and is now {now}"
                )

    def _read_log(self, logged: _Logged) -> list[Record]:
        text = self._log.read_bytes()[: logged.size] if self._log.is_file() else b""
        if zlib.crc32(text) == logged.crc:
            self._logged = logged
            return [json.loads(line) for line in text.splitlines()]
        logger.warning(
            "%s is missing or damaged, so the records of the first %d rounds are empty; "
            "the model is whole",
            *(self._log, logged.rounds),
        )
        return [tally(number + 1, [], 0) for number in range(logged.rounds)]


def identity_of(path: Path) -> dict[str, Any]:
    with reading_archive(path, "checkpoint", VERSION) as (content, _, _):
        return dict(content["identity"])


def _pack(value: Any, arrays: list[Array]) -> Any:
    """JSON in which each array is its shape. Their entries go to `arrays`, in this order."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": value.shape, "bool": value.dtype == bool, "int": value.dtype.kind == "i"}
    if isinstance(value, list):
        return [_pack(item, arrays) for item in value]
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    if isinstance(value, dict):
        return {"items": {key: _pack(item, arrays) for key, item in value.items()}}
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, rest: list[Array]) -> Any:
    """`rest` holds one array: the entries that are still to be dealt out."""
    if isinstance(value, list):
        return [_unpack(item, rest) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        entries, rest[0] = np.split(rest[0], [math.prod(value["array"])])
        kind = bool if value["bool"] else int if value.get("int") else float
        return entries.reshape(value["array"]).astype(kind)
    return {key: _unpack(item, rest) for key, item in value["items"].items()}
