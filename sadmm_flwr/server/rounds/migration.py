"""Brings the state of an older checkpoint into today's form, as plain dictionaries."""

from typing import Any, TypeAlias

import numpy as np

from sadmm_flwr.common.arrays import norm
from sadmm_flwr.server.trust_region.search import positive

Tree: TypeAlias = dict[str, Any]


def upgrade(version: int, content: Tree, state: Tree) -> tuple[str, Tree]:
    """The kind of the method's state, and the snapshot."""
    kind = content.get("kind", "")
    if version <= 1:
        kind, state = _from_version_1(state, content["identity"])
    if version <= 2:
        kind, state = _from_version_2(kind, state)
    if version <= 3:
        state = _from_version_3(state)
    return kind, state


def _from_version_3(state: Tree) -> Tree:
    """Rename the screen's units, and leave the answers under way to be asked for again."""
    screen = state["screen"]
    suspicions = screen.get("suspicions", {}).values()
    for sizes in (*screen.get("seen", {}).values(), *(each["sizes"] for each in suspicions)):
        _rename(sizes, length="parameter", force="gradient")
    return state | {"inbox": {}}


def _from_version_2(kind: str, state: Tree) -> tuple[str, Tree]:
    method = state["method"]
    # The trust-region methods held their inspection themselves, and ADMM holds it in `stopping`.
    if inspection := method.get("stopping", method).get("inspection"):
        names = {"reach": "largest_diagonal", "bend": "penalty_curvature", "spared": "unpenalized"}
        _rename(inspection["place"], **names)
    if kind == "AveragingState":
        _rename(method["heeding"], heeds="has_term")
        _rename(method, heeding="trials")
    kinds = {"DescentState": "NewtonState", "LearningState": "QuasiNewtonState"}
    if kind not in kinds:
        return kind, state
    return kinds[kind], state | {"method": _descent(method)}


def _rename(tree: Tree, **names: str) -> None:
    tree |= {new: tree.pop(old) for old, new in names.items() if old in tree}


def _part(old: Tree, *names: str) -> Tree:
    return {name: old[name] for name in names if name in old}


def _descent(old: Tree) -> Tree:
    """Deal the fields of one flat state out to the search, the Hessian and the progress."""
    _rename(old, reach="largest_diagonal", bottom="lowest", promised="predicted", move="probes")
    purpose, inspection = old.get("purpose", "measure"), old.get("inspection")
    new = _part(old, "start", "trial", "sites") | {"measuring": purpose == "measure"}
    counters = ("idle", "least_error", "steps", "setbacks", "unresolved", "flat_slope")
    new["progress"], new["hessian"] = _part(old, *counters), _part(old, "concave", "proposals")
    if old.get("memory"):
        new["hessian"]["models"] = _part(old, "memory", "duals", "distances", "probes")
    if old.get("accepted"):
        region = ("scale", "largest_diagonal", "radius", "lowest", "damping", "predicted")
        new["search"] = _part(old, *region, "rejections")
        for name in ("accepted", "detour"):
            new["search"][name] = old.get(name) and old[name] | {"traits": old.get("traits", {})}
    if purpose == "inspect":
        new["inspection"] = inspection
    elif purpose == "escape":
        new["escape"] = _part(old["inspection"], "place", "finding") | {"points": old["escapes"]}
    return new


def _from_version_1(state: Tree, settings: Tree) -> tuple[str, Tree]:
    """ADMM goes on with the plain collector."""
    newton = settings["method"] == "newton"
    method = _newton(state["method"]) if newton else _admm(state["method"])
    moved = {"method": method, "roster": _roster(state["roster"]), "screen": {}}
    return "DescentState" if newton else "AdmmState", state | moved


def _admm(old: Tree) -> Tree:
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


def _newton(old: Tree) -> Tree:
    model = old["model"]
    if model is None:
        return {"start": old["trial"], "trial": old["trial"]}
    diagonal = np.abs(model["hessian"].diagonal())
    accepted = model | {"detail": model["hessian"], "diagonal": diagonal}
    x = model["center"]
    scale = positive(diagonal)
    radius = 0.1 * norm(np.sqrt(scale) * x) or np.inf
    region = {"scale": scale, "reach": diagonal, "radius": radius}
    return {"start": x, "trial": x, "sites": old["sites"], "accepted": accepted} | region


def _roster(old: Tree) -> Tree:
    sites = dict(old["sites"])
    nodes = {node: {"state": "replaced", "site": name} for node, name in old["names"].items()}
    nodes = {node: known for node, known in nodes.items() if known["site"] in sites}
    nodes |= {site["node"]: {"state": "serving", "site": name} for name, site in sites.items()}
    for name in old["retired"]:  # nothing was kept of its data, so any will do
        node = f"{name} (no node)"
        nodes[node] = {"state": "retired", "site": name, "cause": "it was silent for too long"}
        sites[name] = {"node": node, "native": False, "named": True, "rows": 1, "fingerprint": None}
    return {"sites": sites, "nodes": nodes}
