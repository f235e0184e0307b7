"""`sadmm status`: what the coordinator knows of each invited site, and a site's answer to it."""

import datetime
import json
import time
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

from flwr.app import ConfigRecord, Message, RecordDict

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.common.validation import validated
from sadmm_flwr.common.version import __version__
from sadmm_flwr.federation import folder_format
from sadmm_flwr.federation.network import envelope
from sadmm_flwr.federation.network.control import ControlGrid, ControlSocket, NotRunningError
from sadmm_flwr.federation.network.credentials import Folder
from sadmm_flwr.flower import messaging
from sadmm_flwr.studies.queries.query import TASK

MESSAGE_TYPE = "query.sadmm_status"
_RECORD = "status"
_ANSWER_SECONDS = 15.0

Stored = TypeVar("Stored")


def _timestamp(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class Contact:
    """The server's last request from a site."""

    last_seen: str | None = None
    release: str | None = None

    @classmethod
    def at(cls, seconds: float, release: str | None) -> "Contact":
        return cls(_timestamp(seconds), release)


@dataclass(frozen=True)
class Profile:
    """What a site said about itself. One that serves its own app has no columns or rules."""

    release: str | None = None
    columns: dict[str, str] | None = None  # the kind of each
    rules: dict[str, Any] | None = None
    error: str | None = None
    reported: str | None = None  # when


@dataclass(frozen=True)
class SiteStatus(Profile):
    online: bool = False
    last_seen: str | None = None


@dataclass(frozen=True)
class Status:
    serving: bool
    sites: dict[str, SiteStatus]


def request() -> RecordDict:
    return RecordDict({_RECORD: ConfigRecord({TASK: "status"})})  # the audit log's name for it


def answer(asked: Message, profile: dict[str, Any]) -> Message:
    """A site's reply. `profile` has its columns and rules, or an error."""
    # JSON has no infinity, which a rule may be set to.
    plain = json.loads(json.dumps(profile), parse_constant=str)
    record = ConfigRecord({"release": __version__, "profile": json.dumps(plain)})
    return Message(RecordDict({_RECORD: record}), reply_to=asked)


def survey(directory: Path) -> Status:
    """Ask the sites that are online. For the others, give what the folder has from earlier."""
    folder = Folder(directory)
    folder_format.require_readable(directory, folder_format.FEDERATION)
    if not folder.authority.exists():
        raise InputError(f"{directory} holds no federation; `sadmm serve` makes one")
    try:
        with closing(ControlSocket(directory)) as control:
            serving, answers = True, _ask(ControlGrid(control))
            control.call("save contacts")
    except NotRunningError:
        serving, answers = False, {}
    sites = {}
    for name in folder.sites():
        contact, profile = _load(Contact, folder.contact(name)), answers.get(name)
        if profile is not None:
            with suppress(OSError):
                write_secret(folder.profile(name), json.dumps(asdict(profile)))
        else:
            profile = _load(Profile, folder.profile(name))
            profile = replace(profile, release=contact.release or profile.release)
            if name in answers:
                silence = f"no answer in {_ANSWER_SECONDS:g} s; it is busy, or was just cut off"
                profile = replace(profile, error=silence)
        sites[name] = SiteStatus(
            **vars(profile), online=name in answers, last_seen=contact.last_seen
        )
    return Status(serving, sites)


def _ask(grid: ControlGrid) -> dict[str, Profile | None]:
    """The profile of each site that is online, or None if it does not answer in time."""
    asked = grid.get_node_ids()
    requests = [Message(request(), node, MESSAGE_TYPE) for node in asked]
    replies = messaging.Post(cast(Any, grid), _ANSWER_SECONDS).exchange(requests)
    still_online = [node for node in grid.get_node_ids() if node in asked]
    return {grid.invited()[node]: read_answer(node, replies.get(node)) for node in still_online}


def read_answer(node: int, reply: Message | None) -> Profile | None:
    if reply is None or reply.metadata.src_node_id != node:  # the server's, for a lost site
        return None
    now = _timestamp(time.time())
    if reply.has_error():
        error = reply.error.reason or "it gave no cause"
        return Profile(envelope.site_release(error), error=error, reported=now)
    try:
        record = reply.content.config_records[_RECORD]
        values = json.loads(str(record["profile"]), parse_constant=str)
        return validated(Profile, values | {"release": record["release"], "reported": now})
    except (KeyError, TypeError, ValueError, RecursionError):
        return Profile(error="its answer is damaged", reported=now)


def _load(kind: type[Stored], path: Path) -> Stored:
    """A missing or damaged file counts as empty, since the site's next contact replaces it."""
    try:
        return validated(kind, json.loads(path.read_bytes()))
    except (OSError, ValueError):
        return kind()
