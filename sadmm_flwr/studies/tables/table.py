"""This module defines `Table` and `Column`, which hold a table in memory after it has been read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, UnknownColumnError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import cells, spellings


@dataclass
class Column:
    """One column of a table, which holds either numbers or categories.

    In a column of numbers, `words` is None and `values` holds the numbers, with NaN for missing.
    In a column of categories, `words` holds the text of each category, and `values` holds each
    row's index into `words`, with −1 for missing.
    """

    values: Array
    words: list[str] | None = None
    # For each value that `--na` or `--recode` replaced, the number of rows that held it.
    coded: dict[str, int] = field(default_factory=dict)
    # The order of the categories, if the file declares one. It may name some that never occur.
    order: list[str] | None = None
    # The number behind each category, if the file declares one, as SPSS does for a value label.
    codes: dict[str, float] | None = None

    @property
    def present(self) -> Array:
        """Return a mask that is true for the rows whose value is not missing."""
        return ~np.isnan(self.values) if self.words is None else self.values >= 0

    def as_words(self) -> "Column":
        """Return the column as categories. Each distinct number becomes a category."""
        if self.words is not None:
            return self
        present = self.present
        distinct = np.unique(self.values[present])
        indices = np.where(present, np.searchsorted(distinct, self.values), -1)
        return Column(indices, [cells.number_as_text(value) for value in distinct.tolist()])

    def positions(self, known: Sequence[str], unified: bool = False) -> Array:
        """Return the index of each row's category in the list `known`.

        The index is −1 where the value is missing, and −2 where `known` lacks it. With `unified`, a
        category also matches another spelling of itself, such as Y for yes. If some categories are
        not found, the numeric codes that the file gives them (as in 1 = "never") are tried.
        """
        column = self.as_words()
        words = column.words or []
        indices = spellings.indices_in(words, known, unified)
        if self.codes and None in indices:  # A model may know the codes, and not their labels.
            codes = [cells.number_as_text(self.codes.get(word, math.nan)) for word in words]
            by_code = spellings.indices_in(codes, known, unified=False)
            if _keeps_matches(by_code, indices):
                indices = by_code
        lookup = [-2 if index is None else index for index in indices]
        return np.array([*lookup, -1])[column.values]  # A missing value's −1 picks the last entry.

    def as_numbers(self) -> Array | None:
        """Return the column's numbers, or the numeric codes that the file gives its categories.

        Categories that all mean "missing", such as "none", give NaN. For any other categories
        without codes, return None.
        """
        if self.words is None:
            return self.values
        if self.codes and all(word in self.codes for word in self.words):
            return np.array([*(self.codes[word] for word in self.words), np.nan])[self.values]
        if not all(word.lower() in cells.MISSING_AMONG_NUMBERS for word in self.words):
            return None
        return np.full(len(self.values), np.nan)


def _keeps_matches(new: list[int | None], old: list[int | None]) -> bool:
    """Return whether matching categories by numeric code agrees with matching them by label.

    `old` holds the index that each category's label has in a list of known ones, and `new` the
    index of its code, with None for no match. `new` may add matches, but must not change any.
    """
    return all(before in (None, after) for after, before in zip(new, old, strict=True))


@dataclass
class Table:
    """A table in memory: its columns' names, and the values of those columns that were read.

    It also carries notes for the user about the reading, such as that a title line was skipped.
    """

    label: str  # how messages refer to the table, usually by its path
    names: list[str]  # the names of all columns, including those that were not read
    named: bool  # whether the names come from a header; otherwise they are "column 0" and so on
    columns: dict[int, Column]  # the columns that were read, by their index in `names`
    rows: int
    notes: list[str] = field(default_factory=list)
    skipped: int = 0  # the number of rows of totals that were left out; `rows` excludes them
    # The codes of `--na` and `--recode` that matched a cell, as texts such as "--na dose=-9".
    matched: set[str] = field(default_factory=set)

    def take(self, rows: Array | slice) -> "Table":
        """Return a table with only these rows, which are given as indices, a mask or a slice."""
        columns = {
            index: replace(column, values=column.values[rows])
            for index, column in self.columns.items()
        }
        return replace(self, columns=columns, rows=len(next(iter(columns.values())).values))

    def with_empty_rows(self, before: Array) -> "Table":
        """Return a table with a row of missing values inserted before each of these row indices."""
        columns = {}
        for index, column in self.columns.items():
            missing = np.nan if column.words is None else -1
            columns[index] = replace(column, values=np.insert(column.values, before, missing))
        return replace(self, columns=columns, rows=self.rows + len(before))


def find_column(wanted: str, names: Sequence[str], named: bool, label: str) -> int:
    """Return the index of the column that the user gave as `wanted`, or raise an `InputError`.

    `wanted` is one of `names`, whatever its case, or else a position from 0, where −1 is the last.
    For the error's message, `named` says whether the table has a header, and `label` names it.
    """
    key = cells.name_key(wanted)
    keys = [cells.name_key(name) for name in names]
    if keys.count(key) > 1:
        raise InputError(f"{label}: two columns have the name {quoted(wanted)}; give a position")
    if key in keys:
        return keys.index(key)
    try:
        position = int(wanted)
    except ValueError:
        cause = f"{label} has no column {quoted(wanted)}"
        if named:
            raise UnknownColumnError(f"{cause}; it has {listed(list(names), 20)}", cause) from None
        raise InputError(f"{cause}: it has no header, so give a position, such as -1") from None
    if not -len(names) <= position < len(names):
        raise InputError(f"{label} has {len(names)} columns, so none at position {position}")
    return position % len(names)
