"""`fit`: a whole study from its tables or its federation to the result on disk."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ParamSpec, TypeVar, cast

from filelock import FileLock
from flwr.serverapp import Grid
from threadpoolctl import threadpool_limits

from sadmm_flwr.declarations import declared, parse_options
from sadmm_flwr.deployment import files, rehearsal, simulated
from sadmm_flwr.deployment.consent import ConsentingFederation
from sadmm_flwr.deployment.masking import FEWEST_SITES
from sadmm_flwr.deployment.pipeline import TableSite
from sadmm_flwr.deployment.remote import InvitedFederation, Pace
from sadmm_flwr.errors import ConvergenceWarning, InputError
from sadmm_flwr.families import target_of
from sadmm_flwr.fitting import job as fitting
from sadmm_flwr.fitting.channel import Federation
from sadmm_flwr.fitting.fit_result import FitResult
from sadmm_flwr.fitting.options import Sources, Study
from sadmm_flwr.flower import engines
from sadmm_flwr.queries.job import Job
from sadmm_flwr.reports import output
from sadmm_flwr.tables.sample import Sample, redraw
from sadmm_flwr.tables.selection import as_names
from sadmm_flwr.tables.summary import summarize
from sadmm_flwr.text import listed

Outcome = TypeVar("Outcome")
Arguments = ParamSpec("Arguments")
Work = Callable[[Federation], Outcome]


def consult(work: Work[Outcome], sources: Sources, job: Job) -> Outcome:
    """Call `work` with the sites, wherever they are."""
    if bool(files.by_name(sources.sites)) == (sources.federation is not None):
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
    from sadmm_flwr.deployment.control import ControlGrid, ControlSocket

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


def run(study: Study, command: str, on_round: fitting.OnRound = None) -> FitResult:
    if study.out:
        output.claim(Path(study.out), study.overwrite, study.resume)
    without = as_names(study.without)
    said = [f"the model is without the site(s) {listed(without, 50)}, as asked"] * bool(without)
    work = partial(fitting.fit, options=study, on_round=on_round, said=said)
    fitted = consult(work, study, fitting.job_of(study))
    fitted.command = command
    if study.out:
        output.write(Path(study.out), fitted)
    return fitted


def _with_arguments_of(
    options: Callable[Arguments, Any],
) -> Callable[[Callable[[Any, str], Outcome]], Callable[Arguments, Outcome]]:
    """Give a function the signature and the help of a dataclass of declared options.

    The function gets them parsed, and the call as text.
    """
    whole, described = inspect.signature(options), declared(options)
    public = {"sites", *(each.name for each, _ in described)}
    signature = whole.replace(parameters=[p for p in whole.parameters.values() if p.name in public])

    def decorate(function: Callable[[Any, str], Outcome]) -> Callable[Arguments, Outcome]:
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
            try:
                given = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            sites = given.pop("sites", None)
            shown = ", ".join(f"{name}={value!r}" for name, value in given.items())
            parsed = parse_options(cast(Any, options), given, sites=sites)
            return function(parsed, f"{function.__name__}(…, {shown})")

        lines = [f"    {each.name} : {declaration.help}\n" for each, declaration in described]
        call.__name__ = call.__qualname__ = function.__name__
        call.__module__, call.__doc__ = (
            function.__module__,
            f"{function.__doc__}{''.join(lines)[4:]}",
        )
        returns = inspect.signature(function).return_annotation
        vars(call)["__signature__"] = signature.replace(return_annotation=returns)
        return call

    return decorate


@_with_arguments_of(Study)
def fit(study: Study, command: str) -> FitResult:
    """`sadmm fit` in Python. The result prints as a table of coefficients.

    The options are the command's, with underscores. One that takes commas may be a list.

    Parameters
    ----------
    sites : a list of paths or data frames, a dictionary of them by name, or one to split
    """
    fitted = run(study, command)
    if fitted.status != "converged":
        warnings.warn(f"{fitted.status}: {fitted.message}", ConvergenceWarning, stacklevel=3)
    return fitted
