"""A site with a table: it summarises it, trains on it and scores the model."""

import hashlib
import json
import logging
import socket
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.errors import InputError
from sadmm_flwr.fitting.model import parse_network, problem_for
from sadmm_flwr.fitting.scores import score
from sadmm_flwr.fitting.shelf import Shelf
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import SADMMClient, refusal
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.preparation import Preparation
from sadmm_flwr.tables.selection import Selection
from sadmm_flwr.tables.summary import summarize
from sadmm_flwr.tables.table import Table

logger = logging.getLogger(__name__)

# Config keys: the job as JSON, and what to do other than train. The answer is JSON too.
JOB, TASK, ANSWER = (wire.PREFIX + key for key in ("job", "task", "answer"))
SUMMARIZE, SCORE = "summarize", "score"

Loader = Callable[[Selection, Format], Table]


class TableSite(NumPyClient):
    """`shelf` keeps the encoded arrays for a process that lives for one message only."""

    def __init__(
        self, name: str, load: Loader, shelf: Shelf | None = None, private: Path | None = None
    ) -> None:
        self.site, self._load, self._shelf, self._private = name, load, shelf, private
        self._context: Context | None = None
        self._trainer: tuple[str, SADMMClient] | None = None

    def attach(self, context: Context) -> None:
        self._context = context

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        try:
            if JOB not in config:
                raise InputError("the server does not run fit_tables, which this client needs")
            job, task = str(config[JOB]), config.get(TASK)
            if task is None:
                return self._client(job).fit(parameters, config)
            answer = self._summarize(job) if task == SUMMARIZE else self._score(job, parameters)
            return [], 0, {wire.SITE: self.site, ANSWER: json.dumps(answer)}
        except Exception as error:
            if self._private is None:
                raise
            return refusal(self._shareable(error), self.site)

    def _shareable(self, error: Exception) -> str:
        """Log the whole error here, and return what of it may leave the site."""
        if not isinstance(error, InputError):
            logger.exception("Site %s failed", self.site)
            return f"{type(error).__name__}; the site's own log has the details"
        logger.error("%s", error)
        return error.shareable.replace(str(self._private), "its file")

    def _table(self, job: dict[str, Any]) -> tuple[Table, Selection]:
        selection = Selection(**job["selection"])
        return self._load(selection, Format(**job["format"])), selection

    def _summarize(self, job: str) -> dict[str, Any]:
        return asdict(summarize(*self._table(json.loads(job))))

    def _arrays(self, job: str) -> list[Array]:
        """Training features and targets, then the held-out ones."""
        if self._shelf and (arrays := self._shelf.get(job)):
            return arrays
        values = json.loads(job)
        (table, selection), preparation = (
            self._table(values),
            Preparation.parse(values["preparation"]),
        )
        held, arrays = selection.held_out(table.rows), []
        for rows in (~held if held.any() else slice(None), held):
            part = table.take(rows)
            arrays += [preparation.encode_features(part, []), preparation.encode_targets(part)]
        if self._shelf:
            self._shelf.put(job, arrays)
        return arrays

    def _client(self, job: str) -> SADMMClient:
        if self._trainer is None or self._trainer[0] != job:
            problem = problem_for(parse_network(json.loads(job)["network"]), *self._arrays(job)[:2])
            self._trainer = job, SADMMClient(problem, context=self._context, site=self.site)
        return self._trainer[1]

    def _score(self, job: str, parameters: NDArrays) -> dict[str, Any]:
        self._trainer = None  # frees its copy of the data
        network, arrays, scores = parse_network(json.loads(job)["network"]), self._arrays(job), {}
        for part, (features, targets) in (("train", arrays[:2]), ("test", arrays[2:])):
            if len(targets):
                problem = problem_for(network, features, targets)
                scores[part] = score(problem, targets, flatten(parameters)).to_json()
        if self._shelf:
            self._shelf.discard(job)
        return scores


def table_client(context: Context) -> NumPyClient:
    """The client of a node whose config names its table: `data`, and optionally `site`.

    In a simulation, nodes have a "partition-id" instead and share out the run config's `data`.
    """
    node, run = context.node_config, context.run_config
    simulated = "data" not in node and "num-partitions" in node
    file = str((run if simulated else node).get("data", ""))
    path = Path(file).expanduser().absolute()
    place, count = (int(node["partition-id"]), int(node["num-partitions"])) if simulated else (0, 1)

    def load(selection: Selection, options: Format) -> Table:
        if simulated and not file:
            from sadmm_flwr.fitting.datasets import sample_table

            table = sample_table()
        elif not file:
            raise InputError("the node config names no table; add data='/path/to/table.csv'")
        else:
            own = {key: str(node[key]) for key in asdict(options) if key in node}
            table = selection.read(path, Format(**asdict(options) | own))
        return (
            selection.split(table, count, str(run.get("split", "order")))[place]
            if simulated
            else table
        )

    where = hashlib.sha256(f"{socket.gethostname()} {path}".encode()).hexdigest()[:8]
    name = str(node.get("site", part_name(place) if simulated else f"site {where}"))
    key = f"{context.run_id} {name} {dict(node)} {dict(run)}"
    site = TableSite(name, load, Shelf(node.get("cache-dir"), path if file else None, key), path)
    site.attach(context)
    return site


def part_name(index: int) -> str:
    return f"site {index + 1}"
