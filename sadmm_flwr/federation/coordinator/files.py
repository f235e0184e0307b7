"""This module reads the user's files or data frames, and divides their rows among the sites."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies import families
from sadmm_flwr.studies.fit.formulas import parsed_job
from sadmm_flwr.studies.fit.options import Sources
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.tables import codes
from sadmm_flwr.studies.tables.accounts import NO_SITE, WITHOUT, LeftOutRows, RowAccount
from sadmm_flwr.studies.tables.naming import tables_by_site
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.reader import IN_MEMORY
from sadmm_flwr.studies.tables.sample import (
    THIS_SITE,
    Header,
    Sample,
    split,
    split_by_column,
    usable_sample,
)

DEFAULT_CLIENTS = 4  # the number of simulated sites into which one table is split


def read_sites(sources: Sources, job: Job) -> dict[str, Sample]:
    """Read the user's tables, and return the rows of each site by its name.

    Several tables are a site each. One table is split, by its site column or into simulated sites.
    """
    named = tables_by_site(sources.sites)
    if job.selection.awaits_parsing:
        tables = [job.selection.read(source, job.format.at(n)) for n, source in named.items()]
        job = parsed_job(job, [Header(table.names, table.named) for table in tables])
    if job.selection.site_column:
        if len(named) > 1 or sources.clients or sources.split:
            raise InputError("--site-column splits one file, in place of --clients and --split")
        ((name, source),) = named.items()
        with _errors_naming(name, source):
            return _sites_of_one_table(source, job)
    if len(named) > 1 and (sources.clients not in (None, len(named)) or sources.split):
        raise InputError("--clients and --split divide one file; several files are a site each")
    require_known_sites(job.format, list(named))
    samples: dict[str, Sample] = {}
    target = families.target_of(job.task)
    for name in sites_taking_part(list(named), job.without):
        with _errors_naming(name, named[name]):
            table = job.selection.read(named[name], job.format.at(name), target)
            samples[name] = usable_sample(table, job.selection, target)
    if len(samples) > 1 or job.without:
        return samples
    (whole,) = samples.values()
    return simulated_sites(whole, job, sources.clients, sources.split)


@contextmanager
def _errors_naming(site: str, source: Any) -> Iterator[None]:
    """Put the site's name into errors about a data frame, which has no name of its own."""
    try:
        yield
    except InputError as error:
        message = str(error)
        if not isinstance(source, str | PathLike):
            message = message.replace(IN_MEMORY, site, 1)
        raise InputError(message) from None


def _sites_of_one_table(source: Any, job: Job) -> dict[str, Sample]:
    """Split a table by its column of site names, and return the usable rows of each site.

    The sites that `--without` names are left out.
    """
    target = families.target_of(job.task)
    samples = split_by_column(job.selection.read(source, job.format, target), job.selection, target)
    accounted_for = [site for sample in samples.values() for site in sample.accounts]
    without_rows = [site for site in accounted_for if site not in (THIS_SITE, NO_SITE)]
    require_known_sites(job.format, [*samples, *without_rows])
    return without_sites(samples, job.without)


def simulated_sites(
    whole: Sample, job: Job, clients: int | None = None, how: str | None = None
) -> dict[str, Sample]:
    """Split one table's rows among `clients` simulated sites, and return each site's rows by name.

    `how` is "order", "shuffle" or "sorted". A model that is stratified by site would change with
    the split, so for such a model the table stays one site.
    """
    if any(family.stratified for family in families.candidates(job.task)):
        if clients not in (None, 1) or how:
            whole.table.notes.append(
                f"the file is not split, since simulated sites would change a {job.task} model; "
                "--site-column gives it real ones"
            )
        clients = 1
    count = min(DEFAULT_CLIENTS, whole.cluster_count) if clients is None else clients
    return split(whole, count, how or "order", job.selection.seed)


def sites_taking_part(sites: list[str], without: list[str]) -> list[str]:
    """Return the `sites` that the user has not left out by naming them in `without`.

    Raise an `InputError` if a name does not match exactly one site, or if no site remains.
    """
    left_out = []
    for name in without:
        matches = [name] if name in sites else [s for s in sites if codes.refers_to_site(name, s)]
        if len(matches) != 1:
            raise InputError(
                f"--without {quoted(name)} must name one site, and there are {listed(sites, 30)}"
            )
        left_out += matches
    if not (others := [site for site in sites if site not in left_out]):
        raise InputError("--without leaves no site")
    return others


def without_sites(samples: dict[str, Sample], without: list[str]) -> dict[str, Sample]:
    """Drop the sites in `without` from a table that was split by site, and return the rest.

    The first remaining site is given the dropped sites' counts of rows, so that the report can
    still account for every row of the table.
    """
    accounts = {
        site if name == THIS_SITE else name: account
        for site, sample in samples.items()
        for name, account in sample.accounts.items()
    }
    names = sites_taking_part([name for name in accounts if name != NO_SITE], without)
    kept = {site: sample for site, sample in samples.items() if site in names}
    if not kept:
        raise InputError("--without leaves no site that has a row to use")
    first = next(iter(kept.values()))
    for name, account in accounts.items():
        if name not in (*names, NO_SITE):
            account = RowAccount(account.read, [LeftOutRows("", WITHOUT, account.read)])
        if name not in kept:
            first.accounts[name] = account
    return kept


def require_known_sites(format: Format, sites: list[str]) -> None:
    """Raise an `InputError` if a rule of `--recode` is for a site that is not among `sites`."""
    for rule in codes.parse_recodings(format.recode):
        if rule.site is not None and not any(map(rule.holds_at, sites)):
            raise InputError(
                f"--recode names the site {quoted(rule.site)}, and there are {listed(sites)}"
            )
