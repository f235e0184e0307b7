"""Saves the server's whole state to a file after each round, so that a run can be resumed.

The state is a tree of dataclasses, stored by field name. Renaming or removing a field therefore
changes the format: raise `VERSION`, and add the change to `migration.py`.
"""

import logging
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, get_args

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import reading_archive, write_archive
from sadmm_flwr.common.validation import validated
from sadmm_flwr.protocol.encoding import from_fields, to_fields
from sadmm_flwr.protocol.replies import REPLY_TYPES
from sadmm_flwr.protocol.requests import REQUEST_TYPES
from sadmm_flwr.server.choice import MethodState
from sadmm_flwr.server.ignored_options import ignored_by_method
from sadmm_flwr.server.method import Answer, Record
from sadmm_flwr.server.rounds import migration
from sadmm_flwr.server.rounds.best_model import BestModel
from sadmm_flwr.server.rounds.history_log import HistoryLog, LogExtent
from sadmm_flwr.server.rounds.packing import pack, unpack
from sadmm_flwr.server.rounds.roster import Roster
from sadmm_flwr.server.rounds.screening import Screen
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

logger = logging.getLogger(__name__)

VERSION = 4
SHARED_COST = "the shared cost's model"  # Older formats lack this entry of a run's identity.
_MOST_RECENT_RECORDS = 12  # The checkpoint itself holds this many. Older ones go to its log.
_STATE_CLASSES = {kind.__name__: kind for kind in get_args(MethodState)}


@dataclass
class StoredAnswer:
    """Holds a request to a site, and the site's reply, in the form that a checkpoint can store.

    Each of the two is kept as the name of its type and a dictionary of its fields.
    """

    request_type: str
    request: dict[str, Any]
    reply_type: str
    reply: dict[str, Any]

    @classmethod
    def of(cls, answer: Answer) -> "StoredAnswer":
        """Convert a request and its reply into the form in which a checkpoint stores them."""
        request, reply = answer.request, answer.reply
        return cls(request.name, to_fields(request), reply.name, to_fields(reply))

    def restored(self) -> Answer:
        """Rebuild the request to a site and its reply from the fields that a checkpoint stored."""
        request = from_fields(REQUEST_TYPES[self.request_type], self.request)
        return Answer(request, from_fields(REPLY_TYPES[self.reply_type], self.reply))


@dataclass
class Snapshot:
    """Holds all that the server needs to resume a run, apart from the records of its rounds."""

    method: Any  # the state of the optimisation method, which is one of `MethodState`
    roster: Roster
    screen: Screen
    inbox: dict[str, StoredAnswer]  # by site, the answers so far in the iteration under way
    averaged: Array  # the model's arrays that are averaged, not optimised
    best: BestModel = field(default_factory=BestModel)
    verdict: Verdict | None = None  # if the run has finished
    tol: float = 0.0  # the tolerance under which it finished


class Checkpoint:
    """Writes a run's state to the file at `path`, and reads it back.

    `identity` holds the settings that define the run. A file with other ones is refused,
    unless they differ only in options that the run's method ignores.
    """

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self._path = path
        self._identity = identity
        self._log = HistoryLog(path.with_name(f"{path.name}.history"))
        self._last_save_failed = False

    def save_or_warn(self, history: list[Record], snapshot: Snapshot) -> None:
        """Write the server's state and the records of past rounds to the checkpoint file.

        If the file cannot be written, the previous one stays intact and the run goes on. Only the
        first of several failures in a row logs a warning.
        """
        try:
            self._save(history, snapshot)
        except OSError as error:
            if not self._last_save_failed:
                logger.warning(
                    "Cannot write the checkpoint (%s); the last good one stays", error.strerror
                )
            self._last_save_failed = True
        else:
            self._last_save_failed = False

    def _save(self, history: list[Record], snapshot: Snapshot) -> None:
        log = self._log
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if len(history) - log.extent.rounds > _MOST_RECENT_RECORDS:
            log.append(history[log.extent.rounds : -1])  # A step may still add to the last record.
        structure, entries = pack(snapshot)
        content = {
            "identity": self._identity,
            "logged": vars(log.extent),
            "history": history[log.extent.rounds :],
            "kind": type(snapshot.method).__name__,
            "state": structure,
        }
        write_archive(self._path, "checkpoint", VERSION, content, {"values": entries})
        log.remove_if_unused()

    def load(self) -> tuple[list[Record], Snapshot]:
        """Read the checkpoint file, and return the records of past rounds and the server's state.

        A file from an older release is converted. Raise an `InputError` if it is damaged, or is
        from a run with other settings.
        """
        with reading_archive(self._path, "checkpoint", VERSION) as (content, arrays, version):
            self._require_same_run(content["identity"])
            state = unpack(content["state"], arrays["values"])
            kind, state = migration.upgrade(version, content, state)
            snapshot = validated(Snapshot, state)
            snapshot.method = validated(_STATE_CLASSES[kind], snapshot.method)
            for stored in snapshot.inbox.values():
                stored.restored()  # Any damage should show here, where it is reported as such.
            older = self._log.read(validated(LogExtent, content.get("logged", {})))
            return older + validated(list[Record], content["history"]), snapshot

    def _require_same_run(self, stored: dict[str, Any]) -> None:
        """Raise an `InputError` unless the settings `stored` in a checkpoint are this run's.

        Resuming under other settings would mix the states of two different runs. An option that
        the method ignores, such as `rho` under "newton", may differ.
        """
        for name in stored | self._identity:
            was, now = stored.get(name), self._identity.get(name)
            if name == SHARED_COST and name not in stored:
                continue
            if was != now and name not in _ignored_in(stored) + _ignored_in(self._identity):
                raise InputError(
                    f"the checkpoint {self._path} is from a run with other settings: "
                    f"{name} was {was}, and is now {now}"
                )


def _ignored_in(identity: dict[str, Any]) -> list[str]:
    """Return the names of the options that were set for a run, but that its method ignores.

    `identity` has the run's settings as a checkpoint stores them. Such an option, like `rho` under
    "newton", may change when the run is resumed.
    """
    names = identity.keys() & {each.name for each in fields(Settings)}
    return ignored_by_method(Settings(**{name: identity[name] for name in names}))


def identity_of(path: Path) -> dict[str, Any]:
    """Return the settings of the run that wrote the checkpoint at `path`."""
    with reading_archive(path, "checkpoint", VERSION) as (content, _, _):
        return dict(content["identity"])
