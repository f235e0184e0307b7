"""A site with a table: it summarises it, trains on it, and sends sums about the model."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from flwr.app import Context
from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.errors import InputError
from sadmm_flwr.fitting import inference, path
from sadmm_flwr.fitting.cache import RowCache
from sadmm_flwr.fitting.scores import Score, score
from sadmm_flwr.fitting.tasks import Rows, problem_for
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import SADMMClient
from sadmm_flwr.models.network import Network
from sadmm_flwr.models.problem import Problem
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.preparation import Preparation
from sadmm_flwr.tables.selection import Selection
from sadmm_flwr.tables.summary import Summary, summarize
from sadmm_flwr.tables.table import Table

# Config keys: the job as JSON, what to do other than train, and that task's numbers.
JOB, TASK, VALUES = (wire.PREFIX + key for key in ("job", "task", "values"))
# Keys of the answer: JSON, or numbers that add up over the sites.
ANSWER, SUMS = wire.PREFIX + "answer", wire.PREFIX + "sums"
SUMMARIZE, CHECK, PATH, INFORMATION, SCORE = "summarize", "check", "path", "information", "score"

Loader = Callable[[Selection, Format], Table]
Metrics = dict[str, Scalar]


@dataclass
class _Loaded:
    job: str
    preparation: Preparation
    network: Network
    training: Rows
    held_out: Rows
    client: SADMMClient

    def problem(self, rows: Rows) -> Problem:
        return problem_for(self.preparation, self.network, rows)


class TableSite(NumPyClient):
    """`cache` keeps the encoded arrays for a process that lives for one message only."""

    least_count = 1  # of the rows behind a cell of the scores

    def __init__(self, name: str, load: Loader, cache: RowCache | None = None) -> None:
        self.site, self._load, self._cache = name, load, cache
        self.context: Context | None = None
        self._loaded: _Loaded | None = None

    def attach(self, context: Context) -> None:
        self.context = context

    def unload(self) -> None:
        self._loaded = None

    def fit(self, parameters: NDArrays, config: Metrics) -> tuple[NDArrays, int, Metrics]:
        if JOB not in config:
            raise InputError("the server does not run `sadmm fit`, which this client needs")
        job, task = str(config[JOB]), config.get(TASK)
        if task is None:
            return self.loaded(job).client.fit(parameters, config)
        answer: Metrics = {wire.SITE: self.site}
        if task == SUMMARIZE:
            answer[ANSWER] = json.dumps(asdict(self.summary(json.loads(job))))
        else:
            values = np.frombuffer(bytes(config.get(VALUES, b"")), dtype="<f8")  # type: ignore[arg-type]
            with np.errstate(all="ignore"):
                answer[SUMS] = self._sums(job, str(task), values).astype("<f8").tobytes()
        return [], 0, answer

    def table(self, job: dict[str, Any]) -> tuple[Table, Selection]:
        selection = Selection(**job["selection"])
        return self._load(selection, Format(**job["format"]).at(self.site)), selection

    def summary(self, job: dict[str, Any]) -> Summary:
        return summarize(*self.table(job))

    def loaded(self, job: str) -> _Loaded:
        if self._loaded is None or self._loaded.job != job:
            values, self._loaded = json.loads(job), None
            preparation, shape = Preparation.parse(values["preparation"]), values["network"]
            widths, activations, biases = (
                tuple(shape[k]) for k in ("widths", "activations", "biases")
            )
            network = Network(widths, activations, biases, shape["loss"])
            arrays = (self._cache and self._cache.get(job)) or self._encode(job, preparation)
            training, held_out = Rows(*arrays[:2]), Rows(*arrays[2:])
            self.require_fit_for(network.size, len(training))
            problem = problem_for(preparation, network, training)
            client = SADMMClient(problem, context=self.context, site=self.site)
            self._loaded = _Loaded(job, preparation, network, training, held_out, client)
        return self._loaded

    def require_fit_for(self, size: int, rows: int) -> None:
        """A site with rules may refuse a model of `size` parameters."""

    def _encode(self, job: str, preparation: Preparation) -> list[Array]:
        table, selection = self.table(json.loads(job))
        for feature in preparation.features:
            if feature.site and self.site not in (feature.categories or ()):
                raise InputError("it joined after the site effects were laid out")
        held, arrays = selection.held_out(table.rows), []
        for rows in (~held, held) if held.any() else (slice(None), slice(0)):
            encoded = Rows.encode(preparation, table.take(rows), self.site)
            arrays += [encoded.features, encoded.outcomes]
        if self._cache:
            self._cache.put(job, arrays)
        return arrays

    def _sums(self, job: str, task: str, values: Array) -> Array:
        loaded = self.loaded(job)
        problem = loaded.client.problem
        if task == CHECK:
            return np.zeros(0)
        if task == INFORMATION:
            return inference.information(problem, values)
        if task == PATH:
            first = json.loads(job).get("first folds", {}).get(self.site, 0)
            return path.evaluate(
                problem, lambda rows: loaded.problem(loaded.training.take(rows)), first, values
            )
        if task != SCORE:
            raise InputError("the server asks for something that this release cannot do")
        classes = len(loaded.preparation.labels or ())
        scores = [score(problem, loaded.training, values, classes), Score.empty(classes)]
        if len(loaded.held_out):
            scores[1] = score(loaded.problem(loaded.held_out), loaded.held_out, values, classes)
        for each in scores if self.least_count > 1 else ():
            each.coarsen(self.least_count)
        self.unload()  # this is a run's last request
        if self._cache:
            self._cache.discard(job)
        return flatten([each.to_vector() for each in scores])


def part_name(index: int) -> str:
    return f"site {index + 1}"
