"""This module collects what `sadmm status` shows of each site, and makes a site's answer."""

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
from sadmm_flwr.federation import folder_format, releases
from sadmm_flwr.federation.network.control import ControlGrid, ControlSocket, NotRunningError
from sadmm_flwr.federation.network.credentials import FederationFolder
from sadmm_flwr.flower.grid_exchange import GridExchange
from sadmm_flwr.studies.queries.query import QUERY_NAME

MESSAGE_TYPE = "query.sadmm_status"
_RECORD = "status"
_ANSWER_SECONDS = 15.0

Stored = TypeVar("Stored")


def _timestamp(seconds: float) -> str:
    """Return a Unix time in ISO format, in UTC and to the second."""
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class Contact:
    """This record says when the server last had a request from a site, and from which release."""

    last_seen: str | None = None
    release: str | None = None

    @classmethod
    def at(cls, seconds: float, release: str | None) -> "Contact":
        """Return the record of a request that came at the Unix time `seconds`."""
        return cls(_timestamp(seconds), release)


@dataclass(frozen=True)
class Profile:
    """A profile is a site's answer to `sadmm status`: its version, columns and privacy rules.

    It also lists the queries and model families that the site supports. A site that runs its own
    ClientApp gives only its version.
    """

    release: str | None = None
    columns: dict[str, str] | None = None  # the kind of each, by its name
    rules: dict[str, Any] | None = None
    queries: list[str] | None = None  # the names of those that its release knows
    families: list[str] | None = None
    error: str | None = None
    reported: str | None = None  # the time of the answer


@dataclass(frozen=True)
class SiteStatus(Profile):
    """This record has what `sadmm status` shows of one site.

    To what the site reported, such as its columns and rules, it adds whether the site is online and
    when it was last seen.
    """

    online: bool = False
    last_seen: str | None = None


@dataclass(frozen=True)
class FederationStatus:
    """This record says whether a federation's server runs, and has each site's status by name."""

    serving: bool
    sites: dict[str, SiteStatus]


def request() -> RecordDict:
    """Return the content of the message that asks a site for its version, columns and rules."""
    return RecordDict({_RECORD: ConfigRecord({QUERY_NAME: "status"})})  # The log shows this name.


def answer(asked: Message, profile: dict[str, Any]) -> Message:
    """Return a site's reply to the message `asked` of `sadmm status`.

    It has the site's version of sadmm-flwr, and the entries of `profile`, such as columns and
    rules.
    """
    # A rule may be set to infinity, which strict JSON can hold only as text.
    strict = json.loads(json.dumps(profile), parse_constant=str)
    record = ConfigRecord({"release": __version__, "profile": json.dumps(strict)})
    return Message(RecordDict({_RECORD: record}), reply_to=asked)


def federation_status(directory: Path) -> FederationStatus:
    """Return whether the server in `directory` runs, and the status of every invited site.

    Sites that are online are asked for their columns and rules. For the others, their last stored
    answers are used.
    """
    folder = FederationFolder(directory)
    folder_format.readable_version(directory, folder_format.FEDERATION)
    if not folder.authority.exists():
        raise InputError(f"{directory} holds no federation; `sadmm serve` makes one")
    answers: dict[str, Profile | None] = {}
    serving = False
    with suppress(NotRunningError), closing(ControlSocket(directory)) as control:
        serving = True
        answers = _ask_online_sites(ControlGrid(control))
        control.call("save contacts")
    sites = {
        name: _site_status(folder, name, answers.get(name), is_online=name in answers)
        for name in folder.sites()
    }
    return FederationStatus(serving, sites)


def _site_status(
    folder: FederationFolder, name: str, profile: Profile | None, is_online: bool
) -> SiteStatus:
    """Return what `sadmm status` shows of the named site, and store its new answer, `profile`.

    If `profile` is None, the site's last stored answer is shown instead.
    """
    contact = _load_or_empty(Contact, folder.contact(name))
    if profile is not None:
        with suppress(OSError):
            write_secret(folder.profile(name), json.dumps(asdict(profile)))
    else:
        profile = _load_or_empty(Profile, folder.profile(name))
        profile = replace(profile, release=contact.release or profile.release)
        if is_online:
            silence = f"no answer in {_ANSWER_SECONDS:g} s; it is busy, or was just cut off"
            profile = replace(profile, error=silence)
    return SiteStatus(**vars(profile), online=is_online, last_seen=contact.last_seen)


def _ask_online_sites(grid: ControlGrid) -> dict[str, Profile | None]:
    """Ask the online sites for their versions, columns and rules, and return the answers by name.

    A site that does not answer in time has None.
    """
    asked = grid.get_node_ids()
    requests = [Message(request(), node, MESSAGE_TYPE) for node in asked]
    replies = GridExchange(cast(Any, grid), _ANSWER_SECONDS).exchange(requests)
    still_online = [node for node in grid.get_node_ids() if node in asked]
    return {grid.invited()[node]: read_answer(node, replies.get(node)) for node in still_online}


def read_answer(node: int, reply: Message | None) -> Profile | None:
    """Return the version, columns and rules in a node's reply to `sadmm status`, or its error.

    Return None if the node itself has not replied.
    """
    if reply is None or reply.metadata.src_node_id != node:  # The server replies for a lost site.
        return None
    now = _timestamp(time.time())
    if reply.has_error():
        error = reply.error.reason or "it gave no cause"
        return Profile(releases.site_release_in(error), error=error, reported=now)
    try:
        record = reply.content.config_records[_RECORD]
        values = json.loads(str(record["profile"]), parse_constant=str)
        return validated(Profile, values | {"release": record["release"], "reported": now})
    except (KeyError, TypeError, ValueError, RecursionError):
        return Profile(error="its answer is damaged", reported=now)


def _load_or_empty(kind: type[Stored], path: Path) -> Stored:
    """Read the dataclass `kind` from a JSON file. If that fails, return an empty one."""
    try:
        return validated(kind, json.loads(path.read_bytes()))
    except (OSError, ValueError):  # The site's next contact will replace the file.
        return kind()
