"""`sadmm fit`'s site as the client of a stock SuperNode, or of a simulated one."""

import hashlib
import socket
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.client import NumPyClient
from platformdirs import user_data_path

from sadmm_flwr.common.storage import private_folder
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.federation.site.pipeline import TableSite
from sadmm_flwr.federation.site.rules import Rules, load_rules
from sadmm_flwr.federation.site.source import Source
from sadmm_flwr.studies.families import target_of
from sadmm_flwr.studies.queries.cache import RowCache
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.tables.options import FORMAT_OPTIONS
from sadmm_flwr.studies.tables.sample import Sample, draw, part_name, split


def table_client(context: Context) -> NumPyClient:
    """The client of a node whose config names its table: `data`, and optionally `site` and `rules`.

    In Flower's Simulation Engine, nodes share out the run config's `data` instead.
    """
    node, run = context.node_config, context.run_config
    ray: Any = sys.modules.get("ray")  # a real node can have a partition id too
    simulated = "data" not in node and "num-partitions" in node and ray and ray.is_initialized()
    file = str((run if simulated else node).get("data", ""))
    path = Path(file).expanduser().absolute() if file else None
    where = hashlib.sha256(f"{socket.gethostname()} {path}".encode()).hexdigest()[:8]
    name = str(
        node.get("site", part_name(int(node["partition-id"])) if simulated else f"site {where}")
    )
    rules, state = _rules_of(node)
    cache = RowCache(
        node.get("cache-dir"), path, f"{context.run_id} {name} {dict(node)} {dict(run)} {rules}"
    )
    if simulated:
        client = TableSite(name, lambda job: _part(context, path, job), cache)
    else:
        own = {key: str(node[key]) for key in FORMAT_OPTIONS if key in node}
        folder = state or user_data_path("sadmm-flwr") / f"node-{where}"
        client = TableSite(name, Guard(Source(name, path, own, rules), folder), cache, log=state)
    client.attach(context)
    return client


def _rules_of(node: Mapping[str, Any]) -> tuple[Rules | None, Path | None]:
    """The log and what the rules remember go beside the rules' file, unless `state` is given."""
    file, state = node.get("rules"), node.get("state")
    rules = Rules() if file is True else load_rules(Path(file).expanduser()) if file else None
    if not state and not isinstance(file, str):
        return rules, None
    directory = Path(state).expanduser() if state else Path(str(file)).expanduser().parent
    return rules, private_folder(directory)


def _part(context: Context, path: Path | None, job: Job) -> Sample:
    from sadmm_flwr.studies.datasets import sample_table

    node, selection, target = context.node_config, job.selection, target_of(job.task)
    table = selection.read(path, job.format.at(None), target) if path else sample_table()
    count, how = int(node["num-partitions"]), str(context.run_config.get("split", "order"))
    whole = draw(table, selection, target)
    if selection.awaits_parsing:
        return whole
    parts = split(whole, count, how, selection.seed)
    return parts[part_name(int(node["partition-id"]))]
