"""The checks on what a table's summary and a choice of its rows would give away.

Their errors go to the coordinator, so they name columns and never values.
"""

import hashlib
import math
from pathlib import Path

import numpy as np

from sadmm_flwr.deployment.rules import Rules
from sadmm_flwr.errors import InputError
from sadmm_flwr.storage import replacing
from sadmm_flwr.tables import cells, oddities
from sadmm_flwr.tables.codes import Codes
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.sample import Sample
from sadmm_flwr.tables.summary import ColumnSummary, Summary
from sadmm_flwr.tables.table import Table
from sadmm_flwr.text import quoted

FEWEST_ROWS = 3  # that any site lets a run single out
_LARGEST_LABEL = 100


def safe_holdout(share: float, rows: int, least: int) -> float:
    """A share on a grid so coarse that two of them differ by `least` rows or more."""
    step = next((step for step in (0.05, 0.1, 0.2) if step * rows >= least + 1), None)
    if not share or step is None:
        return 0.0
    return round(step * min(max(round(share / step), 1), math.floor(0.901 / step)), 2)


def require_no_rows(summary: Summary) -> None:
    """At every remote site. A level of one row is that row's value, and its gradient is the row."""
    for column in summary.columns:
        counts = column.counts or {}
        rare = [word for word, count in counts.items() if count < FEWEST_ROWS]
        mostly = len(counts) > 2 and 2 * sum(counts[word] for word in rare) > column.present
        values = [cells.number(word, ".") or 0.0 for word in rare if cells.is_numeral(word)]
        if mostly or any(value % 1 or abs(value) > _LARGEST_LABEL for value in values):
            raise InputError(
                f"as classes or categories, the values of {quoted(summary.names[column.position])} "
                "would single out rows; leave it out, or take it as a number"
            )


def require_common_codes(table: Table, asked: Format, least: int) -> None:
    """A run that drops or changes the rows of one value sets them apart from the rest."""
    for place, column in table.columns.items():
        theirs = Codes.of(asked.na, asked.recode, table.names, place).keys
        for code, rows in column.coded.items():
            usual = oddities.is_usual_code(code) and not 0 <= float(code) < 999
            if code in theirs and rows < least and not usual and code not in cells.MISSING_NUMBER:
                raise InputError(
                    f"a code of --na or --recode meets fewer than {least} rows of "
                    f"{quoted(table.names[place])}; the site can set it itself"
                )


def require_enough_rows(summary: Summary, rules: Rules) -> None:
    if summary.rows < rules.min_rows:
        raise InputError(f"its rules need {rules.min_rows} training rows or more, and it has fewer")
    for column in summary.columns:
        if _has_small_count(column, rules.min_count):
            raise InputError(
                f"its rules need {rules.min_count} rows or more behind each label, level or mean, "
                f"and {quoted(summary.names[column.position])} has fewer; leave the column out, "
                "or have the site merge its rare levels"
            )


def _has_small_count(column: ColumnSummary, least: int) -> bool:
    return 0 < column.present < least or any(count < least for count in column.levels().values())


class RowSets:
    """The sets of rows that a site has answered for. Two that differ little give away the rest."""

    def __init__(self, directory: Path, source: Path) -> None:
        self._directory, self._source = directory, source

    def admit(self, sample: Sample, size: int, least: int) -> None:
        kept, training = np.zeros(size, dtype=bool), ~sample.held_out
        kept[sample.places] = True
        with self._source.open("rb") as file:
            name = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        path = self._directory / f"rows-{name}-{len(kept)}.npy"
        known = np.load(path) if path.is_file() else np.zeros((0, -(-len(kept) // 8)), np.uint8)
        before = len(known)
        for part in (training, ~training, np.ones_like(training)):
            rows = np.zeros(len(kept), dtype=bool)
            rows[kept] = part
            apart = np.bitwise_count(known ^ np.packbits(rows)).sum(axis=1)
            if ((apart > 0) & (apart < least)).any():
                raise InputError(
                    f"these options choose rows that differ from an earlier run's by fewer than "
                    f"{least}, which would give those away"
                )
            known = np.vstack([known, np.packbits(rows)]) if rows.any() and apart.all() else known
        if len(known) > before:
            with replacing(path, 0o600) as file:
                np.save(file, known, allow_pickle=False)
