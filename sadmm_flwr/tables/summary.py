"""What a site tells the server about its table: counts, means and categories, never rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.tables.options import MOST_CATEGORIES
from sadmm_flwr.tables.selection import Selection
from sadmm_flwr.tables.table import Column, Table
from sadmm_flwr.text import quoted

# A numeric target with at most this many whole values is taken for class labels.
MOST_NUMERIC_CLASSES = 10
_ROWS_THAT_SHOW_AN_ID = 20


@dataclass
class ColumnSummary:
    position: int
    present: int  # training rows with a value
    missing: int
    numeric: bool
    mean: float = 0.0
    squares: float = 0.0  # about the mean
    counts: dict[str, int] | None = None  # of each category among the training rows


@dataclass
class Summary:
    names: list[str]
    named: bool
    target: int
    columns: list[ColumnSummary]
    digest: str
    notes: list[str]

    @classmethod
    def parse(cls, values: dict[str, Any]) -> "Summary":
        """From JSON that a site sent. Raises ValueError, TypeError or KeyError if it is unsound."""
        summary = cls(**values | {"columns": [ColumnSummary(**c) for c in values["columns"]]})
        texts = [*summary.names, *summary.notes, summary.digest]
        sound = all(isinstance(text, str) for text in texts)
        for column in summary.columns:
            sizes = [column.present, column.missing, *(column.counts or {}).values()]
            sound &= all(isinstance(size, int) and 0 <= size < 10**12 for size in sizes)
            sound &= math.isfinite(column.mean) and 0 <= column.squares < math.inf
            sound &= column.position in range(len(summary.names))
        if not sound or summary.target not in [column.position for column in summary.columns]:
            raise ValueError("its summary is not sound")
        return summary


def summarize(table: Table, selection: Selection) -> Summary:
    training, target = ~selection.held_out(table.rows), selection.target_in(table)
    notes, columns = list(table.notes), []
    for position, column in table.columns.items():
        name, used = quoted(table.names[position]), column.present & training
        present = int(used.sum())
        summary = ColumnSummary(
            position, present, table.rows - int(column.present.sum()), column.words is None
        )
        if summary.numeric and present:
            values = column.values[used]
            summary.mean = float(values.mean())
            summary.squares = float(np.square(values - summary.mean).sum())
        if not summary.numeric or (
            position == target and _has_labels(column, selection, table.label)
        ):
            summary.counts = _counts(column.as_words(), used)
        if not summary.numeric:
            refuse_id(name, len(summary.counts or ()), table.rows - summary.missing, table.label)
        elif (
            position != target
            and table.rows >= _ROWS_THAT_SHOW_AN_ID
            and (np.diff(column.values) == 1).all()
        ):
            notes.append(f"column {name} counts up like an id; --ignore leaves it out")
        columns.append(summary)
    return Summary(table.names, table.named, target, columns, table.digest(), notes)


def refuse_id(name: str, distinct: int, rows: int, where: str) -> None:
    if rows >= _ROWS_THAT_SHOW_AN_ID and distinct > 0.8 * rows:
        raise InputError(
            f"{where}: column {name} has {distinct} different texts in {rows} rows, like an id; "
            "leave it out with --ignore"
        )


def _has_labels(target: Column, selection: Selection, label: str) -> bool:
    if selection.task == "regression":
        return False
    distinct = np.unique(target.values)
    if selection.task == "auto":
        return len(distinct) <= MOST_NUMERIC_CLASSES and bool((distinct % 1 == 0).all())
    if len(distinct) > MOST_CATEGORIES:
        raise InputError(
            f"{label}: the target has {len(distinct):,} different values, and the limit is "
            f"{MOST_CATEGORIES} classes; is this a regression?"
        )
    return True


def _counts(column: Column, used: Array) -> dict[str, int]:
    """A category that occurs only in held-out rows is listed with a count of zero."""
    words = column.words or []
    counts = np.bincount(column.values[used], minlength=len(words))
    occurring = np.unique(column.values[column.present]).tolist()
    return dict(sorted((words[code], int(counts[code])) for code in occurring))
