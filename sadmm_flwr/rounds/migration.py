"""Brings the state of an older checkpoint into today's form, as plain dictionaries."""

from typing import Any

import numpy as np


def from_version_1(state: dict[str, Any], settings: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The kind of the method's state, and the snapshot. ADMM goes on with the plain collector."""
    newton = settings["method"] == "newton"
    method = _newton(state["method"]) if newton else _admm(state["method"])
    moved = {"method": method, "roster": _roster(state["roster"]), "screen": {}}
    # Newton's answers under way are for a trial point that is dropped.
    return "DescentState" if newton else "AdmmState", state | moved | (
        {"inbox": {}} if newton else {}
    )


def _admm(old: dict[str, Any]) -> dict[str, Any]:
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


def _newton(old: dict[str, Any]) -> dict[str, Any]:
    model = old["model"]
    if model is None:
        return {"start": old["trial"], "trial": old["trial"]}
    # It is measured again, which also sets the radius.
    diagonal = np.abs(model["hessian"].diagonal())
    accepted = model | {"detail": model["hessian"], "diagonal": diagonal}
    x = model["center"]
    return {"start": x, "trial": x, "sites": old["sites"], "accepted": accepted}


def _roster(old: dict[str, Any]) -> dict[str, Any]:
    sites = dict(old["sites"])
    nodes = {node: {"state": "replaced", "site": name} for node, name in old["names"].items()}
    nodes = {node: known for node, known in nodes.items() if known["site"] in sites}
    nodes |= {site["node"]: {"state": "serving", "site": name} for name, site in sites.items()}
    for name in old["retired"]:  # nothing was kept of its data, so any will do
        node = f"{name} (no node)"
        nodes[node] = {"state": "retired", "site": name, "cause": "it was silent for too long"}
        sites[name] = {"node": node, "native": False, "named": True, "rows": 1, "fingerprint": None}
    return {"sites": sites, "nodes": nodes}
