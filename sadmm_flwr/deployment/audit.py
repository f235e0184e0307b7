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
from sadmm_flwr.deployment.masked_site import KEYS, MASKED, OUTLINE, PEERS
from sadmm_flwr.fitting import site
from sadmm_flwr.flower import wire

FILE_NAME = "audit.jsonl"
_LONGEST_OPTION = 300
_ANSWERS = {site.SUMMARIZE: "summary", OUTLINE: "names of columns and levels", KEYS: "public key"}


def record(directory: Path, run: int, asked: Mapping[str, Any], sent: Mapping[str, Any]) -> None:
    """Both are flat, with arrays among their values. It raises if the line cannot be kept."""
    refusal = sent.get(wire.PREFIX + "error")
    step = asked.get(wire.PREFIX + "step", "sensitivity") if wire.is_ours(asked) else "message"
    kind = asked.get(site.TASK, step)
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
        if isinstance(value, str | int | float) and key not in (site.JOB, PEERS)
    }
    with suppress(KeyError, TypeError, ValueError):
        options["masked with"] = list(json.loads(asked[PEERS]))
    with suppress(KeyError, TypeError, ValueError):
        job = json.loads(asked[site.JOB])
        chosen = job["selection"] | job["format"] | {k: job.get(k) for k in ("methods", "network")}
        options |= {key: value for key, value in chosen.items() if value}
    return options


def _counts(sent: Mapping[str, Any], kind: str) -> dict[str, int]:
    """How many numbers or texts left, by what they are."""
    counts: dict[str, int] = {}
    for key, value in sent.items():
        name, count = key.removeprefix(wire.PREFIX), 1
        if key == site.ANSWER:
            name = _ANSWERS.get(kind, "the loss's traits")
            count = _leaves(json.loads(value)) if value.startswith("{") else 1
        elif isinstance(value, bytes):
            name = f"{kind} sums" if key == site.SUMS else name
            count = len(value) // (masking.WIDTH if key == MASKED else 8)
        elif isinstance(value, list | np.ndarray):
            count = int(np.size(value))
        if count and name not in ("protocol", "round", "step", wire.SITE):
            counts[name] = count
    return counts


def _leaves(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_leaves, value.values() if isinstance(value, dict) else value))
    return 1
