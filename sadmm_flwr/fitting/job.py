"""`sadmm fit` from the server's side: prepare, train, score. It is the same on every transport."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from sadmm_flwr.arrays import Array, flatten, unflatten
from sadmm_flwr.errors import ConvergenceWarning, SADMMError
from sadmm_flwr.fitting import coefficients, inference, path, site
from sadmm_flwr.fitting.channel import Channel, Federation, complaint
from sadmm_flwr.fitting.model import Model
from sadmm_flwr.fitting.options import FitOptions
from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.fitting.plan import Plan, make_plan
from sadmm_flwr.fitting.scores import Score
from sadmm_flwr.methods import verdicts
from sadmm_flwr.methods.method import Record
from sadmm_flwr.result import Result
from sadmm_flwr.rounds import endings
from sadmm_flwr.text import alphabetical, figure, listed

logger = logging.getLogger(__name__)

CHECKPOINT = "checkpoint.npz"
_OVERDISPERSED = 1.5


def fit(
    federation: Federation, options: FitOptions, on_round: Callable[[Record], None] | None = None
) -> Outcome:
    started, notes, solver = time.perf_counter(), list[str](), options.solver()
    job = {"selection": asdict(options.selection()), "format": asdict(options.format())}
    # So that a site whose rules forbid these says so before any figure has left it.
    hessians = bool(options.errors) or options.l1 == "auto"
    methods = sorted({solver["method"], *["newton"] * hessians})
    channel = Channel(federation, job | {"methods": methods})
    checkpoint = Path(options.out) / CHECKPOINT if options.out else None
    plan = make_plan(channel.summaries(notes), options, checkpoint, federation.least is None, notes)
    _warn(notes)
    channel.job |= {"preparation": asdict(plan.preparation), "network": asdict(plan.network)}
    initial, chosen = plan.network.initial(options.seed), None
    if options.l1 == "auto":
        chosen = _choose_penalty(channel, plan, options.l2)
        solver["l1"], initial = float(chosen.penalties[chosen.best]), chosen.parameters[chosen.best]
    arguments = solver | {"checkpoint": checkpoint, "resume": options.resume, "on_round": on_round}
    arguments |= {"tag": plan.tag, "free": unflatten(1 - plan.penalized, plan.network.shapes)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
        start = unflatten(initial, plan.network.shapes)
        result = federation.train(start, channel.config(), arguments, options.rounds)
    if result.status == "failed":
        raise SADMMError(result.message)
    model = Model(plan.preparation, plan.network, result.parameters)
    _put_in_words(result, model, plan.summaries)
    outcome = Outcome(model, result, {}, solver, notes, penalized=plan.penalized, path=chosen)
    outcome.summaries, late = plan.summaries, list[str]()
    penalized = bool(solver["l1"] or solver["l2"])
    if not (model.network.activations or penalized):
        model.parameters = coefficients.without_redundancy(model)
    uncertainty = _uncertainty(channel, outcome, options.errors, late) if options.errors else None
    if not model.network.activations:
        outcome.coefficients = coefficients.tabulate(model, uncertainty)
    outcome.scores = _scores(channel, model, result.sites, late)
    late += _remarks(outcome)
    _warn(late)
    outcome.notes, outcome.exchanges = notes + late, channel.exchanges + result.rounds
    outcome.seconds = time.perf_counter() - started
    return outcome


def _warn(notes: list[str]) -> None:
    for note in notes:
        logger.warning("%s", note)


def _choose_penalty(channel: Channel, plan: Plan, l2: float) -> path.Path:
    sites = list(plan.summaries)
    members = alphabetical(name for own in sites for name in plan.summaries[own].members or [own])
    channel.job["first folds"] = {name: place % path.FOLDS for place, name in enumerate(members)}
    return path.cross_validate(
        lambda values, size: channel.total(site.PATH, values, size, sites),
        plan.penalized,
        l2,
        plan.preparation.task == "regression",
    )


def _put_in_words(result: Result, model: Model, expected: Iterable[str]) -> None:
    """Say what only the job knows: the columns' names, and who was there before round 1."""
    if result.status == "separated" and result.runaway is not None:
        names = coefficients.strongest_columns(model, result.runaway[0])
        result.message = verdicts.separation_message(f"the column(s) {listed(names)}")
    lost = [name for name in expected if name not in (*result.sites, *result.missing)]
    if lost and result.sites:
        result.missing |= dict.fromkeys(lost, "it left before its first round")
        if result.status != "incomplete":
            verdict = verdicts.Verdict(result.status, result.message)
            ending = endings.incomplete(verdict, result.missing)
            result.status, result.message = ending.status, ending.message


def _uncertainty(
    channel: Channel, outcome: Outcome, kind: str, notes: list[str]
) -> inference.Uncertainty | None:
    model, result, settings = outcome.model, outcome.result, outcome.settings
    obstacles = {
        "an MLP has no coefficients to test": model.network.activations,
        "a penalty shrinks the estimates, so the usual ones would be wrong": settings["l1"]
        or settings["l2"],
        "under separation no finite estimate exists": result.status == "separated",
        f"the fit has not converged ({result.status})": result.status != "converged",
    }
    if obstacle := next((why for why, holds in obstacles.items() if holds), None):
        notes.append(f"no standard errors or p-values: {obstacle}")
        return None
    x = flatten(model.parameters)
    found, lacking = channel.sums(
        site.INFORMATION, *inference.request(x, kind == "robust"), result.sites
    )
    if lacking:
        notes.append(f"no standard errors or p-values: {complaint(lacking)}; --resume asks again")
        return None
    squared = model.preparation.task == "regression"
    uncertainty = inference.uncertainty(
        np.sum(list(found.values()), axis=0), model.network, squared
    )
    if uncertainty.freedom <= 0:
        notes.append("no standard errors or p-values: there are no more rows than coefficients")
        return None
    model.parameters = unflatten(x + uncertainty.step, model.network.shapes)
    return uncertainty


def _scores(
    channel: Channel, model: Model, sites: list[str], notes: list[str]
) -> dict[str, dict[str, Score]]:
    classes = len(model.labels or ())
    size = 2 * Score.empty(classes).to_vector().size
    found, lacking = channel.sums(site.SCORE, flatten(model.parameters), size, sites)
    if lacking:
        notes.append(f"the metrics lack {complaint(lacking)}")

    def parts(vector: Array) -> dict[str, Score]:
        scores = [Score.from_vector(half, classes) for half in np.split(vector, 2)]
        return {part: s for part, s in zip(("train", "test"), scores, strict=True) if s.rows > 0}

    return {name: parts(vector) for name, vector in found.items()}


def _remarks(outcome: Outcome) -> list[str]:
    remarks, table, chosen, dispersion = (
        [],
        outcome.coefficients,
        outcome.path,
        outcome.dispersion(),
    )
    if table and table.collinear:
        remarks.append(
            f"{listed(table.collinear)} are collinear or constant, so their own effects cannot be "
            "told and get no errors; leave one of them out with --ignore"
        )
    if dispersion and dispersion > _OVERDISPERSED:
        cure = (
            "the robust errors allow for that"
            if table and table.errors == "robust"
            else "use --errors robust, since the model's own are too small"
        )
        remarks.append(
            f"the counts vary {figure(dispersion, 2)} times as much as Poisson's "
            f"(overdispersion); {cure}"
        )
    if chosen and chosen.best == len(chosen.penalties) - 1:
        remarks.append("the smallest penalty tried did best, so the model may need none")
    return remarks
