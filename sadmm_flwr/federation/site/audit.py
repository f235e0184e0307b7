"""This module writes a site's audit.jsonl, with a line for each request before its reply leaves."""

import datetime
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context

from sadmm_flwr.federation.masking.keys import GROUP_KEY, MASKED, PUBLIC_KEYS
from sadmm_flwr.federation.masking.masks import BYTES_PER_NUMBER
from sadmm_flwr.flower import wire
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import ANSWER, ARGUMENTS, JOB, QUERY_NAME, SUMS

FILE_NAME = "audit.jsonl"
_LONGEST_OPTION = 300  # characters
_DETAILS = wire.PREFIX + "audit"  # the record of a Flower context that `leave_details` writes
_TOO_LONG_TO_LOG = (JOB, ARGUMENTS, PUBLIC_KEYS, GROUP_KEY)
# These entries of a reply only say what kind of message it is, and who sent it.
_NOT_DATA = ("protocol", "round", "reply", "step", "knows", wire.SITE)
_JOB_OPTIONS = ("purpose", "task", "methods", "hidden", "folds", "by_site", "secure", "sites")


def record_request(
    directory: Path,
    run: int,
    asked: Mapping[str, Any],
    sent: Mapping[str, Any],
    details: Mapping[str, Any] | None = None,
) -> None:
    """Append a line to the site's audit log on what it was asked and what it sends, or raise.

    `asked` and `sent` have all values of the request and of the reply. The line counts those that
    are sent, and never quotes them. `details` are further fields for it.
    """
    refusal = sent.get(wire.ERROR)
    name = str(asked.get(QUERY_NAME, asked.get(wire.REQUEST, "message")))[:_LONGEST_OPTION]
    line = {
        "run": str(run),
        "request": name,
        "options": _options_in(asked),
        "sent": {} if refusal else _count_sent(sent, name),
        "refused": refusal,
        **(details or {}),
    }
    if refusal:
        line["discloses"] = None
    _append(directory, line)


def record_approval(
    directory: Path, token: str, options: Mapping[str, Any], objection: str | None
) -> None:
    """Append a line to the site's audit log that says that its operator allowed a run.

    `token` is the run's short name. `objection` is the breach of a privacy rule that the operator
    has overridden, or None if the run only waited for approval.
    """
    line = {"run": token, "request": "allow", "options": options, "sent": {}, "refused": None}
    _append(directory, line | {"overrides": objection})


def _append(directory: Path, line: Mapping[str, Any]) -> None:
    """Add the time to a line, append it to the log, and wait until it is on the disk."""
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    # A rule may be set to infinity, which strict JSON can hold only as text.
    strict = json.loads(json.dumps({"time": now, **line}), parse_constant=str)
    with open(directory / FILE_NAME, "a", opener=lambda p, flags: os.open(p, flags, 0o600)) as file:
        file.write(json.dumps(strict) + "\n")
        file.flush()
        os.fsync(file.fileno())


def leave_details(context: Context, details: Mapping[str, Any]) -> None:
    """Store extra fields for a request's line of the audit log, such as the columns read.

    They go into the Flower context, from which `sadmm join` takes them when it writes the line.
    """
    context.state[_DETAILS] = ConfigRecord({"details": json.dumps(details)})


def take_details(context: Context) -> dict[str, Any]:
    """Remove and return the extra fields for the audit log that the client left in its context.

    An example is the list of columns that it read. Return {} if there are none.
    """
    record = context.state.pop(_DETAILS, None)
    return json.loads(str(record["details"])) if record else {}


def options_of(job: Job) -> dict[str, Any]:
    """Return the options that the analyst set for an analysis, without empty or "auto" ones.

    The site's audit log and `sadmm allow` show them.
    """
    options = vars(job.selection) | {"parsed": None} | asdict(job.format)
    options |= {name: getattr(job, name) for name in _JOB_OPTIONS}
    options["activation"] = job.activation if job.hidden else None
    return {name: value for name, value in options.items() if value and value != "auto"}


def _options_in(asked: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the audit log shows of a request's config, `asked`.

    That is its numbers and shortened texts, the options of the analysis and, under secure
    aggregation, the sites whose answers are added up.
    """
    options: dict[str, Any] = {
        key.removeprefix(wire.PREFIX): value[:_LONGEST_OPTION] if isinstance(value, str) else value
        for key, value in asked.items()
        if isinstance(value, str | int | float) and key not in _TOO_LONG_TO_LOG
    }
    with suppress(KeyError, TypeError, ValueError):
        options["masked with"] = list(json.loads(asked[PUBLIC_KEYS]))
    with suppress(KeyError, TypeError, ValueError):
        options |= options_of(Job.decode(asked[JOB]))
    return options


def _count_sent(sent: Mapping[str, Any], request: str) -> dict[str, int]:
    """Return, for the audit log, how many numbers or texts each entry of the reply `sent` holds.

    `request` is the name of the request. Entries that carry no data are left out.
    """
    counts = {}
    for key, value in sent.items():
        if key == ANSWER and sent.keys() & {SUMS, MASKED}:
            continue  # Beside sums, it holds only their names and shapes.
        name, count = _name_and_count(key, value, request)
        if count and name not in _NOT_DATA:
            counts[name] = count
    return counts


def _name_and_count(key: str, value: Any, request: str) -> tuple[str, int]:
    """Return what the log calls one entry of a reply, and how many numbers or texts it holds."""
    if key == ANSWER:
        return request, _count_leaves(json.loads(value)) if value.startswith("{") else 1
    if key == "num_examples":  # This field of Flower's is 0 unless the row count leaves.
        return "row count", int(bool(value))
    if isinstance(value, bytes):
        name, count = wire.describe_array(key, value)
        if key == MASKED:
            return name, len(value) // BYTES_PER_NUMBER
        return f"{request} sums" if key == SUMS else name, count
    count = int(np.size(value)) if isinstance(value, list | np.ndarray) else 1
    return key.removeprefix(wire.PREFIX), count


def _count_leaves(value: Any) -> int:
    """Return how many single values a JSON value holds, in its lists and objects at any depth."""
    if isinstance(value, dict | list):
        return sum(map(_count_leaves, value.values() if isinstance(value, dict) else value))
    return 1
