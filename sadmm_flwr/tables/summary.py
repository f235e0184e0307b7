"""What a site tells the server about its table: counts, means and categories, never rows."""

import math
from dataclasses import dataclass, field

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
    binary: bool = False  # its numbers are all 0 or 1
    role: str = "input"  # or "target", or one of the selection's roles

    def __post_init__(self) -> None:
        sizes = [self.present, self.missing, *(self.counts or {}).values()]
        finite = math.isfinite(self.mean) and 0 <= self.squares < math.inf
        if not (finite and all(0 <= size < 10**12 for size in sizes)):
            raise ValueError("its figures are not sound")

    def levels(self) -> dict[str, int]:
        """The counts, also of a binary column."""
        if self.counts is not None or not self.binary:
            return self.counts or {}
        ones = round(self.mean * self.present)
        return {
            word: n
            for word, n in (("0", self.present - ones), ("1", ones))
            if n or not self.present
        }


@dataclass
class Summary:
    names: list[str]
    named: bool
    target: int
    columns: list[ColumnSummary]
    digest: str
    notes: list[str]
    part: bool = False  # cut from the same file as the other sites
    dropped: int = 0  # rows that lack a value which they need; −1 for a few that the site hides
    # A masked sum of summaries has its sites, and all their columns' names.
    members: list[str] = field(default_factory=list)
    other_names: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        positions = {column.position for column in self.columns}
        if self.target not in positions or not positions <= set(range(len(self.names))):
            raise ValueError("its columns do not fit its names")

    @property
    def rows(self) -> int:
        """For training."""
        return next(column.present for column in self.columns if column.position == self.target)


def summarize(table: Table, selection: Selection) -> Summary:
    places = selection.roles_in(table.names, table.named, table.label)
    places = {role: place for role, place in places.items() if place in table.columns}
    training, roles = ~selection.held_out(table.rows), {p: role for role, p in places.items()}
    notes, columns, target = list(table.notes), [], places["target"]
    for position, column in table.columns.items():
        name, present = quoted(table.names[position]), column.present
        used, known = present & training, int(present.sum())
        summary = ColumnSummary(position, int(used.sum()), table.rows - known, column.words is None)
        summary.role = roles.get(position, "input")
        if summary.numeric and summary.present:
            values = column.values if summary.present == table.rows else column.values[used]
            summary.mean = float(values.mean())
            summary.squares = float(np.square(values - summary.mean).sum())
            summary.binary = 0 <= summary.mean <= 1 and bool(
                ((column.values == 0) | (column.values == 1) | ~present).all()
            )
        if not summary.numeric or (
            position == target and _has_labels(column, selection, table.label)
        ):
            summary.counts = _counts(column.as_words(), used)
        if not summary.numeric:
            refuse_id(name, len(summary.counts or ()), known, table.label)
        elif position not in roles and _counts_up(column.values):
            notes.append(f"column {name} counts up like an id; --ignore leaves it out")
        columns.append(summary)
    dropped = 0 if table.kept is None else len(table.kept) - table.rows
    return Summary(
        table.names, table.named, target, columns, table.digest(), notes, table.part, dropped
    )


def _counts_up(values: Array) -> bool:
    long = len(values) >= _ROWS_THAT_SHOW_AN_ID
    return bool(long and values[1] - values[0] == 1 and (np.diff(values) == 1).all())


def refuse_id(name: str, distinct: int, rows: int, where: str) -> None:
    if rows >= _ROWS_THAT_SHOW_AN_ID and distinct > 0.8 * rows:
        raise InputError(
            f"{where}: column {name} has {distinct} different texts in {rows} rows, like an id; "
            "leave it out with --ignore"
        )


def _has_labels(target: Column, selection: Selection, label: str) -> bool:
    if selection.task not in ("auto", "classification"):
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
