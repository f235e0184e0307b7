"""`--rules`: files on this machine as sites with rules, a log and a memory, like remote ones."""

import hashlib
import re
from dataclasses import dataclass, field, replace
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
from sadmm_flwr.federation.site.source import Source
from sadmm_flwr.studies.families import target_of
from sadmm_flwr.studies.fit.options import Sources
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.tables.naming import by_name
from sadmm_flwr.studies.tables.read.column_reader import ANY_WORDS
from sadmm_flwr.studies.tables.read.reader import read_table
from sadmm_flwr.studies.tables.sample import Sample, site_names, split_by_column
from sadmm_flwr.studies.tables.table import find_column

DEFAULT = "default"


def guarded_sites(sources: Sources, job: Job, state: Path) -> list[TableSite]:
    """Each has a folder of its own in `state`."""
    if sources.clients or sources.split or sources.engine != "local":
        raise InputError("--rules needs real sites in this process: a file each, or --site-column")
    rules = Rules() if sources.rules == DEFAULT else load_rules(as_path("rules", sources.rules))
    named = {
        name: Path(data) if isinstance(data, str | PathLike) else data
        for name, data in by_name(sources.sites).items()
    }
    tables: list[Source] = [Source(name, data, {}, rules) for name, data in named.items()]
    if job.selection.site_column:
        if len(named) > 1:
            raise InputError("--site-column splits one file")
        (data,), shared = named.values(), _Split()
        if rules.columns is not None:
            rules = replace(rules, columns=[*rules.columns, job.selection.site_column])
        tables = [_Part(name, data, rules, shared) for name in _names(data, job)]
    files.require_known_sites(job.format, [source.name for source in tables])
    taking_part = files.taking_part([source.name for source in tables], job.without)
    sites = []
    for source in (source for source in tables if source.name in taking_part):
        folder = private_folder(state / _folder_name(source.name))
        sites.append(TableSite(source.name, Guard(source, folder), log=folder))
    return sites


def _names(data: Any, job: Job) -> list[str]:
    wanted = job.selection.site_column

    def only_sites(names: list[str], named: bool, label: str) -> dict[int, str]:
        return {find_column(wanted, names, named, label): ANY_WORDS}

    (column,) = read_table(data, job.format, only_sites, [wanted]).columns.values()
    return site_names(column)[0]


def _folder_name(site: str) -> str:
    if re.fullmatch(r"\w[\w. -]{0,60}", site):
        return site
    return hashlib.sha256(site.encode()).hexdigest()[:16]


@dataclass
class _Split:
    """The sites of one file under each job, so that they do not all read it."""

    samples: list[tuple[Job, dict[str, Sample]]] = field(default_factory=list)


class _Part(Source):
    """The rows of one site in a table that has them all."""

    def __init__(self, name: str, data: Any, rules: Rules, split: _Split) -> None:
        super().__init__(name, data, {}, rules)
        self._split = split

    def _draw(self, job: Job) -> Sample:
        known = self._split.samples
        samples = next((own for other, own in known if job.reads_as(other)), None)
        if samples is None:
            samples = split_by_column(self._read(job, None), job.selection, target_of(job.task))
            known.append((job, samples := files.without_sites(samples, job.without)))
        if self.name not in samples:
            raise InputError("none of its rows has all the values that the model needs")
        return samples[self.name]
