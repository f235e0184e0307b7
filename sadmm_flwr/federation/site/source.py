"""This module reads a real site's table, under options from a coordinator that it cannot trust."""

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
from sadmm_flwr.studies.tables.read.column_reader import AUTO_UNLIMITED, UNLIMITED_CATEGORIES
from sadmm_flwr.studies.tables.read.reader import read_table
from sadmm_flwr.studies.tables.sample import Sample, usable_sample, with_new_test_rows
from sadmm_flwr.studies.tables.table import Column, Table

_FEW_LEVELS = 12  # A column with no more levels than this is not suspected of being an id.
_HOLDOUT_STEPS = (0.05, 0.1, 0.2)  # A site's share of test rows is a multiple of one of these.
_LARGEST_HOLDOUT = 0.901  # This is 0.9, with room for rounding.


def is_listed(name: str, allowed: Collection[str]) -> bool:
    """Return whether `name` is in a privacy rule's list `allowed`, ignoring case and padding."""
    return cells.name_key(name) in map(cells.name_key, allowed)


class TableSource:
    """A table source reads a site's table for an analysis, and shows only what its rules allow.

    `data` is the file's path, or a data frame when the rules are tried out locally. `site_format`
    has the options for reading that the site has set itself, which win over the coordinator's.
    """

    def __init__(
        self, name: str, data: Any, site_format: Mapping[str, str], rules: Rules | None
    ) -> None:
        self.name = name
        self.rules = rules
        self._data = data
        self._site_format = site_format
        # Each of these two caches has one entry, under the file's latest stamp.
        self._digests: dict[str, str] = {}
        self._kinds: dict[str, dict[str, str]] = {}

    @property
    def min_count(self) -> int:
        """Return the fewest rows that a statistic from this site may describe, so none is exposed.

        It is the site's rule `min_count`, or a fixed minimum if the site has no rules.
        """
        return self.rules.min_count if self.rules else FEWEST_ROWS

    def stamp(self) -> str:
        """Return a text that changes whenever the site's file does, to show when a cache is stale.

        It is empty for a data frame or a missing file. Raise an `InputError` if no table is set.
        """
        if self._data is None:
            raise InputError("the node config names no table; add data='/path/to/table.csv'")
        if not (isinstance(self._data, Path) and self._data.exists()):
            return ""
        status = self._data.stat()
        return f"{status.st_size} {status.st_mtime_ns} {status.st_ino}"

    def digest(self) -> str:
        """Return the file's SHA-256. It never leaves the site, as it could reveal a small table."""
        stamp = self.stamp()
        if not stamp:
            return "no file"
        if stamp not in self._digests:
            with self._data.open("rb") as file:
                self._digests = {stamp: hashlib.file_digest(file, "sha256").hexdigest()}
        return self._digests[stamp]

    def without_path(self, text: str) -> str:
        """Return an error message with "its file" in place of the file's path, which is private."""
        is_private = isinstance(self._data, Path) and str(self._data) != self.name
        return text.replace(printable(str(self._data)), "its file") if is_private else text

    def load(self, job: Job) -> Sample:
        """Read the site's table, and return the rows and columns that the analysis `job` uses.

        The site draws any test rows itself, with a fixed seed and a rounded share. The coordinator
        thus cannot learn a row from two draws that differ only slightly.
        """
        asked = job.selection
        if asked.awaits_parsing:  # Only the header is read.
            return usable_sample(self._read(job, self.name), asked)
        sample = self._usable_rows(replace(job, selection=replace(asked, holdout=0.0)))
        table = sample.table
        notes = list(table.notes)
        # Two draws of the test rows could differ in a row or two, so the seed is always 0.
        share = _coarse_share(asked.holdout, sample.cluster_count, self.min_count)
        if asked.holdout and (share, 0) != (asked.holdout, asked.seed):
            notes.append(f"the site draws its own test rows, a share of {share:g}")
        columns = {k: self._without_rare_declared_levels(each) for k, each in table.columns.items()}
        matched = table.matched & set(job.format.codes())  # The site's own codes stay private.
        table = replace(table, columns=columns, notes=notes, matched=matched)
        return with_new_test_rows(
            replace(sample, table=table), replace(asked, holdout=share, seed=0)
        )

    def _usable_rows(self, job: Job) -> Sample:
        """Read the table, and return the rows that pass `--where` and lack no needed value."""
        if job.selection.site_column:
            raise InputError("--site-column is for a trial on one machine")
        return usable_sample(self._read(job, self.name), job.selection, target_of(job.task))

    def _read(self, job: Job, site: str | None) -> Table:
        """Read the columns that the analysis uses, and blank the names of forbidden columns.

        `site` names the site whose replacements in `--recode` apply. It is None for a table of
        several sites.
        """
        allowed = self.rules.columns if self.rules else None
        format = self._format_for(job.format)
        format = format.at(site) if site else replace(format, site_column=job.format.site_column)
        table = job.selection.read(self._data, format, target_of(job.task), allowed)
        shown = {*table.columns, *self._allowed_positions(table.names)}
        table.names = [name if k in shown else "" for k, name in enumerate(table.names)]
        return table

    def _allowed_positions(self, names: list[str]) -> list[int]:
        """Return the positions of the columns that the rules allow, by name or by position."""
        allowed = self.rules.columns if self.rules else None
        return [
            position
            for position, name in enumerate(names)
            if allowed is None or is_listed(name, allowed) or str(position) in allowed
        ]

    def _format_for(self, asked: Format) -> Format:
        """Return the options for reading the file: the site's own, and otherwise those in `asked`.

        The latter come from the coordinator, and are marked as untrusted for the reader. The codes
        of `--na` and `--recode` from both apply. Raise an `InputError` for a forbidden sheet.
        """
        trusted = dict(self._site_format)
        sheets = self.rules.sheets if self.rules else None
        if sheets is not None and "sheet" not in trusted:
            trusted["sheet"] = asked.sheet or next(iter(sheets), "")
            if not is_listed(trusted["sheet"], sheets):
                raise InputError(f"its rule sheets does not allow {quoted(trusted['sheet'])}")
        # The site's codes come last, so they win.
        trusted["na"] = f"{asked.na},{trusted.get('na', '')}"
        trusted["recode"] = f"{asked.recode};{trusted.get('recode', '')}"
        untrusted = {name: getattr(asked, name) for name in FORMAT_OPTIONS if name not in trusted}
        return Format(**untrusted | trusted, untrusted=tuple(untrusted))

    def _without_rare_declared_levels(self, column: Column) -> Column:
        """Return the column without the rare and unused entries in its declared list of categories.

        Some file formats declare such a list, and it is sent to the coordinator. A long one may
        hold the ids of rows, even of deleted ones. A short one is left alone.
        """
        if not column.order or len(column.order) <= _FEW_LEVELS:
            return column
        words = column.words or ()
        counts = np.bincount(column.values[column.present], minlength=len(words))
        common = {word for word, n in zip(words, counts, strict=True) if n >= self.min_count}
        return replace(column, order=[word for word in column.order if word in common])

    def column_kinds(self) -> dict[str, str]:
        """Return the name of each column that the rules allow, with a kind such as "number"."""
        stamp = self.stamp()
        if stamp not in self._kinds:
            try:
                table = self._read_allowed_columns(AUTO_UNLIMITED)
            except InputError:  # A column of dates can cause this.
                table = self._read_allowed_columns(UNLIMITED_CATEGORIES)
            kinds = {table.names[k]: _kind_of(column) for k, column in table.columns.items()}
            self._kinds = {stamp: kinds}
        return self._kinds[stamp]

    def _read_allowed_columns(self, kind: str) -> Table:
        """Read every column that the site's privacy rules allow, and return them as a table.

        `kind` tells the reader whether to detect each column's type, or to take all as categories.
        """
        format = self._format_for(Format()).at(self.name)
        return read_table(
            self._data,
            format,
            lambda names, *_: dict.fromkeys(self._allowed_positions(names), kind),
        )


def _coarse_share(share: float, rows: int, min_count: int) -> float:
    """Round the requested share of test rows to a coarse step, for a site with `rows` rows.

    Two different test sets then differ by `min_count` rows or more, so that comparing two runs
    reveals no single row. The result is 0 if the site has too few rows for that.
    """
    step = next((step for step in _HOLDOUT_STEPS if step * rows >= min_count + 1), None)
    if not share or step is None:
        return 0.0
    steps = min(max(round(share / step), 1), math.floor(_LARGEST_HOLDOUT / step))
    return round(step * steps, 2)


def _kind_of(column: Column) -> str:
    """Return what a column holds: "empty", "yes/no", "number", "date", "category" or "text"."""
    rows = int(column.present.sum())
    words = column.words
    if not rows:
        return "empty"
    if words is None:
        return "yes/no" if np.isin(column.values[column.present], (0, 1)).all() else "number"
    if all(word.casefold() in cells.YES_NO_VALUES for word in words):
        return "yes/no"
    if not column.order:
        first_words = [
            word for word in words[:500] if word.lower() not in cells.MISSING_AMONG_NUMBERS
        ]
        for kind, looks_like in (("number", cells.is_numeral), ("date", cells.is_date)):
            if all(map(looks_like, first_words)):
                return kind
    most_levels = min(MOST_CATEGORIES, max(0.8 * rows, _FEW_LEVELS))
    return "text" if len(words) > most_levels else "category"
