"""This module lets a Flower ClientApp answer the coordinator's queries from a site's table.

The app can run on an ordinary Flower SuperNode, or in Flower's Simulation Engine.
"""

import hashlib
import socket
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.client import NumPyClient
from platformdirs import user_data_path

from sadmm_flwr.common.arguments import as_path, plain
from sadmm_flwr.common.storage import private_folder
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.federation.site.pipeline import TableSite
from sadmm_flwr.federation.site.rules import Rules, load_rules
from sadmm_flwr.federation.site.source import TableSource
from sadmm_flwr.studies.families import target_of
from sadmm_flwr.studies.queries.cache import RowCache
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.tables.options import FORMAT_OPTIONS
from sadmm_flwr.studies.tables.sample import Sample, default_site_name, split, usable_sample


def table_client(context: Context) -> NumPyClient:
    """Return the Flower client that answers `fit_tables` from the table of one node.

    Call it in a ClientApp's `client_fn`, and return its `to_client()`.

    Parameters
    ----------
    context : flwr.app.Context
        The context that `client_fn` received. Its node config has these keys, of which only the
        first is required. A path may be text or a `Path`.

        - `data`: the path of the site's table.
        - `site`: the site's lasting name. The default is a hash of the host's name and that path.
        - `rules`: the path of a file of privacy rules, or true for the defaults. Else none apply.
        - `state`: the folder for the audit log and earlier runs. It defaults to the rules file's.
        - `cache-dir`: the folder in which the encoded rows are kept during a run.
        - `header`, `encoding`, `decimal`, `sheet`, `delimiter`, `na`, `recode`: the file's format.

        In Flower's Simulation Engine, nodes without `data` each take a part of the table that the
        run config's `data` names.

    Returns
    -------
    flwr.client.NumPyClient
    """
    node = plain(context.node_config)
    run = plain(context.run_config)
    is_simulated = _is_simulated(node)
    file = (run if is_simulated else node).get("data")
    path = as_path("data", str(file)).absolute() if file else None
    fingerprint = hashlib.sha256(f"{socket.gethostname()} {path}".encode()).hexdigest()[:8]
    default_name = (
        default_site_name(int(node["partition-id"])) if is_simulated else f"site {fingerprint}"
    )
    name = str(node.get("site", default_name))
    rules = _rules_of(node)
    state = _state_of(node)
    cache = RowCache(node.get("cache-dir"), path, f"{context.run_id} {name} {node} {run} {rules}")
    if is_simulated:
        client = TableSite(name, partial(_simulated_rows, node, run, path), cache)
    else:
        site_format = {key: str(node[key]) for key in FORMAT_OPTIONS if key in node}
        folder = state or user_data_path("sadmm-flwr") / f"node-{fingerprint}"
        guard = Guard(TableSource(name, path, site_format, rules), folder)
        client = TableSite(name, guard, cache, log=state)
    client.attach(context)
    return client


def _is_simulated(node: Mapping[str, Any]) -> bool:
    """Return whether a node with this config runs in Flower's Simulation Engine."""
    # A real node can have a partition too, and a run must never choose a real node's file.
    ray: Any = sys.modules.get("ray")
    return bool("data" not in node and "num-partitions" in node and ray and ray.is_initialized())


def _rules_of(node: Mapping[str, Any]) -> Rules | None:
    """Return the site's privacy rules: the file that the node config's `rules` names, if any.

    If `rules` is true they are the default rules, and if it is not set the result is None.
    """
    rules = node.get("rules")
    if rules is True:
        return Rules()
    return load_rules(as_path("rules", rules)) if rules else None


def _state_of(node: Mapping[str, Any]) -> Path | None:
    """Return the folder for a node's audit log and earlier runs, and create it if needed.

    It is the node config's `state`, or else the folder of the rules file. Without either, return
    None.
    """
    if node.get("state"):
        return private_folder(as_path("state", node["state"]))
    if node.get("rules") and node["rules"] is not True:
        return private_folder(as_path("rules", node["rules"]).parent)
    return None


def _simulated_rows(
    node: Mapping[str, Any], run: Mapping[str, Any], path: Path | None, job: Job
) -> Sample:
    """Return a simulated node's share of the rows at `path`, or of the built-in example table.

    `node` and `run` are Flower's node config and run config, which say how the table is split.
    `job` chooses the rows and columns that the analysis uses.
    """
    from sadmm_flwr.studies.datasets import sample_table

    selection = job.selection
    target = target_of(job.task)
    table = selection.read(path, job.format.at(None), target) if path else sample_table()
    whole = usable_sample(table, selection, target)
    if selection.awaits_parsing:
        return whole
    parts = split(
        whole, int(node["num-partitions"]), str(run.get("split", "order")), selection.seed
    )
    return parts[default_site_name(int(node["partition-id"]))]
