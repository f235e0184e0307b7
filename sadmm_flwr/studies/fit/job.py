"""Runs `sadmm fit` at the coordinator: it prepares, trains, analyses and scores the model."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from sadmm_flwr.common.arrays import Sums, flatten, unflatten
from sadmm_flwr.common.errors import ConvergenceWarning, SADMMError
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.ignored_options import ignored_by_method
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.rounds import endings
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.studies.channel import Channel, Federation, failure_message
from sadmm_flwr.studies.declarations import part_of
from sadmm_flwr.studies.fit import (
    analysis,
    formulas,
    ignored_options,
    intake,
    path,
    pooled_statistics,
    resuming,
)
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.fit.specification import Specification, specify
from sadmm_flwr.studies.inference import by_site, separation
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.scores import Scores
from sadmm_flwr.studies.tables.design.summary import Summary, count_sites
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.selection import Selection

logger = logging.getLogger(__name__)

OnRound = Callable[[Record], None] | None


@dataclass
class _Prepared:
    """Holds what the training needs: the link to the sites, the options and the model to train.

    It also has the sites' summaries of their tables, and the notes for the user so far.
    """

    channel: Channel  # Its job tells the sites of the model.
    options: FitOptions  # with the formula parsed, and the task that it implies
    summaries: dict[str, Summary]
    specification: Specification
    notes: list[str]


@dataclass
class _Trained:
    """Holds the outcome of training: the model, how the run went, and the settings that it used."""

    model: Model
    result: Result
    settings: dict[str, Any]  # the strategy's, with the ℓ1 weight that cross-validation chose
    path: path.PenaltyPath | None


def job_of(options: FitOptions) -> Job:
    """Return the instructions that go to the sites with every request of a fit, from its options.

    They say how to read the table, which model is fitted, and which methods will run, so that a
    site can check them against its privacy rules. The columns' coding is added to them later.
    """
    cross_validates = options.l1 == "auto"
    methods = {options.solver()["method"]}
    if options.errors or cross_validates:  # Both need Hessians, which rules allow with "newton".
        methods.add("newton")
    selection = part_of(options, Selection)
    if options.target_may_be_formula:  # It is offered as both, and the sites' headers decide.
        selection = replace(selection, formula=selection.target)
    return Job(
        selection,
        part_of(options, Format),
        options.task,
        hidden=options.widths(),
        activation=options.activation,
        methods=sorted(methods),
        folds=cross_validates,
        by_site=options.by_site,
        secure=options.secure,
        parts_draw_test_rows=resuming.parts_draw_test_rows(options),
    )


def fit(
    federation: Federation,
    options: FitOptions,
    on_round: OnRound = None,
    notes: Iterable[str] = (),
    *,
    log_ignored_options: bool = True,
) -> FitResult:
    """Fit the model that `options` describe to the rows of all sites, and return the result.

    `on_round` is called with the record of each round of training. `notes` are the caller's own,
    which become notes of the result. Every note is logged as a warning, but those on options
    without effect only if `log_ignored_options` is true, since a caller may have shown them.
    """
    started = time.perf_counter()
    ignored = ignored_options.of_fit(options)
    if log_ignored_options:
        warn(ignored)
    prepared = _prepare(Channel(federation, job_of(options)), options, list(notes))
    warn(prepared.notes)
    fitted = _evaluate(prepared, _train(prepared, on_round))
    warn(fitted.notes[len(prepared.notes) :])
    return replace(fitted, notes=ignored + fitted.notes, seconds=time.perf_counter() - started)


def warn(notes: list[str]) -> None:
    """Log each note as a warning, which the command prints and Python shows by default."""
    for note in notes:
        logger.warning("%s", note)


def _prepare(channel: Channel, options: FitOptions, notes: list[str]) -> _Prepared:
    """Parse the formula, collect the sites' summaries, and decide on the model from them."""
    channel = formulas.parse_at_sites(channel)
    options = _as_parsed(options, channel.job)
    if options.resolved and options.resolved.group:
        # The cross-products of a random intercept disclose as much as a Hessian does.
        channel = channel.with_job(methods=sorted({*channel.job.methods, "newton"}))
    known_statistics = resuming.earlier_settings(options).get("statistics", ())
    channel = pooled_statistics.with_statistics(channel, notes, known_statistics)
    options = _as_parsed(options, channel.job)
    summaries = channel.summaries(notes)
    notes += intake.review(summaries, channel.job.selection, channel.job.format)
    channel, specification = specify(channel, summaries, options, notes)
    return _Prepared(channel, options, summaries, specification, notes)


def _as_parsed(options: FitOptions, job: Job) -> FitOptions:
    """Return the options with the parsed formula, the target and the kind of model from `job`.

    Creating the new options runs their checks again, so one that conflicts with the formula raises
    an `InputError` here.
    """
    selection = job.selection
    return replace(
        options,
        target=selection.target,
        formula=selection.formula,
        parsed=selection.parsed,
        task=job.task,
    )


def _train(prepared: _Prepared, on_round: OnRound) -> _Trained:
    """Train the model over the sites, after choosing the ℓ1 weight by cross-validation if asked.

    Raises a `SADMMError` if the training fails. The result's status and message are amended if the
    outcomes are separated, or if a site left before the first round.
    """
    channel, options, specification = prepared.channel, prepared.options, prepared.specification
    settings, start, penalty_path = options.solver(), specification.initial(options.seed), None
    if options.l1 == "auto":
        penalty_path = path.cross_validate(channel, specification, prepared.summaries, options.l2)
        best = float(penalty_path.penalties[penalty_path.best])
        settings["l1"] = resuming.earlier_settings(options).get("l1", best)
        start = penalty_path.parameters[penalty_path.best]
    # The notes name the options that the method ignores, so the strategy need not warn of them.
    ignored = ignored_by_method(Settings(**settings))
    arguments = {name: value for name, value in settings.items() if name not in ignored}
    arguments |= specification.inherited
    arguments |= {
        "on_round": on_round,
        "checkpoint": resuming.checkpoint_of(options),
        "resume": options.resume,
        "tag": specification.tag,
        "free": unflatten(1 - specification.penalized, specification.shapes),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The result's status says it.
        initial = unflatten(start, specification.shapes)
        result = channel.federation.train(initial, channel.config(), arguments, options.rounds)
    if result.status == "failed":
        raise SADMMError(result.message)
    model = Model(specification.family.preparation, specification.network, result.parameters)
    result = _with_separation_explained(result, model, specification.one_sided)
    return _Trained(model, _with_early_leavers(result, prepared.summaries), settings, penalty_path)


def _with_separation_explained(result: Result, model: Model, one_sided: list[str]) -> Result:
    """Return the training's result, with a message that names the cause of infinite estimates.

    The cause is the columns or sites that predict an outcome perfectly (separation). `one_sided`
    lists the sites that lack an outcome, such as any event. If there are some, a run that stalled
    or was ill-conditioned gets the status "separated" too.
    """
    if result.status == "separated" and result.runaway is not None:
        return replace(result, message=separation.explain(model, result.runaway[0]))
    if result.status in ("separated", "ill_conditioned", "stalled") and one_sided:
        return replace(result, status="separated", message=separation.message_for_sites(one_sided))
    return result


def _with_early_leavers(result: Result, expected: Iterable[str]) -> Result:
    """Return the training's result, marked incomplete if a site left before the first round.

    `expected` names the sites that described their tables at the start. The training never saw one
    that left after that, so it could not list that site as missing.
    """
    lost = [name for name in expected if name not in (*result.sites, *result.missing)]
    if not (lost and result.sites):
        return result
    missing = result.missing | dict.fromkeys(lost, "it left before its first round")
    if result.status == "incomplete":
        return replace(result, missing=missing)
    ending = endings.incomplete(verdicts.Verdict(result.status, result.message), missing)
    return replace(result, status=ending.status, message=ending.message, missing=missing)


def _evaluate(prepared: _Prepared, trained: _Trained) -> FitResult:
    """Build a trained model's full result, with its coefficients, standard errors and metrics.

    The sites that took part in the training are asked for the sums that these need, and under
    `--by-site` for estimates from their own rows.
    """
    options, specification, result = prepared.options, prepared.specification, trained.result
    channel = prepared.channel.with_sites(result.sites)
    penalized = bool(trained.settings["l1"] or trained.settings["l2"])
    estimates = analysis.estimate(
        channel, trained.model, specification, prepared.summaries, result.status, penalized
    )
    notes = prepared.notes + estimates.notes
    comparison = None
    if options.by_site:
        site_count = count_sites(prepared.summaries, result.sites)
        comparison = _compare_sites(channel, estimates, site_count, notes)
    scores = _scores(channel, estimates.model, notes)
    fitted = FitResult(
        estimates.model,
        result,
        scores,
        trained.settings,
        notes,
        penalized=specification.penalized,
        coefficients=estimates.table,
        path=trained.path,
        summaries=prepared.summaries,
        exchanges=channel.exchanges + result.rounds,
        where=options.where,
        statistics=pooled_statistics.statistics_by_name(options.parsed),
        random=specification.random,
        hazards=estimates.hazards,
        by_site=comparison,
    )
    return replace(fitted, notes=notes + _remarks(fitted))


def _compare_sites(
    channel: Channel, estimates: analysis.Estimates, site_count: int | None, notes: list[str]
) -> by_site.BySite | None:
    """Have each site fit the model to its rows alone, and return a comparison of the estimates.

    With only one site, or without standard errors, append a note to `notes` and return None.
    """
    if (site_count or 1) == 1:
        notes.append(
            "the rows are all of one site, so there are no estimates by site; see --site-column"
        )
        return None
    if not (estimates.table and estimates.table.errors):
        notes.append("without standard errors there are no estimates by site")
        return None
    return by_site.compare(channel, estimates.model, estimates.table)


def _scores(channel: Channel, model: Model, notes: list[str]) -> dict[str, dict[str, Sums]]:
    """Have the sites evaluate the trained model, and return their sums, such as rows and loss.

    The metrics are computed from these, which are keyed by site and then by "train" or "test".
    Sites that do not answer are named in a note that is appended to `notes`.
    """
    answers, lacking = channel.ask(Scores(flatten(model.parameters)))
    if lacking:
        notes.append(f"the metrics lack {failure_message(lacking)}")
    return {site: Scores.by_part(sums) for site, sums in answers.items()}


def _remarks(fitted: FitResult) -> list[str]:
    """Return the notes that follow from a finished fit's figures, such as on overdispersion."""
    family, table = fitted.model.family, fitted.coefficients
    remarks = family.remarks(fitted.figures(), table.errors if table else None)
    if fitted.random and fitted.status in ("converged", "separated"):
        remarks += fitted.random.remarks(family)
    if fitted.path and fitted.path.best == len(fitted.path.penalties) - 1:
        remarks.append("the smallest penalty tried did best, so the model may need none")
    return remarks
