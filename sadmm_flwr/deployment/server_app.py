"""`sadmm fit` as a ServerApp."""

import logging
import time
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MessageType, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from threadpoolctl import threadpool_limits

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import require_count, require_number
from sadmm_flwr.fitting import job
from sadmm_flwr.fitting.options import FitOptions
from sadmm_flwr.flower import messaging
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.driver import await_nodes
from sadmm_flwr.flower.message_strategy import MessageSADMM
from sadmm_flwr.reports import output
from sadmm_flwr.result import Result
from sadmm_flwr.text import listed

_DEFAULTS = {
    "min-sites": 2,
    "fraction-train": 1.0,
    "round-timeout": 120.0,
    "retire-after": 600.0,
    "wait-timeout": 600.0,
}


class _Deployed:
    open = True

    def __init__(self, grid: Grid, config: dict[str, Any]) -> None:
        self._grid, self._config = grid, config
        require_count("min-sites", config["min-sites"])
        require_number("fraction-train", config["fraction-train"], positive=True, at_most=1)
        for name in ("round-timeout", "retire-after", "wait-timeout"):
            require_number(name, config[name], positive=True)
        await_nodes(lambda: list(grid.get_node_ids()), config["min-sites"], config["wait-timeout"])
        # Nodes that start together should all have a part in the preparation.
        count = 0
        while count < (count := len(list(grid.get_node_ids()))):
            time.sleep(1)

    def ask(self, arrays: list[Array], config: dict[str, Any]) -> list[dict[str, Any]]:
        nodes = list(self._grid.get_node_ids())
        content = RecordDict(messaging.numpy_client_records(messaging.FIT, arrays, config))
        messages = [Message(content, node, MessageType.TRAIN) for node in nodes]
        replies = messaging.exchange(self._grid, messages, self._config["round-timeout"])
        return [_metrics(node, replies.get(node)) for node in nodes]

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        strategy = MessageSADMM(
            min_available_nodes=1,
            min_train_nodes=1,
            fraction_train=self._config["fraction-train"],
            retire_after=self._config["retire-after"],
            wait_timeout=self._config["wait-timeout"],
            **options,
        )
        timeout = self._config["round-timeout"]
        result = strategy.start(
            self._grid, ArrayRecord(initial), rounds, timeout, ConfigRecord(config)
        )
        return result.details


def _metrics(node: int, reply: Message | None) -> dict[str, Any]:
    try:
        if reply is None or reply.has_error():
            raise ValueError(reply.error.reason if reply else "no answer within round-timeout")
        found = messaging.from_numpy_client(messaging.FIT, reply.content)
        if found is None:
            raise ValueError("it does not run table_client")
    except (KeyError, ValueError) as error:
        return refusal(str(error), f"node {node}")[2]
    return found.metrics


def fit_tables(grid: Grid, context: Context) -> dict[str, Any]:
    """Train on the nodes' tables as the run config says, write the result and return its summary.

    The nodes run `table_client`. docs/deployment.md lists the config's keys.
    """
    config: dict[str, Any] = _DEFAULTS | dict(context.run_config)
    if not config.get("resume"):
        config["out"] = config.get("out") or f"results/run-{context.run_id}"
    if config.get("out"):
        config["out"] = Path(str(config["out"])).expanduser().absolute()
    options = FitOptions.parse(config)
    directory = Path(options.out)
    output.claim(directory, options.overwrite, options.resume)
    with threadpool_limits(1):
        outcome = job.fit(_Deployed(grid, config), options)
    output.write(directory, outcome)
    summary = outcome.summary()
    log(
        logging.INFO,
        "The model covers %s: %s",
        listed(outcome.result.sites, 50),
        summary["metrics"],
    )
    log(logging.INFO, "The model and the report are in %s", directory)
    return summary
