"""`fit`, `describe` and `curves`: from the tables or the federation to the result on disk."""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar, cast

from filelock import FileLock
from flwr.serverapp import Grid
from threadpoolctl import threadpool_limits

from sadmm_flwr.common.errors import ConvergenceWarning, InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.federation.coordinator import files, rehearsal, simulated
from sadmm_flwr.federation.coordinator.consent import ConsentingFederation
from sadmm_flwr.federation.coordinator.remote import InvitedFederation, Pace
from sadmm_flwr.federation.masking.masks import FEWEST_SITES
from sadmm_flwr.federation.site.pipeline import TableSite
from sadmm_flwr.flower import engines
from sadmm_flwr.studies.channel import Channel, Federation
from sadmm_flwr.studies.declarations import with_arguments_of
from sadmm_flwr.studies.describe import table_one
from sadmm_flwr.studies.describe.curves import SurvivalCurves, survival_curves
from sadmm_flwr.studies.describe.display import Display
from sadmm_flwr.studies.describe.options import CurvesOptions, DescribeOptions
from sadmm_flwr.studies.describe.table_one import TableOne
from sadmm_flwr.studies.families import target_of
from sadmm_flwr.studies.fit import job as fitting
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.fit.options import Sources, Study
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.reports import output
from sadmm_flwr.studies.tables.design.summary import summarize
from sadmm_flwr.studies.tables.naming import by_name
from sadmm_flwr.studies.tables.sample import Sample, redraw
from sadmm_flwr.studies.tables.selection import as_names

Outcome = TypeVar("Outcome")
Shown = TypeVar("Shown", bound=Display)
Work = Callable[[Federation], Outcome]


def consult(work: Work[Outcome], sources: Sources, job: Job) -> Outcome:
    """Call `work` with the sites, wherever they are."""
    if bool(by_name(sources.sites)) == (sources.federation is not None):
        raise InputError("give either the sites' tables or --federation DIR")
    if sources.state and not sources.rules:
        raise InputError("--state is for the sites of a rehearsal, so it needs --rules")
    pace = Pace(sources.round_timeout, sources.wait_timeout)
    job = replace(job, without=as_names(sources.without))
    if sources.federation is not None:
        return _remotely(work, sources, job, pace)
    if sources.rules:
        return _rehearsed(work, sources, job)
    return consult_samples(work, files.read_sites(sources, job), job, sources.engine)


def consult_samples(
    work: Work[Outcome], samples: dict[str, Sample], job: Job, engine: str = "local"
) -> Outcome:
    if job.parts_draw_test_rows:
        samples = {
            n: redraw(own, job.selection) if own.whole else own for n, own in samples.items()
        }
    if engine == "ray":  # a worker's error would come back wrapped in a traceback
        for sample in samples.values():
            summarize(sample, target_of(job.task))
    sites = [TableSite(name, partial(_given, sample)) for name, sample in samples.items()]
    return simulated.run(lambda own: work(ConsentingFederation(own, job)), sites, engine)


def _given(sample: Sample, job: Job) -> Sample:
    return sample.under(job.selection, target_of(job.task))


def _rehearsed(work: Work[Outcome], sources: Sources, job: Job) -> Outcome:
    with TemporaryDirectory() as scratch:
        sites = rehearsal.guarded_sites(sources, job, Path(sources.state or scratch))
        patience = sources.wait_timeout if sources.state else 0.0  # or nobody could approve
        return simulated.run(lambda own: work(ConsentingFederation(own, job, patience)), sites)


def _remotely(work: Work[Outcome], sources: Sources, job: Job, pace: Pace) -> Outcome:
    from sadmm_flwr.federation.network.control import ControlGrid, ControlSocket

    local = sources.clients, sources.split, job.selection.site_column, sources.rules
    if any(local) or sources.engine != "local":
        raise InputError(
            "--clients, --split, --site-column, --rules and --engine are for files on this "
            "machine, not for --federation"
        )
    folder = Path(sources.federation or "")
    with (
        closing(ControlSocket(folder)) as socket,
        threadpool_limits(1),
        engines.flower_logging_off(),
    ):
        grid = ControlGrid(socket)
        invited, least = list(grid.invited().values()), FEWEST_SITES if job.secure else 1
        files.require_known_sites(job.format, invited)
        if len(invited) < least:
            who = "--secure" if job.secure else "a fit"
            raise InputError(f"the federation has {len(invited)} site(s), and {who} needs {least}")
        grid.keep_only(files.taking_part(invited, job.without))
        sites = InvitedFederation(cast(Grid, grid), pace, grid.invited)
        turn = FileLock(folder / "consent.lock", mode=0o600)
        return work(ConsentingFederation(sites, job, pace.wait_timeout, turn))


def _said(sources: Sources) -> list[str]:
    without = as_names(sources.without)
    return [f"the result is without the site(s) {listed(without, 50)}, as asked"] * bool(without)


def run(study: Study, command: str, on_round: fitting.OnRound = None) -> FitResult:
    if study.out:
        output.claim(Path(study.out), study.overwrite, study.resume)
    work = partial(fitting.fit, options=study, on_round=on_round, said=_said(study))
    fitted = consult(work, study, fitting.job_of(study))
    fitted.command = command
    if study.out:
        output.write(Path(study.out), fitted)
    return fitted


@with_arguments_of(Study)
def fit(study: Study, command: str) -> FitResult:
    """`sadmm fit` in Python. The result prints as a table of coefficients.

    The options are the command's, with underscores. One that takes commas may be a list.

    Parameters
    ----------
    sites : a list of paths or data frames, a dictionary of them by name, or one to split
    """
    fitted = run(study, command)
    if not fitted.result.succeeded:
        warnings.warn(f"{fitted.status}: {fitted.message}", ConvergenceWarning, stacklevel=3)
    return fitted


def _survey(
    options: DescribeOptions | CurvesOptions,
    command: str,
    kind: type[Shown],
    ask: Callable[[Channel, list[str]], Shown],
) -> Shown:
    job = options.job()
    if options.out:
        output.claim_for(Path(options.out), kind.name, options.overwrite)
    result = consult(lambda sites: ask(Channel(sites, job), _said(options)), options, job)
    result.coverage.command = command
    fitting.warn(result.notes)
    if options.out:
        output.write_descriptive(Path(options.out), result)
    return result


def run_describe(options: DescribeOptions, command: str) -> TableOne:
    return _survey(options, command, TableOne, partial(table_one.describe, by_site=options.by_site))


def run_curves(options: CurvesOptions, command: str) -> SurvivalCurves:
    times = options.listed_times()
    return _survey(options, command, SurvivalCurves, partial(survival_curves, times=times))


@with_arguments_of(DescribeOptions)
def describe(options: DescribeOptions, command: str) -> TableOne:
    """`sadmm describe` in Python. The result prints, and has `table()` and `summary()`.

    Parameters
    ----------
    sites : a list of paths or data frames, a dictionary of them by name, or one
    """
    return run_describe(options, command)


@with_arguments_of(CurvesOptions)
def curves(options: CurvesOptions, command: str) -> SurvivalCurves:
    """`sadmm curves` in Python. The result prints, and has `table()` and `summary()`.

    Parameters
    ----------
    sites : a list of paths or data frames, a dictionary of them by name, or one
    """
    return run_curves(options, command)
