"""Finds a fit's checkpoint, and says what a resumed run must share with the run that wrote it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from sadmm_flwr.common.arguments import as_path
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.server.rounds import checkpoint
from sadmm_flwr.studies.declarations import part_of
from sadmm_flwr.studies.fit.ignored_options import seed_is_unused
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.tables.selection import Selection

CHECKPOINT = "checkpoint.npz"
# A checkpoint of format 1 records these options. Later options are recorded only if they are set.
_ALWAYS_RECORDED = ("target", "task", "ignore", "categorical", "holdout", "seed")
# The key that marks a checkpoint whose test rows were drawn before one file was split into sites.
_ONE_DRAW = "one draw of test rows"


def checkpoint_of(options: FitOptions) -> Path | None:
    """Return the path of the fit's checkpoint, or None if the fit has no `--out` to keep it in."""
    return as_path("out", options.out) / CHECKPOINT if options.out else None


def earlier_settings(options: FitOptions) -> dict[str, Any]:
    """Return the settings in the checkpoint that the fit resumes, or {} if it starts afresh."""
    path = checkpoint_of(options)
    if not (path and options.resume):
        return {}
    settings = checkpoint.identity_of(path)
    if "data" not in settings:
        raise InputError(f"the checkpoint {path} is not from a fit on tables")
    return settings


def inherited_settings(options: FitOptions, has_biases: bool) -> dict[str, Any]:
    """Return the checkpoint's `seed` and `penalize_bias`, if they have no effect on this fit.

    A resumed fit trains with these values in place of the user's, so that the checkpoint is not
    refused over an option that changes nothing. A fit that starts afresh gets {}.
    """
    is_unused = {
        "seed": seed_is_unused(options),
        "penalize_bias": not (has_biases and (options.l1 or options.l2)),
    }
    return {name: value for name, value in earlier_settings(options).items() if is_unused.get(name)}


def parts_draw_test_rows(options: FitOptions) -> bool:
    """Return whether a file's test rows are drawn after it is split into simulated sites.

    They are normally drawn before the split. Releases up to checkpoint format 2 had each simulated
    site draw its own, so a run that resumes their checkpoint has to do that too.
    """
    earlier = earlier_settings(options)
    return bool(earlier and options.holdout and _ONE_DRAW not in earlier)


def recorded_options(options: FitOptions) -> dict[str, Any]:
    """Return the options that a checkpoint records, and that a resumed run must not change."""
    recorded = asdict(part_of(options, Selection))
    recorded["statistics"] = (recorded.pop("parsed") or {}).get("statistics")
    recorded |= {"task": options.task, "site_effects": options.site_effects}
    recorded["complete"] = bool(recorded.pop("errors"))  # The kind of the errors may change.
    recorded[_ONE_DRAW] = bool(options.holdout) and not parts_draw_test_rows(options)
    if options.formula:  # It names the outcome, so `--target` has no effect and may change.
        recorded["target"] = earlier_settings(options).get("target", options.target)
    return {key: value for key, value in recorded.items() if value or key in _ALWAYS_RECORDED}


def require_same_sites(earlier: list[str], current: list[str], may_change: bool) -> None:
    """Raise an `InputError` unless a resumed run has the sites of its checkpoint.

    If sites may come and go, as `may_change` says, one site in common is enough. Whether a site
    still has the same rows shows later, in its first reply.
    """
    changed = sorted(set(earlier) ^ set(current))
    if (changed and not may_change) or not set(earlier) & set(current):
        raise InputError(
            f"the checkpoint is from other data: only one of the two runs has {listed(changed)}"
        )
