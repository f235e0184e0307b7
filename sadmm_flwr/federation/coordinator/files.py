"""From the user's files or data frames to the rows of each site."""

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
from sadmm_flwr.studies.tables.accounts import NO_SITE, WITHOUT, Account, LeftOut
from sadmm_flwr.studies.tables.naming import by_name
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.reader import IN_MEMORY
from sadmm_flwr.studies.tables.sample import OWN, Header, Sample, draw, split, split_by_column

DEFAULT_CLIENTS = 4


def read_sites(sources: Sources, job: Job) -> dict[str, Sample]:
    """Read the user's tables, and return the rows of each site by its name.

    Several tables are a site each. One table is split, by its site column or into simulated sites.
    """
    named = by_name(sources.sites)
    if job.selection.awaits_parsing:
        tables = [job.selection.read(source, job.format.at(n)) for n, source in named.items()]
        job = parsed_job(job, [Header(table.names, table.named) for table in tables])
    if job.selection.site_column:
        if len(named) > 1 or sources.clients or sources.split:
            raise InputError("--site-column splits one file, in place of --clients and --split")
        ((name, source),) = named.items()
        with _naming(name, source):
            return _sites_of_one_table(source, job)
    if len(named) > 1 and (sources.clients not in (None, len(named)) or sources.split):
        raise InputError("--clients and --split divide one file; several files are a site each")
    require_known_sites(job.format, list(named))
    samples: dict[str, Sample] = {}
    target = families.target_of(job.task)
    for name in taking_part(list(named), job.without):
        with _naming(name, named[name]):
            table = job.selection.read(named[name], job.format.at(name), target)
            samples[name] = draw(table, job.selection, target)
    if len(samples) > 1 or job.without:
        return samples
    (whole,) = samples.values()
    return made_up_sites(whole, job, sources.clients, sources.split)


@contextmanager
def _naming(site: str, source: Any) -> Iterator[None]:
    """Put the site's name into errors about a data frame, which has no name of its own."""
    try:
        yield
    except InputError as error:
        is_file = isinstance(source, str | PathLike)
        raise InputError(
            str(error) if is_file else str(error).replace(IN_MEMORY, site, 1)
        ) from None


def _sites_of_one_table(source: Any, job: Job) -> dict[str, Sample]:
    """Return a site for each value of the table's site column, except those of `--without`."""
    target = families.target_of(job.task)
    samples = split_by_column(job.selection.read(source, job.format, target), job.selection, target)
    accounted_for = [site for sample in samples.values() for site in sample.accounts]
    without_rows = [site for site in accounted_for if site not in (OWN, NO_SITE)]
    require_known_sites(job.format, [*samples, *without_rows])
    return without_sites(samples, job.without)


def made_up_sites(
    whole: Sample, job: Job, clients: int | None = None, how: str | None = None
) -> dict[str, Sample]:
    if any(family.stratified for family in families.candidates(job.task)):
        if clients not in (None, 1) or how:
            whole.table.notes.append(
                f"the file is not split, since simulated sites would change a {job.task} model; "
                "--site-column gives it real ones"
            )
        clients = 1
    count = min(DEFAULT_CLIENTS, whole.units) if clients is None else clients
    return split(whole, count, how or "order", job.selection.seed)


def taking_part(sites: list[str], without: list[str]) -> list[str]:
    """The sites that `--without` does not name."""
    left_out = []
    for name in without:
        found = [name] if name in sites else [s for s in sites if codes.names_site(name, s)]
        if len(found) != 1:
            raise InputError(
                f"--without {quoted(name)} must name one site, and there are {listed(sites, 30)}"
            )
        left_out += found
    if not (others := [site for site in sites if site not in left_out]):
        raise InputError("--without leaves no site")
    return others


def without_sites(samples: dict[str, Sample], without: list[str]) -> dict[str, Sample]:
    """Of the sites of one file. The rows of those that are left out stay accounted for."""
    accounts = {
        site if name == OWN else name: account
        for site, sample in samples.items()
        for name, account in sample.accounts.items()
    }
    names = taking_part([name for name in accounts if name != NO_SITE], without)
    kept = {site: sample for site, sample in samples.items() if site in names}
    if not kept:
        raise InputError("--without leaves no site that has a row to use")
    first = next(iter(kept.values()))
    for name, account in accounts.items():
        if name not in (*names, NO_SITE):
            account = Account(account.read, [LeftOut("", WITHOUT, account.read)])
        if name not in kept:
            first.accounts[name] = account
    return kept


def require_known_sites(format: Format, sites: list[str]) -> None:
    for rule in codes.parse_recodings(format.recode):
        if rule.site is not None and not any(map(rule.holds_at, sites)):
            raise InputError(
                f"--recode names the site {quoted(rule.site)}, and there are {listed(sites)}"
            )
