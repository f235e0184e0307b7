"""Converts the state in a checkpoint of an older format into that of the current one.

It works on plain dictionaries, before they become dataclasses, and goes one version at a time.
"""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from sadmm_flwr.common.arrays import norm
from sadmm_flwr.server.trust_region.step_control import with_zeros_filled

Tree: TypeAlias = dict[str, Any]
# This maps the path of a part of a tree to the old and new names of that part's fields. A path uses
# the new names, with dots between them, and "*" stands for every entry of a dictionary.
Renames: TypeAlias = dict[str, dict[str, str]]


def _inside(prefix: str, renames: Renames) -> Renames:
    """Return a table of field renames with `prefix` put before each of its dotted paths.

    The table then applies to a part of a checkpoint's state that is nested at `prefix`.
    """
    return {f"{prefix}.{path}".rstrip("."): names for path, names in renames.items()}


# These are the fields that format 4 renamed.
_UNITS = {"length": "parameter", "force": "gradient"}
_EVALUATION = {"center": "point", "forces": "gradient_magnitudes", "detail": "derivatives"}
_SOLUTIONS = {
    "answers": "unscaled_points",
    "drifts": "barrier_sensitivities",
    "known": "entries_received",
}
_CHECK: Renames = {
    "": {"place": "candidate", "finding": "diagnosis", "images": "products", "ties": "blocks"},
    "candidate": {"forces": "gradient_magnitudes"},
    "diagnosis": {"gain": "decrement", "doubt": "escape_direction"},
}
_DESCENT: Renames = {
    "": {"search": "control", "measuring": "evaluating", "inspection": "check"},
    "control": {"lowest": "unbounded_below", "detour": "watchdog"},
    "control.accepted": _EVALUATION,
    "control.watchdog": _EVALUATION,
    "progress": {"steps": "steps_since_check", "setbacks": "failed_checks"},
    "hessian": {"inheritance": "warm_start"},
    "hessian.warm_start": {"places": "indices"},
    **_inside("check", _CHECK),
    **_inside("escape", _CHECK),
}
_METHOD_RENAMES_IN_4: dict[str, Renames] = {
    "NewtonState": _DESCENT,
    "QuasiNewtonState": _DESCENT,
    "WorkingSetState": {
        "": {"exact": "newton", "learned": "quasi_newton"},
        **_inside("newton", _DESCENT),
        **_inside("quasi_newton", _DESCENT),
    },
    "AdmmState": {
        "": {"released": "coefficients"},
        "iterates": {"ledger": "local", "basis": "collected", "live": "answered"},
        "iterates.local": {"measured": "reports_curvature", "private": "split_features"},
        "stopping": {
            "strictness": "tolerance_factor",
            "candidate": "targets",
            "inspection": "check",
        },
        **_inside("stopping.check", _CHECK),
        "recovery": {"watchdog": "monitor", "standstill": "iterations_apart"},
        "recovery.monitor": {"largest_early": "early_primal", "blown_up": "diverged"},
        "acceleration.anderson": {"leaped": "extrapolated", "trust": "step_size"},
    },
    "ConstrainedState": {
        "": {
            "points": "first_points",
            "gradients": "first_gradients",
            "lengths": "partial_scales",
            "accepted": "pending",
        },
        "scales": {"lengths": "parameters", "energy": "objective"},
        "pending": _SOLUTIONS,
        "search": {"ties": "constraint"},
        "search.base": _SOLUTIONS,
        "search.barrier": {"first": "initial_weight", "retreats": "increases"},
        "search.step": {"consistent": "closes_gap", "free": "is_full"},
    },
    "AveragingState": {
        "": {"proximal": "plausible_rounds", "last_sound": "last_stable"},
        "trials": {"followed": "share_followed", "passed": "ignored_mus"},
    },
}
_SNAPSHOT_RENAMES_IN_4: Renames = {
    "roster.nodes.*": {"founder": "in_first_round"},
    "screen": {"suspicions": "held"},
    "screen.seen.*": _UNITS,
    "screen.held.*.sizes": _UNITS,
}
_PHASES_IN_4 = {"survey": "scaling", "inspecting": "checking", "rechecking": "testing exactness"}

# These are fields that format 3 renamed.
_PLACE_RENAMES_IN_3 = {
    "reach": "largest_diagonal",
    "bend": "penalty_curvature",
    "spared": "unpenalized",
}
_RENAMES_IN_3: Renames = {
    "inspection.place": _PLACE_RENAMES_IN_3,
    "stopping.inspection.place": _PLACE_RENAMES_IN_3,
    "": {
        "heeding": "trials",
        "reach": "largest_diagonal",
        "bottom": "lowest",
        "promised": "predicted",
        "move": "probes",
    },
    "trials": {"heeds": "has_term"},
}
_KINDS_IN_3 = {"DescentState": "NewtonState", "LearningState": "QuasiNewtonState"}


def upgrade(version: int, content: Tree, state: Tree) -> tuple[str, Tree]:
    """Convert the server's `state`, read from a checkpoint of format `version`, to the current one.

    Return the name of the class that holds the optimisation method's state, and the converted
    `state`. `content` is the checkpoint's JSON part, with that name and the run's settings.
    """
    kind = content.get("kind", "")
    if version <= 1:
        kind, state = _from_version_1(state, content["identity"])
    if version <= 2:
        kind, state = _from_version_2(kind, state)
    if version <= 3:
        state = _from_version_3(kind, state)
    return kind, state


def _parts_at(tree: Any, keys: list[str]) -> Iterator[Tree]:
    """Yield each dictionary that is reached by following `keys` down the nested dictionary `tree`.

    The key "*" follows every entry. A path that does not exist yields nothing.
    """
    if not isinstance(tree, dict):
        return
    if not keys:
        yield tree
        return
    for child in tree.values() if keys[0] == "*" else [tree.get(keys[0])]:
        yield from _parts_at(child, keys[1:])


def _rename(tree: Tree, renames: Renames) -> None:
    """Rename keys, in place, in the nested dictionaries that hold an old checkpoint's state.

    `renames` maps the dotted path of a dictionary in `tree` to its old and new keys. Paths and keys
    that `tree` lacks are skipped.
    """
    for path, names in renames.items():
        for part in _parts_at(tree, path.split(".") if path else []):
            part |= {new: part.pop(old) for old, new in names.items() if old in part}


def _selected(tree: Mapping[str, Any], *names: str) -> Tree:
    """Return a dictionary of those entries of `tree` whose keys are among `names`."""
    return {name: tree[name] for name in names if name in tree}


def _from_version_3(kind: str, state: Tree) -> Tree:
    """Convert the server's state in a checkpoint from format 3 to 4, which renamed many fields.

    `kind` names the class of the optimisation method's state. Sites' answers to an unfinished
    iteration are in an old form of message, so they are dropped and will be asked for again.
    """
    method = state["method"]
    _rename(state, _SNAPSHOT_RENAMES_IN_4)
    _rename(method, _METHOD_RENAMES_IN_4[kind])
    for part in (method, method.get("stopping", {})):
        if part.get("phase") in _PHASES_IN_4:
            part["phase"] = _PHASES_IN_4[part["phase"]]
    return state | {"inbox": {}}


def _from_version_2(kind: str, state: Tree) -> tuple[str, Tree]:
    """Convert the server's state in a checkpoint from format 2 to format 3.

    `kind` names the class of the optimisation method's state. Return that class's name in format 3,
    and the converted state.
    """
    _rename(state["method"], _RENAMES_IN_3)
    if kind not in _KINDS_IN_3:
        return kind, state
    return _KINDS_IN_3[kind], state | {"method": _descent_from_version_2(state["method"])}


def _descent_from_version_2(old: Tree) -> Tree:
    """Convert a Newton or quasi-Newton run's state from checkpoint format 2 to format 3.

    Format 2 has one flat dictionary, whose fields format 3 groups into nested ones.
    """
    purpose = old.get("purpose", "measure")
    new = _selected(old, "start", "trial", "sites") | {"measuring": purpose == "measure"}
    counters = ("idle", "least_error", "steps", "setbacks", "unresolved", "flat_slope")
    new["progress"] = _selected(old, *counters)
    new["hessian"] = _selected(old, "concave", "proposals")
    if old.get("memory"):
        new["hessian"]["models"] = _selected(old, "memory", "duals", "distances", "probes")
    if old.get("accepted"):
        region = ("scale", "largest_diagonal", "radius", "lowest", "damping", "predicted")
        new["search"] = _selected(old, *region, "rejections")
        for name in ("accepted", "detour"):
            if old.get(name):
                new["search"][name] = old[name] | {"traits": old.get("traits", {})}
    if purpose == "inspect":
        new["inspection"] = old["inspection"]
    elif purpose == "escape":
        new["escape"] = _selected(old["inspection"], "place", "finding")
        new["escape"]["points"] = old["escapes"]
    return new


def _from_version_1(state: Tree, settings: Tree) -> tuple[str, Tree]:
    """Convert the server's state in a checkpoint from format 1 to format 2.

    Return the name of the class that holds the optimisation method's state, and the converted
    state. Format 1 had no quasi-Newton method, so a run continues as ADMM unless its stored
    `settings` ask for Newton's method.
    """
    state = state | {"roster": _roster_from_version_1(state["roster"]), "screen": {}}
    if settings["method"] == "newton":
        return "DescentState", state | {"method": _newton_from_version_1(state["method"])}
    return "AdmmState", state | {"method": _admm_from_version_1(state["method"])}


def _admm_from_version_1(old: Tree) -> Tree:
    """Convert an ADMM run's state from the flat checkpoint format 1 to the nested format 2."""
    return {
        "iterates": {name: old[name] for name in ("start", "targets", "ledger", "basis", "live")},
        "switch": old["switch"],
        "stopping": {"phase": "confirming" if old["confirming"] else "iterating"},
        "recovery": {
            "watchdog": old["watchdog"],
            "restarts": old["recoveries"],
            "standstill": old["stalled"],
        },
        "acceleration": {"anderson": old["anderson"], "tuner": old["tuner"]},
        "released": old["released"],
    }


def _newton_from_version_1(old: Tree) -> Tree:
    """Convert the state of Newton's method from checkpoint format 1 to format 2.

    Format 2 limits each step to a trust region, which gets a first scale and radius here.
    """
    model = old["model"]
    if model is None:
        return {"start": old["trial"], "trial": old["trial"]}
    x = model["center"]
    diagonal = np.abs(model["hessian"].diagonal())
    scale = with_zeros_filled(diagonal)
    return {
        "start": x,
        "trial": x,
        "sites": old["sites"],
        "accepted": model | {"detail": model["hessian"], "diagonal": diagonal},
        "scale": scale,
        "reach": diagonal,
        "radius": 0.1 * norm(np.sqrt(scale) * x) or np.inf,
    }


def _roster_from_version_1(old: Tree) -> Tree:
    """Convert a checkpoint's lists of sites and their Flower nodes from format 1 to format 2.

    Format 2 gives each node a state: it is answering, was replaced by another, or was dropped.
    """
    sites = dict(old["sites"])
    nodes = {
        node: {"state": "replaced", "site": name}
        for node, name in old["names"].items()
        if name in sites
    }
    nodes |= {site["node"]: {"state": "serving", "site": name} for name, site in sites.items()}
    for name in old["retired"]:  # Format 1 kept nothing of such a site's data, so any will do.
        node = f"{name} (no node)"
        nodes[node] = {"state": "retired", "site": name, "cause": "it was silent for too long"}
        sites[name] = {"node": node, "native": False, "named": True, "rows": 1, "fingerprint": None}
    return {"sites": sites, "nodes": nodes}
