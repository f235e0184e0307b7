"""This module lets `--rules` treat tables on this machine as real sites, to rehearse a study.

Each gets rules, an audit log and a memory of earlier runs, as a remote site has.
"""

import hashlib
import re
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from sadmm_flwr.common.arguments import as_path
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import private_folder
from sadmm_flwr.federation.coordinator import files
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.federation.site.pipeline import TableSite
from sadmm_flwr.federation.site.rules import Rules, load_rules
from sadmm_flwr.federation.site.source import TableSource
from sadmm_flwr.studies.families import target_of
from sadmm_flwr.studies.fit.options import Sources
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.tables.naming import tables_by_site
from sadmm_flwr.studies.tables.read.column_reader import UNLIMITED_CATEGORIES
from sadmm_flwr.studies.tables.read.reader import read_table
from sadmm_flwr.studies.tables.sample import Sample, site_names, split_by_column
from sadmm_flwr.studies.tables.table import find_column

DEFAULT_RULES = "default"  # the value of `--rules` that asks for the default rules

# For each job so far, this has the rows of every site in one table, so the table is read only once.
_Splits = list[tuple[Job, dict[str, Sample]]]


def guarded_sites(sources: Sources, job: Job, state: Path) -> list[TableSite]:
    """Return a Flower client for each site in the user's tables, with the rules of `--rules`.

    Each applies those privacy rules as a real site would, and keeps its audit log and earlier runs
    in a subfolder of `state`.
    """
    if sources.clients or sources.split or sources.engine != "local":
        raise InputError("--rules needs real sites in this process: a file each, or --site-column")
    tables = _table_sources(sources, job)
    names = [table.name for table in tables]
    files.require_known_sites(job.format, names)
    taking_part = files.sites_taking_part(names, job.without)
    sites = []
    for table in tables:
        if table.name in taking_part:
            folder = private_folder(state / _folder_name(table.name))
            sites.append(TableSite(table.name, Guard(table, folder), log=folder))
    return sites


def _table_sources(sources: Sources, job: Job) -> list[TableSource]:
    """Return a reader for each site's rows, which shows only what the rules of `--rules` allow.

    A site is one of the user's tables, or one value of the column that `--site-column` names.
    """
    is_default = sources.rules == DEFAULT_RULES
    rules = Rules() if is_default else load_rules(as_path("rules", sources.rules))
    tables = {
        name: Path(data) if isinstance(data, str | PathLike) else data
        for name, data in tables_by_site(sources.sites).items()
    }
    if not job.selection.site_column:
        return [TableSource(name, data, {}, rules) for name, data in tables.items()]
    if len(tables) > 1:
        raise InputError("--site-column splits one file")
    (data,) = tables.values()
    if rules.columns is not None:
        rules = replace(rules, columns=[*rules.columns, job.selection.site_column])
    splits: _Splits = []
    return [_OneSiteOfTable(name, data, rules, splits) for name in _sites_in(data, job)]


def _sites_in(data: Any, job: Job) -> list[str]:
    """Return the names of the sites in a table, by reading only the column of `--site-column`."""
    site_column = job.selection.site_column

    def only_site_column(names: list[str], named: bool, label: str) -> dict[int, str]:
        return {find_column(site_column, names, named, label): UNLIMITED_CATEGORIES}

    (column,) = read_table(data, job.format, only_site_column, [site_column]).columns.values()
    return site_names(column)[0]


def _folder_name(site: str) -> str:
    """Return a site's name if it is safe as the name of a folder, and else a hash of it."""
    if re.fullmatch(r"\w[\w. -]{0,60}", site):
        return site
    return hashlib.sha256(site.encode()).hexdigest()[:16]


class _OneSiteOfTable(TableSource):
    """This reader gives one site's rows from a table that holds all sites.

    The readers of all sites share the cache `splits`, so that the table is read and split once.
    """

    def __init__(self, name: str, data: Any, rules: Rules, splits: _Splits) -> None:
        super().__init__(name, data, {}, rules)
        self._splits = splits

    def _usable_rows(self, job: Job) -> Sample:
        """Return this site's rows. The first site to be asked splits the table for all."""
        samples = next((split for other, split in self._splits if job.reads_as(other)), None)
        if samples is None:
            samples = split_by_column(self._read(job, None), job.selection, target_of(job.task))
            samples = files.without_sites(samples, job.without)
            self._splits.append((job, samples))
        if self.name not in samples:
            raise InputError("none of its rows has all the values that the model needs")
        return samples[self.name]
