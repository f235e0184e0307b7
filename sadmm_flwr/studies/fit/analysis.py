"""Works out a trained model's table of coefficients, with standard errors and tests if asked."""

from dataclasses import dataclass, field, replace

from sadmm_flwr.common.arrays import Array, Sums, flatten
from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.sizes import DENSE_DIAGNOSIS
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.families.likelihoods import information
from sadmm_flwr.studies.families.likelihoods.information import (
    HessianAnalysis,
    NoInference,
    Uncertainty,
)
from sadmm_flwr.studies.fit.specification import Specification
from sadmm_flwr.studies.inference import coefficients, proportional_hazards, terms
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.hypotheses import JointTest
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.queries.influence import Influence
from sadmm_flwr.studies.queries.information import Information
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.design.summary import Summary


@dataclass
class Estimates:
    """Holds a trained model with its final estimates, and its table of coefficients.

    It also has notes for the user, such as on collinear terms, and a Cox model's tests of
    proportional hazards.
    """

    model: Model
    table: Coefficients | None  # An MLP has none.
    notes: list[str] = field(default_factory=list)
    hazards: list[JointTest] = field(default_factory=list)  # the tests of proportional hazards


class _NotMeasured(NoInference):
    """Is raised if the Hessian or other sums for the standard errors were not obtained.

    Either the sites did not send them, or the model is too large to ask. The message says which.
    """


def estimate(
    channel: Channel,
    model: Model,
    specification: Specification,
    summaries: dict[str, Summary],
    status: str,
    penalized: bool,
) -> Estimates:
    """Return the final model with its table of coefficients, and any standard errors and tests.

    `status` says how the training ended. An unpenalised linear model is refined by Newton steps
    with the Hessian of all sites' rows, which also reveals collinear terms and gives the standard
    errors. If errors were asked for and cannot be had, a note says why. An MLP has no table.
    """
    if not (model.network.activations or penalized):
        model = terms.without_redundancy(model)
    try:
        analysis = _analyse(channel, model, status, penalized)
    except NoInference as error:
        table = None if model.network.activations else coefficients.tabulate(model, penalized)
        estimates = Estimates(model, table, _notes_on(error, channel.job.selection.errors))
    else:
        estimates = _from_analysis(channel, model, analysis, specification, summaries)
    if estimates.table is None or not specification.one_sided:
        return estimates
    return replace(estimates, table=_without_sites(estimates.table, specification.one_sided))


def _analyse(channel: Channel, model: Model, status: str, penalized: bool) -> HessianAnalysis:
    """Refine the estimates with the sites' summed Hessian, and find those that are not determined.

    Collinearity and separation leave some undetermined. Raises `NoInference` for an MLP, a
    penalised or unconverged fit, or complete separation, or if the Hessian cannot be had.
    """
    if model.network.activations:
        raise NoInference("an MLP has no coefficients to test")
    if penalized:
        raise NoInference("a penalty shrinks the estimates, so the usual ones would be wrong")
    if status not in ("converged", "separated"):
        raise NoInference(f"the fit has not converged ({status})")
    selection, x = channel.job.selection, flatten(model.parameters)
    if not selection.errors and x.size > DENSE_DIAGNOSIS:
        raise _NotMeasured(f"there are more than {DENSE_DIAGNOSIS:,} parameters")
    robust = selection.errors == "robust" and not selection.groups_are_sites

    def measure(point: Array) -> Sums:
        return channel.total(Information(point, robust=robust))

    try:
        analysis = information.analyse(measure, x, separated=status == "separated")
    except SADMMError as error:
        raise _NotMeasured(str(error)) from error
    if status == "separated" and not len(analysis.basis):
        raise NoInference("under complete separation no finite estimate exists")
    return analysis


def _notes_on(error: NoInference, errors: str) -> list[str]:
    """Return a note for the user on what a fit lacks because `error` stopped its inference.

    If standard errors were asked for, `errors` names their kind, and the note says why there are
    none. Otherwise there is a note only if the Hessian was not obtained to check for collinearity.
    """
    if errors:
        remedy = "; --resume asks again" if isinstance(error, _NotMeasured) else ""
        return [f"no standard errors or p-values: {error}{remedy}"]
    if isinstance(error, _NotMeasured):
        return [f"the columns were not checked for collinearity: {error}"]
    return []


def _from_analysis(
    channel: Channel,
    model: Model,
    analysis: HessianAnalysis,
    specification: Specification,
    summaries: dict[str, Summary],
) -> Estimates:
    """Build the final model and its table of coefficients from the pooled Hessian in `analysis`.

    If the user asked for standard errors, the table gets them, and a Cox model is also tested for
    proportional hazards. Either may query the sites again, and leaves a note if it fails.
    """
    selection = channel.job.selection
    uncertainty, notes = None, []
    if selection.errors:
        try:
            uncertainty = _uncertainty(channel, analysis, model.family.least_squares)
        except NoInference as error:
            notes = _notes_on(error, selection.errors)
    cluster = selection.cluster_column if selection.cluster else ""
    model, table = coefficients.tabulate_analysis(
        model, analysis, uncertainty, cluster, specification.random
    )
    notes += table.notes
    if not (table.errors and model.preparation.event):
        return Estimates(model, table, notes)
    mean_time, _ = PooledSummaries.of(summaries, []).moments(model.preparation.target)
    try:
        hazards = proportional_hazards.score_tests(channel, analysis, table, mean_time)
    except SADMMError as error:
        return Estimates(model, table, [*notes, f"proportional hazards were not tested: {error}"])
    return Estimates(model, table, notes + proportional_hazards.remarks(hazards), hazards)


def _uncertainty(channel: Channel, analysis: HessianAnalysis, least_squares: bool) -> Uncertainty:
    """Return the covariance of the estimates. Raises `NoInference` if there is none.

    It comes from the Hessian and the other sums in `analysis`. If the sites are the clusters of
    robust errors, each is also asked how far the estimates would move without it.
    """
    selection = channel.job.selection
    within_sites = information.uncertainty(analysis, least_squares)
    if not (selection.cluster and selection.groups_are_sites):
        return within_sites
    last_step = analysis.x - analysis.measured
    try:
        influence = channel.total(Influence(analysis.measured, last_step, analysis.basis.ravel()))
    except SADMMError as error:
        raise _NotMeasured(str(error)) from error
    if influence["sites"] < 1.5:
        raise NoInference("only one site is left to be a cluster")
    return information.uncertainty_between_sites(analysis.basis, influence)


def _without_sites(table: Coefficients, one_sided: list[str]) -> Coefficients:
    """Return the table of coefficients with the intercepts of the `one_sided` sites left blank.

    All outcomes at such a site are at one extreme, as when it has no event, so its own intercept is
    infinite. A penalty does not make it finite, since none applies to the sites' intercepts.
    """
    return replace(
        table,
        terms=[
            replace(term, estimate=None)
            if term.kind == terms.TermKind.SITE and term.level in one_sided
            else term
            for term in table.terms
        ],
    )
