"""This module runs `sadmm fit` inside a Flower ServerApp."""

import logging
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.common import log
from flwr.serverapp import Grid
from threadpoolctl import threadpool_limits

from sadmm_flwr.common.arguments import as_path, plain
from sadmm_flwr.common.errors import require_count
from sadmm_flwr.common.text import listed
from sadmm_flwr.federation.coordinator.consent import ConsentingFederation
from sadmm_flwr.federation.coordinator.remote import OpenFederation, RemoteSettings
from sadmm_flwr.flower.driver import await_nodes
from sadmm_flwr.studies.declarations import parse_options
from sadmm_flwr.studies.fit import job
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.reports import output


def fit_tables(grid: Grid, context: Context) -> dict[str, Any]:
    """Fit one model to the tables of all nodes, write the result to a folder, and summarise it.

    Call it from a ServerApp's `main`. The nodes must run `table_client`.

    Parameters
    ----------
    grid : flwr.serverapp.Grid
        The grid that `main` received, through which the nodes are reached.
    context : flwr.app.Context
        The context that `main` received. Its run config takes every model, solver and file option
        of `sadmm fit` under the same name, such as `target` or `l1`, and the following. A path may
        be text or a `Path`, and a number may be NumPy's.

        - `out`: the folder for the result. The default is "results/run-ID".
        - `resume`, `overwrite`: whether to go on from the checkpoint in `out`, or to replace it.
        - `min-sites`: how many sites must answer. The default is 2.
        - `wait-timeout`, `round-timeout`: the seconds to wait for them, and for a round's replies.
        - `retire-after`: the seconds of silence after which a site is given up.
        - `fraction-train`: the share of the nodes that is asked in each round.

    Returns
    -------
    dict
        What the result's summary.json holds, such as the status, the coefficients and the metrics.
    """
    config: dict[str, Any] = {"min-sites": 2, "target": "-1"} | plain(context.run_config)
    if not (config.get("out") or config.get("resume")):
        config["out"] = f"results/run-{context.run_id}"
    if config.get("out"):
        config["out"] = as_path("out", str(config["out"])).absolute()
    options = parse_options(FitOptions, config)
    directory = Path(options.out)
    output.claim(directory, options.overwrite, options.resume)
    require_count("min-sites", config["min-sites"])
    pace = _pace_of(config)
    _await_sites(grid, config["min-sites"], pace.wait_timeout)
    nodes = OpenFederation(grid, pace, config["min-sites"])
    sites = ConsentingFederation(nodes, job.job_of(options), pace.wait_timeout)
    with threadpool_limits(1):
        fitted = job.fit(sites, options)
    fitted.command = "flwr run"
    output.write(directory, fitted)
    summary = fitted.summary()
    covered = listed(fitted.result.sites, 50)
    log(logging.INFO, "The model covers %s: %s", covered, summary["metrics"])
    log(logging.INFO, "The model and the report are in %s", directory)
    return summary


def _pace_of(config: dict[str, Any]) -> RemoteSettings:
    """Return the timeouts, and the share of nodes to ask per round, from Flower's run config."""
    keys = {field.name: field.name.replace("_", "-") for field in fields(RemoteSettings)}
    return RemoteSettings(**{name: config[key] for name, key in keys.items() if key in config})


def _await_sites(grid: Grid, fewest: int, timeout: float) -> None:
    """Wait until `fewest` nodes are online, and then for as long as more keep arriving."""
    await_nodes(lambda: list(grid.get_node_ids()), fewest, timeout)
    # Nodes that start together should all have a part in the standardisation.
    seen = 0
    while (online := len(list(grid.get_node_ids()))) > seen:
        seen = online
        time.sleep(1)
