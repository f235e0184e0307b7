"""Converts and checks the arguments that `SADMM` and `MessageSADMM` have in common."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from sadmm_flwr.common.arguments import as_flag, as_list, as_path, plain
from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError, require_number
from sadmm_flwr.server.admm.sharing import Sharing
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings

_FLOWER_MINIMUM = 2  # FedAvg waits for this many clients by default.


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Holds a strategy's options on penalties, checkpoints, waiting for sites and the like.

    They are the arguments of `SADMM` or `MessageSADMM` other than FedAvg's and the optimiser's
    `Settings`. They also say which arrays are only averaged, what ties the sites' variables
    together, and what to call after each round.
    """

    free: list[Array] | None
    averaged: list[int | str] | None
    coupling: Sharing | None
    penalty: Penalty | None
    retire_after: float
    wait_timeout: float
    checkpoint: Path | None
    resume: bool
    warm_start: bool
    time_limit: float
    tag: dict[str, Any]
    on_round: Callable[[Record], None] | None


class ClientMinimums(NamedTuple):
    """Holds a strategy's minimum numbers of clients.

    They are how many it samples for training and for evaluation, how many must be online before it
    starts, and how many must give a valid answer for the run not to fail.
    """

    train: int
    evaluate: int
    available: int
    valid_sites: int  # The run fails if fewer sites than this give a valid answer.


def read_settings(arguments: Mapping[str, Any]) -> Settings:
    """Return the optimiser's `Settings`, such as `rho` and `tol`, from a strategy's arguments.

    `arguments` has the constructor's arguments by name. An invalid value raises an `InputError`.
    """
    values = {each.name: plain(arguments[each.name]) for each in fields(Settings)}
    for name in ("penalize_bias", "fresh_hessian"):
        values[name] = as_flag(name, values[name])
    if values["accelerate"] is not None:
        values["accelerate"] = as_flag("accelerate", values["accelerate"])
    return Settings(**values)


def read_options(arguments: Mapping[str, Any], settings: Settings) -> RunOptions:
    """Return a strategy's options on checkpoints, waiting, penalties and so on as `RunOptions`.

    `arguments` has the constructor's arguments by name. Raise an `InputError` if one is invalid, or
    conflicts with another or with the optimiser's `settings`.
    """
    checkpoint = arguments["checkpoint"]
    options = RunOptions(
        free=_as_masks(arguments["free"]),
        averaged=_as_array_keys(arguments["averaged"]),
        coupling=arguments["coupling"],
        penalty=arguments["penalty"],
        retire_after=as_seconds("retire_after", arguments["retire_after"]),
        wait_timeout=as_seconds("wait_timeout", arguments["wait_timeout"]),
        checkpoint=None if checkpoint is None else as_path("checkpoint", checkpoint),
        resume=as_flag("resume", arguments["resume"]),
        warm_start=as_flag("warm_start", arguments["warm_start"]),
        time_limit=_as_time_limit(arguments["time_limit"]),
        tag=_as_tag(arguments["tag"]),
        on_round=arguments["on_round"],
    )
    if options.resume and options.checkpoint is None:
        raise InputError("resume needs a checkpoint path")
    if options.on_round and not callable(options.on_round):
        raise InputError(f"on_round must be a function, not a {type(options.on_round).__name__}")
    if options.coupling is not None:
        _check_coupling(options, settings)
    if options.penalty is not None and not isinstance(options.penalty, Penalty):
        raise InputError(f"penalty must be a Penalty, not a {type(options.penalty).__name__}")
    if options.penalty is not None and (settings.l1 or settings.l2):
        raise InputError("a penalty of your own takes the place of l1 and l2")
    return options


def read_client_minimums(
    arguments: Mapping[str, Any], train: str, evaluate: str, available: str
) -> ClientMinimums:
    """Return how many clients a strategy needs for training, for evaluation, and online at all.

    `train`, `evaluate` and `available` are the keys of those numbers in the constructor's
    `arguments`, since Flower's two APIs name them differently. One that is None gets a default. The
    result also says how many sites must give a valid answer for the run not to fail.
    """

    def count_or_default(name: str, default: int) -> int:
        if (count := plain(arguments[name])) is None:
            return default
        require_number(name, count)
        return math.ceil(count)

    least_available = count_or_default(available, _FLOWER_MINIMUM)
    least_sampled = min(least_available, _FLOWER_MINIMUM)
    return ClientMinimums(
        train=count_or_default(train, least_sampled),
        evaluate=count_or_default(evaluate, least_sampled),
        available=least_available,
        valid_sites=max(count_or_default(train, 1), count_or_default(available, 1), 1),
    )


def as_fraction(name: str, value: Any) -> float:
    """Return `value` as a float from 0 to 1, or raise an `InputError` about the argument `name`."""
    fraction = plain(value)
    require_number(name, fraction, at_most=1)
    return float(fraction)


def as_seconds(name: str, value: Any) -> float:
    """Return `value` as a time in seconds, or raise an `InputError` about the argument `name`.

    The time may be infinite, but not negative.
    """
    seconds = plain(value)
    require_number(name, seconds, infinite=True)
    return float(seconds)


def _as_time_limit(value: Any) -> float:
    """Return a strategy's argument `time_limit` in seconds, which are infinite for None."""
    return math.inf if value is None else as_seconds("time_limit", value)


def _as_masks(free: Any) -> list[Array] | None:
    """Return a strategy's argument `free` as a list of boolean arrays, or None if it was not given.

    There is a mask for each of the model's arrays, which is true for parameters that are exempt
    from the penalty. A mask of None exempts none.
    """
    if free is None:
        return None
    masks = as_list("free", free, of="masks, one for each array")
    return [finite_array("each mask in free", 0 if mask is None else mask) != 0 for mask in masks]


def _as_array_keys(averaged: Any) -> list[int | str] | None:
    """Return a strategy's argument `averaged` as a list, or None if it was not given.

    It has the names or indices of the model's arrays that are averaged over the sites and not
    optimised, such as BatchNorm's statistics. Anything else in it raises an `InputError`.
    """
    if averaged is None:
        return None
    keys = plain(averaged)
    keys = list(keys) if isinstance(keys, list | dict) else [keys]
    for key in keys:
        if isinstance(key, bool) or not isinstance(key, int | str):
            raise InputError(f"averaged must list the names or indices of arrays, not {key!r}")
    return keys


def _as_tag(tag: Any) -> dict[str, Any]:
    """Return a strategy's argument `tag` as it will be after a checkpoint has stored it as JSON.

    The tag is the user's own dictionary that identifies a run. A resume compares it with the stored
    one, so the two must have the same form. Raise an `InputError` if JSON cannot hold it.
    """
    if tag is None:
        return {}
    try:
        return dict(json.loads(json.dumps(plain(dict(tag)))))
    except (TypeError, ValueError):
        raise InputError(
            "tag must be a dictionary of numbers, text, and lists or dictionaries of those"
        ) from None


def _check_coupling(options: RunOptions, settings: Settings) -> None:
    """Raise an `InputError` if a strategy's `coupling` has the wrong type or conflicting options.

    With a coupling, each site has variables of its own, and a fixed total or a shared cost ties
    their sum. That rules out `l1`, `l2` and `penalty`, and also `order="published"`, under which
    the sites take their step of ADMM before the server does.
    """
    if not isinstance(options.coupling, Sharing):
        raise InputError("coupling must be a FixedTotal, TotalAtMost, SharedCost or SharedLoss")
    if settings.order == "published":
        raise InputError("order='published' cannot be used with a coupling")
    if settings.l1 or settings.l2 or options.penalty:
        raise InputError("with a coupling, penalties belong in the sites' own problems")
