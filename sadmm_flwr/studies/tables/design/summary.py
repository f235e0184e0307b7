"""Summarises a site's table for the coordinator: counts, means and categories, but never rows."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.former_names import former_names
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.accounts import RowAccount
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES
from sadmm_flwr.studies.tables.sample import Sample
from sadmm_flwr.studies.tables.selection import Target
from sadmm_flwr.studies.tables.table import Column

# A numeric target with at most this many whole values is taken for class labels.
MOST_NUMERIC_CLASSES = 10
# With fewer rows than this, a column whose values all differ need not be an id.
_ROWS_THAT_SHOW_AN_ID = 20


@dataclass
class ColumnSummary:
    """Holds one site's figures for one column: its mean and spread, or the counts of its levels."""

    position: int  # in the site's model frame
    present: int  # the number of training rows that have a value
    missing: int  # the number of rows, for training or testing, that lack one
    numeric: bool
    mean: float = 0.0
    squares: float = 0.0  # the sum of the squared differences from the mean
    counts: dict[str, int] | None = None  # by category, the number of training rows
    binary: bool = False  # whether its numbers are all 0 or 1
    role: str = "input"  # or "target", or another of the selection's roles
    order: list[str] | None = None  # the order of its categories, if the table declares one

    def __post_init__(self) -> None:
        sizes = [self.present, self.missing, *(self.counts or {}).values()]
        finite = math.isfinite(self.mean) and 0 <= self.squares < math.inf
        if not (finite and all(0 <= size < 10**12 for size in sizes)):
            raise ValueError("its figures are not sound")

    def levels(self) -> dict[str, int]:
        """Return the number of training rows in each category of the column.

        A numeric column of 0s and 1s counts as having the categories "0" and "1".
        """
        if self.counts is not None or not self.binary:
            return self.counts or {}
        ones = round(self.mean * self.present)
        counts = {"0": self.present - ones, "1": ones}
        return {level: count for level, count in counts.items() if count or not self.present}


@former_names(made_up="simulated", other_names="file_names")
@dataclass
class Summary:
    """Holds all that a site tells the coordinator about its table before a model is chosen.

    That is its columns' names, counts, means and categories, and the numbers of rows left out.
    """

    names: list[str]  # of the columns of its model frame, by position
    named: bool  # whether those names come from a header
    target: int | None  # the target's position; None for `sadmm describe`
    columns: list[ColumnSummary]
    notes: list[str]
    accounts: dict[str, RowAccount] = field(default_factory=dict)  # as `Sample.accounts`
    matched: list[str] = field(default_factory=list)  # the codes of --na and --recode that occur
    shares_file: bool = False  # whether all sites were cut from one file
    simulated: bool = False  # whether it is a simulated site, which is an arbitrary part of a file
    members: list[str] = field(default_factory=list)  # the sites behind a masked sum of summaries
    # The names in the file, or in the members' files, if they differ from `names`.
    file_names: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        positions = {column.position for column in self.columns}
        if self.target not in (*positions, None) or not positions <= set(range(len(self.names))):
            raise ValueError("its columns do not fit its names")

    @property
    def rows(self) -> int:
        """Return the number of the site's training rows."""
        return next(column.present for column in self.columns if column.position == self.target)


def count_sites(summaries: Mapping[str, Summary], trained: Collection[str]) -> int | None:
    """Return how many real sites a model covers, or None if they were simulated from one table.

    `trained` names the sites that took part in training. Under secure aggregation the coordinator
    sees only the sum over the sites, as if it were one site. The sites that its summary lists as
    `members` are then counted instead.
    """
    if any(summary.simulated for summary in summaries.values()):
        return None
    return sum(len(summary.members) for summary in summaries.values()) or len(trained)


def summarize(sample: Sample, target: Target | None = None) -> Summary:
    """Return the counts, means and categories of a site's columns, to send to the coordinator.

    Raises an `InputError` for a column of texts that nearly all differ, like ids. If the site was
    simulated by splitting a file, decisions such as whether the target holds class labels are made
    on the whole file, so that the split has no effect on them.
    """
    table = sample.table
    whole = (sample.whole or sample).table
    roles = {position: role for role, position in sample.roles.items()}
    classes = (target or Target()).classes
    weighted = "weights" in sample.roles
    training = ~sample.held_out
    notes = list(table.notes)
    columns = []
    for position, column in table.columns.items():
        in_whole = whole.columns[position]
        summary = _moments(column, position, roles.get(position, "input"), training)
        if not summary.numeric or (
            summary.role == "target" and _has_labels(in_whole, classes, weighted, table.label)
        ):
            # A category that only other rows of the file have is listed with a count of zero.
            summary.counts = dict.fromkeys(_counts(in_whole), 0)
            summary.counts |= _counts(column, column.present & training)
        name = table.names[position]
        if not summary.numeric and summary.role != "strata":
            distinct = len(summary.counts or ())
            refuse_id(quoted(name), distinct, int(in_whole.present.sum()), table.label)
        elif position not in roles and _counts_up(in_whole.values):
            notes.append(f"column {quoted(name)} counts up like an id; --ignore leaves it out")
        columns.append(summary)
    return Summary(
        table.names,
        table.named,
        sample.roles.get("target"),
        columns,
        notes,
        accounts=sample.accounts,
        matched=sorted(table.matched),
        shares_file=sample.shares_file,
        file_names=sample.header.names if sample.header.names != table.names else [],
        simulated=sample.whole is not None and whole.rows > table.rows,
    )


def _moments(column: Column, position: int, role: str, training: Array) -> ColumnSummary:
    """Return a column's numbers of present and missing values and, if numeric, its mean and spread.

    `training` is the mask of the training rows. Only the count of missing values, and the check of
    whether all values are 0 or 1, take in the test rows too.
    """
    present = column.present
    used = present & training
    summary = ColumnSummary(
        position,
        present=int(used.sum()),
        missing=len(present) - int(present.sum()),
        numeric=column.words is None,
        role=role,
        order=column.order,
    )
    if summary.numeric and summary.present:
        values = column.values if summary.present == len(present) else column.values[used]
        summary.mean = float(values.mean())
        summary.squares = float(np.square(values - summary.mean).sum())
        if 0 <= summary.mean <= 1:
            summary.binary = bool(((column.values == 0) | (column.values == 1) | ~present).all())
    return summary


def _counts_up(values: Array) -> bool:
    """Return whether each value is the one before it plus 1, as in a column of row numbers."""
    is_long = len(values) >= _ROWS_THAT_SHOW_AN_ID
    return bool(is_long and values[1] - values[0] == 1 and (np.diff(values) == 1).all())


def refuse_id(name: str, distinct: int, rows: int, where: str) -> None:
    """Raise an `InputError` if a column has so many `distinct` texts that it looks like an id.

    The message begins with `where`, which names the table.
    """
    if rows >= _ROWS_THAT_SHOW_AN_ID and distinct > 0.8 * rows:
        raise InputError(
            f"{where}: column {name} has {distinct} different texts in {rows} rows, like an id; "
            "leave it out with --ignore"
        )


def _has_labels(target: Column, classes: bool | None, weighted: bool, label: str) -> bool:
    """Return whether a numeric target holds class labels, and not amounts or proportions.

    `classes` is True or False if the kind of model says so, and with None a few whole values are
    taken for labels. Values from 0 to 1 in `weighted` rows are proportions. Raises an `InputError`,
    which calls the table `label`, if there would be too many classes.
    """
    if classes is False:
        return False
    if (target.values % 1).any():
        are_shares = bool(((target.values >= 0) & (target.values <= 1)).all())
        if classes is None or (are_shares and weighted):
            return False
        if are_shares and len(np.unique(target.values)) > MOST_NUMERIC_CLASSES:
            raise InputError(f"{label}: the target holds shares; name their trials in --weights")
    distinct = len(np.unique(target.values))
    if classes and distinct > MOST_CATEGORIES:
        raise InputError(
            f"{label}: the target has {distinct:,} different values, and the limit is "
            f"{MOST_CATEGORIES} classes; is this a regression?"
        )
    return classes or distinct <= MOST_NUMERIC_CLASSES


def _counts(column: Column, rows: Array | None = None) -> dict[str, int]:
    """Return how often each of a column's values occurs in the mask `rows`, or in all rows."""
    column = column.as_words()
    words = column.words or []
    codes = column.values[column.present if rows is None else rows]
    counts = np.bincount(codes, minlength=len(words))
    return dict(sorted((words[code], int(counts[code])) for code in np.flatnonzero(counts)))
