"""`sadmm fit` from the server's side: prepare, train, score. It is the same on every transport."""

import json
import logging
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from sadmm_flwr.arrays import Array, unflatten
from sadmm_flwr.errors import ConvergenceWarning, InputError, SADMMError
from sadmm_flwr.exchange import Reply
from sadmm_flwr.fitting import site
from sadmm_flwr.fitting.model import Model, network_for
from sadmm_flwr.fitting.options import FitOptions, require_trainable
from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.fitting.scores import Score
from sadmm_flwr.flower import wire
from sadmm_flwr.methods import verdicts
from sadmm_flwr.methods.ledger import site_order
from sadmm_flwr.methods.method import Record
from sadmm_flwr.methods.verdicts import Verdict
from sadmm_flwr.models.network import Network
from sadmm_flwr.result import Result
from sadmm_flwr.rounds import checkpoint, endings
from sadmm_flwr.tables.pooling import pool
from sadmm_flwr.tables.preparation import Preparation
from sadmm_flwr.tables.summary import Summary
from sadmm_flwr.text import listed, printable, quoted

logger = logging.getLogger(__name__)

CHECKPOINT = "checkpoint.npz"

Parsed = TypeVar("Parsed")


class Federation(Protocol):
    open: bool  # sites may come and go

    def ask(self, arrays: list[Array], config: dict[str, Any]) -> list[dict[str, Any]]:
        """Send every site one fit message, and return the metrics of the replies."""

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result: ...


def fit(
    federation: Federation, options: FitOptions, on_round: Callable[[Record], None] | None = None
) -> Outcome:
    started, notes = time.perf_counter(), list[str]()
    job: dict[str, Any] = {
        "selection": asdict(options.selection()),
        "format": asdict(options.format()),
    }
    summaries = _gather(federation, [], job, site.SUMMARIZE, Summary.parse, notes)
    if not summaries:
        raise SADMMError("; ".join(["no site can answer", *notes[:5]]))
    notes += [
        f"{printable(name)}: {printable(n)}" for name, s in summaries.items() for n in s.notes
    ]
    path = Path(options.out) / CHECKPOINT if options.out else None
    digests = {name: summary.digest for name, summary in summaries.items()}
    preparation = pool(summaries, options.task, notes)
    if path and options.resume:
        preparation, digests = _recall(path, digests, federation.open)
    for note in notes:
        logger.warning("%s", note)
    network = network_for(preparation, options.widths(), options.activation)
    require_trainable(network.size)
    job |= {"preparation": asdict(preparation), "network": asdict(network)}
    tag = job["selection"] | job["network"] | {"preparation": job["preparation"], "data": digests}
    solver = options.solver() | {"checkpoint": path, "resume": options.resume, "on_round": on_round}
    initial = unflatten(network.initial(options.seed), network.shapes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
        config = {site.JOB: json.dumps(job)}
        result = federation.train(initial, config, solver | {"tag": tag}, options.rounds)
    if result.status == "failed":
        raise SADMMError(result.message)
    _put_in_words(result, preparation, network, summaries)

    def parse_scores(values: dict[str, Any]) -> dict[str, Score]:
        parts = ("train", "test") if "test" in values else ("train",)
        return {part: Score.parse(values[part], len(preparation.labels or ())) for part in parts}

    late: list[str] = []
    scores = _gather(federation, result.parameters, job, site.SCORE, parse_scores, late)
    if unscored := [name for name in result.sites if name not in scores]:
        late.append(f"the metrics lack {listed(unscored)}, which did not answer at the end")
    for note in late:
        logger.warning("%s", note)
    return Outcome(
        Model(preparation, network, result.parameters),
        result,
        {name: scores[name] for name in result.sites if name in scores},
        options.solver(),
        notes + late,
        time.perf_counter() - started,
    )


def _put_in_words(
    result: Result, preparation: Preparation, network: Network, expected: Iterable[str]
) -> None:
    """Say what only the job knows: the columns' names, and who was there before round 1."""
    if result.status == "separated" and result.runaway is not None:
        weights = result.runaway[0]
        sizes = np.ptp(weights, axis=0) if len(weights) > 1 else np.abs(weights[0])
        columns = []
        for feature in preparation.features:
            own, sizes = np.split(sizes, [len(feature.inputs)])
            columns.append((own.max(), feature.name))
        names = [name for size, name in sorted(columns)[::-1] if size > 0.2 * max(columns)[0]]
        result.message = verdicts.separation_message(f"the column(s) {listed(names)}")
    lost = [name for name in expected if name not in (*result.sites, *result.missing)]
    if lost and result.sites:
        result.missing |= dict.fromkeys(lost, "it left before its first round")
        if result.status != "incomplete":
            ending = endings.incomplete(Verdict(result.status, result.message), result.missing)
            result.status, result.message = ending.status, ending.message


def _gather(
    federation: Federation,
    arrays: list[Array],
    job: dict[str, Any],
    task: str,
    parse: Callable[[Any], Parsed],
    notes: list[str],
) -> dict[str, Parsed]:
    """The sound answers by site. The others are noted with their cause."""
    answers = {}
    for metrics in federation.ask(arrays, {site.JOB: json.dumps(job), site.TASK: task}):
        name = str(metrics.get(wire.SITE, "?"))
        if name in answers:
            raise InputError(
                f"two live nodes both claim to be the site {quoted(name)}; give each its own name"
            )
        try:
            if error := wire.decode(Reply, metrics).get("error"):
                raise ValueError(error)
            answers[name] = parse(json.loads(metrics[site.ANSWER]))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
            notes.append(f"site {quoted(name)} could not {task}: {printable(str(error), 600)}")
    return {name: answers[name] for name in sorted(answers, key=site_order)}


def _recall(
    path: Path, digests: dict[str, str], is_open: bool
) -> tuple[Preparation, dict[str, str]]:
    """The interrupted run's preparation, which must not change even if other sites are online."""
    identity = checkpoint.identity_of(path)
    if "data" not in identity:
        raise InputError(f"the checkpoint {path} is not from a fit on tables")
    stored = identity["data"]
    names = stored.keys() & digests.keys() if is_open else stored.keys() | digests.keys()
    changed = sorted(name for name in names if stored.get(name) != digests.get(name))
    if changed or not names:
        raise InputError(
            f"the checkpoint {path} is from other data or columns: "
            f"{listed(changed or list(digests))} differ from the run that wrote it"
        )
    return Preparation.parse(identity["preparation"]), stored
