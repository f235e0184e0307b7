"""`sadmm fit` as a ServerApp."""

import logging
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.common import log
from flwr.serverapp import Grid
from threadpoolctl import threadpool_limits

from sadmm_flwr.common.errors import require_count
from sadmm_flwr.common.text import listed
from sadmm_flwr.federation.coordinator.consent import ConsentingFederation
from sadmm_flwr.federation.coordinator.remote import OpenFederation, Pace
from sadmm_flwr.flower.driver import await_nodes
from sadmm_flwr.studies.declarations import parse_options
from sadmm_flwr.studies.fit import job
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.reports import output


def _await_sites(grid: Grid, least: int, timeout: float) -> None:
    await_nodes(lambda: list(grid.get_node_ids()), least, timeout)
    # Nodes that start together should all have a part in the preparation.
    count = 0
    while count < (count := len(list(grid.get_node_ids()))):
        time.sleep(1)


def fit_tables(grid: Grid, context: Context) -> dict[str, Any]:
    """Train on the nodes' tables as the run config says, write the result and return its summary.

    The nodes run `table_client`. docs/deployment.md lists the config's keys.
    """
    config: dict[str, Any] = {"min-sites": 2, "target": "-1"} | dict(context.run_config)
    if not config.get("resume"):
        config["out"] = config.get("out") or f"results/run-{context.run_id}"
    if config.get("out"):
        config["out"] = Path(str(config["out"])).expanduser().absolute()
    options = parse_options(FitOptions, config)
    directory = Path(options.out)
    output.claim(directory, options.overwrite, options.resume)
    require_count("min-sites", config["min-sites"])
    keys = {field.name: field.name.replace("_", "-") for field in fields(Pace)}
    pace = Pace(**{name: config[key] for name, key in keys.items() if key in config})
    _await_sites(grid, config["min-sites"], pace.wait_timeout)
    federation = OpenFederation(grid, pace, config["min-sites"])
    with threadpool_limits(1):
        fitted = job.fit(
            ConsentingFederation(federation, job.job_of(options), pace.wait_timeout), options
        )
    fitted.command = "flwr run"
    output.write(directory, fitted)
    summary = fitted.summary()
    log(
        logging.INFO,
        "The model covers %s: %s",
        listed(fitted.result.sites, 50),
        summary["metrics"],
    )
    log(logging.INFO, "The model and the report are in %s", directory)
    return summary
