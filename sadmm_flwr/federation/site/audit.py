"""audit.jsonl: a line for each request, written before its reply leaves the site."""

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

from sadmm_flwr.federation.masking import masks as masking
from sadmm_flwr.federation.masking.keys import GROUP, MASKED, PEERS
from sadmm_flwr.flower import wire
from sadmm_flwr.studies.queries import query
from sadmm_flwr.studies.queries.job import Job

FILE_NAME = "audit.jsonl"
_LONGEST_OPTION = 300
_DETAILS = wire.PREFIX + "audit"
_UNLOGGED = (query.JOB, query.ARGUMENTS, PEERS, GROUP)


def record(
    directory: Path,
    run: int,
    asked: Mapping[str, Any],
    sent: Mapping[str, Any],
    details: Mapping[str, Any] | None = None,
) -> None:
    """`asked` and `sent` are flat, and may hold arrays. It raises if the line cannot be kept."""
    refusal = sent.get(wire.ERROR)
    step = asked.get(wire.REQUEST, "message")
    kind = str(asked.get(query.TASK, step))[:_LONGEST_OPTION]
    line: dict[str, Any] = {"run": str(run), "request": kind, "options": _options(asked)}
    line |= {"sent": {} if refusal else _counts(sent, kind), "refused": refusal}
    _append(directory, line | dict(details or {}) | ({"discloses": None} if refusal else {}))


def record_approval(
    directory: Path, token: str, options: Mapping[str, Any], objection: str | None
) -> None:
    line = {"run": token, "request": "allow", "options": options, "sent": {}, "refused": None}
    _append(directory, line | {"overrides": objection})


def _append(directory: Path, line: Mapping[str, Any]) -> None:
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    # JSON has no infinity, which a rule may be set to.
    plain = json.loads(json.dumps({"time": now, **line}), parse_constant=str)
    with open(directory / FILE_NAME, "a", opener=lambda p, flags: os.open(p, flags, 0o600)) as file:
        file.write(json.dumps(plain) + "\n")
        file.flush()
        os.fsync(file.fileno())


def leave_details(context: Context, details: Mapping[str, Any]) -> None:
    """From a table's site, for the process that logs its whole messages."""
    context.state[_DETAILS] = ConfigRecord({"details": json.dumps(details)})


def take_details(context: Context) -> dict[str, Any]:
    left = context.state.pop(_DETAILS, None)
    return json.loads(str(left["details"])) if left else {}


def options_of(job: Job) -> dict[str, Any]:
    """Those that are set."""
    chosen = vars(job.selection) | {"parsed": None} | asdict(job.format)
    chosen |= {
        k: getattr(job, k)
        for k in ("purpose", "task", "methods", "hidden", "folds", "by_site", "secure", "sites")
    }
    chosen["activation"] = job.activation if job.hidden else None
    return {key: value for key, value in chosen.items() if value and value != "auto"}


def _options(asked: Mapping[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {
        key.removeprefix(wire.PREFIX): value[:_LONGEST_OPTION] if isinstance(value, str) else value
        for key, value in asked.items()
        if isinstance(value, str | int | float) and key not in _UNLOGGED
    }
    with suppress(KeyError, TypeError, ValueError):
        options["masked with"] = list(json.loads(asked[PEERS]))
    with suppress(KeyError, TypeError, ValueError):
        options |= options_of(Job.decode(asked[query.JOB]))
    return options


def _counts(sent: Mapping[str, Any], kind: str) -> dict[str, int]:
    """How many numbers or texts left, by what they are."""
    counts: dict[str, int] = {}
    for key, value in sent.items():
        name, count = key.removeprefix(wire.PREFIX), 1
        if key == query.ANSWER:  # beside sums, it has only their shapes
            name, count = kind, 0 if sent.keys() & {query.SUMS, MASKED} else _entries(value)
        elif key == "num_examples":  # Flower's field, which is 0 unless the row count leaves
            name, count = "row count", int(bool(value))
        elif isinstance(value, bytes):
            name, count = wire.describe(key, value)
            name = f"{kind} sums" if key == query.SUMS else name
            count = len(value) // masking.WIDTH if key == MASKED else count
        elif isinstance(value, list | np.ndarray):
            count = int(np.size(value))
        if count and name not in ("protocol", "round", "reply", "step", "knows", wire.SITE):
            counts[name] = count
    return counts


def _entries(text: str) -> int:
    def leaves(value: Any) -> int:
        if isinstance(value, dict | list):
            return sum(map(leaves, value.values() if isinstance(value, dict) else value))
        return 1

    return leaves(json.loads(text)) if text.startswith("{") else 1
