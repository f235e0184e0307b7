"""Offers `fit`, `describe` and `curves`, which analyse the tables of several sites in Python.

Each connects to the sites, real or simulated, runs its analysis, and saves the result if asked to.
"""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory
from typing import TypeVar, cast

from filelock import FileLock
from flwr.serverapp import Grid
from threadpoolctl import threadpool_limits

from sadmm_flwr.common.arguments import as_path
from sadmm_flwr.common.errors import ConvergenceWarning, InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.federation.coordinator import files, rehearsal, simulated
from sadmm_flwr.federation.coordinator.consent import ConsentingFederation
from sadmm_flwr.federation.coordinator.remote import InvitedFederation, RemoteSettings
from sadmm_flwr.federation.masking.masks import FEWEST_SITES
from sadmm_flwr.federation.site.pipeline import TableSite
from sadmm_flwr.flower import engines
from sadmm_flwr.studies.channel import Channel, Federation
from sadmm_flwr.studies.declarations import with_arguments_of
from sadmm_flwr.studies.describe.curve_estimation import estimate_curves
from sadmm_flwr.studies.describe.curves import SurvivalCurves
from sadmm_flwr.studies.describe.options import CurvesOptions, DescribeOptions
from sadmm_flwr.studies.describe.result import DescriptiveResult
from sadmm_flwr.studies.describe.table_one import TableOne
from sadmm_flwr.studies.describe.tabulation import tabulate
from sadmm_flwr.studies.families import target_of
from sadmm_flwr.studies.fit import ignored_options
from sadmm_flwr.studies.fit import job as fitting
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.options import FitArguments, Sources
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.reports import output
from sadmm_flwr.studies.tables.design.summary import summarize
from sadmm_flwr.studies.tables.naming import tables_by_site
from sadmm_flwr.studies.tables.sample import Sample, with_new_test_rows
from sadmm_flwr.studies.tables.selection import as_names

Outcome = TypeVar("Outcome")
Descriptive = TypeVar("Descriptive", bound=DescriptiveResult)
Work = Callable[[Federation], Outcome]


@with_arguments_of(FitArguments)
def fit(study: FitArguments, command: str) -> FitResult:
    """Fit one model to the rows of all sites, without pooling the rows, as `sadmm fit` does.

    The keyword arguments are that command's options, with underscores for dashes. One that the
    other options leave without effect gives a `UserWarning`.

    Parameters
    ----------
    sites : table, or list or dict of tables, optional
        A table for each site, by name if in a dictionary, or one table to split. A table is a
        path, a data frame, a dictionary of columns or an array of rows. With `federation`, there
        is none.
    {options}

    Returns
    -------
    FitResult
        It prints as a table of coefficients, and has the model, its status and its scores.
    """
    _warn_caller(ignored_options.of_fit(study))
    fitted = run(study, command, log_ignored_options=False)
    if not fitted.result.succeeded:
        warnings.warn(f"{fitted.status}: {fitted.message}", ConvergenceWarning, stacklevel=3)
    return fitted


@with_arguments_of(DescribeOptions)
def describe(options: DescribeOptions, command: str) -> TableOne:
    """Tabulate each column over all sites, by group and by site, as `sadmm describe` does.

    The keyword arguments are that command's options, with underscores for dashes. One that the
    other options leave without effect gives a `UserWarning`.

    Parameters
    ----------
    sites : table, or list or dict of tables, optional
        A table for each site, or one table, as for `fit`.
    {options}

    Returns
    -------
    TableOne
        It prints as the usual Table 1 of a study. Its `table()` and `summary()` have the figures.
    """
    _warn_caller(options.notes_on_ignored_options())
    return run_describe(options, command, log_ignored_options=False)


@with_arguments_of(CurvesOptions)
def curves(options: CurvesOptions, command: str) -> SurvivalCurves:
    """Estimate Kaplan-Meier curves by group, with the log-rank test, as `sadmm curves` does.

    The keyword arguments are that command's options, with underscores for dashes. One that the
    other options leave without effect gives a `UserWarning`.

    Parameters
    ----------
    sites : table, or list or dict of tables, optional
        A table for each site, or one table, as for `fit`.
    {options}

    Returns
    -------
    SurvivalCurves
        It prints the medians and the test. Its `table()` and `summary()` have the curves.
    """
    _warn_caller(options.notes_on_ignored_options())
    return run_curves(options, command, log_ignored_options=False)


def _warn_caller(notes: list[str]) -> None:
    """Issue each text in `notes` as a `UserWarning`, such as one that an option has no effect.

    The warning points to the user's line that called `fit`, `describe` or `curves`.
    """
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=4)


def run(
    study: FitArguments,
    command: str,
    on_round: fitting.OnRound = None,
    *,
    log_ignored_options: bool = True,
) -> FitResult:
    """Fit the model that the options in `study` describe, and save it if `study.out` is set.

    `command` is the user's call, as the report will show it. `on_round` is called after each round
    of training, with figures such as the objective. Warnings about options that have no effect are
    logged if `log_ignored_options` is true.
    """
    folder = as_path("out", study.out) if study.out else None
    if folder:
        output.claim(folder, study.overwrite, study.resume)
    work = partial(
        fitting.fit,
        options=study,
        on_round=on_round,
        notes=_notes_on_sites(study),
        log_ignored_options=log_ignored_options,
    )
    fitted = consult(work, study, fitting.job_of(study))
    fitted.command = command
    if folder:
        output.write(folder, fitted)
    return fitted


def run_describe(
    options: DescribeOptions, command: str, *, log_ignored_options: bool = True
) -> TableOne:
    """Tabulate the columns of all sites' tables, and save the result if `options.out` is set.

    `command` is the user's call, as the report will show it. Warnings about options that have no
    effect are logged if `log_ignored_options` is true.
    """
    ask = partial(tabulate, by_site=options.by_site)
    return _run_descriptive(options, command, TableOne, ask, log_ignored_options)


def run_curves(
    options: CurvesOptions, command: str, *, log_ignored_options: bool = True
) -> SurvivalCurves:
    """Estimate survival curves from all sites' tables, and save them if `options.out` is set.

    `command` is the user's call, as the report will show it. Warnings about options that have no
    effect are logged if `log_ignored_options` is true.
    """
    ask = partial(estimate_curves, times=options.listed_times())
    return _run_descriptive(options, command, SurvivalCurves, ask, log_ignored_options)


def _run_descriptive(
    options: DescribeOptions | CurvesOptions,
    command: str,
    kind: type[Descriptive],
    ask: Callable[[Channel, list[str]], Descriptive],
    log_ignored_options: bool,
) -> Descriptive:
    """Do what `describe` and `curves` share: query the sites, log warnings, and save the result.

    `ask` is given a channel to the sites and the warnings so far, and returns a result of the class
    `kind`. That is saved only if `options.out` names a folder, which is checked beforehand.
    """
    job = options.job()
    folder = as_path("out", options.out) if options.out else None
    if folder:
        output.claim_descriptive(folder, kind.name, options.overwrite)
    ignored = options.notes_on_ignored_options()
    if log_ignored_options:
        fitting.warn(ignored)
    result = consult(lambda sites: ask(Channel(sites, job), _notes_on_sites(options)), options, job)
    fitting.warn(result.notes)
    result.coverage = replace(result.coverage, command=command, notes=ignored + result.notes)
    if folder:
        output.write_descriptive(folder, result)
    return result


def _notes_on_sites(sources: Sources) -> list[str]:
    """Return the report's sentence on the sites that `--without` leaves out, in a list, or []."""
    if without := as_names(sources.without):
        return [f"the result is without the site(s) {listed(without, 50)}, as asked"]
    return []


def consult(work: Work[Outcome], sources: Sources, job: Job) -> Outcome:
    """Connect to the sites, wherever they are, and return what the function `work` gets from them.

    Use it to put a `Query` of your own to the sites. Their privacy rules apply as in a fit, and so
    does secure aggregation, under which the coordinator sees only the sum of their answers.

    Parameters
    ----------
    work : callable
        Takes the connected sites, and usually asks them through `Channel(sites, job)`.
    sources : Sources
        Where the sites are: in tables on this machine, or in a running federation.
    job : Job
        Which rows and columns the sites use, and whether secure aggregation hides each answer.
    """
    if bool(tables_by_site(sources.sites)) == (sources.federation is not None):
        raise InputError("give either the sites' tables or --federation DIR")
    if sources.state and not sources.rules:
        raise InputError("--state is for the sites of a rehearsal, so it needs --rules")
    pace = RemoteSettings(sources.round_timeout, sources.wait_timeout)
    job = replace(job, without=as_names(sources.without))
    if sources.federation is not None:
        return _consult_federation(work, sources, job, pace)
    if sources.rules:
        return _consult_under_rules(work, sources, job)
    return consult_samples(work, files.read_sites(sources, job), job, sources.engine)


def consult_samples(
    work: Work[Outcome], samples: dict[str, Sample], job: Job, engine: str = "local"
) -> Outcome:
    """Simulate a site for each table in `samples`, and return what `work` gets from those sites.

    `samples` has the rows by the site's name, and `job` has the options of the analysis. With the
    engine "local" the sites run in this process, and with "ray" in Ray's workers.
    """
    if job.parts_draw_test_rows:
        samples = {
            site: with_new_test_rows(sample, job.selection) if sample.whole else sample
            for site, sample in samples.items()
        }
    if engine == "ray":  # Find faults here, since a worker's error comes wrapped in a traceback.
        for sample in samples.values():
            summarize(sample, target_of(job.task))
    clients = [TableSite(site, partial(_rows_for, sample)) for site, sample in samples.items()]
    return simulated.run(lambda sites: work(ConsentingFederation(sites, job)), clients, engine)


def _rows_for(sample: Sample, job: Job) -> Sample:
    """Return a simulated site's rows, with the formula's variables computed as `job` now asks.

    They change during a run, once statistics over all sites are known, such as a spline's knots.
    """
    return sample.under(job.selection, target_of(job.task))


def _consult_under_rules(work: Work[Outcome], sources: Sources, job: Job) -> Outcome:
    """Return what `work` gets from local tables that apply privacy rules, as remote sites would.

    This lets an analyst try out with `--rules` whether real sites would refuse the analysis.
    """
    with TemporaryDirectory() as scratch:
        clients = rehearsal.guarded_sites(sources, job, as_path("state", sources.state or scratch))
        # In a temporary folder nobody can approve a run, so waiting would be of no use.
        patience = sources.wait_timeout if sources.state else 0.0
        return simulated.run(
            lambda sites: work(ConsentingFederation(sites, job, patience)), clients
        )


def _consult_federation(
    work: Work[Outcome], sources: Sources, job: Job, pace: RemoteSettings
) -> Outcome:
    """Return what the function `work` gets from the remote sites of a running `sadmm serve`.

    `pace` has the timeouts. Raise an `InputError` if there are too few sites, or if an option is
    one for local files only.
    """
    from sadmm_flwr.federation.network.control import ControlGrid, ControlSocket

    for_local_files = sources.clients, sources.split, job.selection.site_column, sources.rules
    if any(for_local_files) or sources.engine != "local":
        raise InputError(
            "--clients, --split, --site-column, --rules and --engine are for files on this "
            "machine, not for --federation"
        )
    folder = as_path("federation", sources.federation)
    with (
        closing(ControlSocket(folder)) as socket,
        threadpool_limits(1),
        engines.flower_logging_off(),
    ):
        grid = ControlGrid(socket)
        invited = list(grid.invited().values())
        files.require_known_sites(job.format, invited)
        least = FEWEST_SITES if job.secure else 1
        if len(invited) < least:
            who = "--secure" if job.secure else "a fit"
            raise InputError(f"the federation has {len(invited)} site(s), and {who} needs {least}")
        grid.keep_only(files.sites_taking_part(invited, job.without))
        sites = InvitedFederation(cast(Grid, grid), pace, grid.invited)
        turn = FileLock(folder / "consent.lock", mode=0o600)
        return work(ConsentingFederation(sites, job, pace.wait_timeout, turn))
