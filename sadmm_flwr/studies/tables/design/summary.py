"""What a site tells the server about its table: counts, means and categories, never rows."""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.accounts import Account
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES
from sadmm_flwr.studies.tables.sample import Sample
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column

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
    order: list[str] | None = None  # of its categories, if the table declares one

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
    target: int | None  # None in a description
    columns: list[ColumnSummary]
    notes: list[str]
    accounts: dict[str, Account] = field(default_factory=dict)  # as `Sample` has them
    matched: list[str] = field(default_factory=list)  # the user's codes that met a cell
    shares_file: bool = False  # with the other sites
    made_up: bool = False  # one file was cut into sites at no real border
    members: list[str] = field(default_factory=list)  # the sites of a masked sum of summaries
    other_names: list[str] = field(default_factory=list)  # of their files' or its file's columns

    def __post_init__(self) -> None:
        positions = {column.position for column in self.columns}
        if self.target not in (*positions, None) or not positions <= set(range(len(self.names))):
            raise ValueError("its columns do not fit its names")

    @property
    def rows(self) -> int:
        """For training a model."""
        return next(column.present for column in self.columns if column.position == self.target)


def summarize(sample: Sample, target: Target | None = None) -> Summary:
    """What is judged by the values, such as which are labels, is judged on the whole file."""
    table, training, whole = sample.table, ~sample.held_out, (sample.whole or sample).table
    roles = {place: role for role, place in sample.roles.items()}
    notes, columns, classes = list(table.notes), [], (target or Target()).classes
    weighted = "weights" in sample.roles
    for position, column in table.columns.items():
        name, present, everywhere = (
            quoted(table.names[position]),
            column.present,
            whole.columns[position],
        )
        used, known = present & training, int(present.sum())
        summary = ColumnSummary(position, int(used.sum()), table.rows - known, column.words is None)
        summary.role, summary.order = roles.get(position, "input"), column.order
        if summary.numeric and summary.present:
            values = column.values if summary.present == table.rows else column.values[used]
            summary.mean = float(values.mean())
            summary.squares = float(np.square(values - summary.mean).sum())
            summary.binary = 0 <= summary.mean <= 1 and bool(
                ((column.values == 0) | (column.values == 1) | ~present).all()
            )
        if not summary.numeric or (
            summary.role == "target" and _has_labels(everywhere, classes, weighted, table.label)
        ):
            # A category that only held-out rows have is listed with a count of zero.
            summary.counts = dict.fromkeys(_counts(everywhere), 0) | _counts(column, used)
        if not summary.numeric and summary.role != "strata":
            refuse_id(name, len(summary.counts or ()), int(everywhere.present.sum()), table.label)
        elif position not in roles and _counts_up(everywhere.values):
            notes.append(f"column {name} counts up like an id; --ignore leaves it out")
        columns.append(summary)
    return Summary(
        *(table.names, table.named, sample.roles.get("target"), columns, notes),
        accounts=sample.accounts,
        matched=sorted(table.matched),
        shares_file=sample.shares_file,
        other_names=sample.header.names if sample.header.names != table.names else [],
        made_up=sample.whole is not None and whole.rows > table.rows,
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


def _has_labels(target: Column, classes: bool | None, weighted: bool, label: str) -> bool:
    if classes is False:
        return False
    if (target.values % 1).any():
        shares = bool(((target.values >= 0) & (target.values <= 1)).all())
        if classes is None or (shares and weighted):
            return False
        if shares and len(np.unique(target.values)) > MOST_NUMERIC_CLASSES:
            raise InputError(f"{label}: the target holds shares; name their trials in --weights")
    distinct = len(np.unique(target.values))
    if classes and distinct > MOST_CATEGORIES:
        raise InputError(
            f"{label}: the target has {distinct:,} different values, and the limit is "
            f"{MOST_CATEGORIES} classes; is this a regression?"
        )
    return classes or distinct <= MOST_NUMERIC_CLASSES


def _counts(column: Column, rows: Array | None = None) -> dict[str, int]:
    """Of the categories that occur among `rows`, or at all."""
    column = column.as_words()
    words = column.words or []
    counts = np.bincount(column.values[column.present if rows is None else rows], None, len(words))
    return dict(sorted((words[code], int(counts[code])) for code in np.flatnonzero(counts)))
