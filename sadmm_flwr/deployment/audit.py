"""audit.jsonl: a line for each request, written before its reply leaves the site."""

import datetime
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.deployment import masking
from sadmm_flwr.deployment.keys import KEYS, MASKED, PEERS
from sadmm_flwr.flower import wire
from sadmm_flwr.queries import query

FILE_NAME = "audit.jsonl"
_LONGEST_OPTION = 300
_ANSWERS = {"summarize": "summary", "outline": "names of columns and levels", KEYS: "public key"}


def record(directory: Path, run: int, asked: Mapping[str, Any], sent: Mapping[str, Any]) -> None:
    """Both are flat, with arrays among their values. It raises if the line cannot be kept."""
    refusal = sent.get(wire.PREFIX + "error")
    step = asked.get(wire.PREFIX + "step", "sensitivity") if wire.is_ours(asked) else "message"
    kind = asked.get(query.TASK, step)
    line = {
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "run": str(run),
        "request": str(kind)[:_LONGEST_OPTION],
        "options": _options(asked),
        "sent": {} if refusal else _counts(sent, str(kind)[:_LONGEST_OPTION]),
        "refused": refusal,
    }
    with open(directory / FILE_NAME, "a", opener=lambda p, flags: os.open(p, flags, 0o600)) as file:
        file.write(json.dumps(line) + "\n")
        file.flush()
        os.fsync(file.fileno())


def _options(asked: Mapping[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {
        key.removeprefix(wire.PREFIX): value[:_LONGEST_OPTION] if isinstance(value, str) else value
        for key, value in asked.items()
        if isinstance(value, str | int | float) and key not in (query.JOB, query.ARGUMENTS, PEERS)
    }
    with suppress(KeyError, TypeError, ValueError):
        options["masked with"] = list(json.loads(asked[PEERS]))
    with suppress(KeyError, TypeError, ValueError):
        job = json.loads(asked[query.JOB])
        chosen = (
            job["selection"]
            | job["format"]
            | {k: job.get(k) for k in ("task", "methods", "hidden")}
        )
        options |= {key: value for key, value in chosen.items() if value}
    return options


def _counts(sent: Mapping[str, Any], kind: str) -> dict[str, int]:
    """How many numbers or texts left, by what they are."""
    counts: dict[str, int] = {}
    for key, value in sent.items():
        name, count = key.removeprefix(wire.PREFIX), 1
        if key == query.ANSWER and kind not in _ANSWERS:
            continue  # the shapes of the sums
        if key == query.ANSWER:
            name = _ANSWERS[kind]
            count = _leaves(json.loads(value)) if value.startswith("{") else 1
        elif isinstance(value, bytes):
            name, count = wire.describe(key, value)
            name = f"{kind} sums" if key == query.SUMS else name
            count = len(value) // masking.WIDTH if key == MASKED else count
        elif isinstance(value, list | np.ndarray):
            count = int(np.size(value))
        if count and name not in ("protocol", "round", "step", wire.SITE):
            counts[name] = count
    return counts


def _leaves(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_leaves, value.values() if isinstance(value, dict) else value))
    return 1
