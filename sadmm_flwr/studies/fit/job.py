"""`sadmm fit` from the coordinator's side: prepare, train, analyse, score, on any transport."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from sadmm_flwr.common.arrays import Array, Sums, flatten, unflatten
from sadmm_flwr.common.errors import ConvergenceWarning, SADMMError
from sadmm_flwr.common.sizes import DENSE_DIAGNOSIS
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.rounds import endings
from sadmm_flwr.studies.channel import Channel, Federation, complaint
from sadmm_flwr.studies.declarations import part_of
from sadmm_flwr.studies.families.likelihoods import information as inference
from sadmm_flwr.studies.fit import formulas, intake, path
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.options import FitOptions
from sadmm_flwr.studies.fit.plan import (
    Plan,
    checkpoint_of,
    make_plan,
    parts_draw_test_rows,
    resumed,
)
from sadmm_flwr.studies.inference import (
    by_site,
    coefficients,
    proportional_hazards,
    separation,
    terms,
)
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.queries.influence import Influence
from sadmm_flwr.studies.queries.information import Information
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.scores import Scores
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.selection import Selection

logger = logging.getLogger(__name__)

OnRound = Callable[[Record], None] | None

_NO_ERRORS = "no standard errors or p-values"


def job_of(options: FitOptions) -> Job:
    folds = options.l1 == "auto"
    methods = {options.solver()["method"], *["newton"] * bool(options.errors or folds)}
    return Job(
        part_of(options, Selection),
        part_of(options, Format),
        options.task,
        hidden=options.widths(),
        activation=options.activation,
        methods=sorted(methods),
        folds=folds,
        by_site=options.by_site,
        secure=options.secure,
        parts_draw_test_rows=parts_draw_test_rows(options),
    )


def fit(
    federation: Federation, options: FitOptions, on_round: OnRound = None, said: Iterable[str] = ()
) -> FitResult:
    """`said` has the caller's own notes."""
    started, notes, solver = time.perf_counter(), list(said), options.solver()
    channel = Channel(federation, job_of(options))
    formulas.parse_at_sites(channel)
    # This checks the options against the task and the formula.
    options = replace(options, task=channel.job.task, parsed=channel.job.selection.parsed)
    if options.resolved and options.resolved.group:  # its cross-products are as good as a Hessian
        channel.job = replace(channel.job, methods=sorted({*channel.job.methods, "newton"}))
    formulas.settle_statistics(channel, notes, resumed(options).get("statistics", ()))
    options = replace(options, parsed=channel.job.selection.parsed)
    summaries = channel.summaries(notes)
    notes += intake.review(summaries, options, options)
    plan = make_plan(channel, summaries, options, notes)
    warn(notes)
    channel.job = replace(channel.job, preparation=plan.family.preparation)
    initial, chosen = plan.initial(options.seed), None
    if options.l1 == "auto":
        chosen = path.cross_validate(channel, plan, summaries, options.l2)
        solver["l1"] = resumed(options).get("l1", float(chosen.penalties[chosen.best]))
        initial = chosen.parameters[chosen.best]
    result = _train(channel, plan, initial, solver | {"on_round": on_round}, options)
    model = Model(plan.family.preparation, plan.network, result.parameters)
    _put_in_words(result, model, summaries, plan.one_sided)
    channel.sites, late = result.sites, list[str]()
    fitted = FitResult(model, result, {}, solver, notes, penalized=plan.penalized, path=chosen)
    fitted.summaries, fitted.where, fitted.random = summaries, options.where, plan.random
    fitted.statistics = formulas.described_statistics(options.parsed)
    fitted.coefficients = _coefficients(channel, fitted, options.errors, late)
    for term in fitted.coefficients.terms if fitted.coefficients else ():
        if term.kind == terms.Kind.SITE and term.level in plan.one_sided:  # whatever the penalty
            term.estimate = None
    if options.by_site:
        fitted.by_site = _by_site(channel, fitted, late)
    fitted.scores = _scores(channel, model, late)
    late += _remarks(fitted)
    warn(late)
    fitted.notes, fitted.exchanges = notes + late, channel.exchanges + result.rounds
    fitted.seconds = time.perf_counter() - started
    return fitted


def warn(notes: list[str]) -> None:
    for note in notes:
        logger.warning("%s", note)


def _train(
    channel: Channel, plan: Plan, initial: Array, solver: dict[str, Any], options: FitOptions
) -> Result:
    shapes = plan.shapes
    arguments = solver | {"checkpoint": checkpoint_of(options), "resume": options.resume}
    arguments |= {"tag": plan.tag, "free": unflatten(1 - plan.penalized, shapes)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
        start = unflatten(initial, shapes)
        result = channel.federation.train(start, channel.config(), arguments, options.rounds)
    if result.status == "failed":
        raise SADMMError(result.message)
    return result


def _put_in_words(
    result: Result, model: Model, expected: Iterable[str], one_sided: list[str]
) -> None:
    """Say what only the job knows: the columns' names, and who was there before round 1."""
    if result.status == "separated" and result.runaway is not None:
        result.message = separation.explain(model, result.runaway[0])
    elif result.status in ("separated", "ill_conditioned", "stalled") and one_sided:
        result.status, result.message = "separated", separation.of_sites(one_sided)
    lost = [name for name in expected if name not in (*result.sites, *result.missing)]
    if lost and result.sites:
        result.missing |= dict.fromkeys(lost, "it left before its first round")
        if result.status != "incomplete":
            verdict = verdicts.Verdict(result.status, result.message)
            ending = endings.incomplete(verdict, result.missing)
            result.status, result.message = ending.status, ending.message


def _coefficients(
    channel: Channel, fitted: FitResult, errors: str, notes: list[str]
) -> coefficients.Coefficients | None:
    model, penalized = fitted.model, bool(fitted.settings["l1"] or fitted.settings["l2"])
    if not (model.network.activations or penalized):
        model.parameters = terms.without_redundancy(model)
    analysis = _obstacle(fitted, penalized) or _analyse(channel, fitted, errors, notes)
    if isinstance(analysis, str):
        notes += [f"{_NO_ERRORS}: {analysis}"] * bool(errors)
        return None if model.network.activations else coefficients.tabulate(model, penalized)
    found = _uncertainty(channel, analysis, model.family.least_squares) if errors else None
    if isinstance(found, str):
        notes.append(f"{_NO_ERRORS}: {found}")
        found = None
    cluster = channel.job.selection.cluster and channel.job.selection.cluster_column
    table = coefficients.tabulate_analysis(model, analysis, found, cluster, fitted.random)
    notes += table.notes
    if table.errors and model.preparation.event:
        mean_time = Pooled.of(fitted.summaries, []).moments(model.preparation.target)[0]
        try:
            fitted.hazards = proportional_hazards.score_tests(channel, analysis, table, mean_time)
            notes += proportional_hazards.remarks(fitted.hazards)
        except SADMMError as error:
            notes.append(f"proportional hazards were not tested: {error}")
    return table


def _uncertainty(
    channel: Channel, analysis: inference.Analysis, least_squares: bool
) -> inference.Uncertainty | str:
    """Or why there is none."""
    found, selection = inference.uncertainty(analysis, least_squares), channel.job.selection
    if isinstance(found, str) or not (selection.cluster and selection.groups_are_sites):
        return found
    step, basis = analysis.x - analysis.measured, analysis.basis
    try:
        influence = channel.total(Influence(analysis.measured, step, basis.ravel()))
    except SADMMError as error:
        return f"{error}; --resume asks again"
    if influence["sites"] < 1.5:
        return "only one site is left to be a cluster"
    return inference.uncertainty_between_sites(basis, influence)


def _by_site(channel: Channel, fitted: FitResult, notes: list[str]) -> by_site.BySite | None:
    table = fitted.coefficients
    if (fitted.site_count or 1) == 1:
        notes.append(
            "the rows are all of one site, so there are no estimates by site; see --site-column"
        )
        return None
    if not (table and table.errors):
        notes.append("without standard errors there are no estimates by site")
        return None
    return by_site.compare(channel, fitted.model, table)


def _obstacle(fitted: FitResult, penalized: bool) -> str | None:
    """Why the Hessian at the model says nothing of its terms."""
    result = fitted.result
    if fitted.model.network.activations:
        return "an MLP has no coefficients to test"
    if penalized:
        return "a penalty shrinks the estimates, so the usual ones would be wrong"
    if result.status not in ("converged", "separated"):
        return f"the fit has not converged ({result.status})"
    return None


def _analyse(
    channel: Channel, fitted: FitResult, errors: str, notes: list[str]
) -> inference.Analysis | str:
    """Or why it failed."""
    robust = errors == "robust" and not channel.job.selection.groups_are_sites
    x, query = flatten(fitted.model.parameters), partial(Information, robust=robust)
    try:
        if not errors and x.size > DENSE_DIAGNOSIS:
            raise SADMMError(f"there are more than {DENSE_DIAGNOSIS:,} parameters")
        separated = fitted.status == "separated"
        analysis = inference.analyse(lambda at: channel.total(query(at)), x, separated)
        if separated and not len(analysis.basis):
            return "under complete separation no finite estimate exists"
        return analysis
    except SADMMError as error:
        notes += [f"the columns were not checked for collinearity: {error}"] * (not errors)
        return f"{error}; --resume asks again"


def _scores(channel: Channel, model: Model, notes: list[str]) -> dict[str, dict[str, Sums]]:
    found, lacking = channel.ask(Scores(flatten(model.parameters)))
    if lacking:
        notes.append(f"the metrics lack {complaint(lacking)}")
    return {name: Scores.by_part(sums) for name, sums in found.items()}


def _remarks(fitted: FitResult) -> list[str]:
    table, chosen = fitted.coefficients, fitted.path
    remarks = fitted.model.family.remarks(fitted.figures(), table.errors if table else None)
    if fitted.random and fitted.status in ("converged", "separated"):
        remarks += fitted.random.remarks(fitted.model.family)
    if chosen and chosen.best == len(chosen.penalties) - 1:
        remarks.append("the smallest penalty tried did best, so the model may need none")
    return remarks
