"""Reads a remote site's table under options that the coordinator chose and it cannot trust."""

import hashlib
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.federation.site.disclosure.levels import FEWEST_ROWS
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.studies.families import target_of
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.options import FORMAT_OPTIONS, MOST_CATEGORIES, Format
from sadmm_flwr.studies.tables.read.column_reader import ANY_WORDS, TYPED
from sadmm_flwr.studies.tables.read.reader import read_table
from sadmm_flwr.studies.tables.sample import Sample, draw, redraw
from sadmm_flwr.studies.tables.table import Column, Table

_FEW_LEVELS = 12


def among(name: str, allowed: Collection[str]) -> bool:
    return cells.name_key(name) in map(cells.name_key, allowed)


class Source:
    """`data` is a path, or in a rehearsal a data frame. `own` has the site's own format options."""

    def __init__(self, name: str, data: Any, own: Mapping[str, str], rules: Rules | None) -> None:
        self.name, self.rules, self._data, self._own = name, rules, data, own
        self._digests: dict[str, str] = {}  # by stamp
        self._kinds: dict[str, dict[str, str]] = {}

    @property
    def least(self) -> int:
        return self.rules.min_count if self.rules else FEWEST_ROWS

    def stamp(self) -> str:
        """Changes when the file does."""
        if self._data is None:
            raise InputError("the node config names no table; add data='/path/to/table.csv'")
        if not (isinstance(self._data, Path) and self._data.exists()):
            return ""
        status = self._data.stat()
        return f"{status.st_size} {status.st_mtime_ns} {status.st_ino}"

    def digest(self) -> str:
        """The file's SHA-256. It never leaves the site, as a small table can be found from it."""
        if not (stamp := self.stamp()):
            return "no file"
        if stamp not in self._digests:
            with self._data.open("rb") as file:
                self._digests = {stamp: hashlib.file_digest(file, "sha256").hexdigest()}
        return self._digests[stamp]

    def without_path(self, text: str) -> str:
        is_private = isinstance(self._data, Path) and str(self._data) != self.name
        return text.replace(printable(str(self._data)), "its file") if is_private else text

    def load(self, job: Job) -> Sample:
        asked = job.selection
        if asked.awaits_parsing:  # only the header is read
            return draw(self._read(job, self.name), asked)
        sample = self._draw(replace(job, selection=replace(asked, holdout=0.0)))
        table, notes = sample.table, list(sample.table.notes)
        # Two draws of the test rows would differ in a row or two, so there is one draw.
        share = _coarse_share(asked.holdout, sample.units, self.least)
        if asked.holdout and (share, 0) != (asked.holdout, asked.seed):
            notes.append(f"the site draws its own test rows, a share of {share:g}")
        columns = {place: self._without_unused_levels(own) for place, own in table.columns.items()}
        matched = table.matched & set(job.format.codes())
        table = replace(table, columns=columns, notes=notes, matched=matched)
        return redraw(replace(sample, table=table), replace(asked, holdout=share, seed=0))

    def _draw(self, job: Job) -> Sample:
        if job.selection.site_column:
            raise InputError("--site-column is for a trial on one machine")
        return draw(self._read(job, self.name), job.selection, target_of(job.task))

    def _read(self, job: Job, site: str | None) -> Table:
        """`site` is None for a table of several sites."""
        allowed, format = self.rules.columns if self.rules else None, self._format(job.format)
        format = format.at(site) if site else replace(format, site_column=job.format.site_column)
        table = job.selection.read(self._data, format, target_of(job.task), allowed)
        shown = self._shown(table.names)
        table.names = [
            n if p in table.columns or p in shown else "" for p, n in enumerate(table.names)
        ]
        return table

    def _shown(self, names: list[str]) -> list[int]:
        allowed = self.rules.columns if self.rules else None
        return [
            place
            for place, name in enumerate(names)
            if allowed is None or among(name, allowed) or str(place) in allowed
        ]

    def _format(self, asked: Format) -> Format:
        own, sheets = dict(self._own), self.rules.sheets if self.rules else None
        if sheets is not None and "sheet" not in own:
            own["sheet"] = asked.sheet or next(iter(sheets), "")
            if not among(own["sheet"], sheets):
                raise InputError(f"its rule sheets does not allow {quoted(own['sheet'])}")
        # The site's codes come last, so they win.
        own["na"] = f"{asked.na},{own.get('na', '')}"
        own["recode"] = f"{asked.recode};{own.get('recode', '')}"
        untrusted = tuple(name for name in FORMAT_OPTIONS if name not in own)
        return Format(
            **{name: getattr(asked, name) for name in untrusted} | own, untrusted=untrusted
        )

    def _without_unused_levels(self, column: Column) -> Column:
        """A long list of declared levels may hold ids of rows that the table no longer has."""
        if not column.order or len(column.order) <= _FEW_LEVELS:
            return column
        counts = np.bincount(column.values[column.present], minlength=len(column.words or ()))
        common = {w for w, n in zip(column.words or (), counts, strict=True) if n >= self.least}
        return replace(column, order=[word for word in column.order if word in common])

    def kinds(self) -> dict[str, str]:
        """The columns that the rules allow, each with its kind."""
        if (stamp := self.stamp()) not in self._kinds:
            try:
                table = self._read_all(TYPED)
            except InputError:  # a column of dates, say
                table = self._read_all(ANY_WORDS)
            self._kinds = {stamp: {table.names[p]: _kind(c) for p, c in table.columns.items()}}
        return self._kinds[stamp]

    def _read_all(self, kind: str) -> Table:
        format = self._format(Format()).at(self.name)
        return read_table(
            self._data, format, lambda names, *_: dict.fromkeys(self._shown(names), kind)
        )


def _coarse_share(share: float, rows: int, least: int) -> float:
    """A share on a grid so coarse that two of them differ by `least` rows or more."""
    step = next((step for step in (0.05, 0.1, 0.2) if step * rows >= least + 1), None)
    if not share or step is None:
        return 0.0
    return round(step * min(max(round(share / step), 1), math.floor(0.901 / step)), 2)


def _kind(column: Column) -> str:
    rows, words = int(column.present.sum()), column.words
    if not rows:
        return "empty"
    if words is None:
        return "yes/no" if np.isin(column.values[column.present], (0, 1)).all() else "number"
    if all(word.casefold() in cells.TRUTHS for word in words):
        return "yes/no"
    if not column.order:
        sample = [word for word in words[:500] if word.lower() not in cells.MISSING_NUMBER]
        for kind, looks_like in (("number", cells.is_numeral), ("date", cells.is_date)):
            if all(map(looks_like, sample)):
                return kind
    return "text" if len(words) > min(MOST_CATEGORIES, max(0.8 * rows, _FEW_LEVELS)) else "category"
