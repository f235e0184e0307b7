"""A table in memory, column by column."""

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
    """Numbers with NaN for missing, or indices into `words` with −1 for missing."""

    values: Array
    words: list[str] | None = None
    coded: dict[str, int] = field(default_factory=dict)  # rows that each of the user's codes met
    order: list[str] | None = None  # of the words, if declared; it may name some that never occur
    codes: dict[str, float] | None = None  # the words' numbers: of value labels, or their own

    @property
    def present(self) -> Array:
        return ~np.isnan(self.values) if self.words is None else self.values >= 0

    def as_words(self) -> "Column":
        if self.words is not None:
            return self
        distinct, present = np.unique(self.values[self.present]), self.present
        codes = np.where(present, np.searchsorted(distinct, self.values), -1)
        return Column(codes, [cells.spell(value) for value in distinct.tolist()])

    def positions(self, known: Sequence[str], unified: bool = False) -> Array:
        """Each row's place in `known`; −1 where it is missing and −2 where it is unknown.

        `unified` lets other spellings of the same meaning count.
        """
        column = self.as_words()
        places = spellings.places(column.words or [], known, unified)
        if self.codes and None in places:  # a model may know the codes, and not their labels
            spelled = [cells.spell(self.codes.get(w, math.nan)) for w in column.words or []]
            by_code = spellings.places(spelled, known, unified=False)
            places = by_code if _extends(by_code, places) else places
        return np.array([*(-2 if place is None else place for place in places), -1])[column.values]

    def as_numbers(self) -> Array | None:
        """Its numbers or codes. None if it has words without codes that do not mean missing."""
        if self.words is None:
            return self.values
        if self.codes and all(word in self.codes for word in self.words):
            return np.array([*(self.codes[word] for word in self.words), np.nan])[self.values]
        if not all(word.lower() in cells.MISSING_NUMBER for word in self.words):
            return None
        return np.full(len(self.values), np.nan)


def _extends(places: list[int | None], others: list[int | None]) -> bool:
    """Whether `places` agrees with all that `others` has found."""
    return all(other in (None, place) for place, other in zip(places, others, strict=True))


@dataclass
class Table:
    label: str
    names: list[str]
    named: bool  # the file has a header
    columns: dict[int, Column]  # by position; those left out are absent
    rows: int
    notes: list[str] = field(default_factory=list)
    skipped: int = 0  # rows of totals, which were read and are not among `rows`
    matched: set[str] = field(default_factory=set)  # those of `codes.declared` that met a cell

    def take(self, rows: Array | slice) -> "Table":
        columns = {i: replace(c, values=c.values[rows]) for i, c in self.columns.items()}
        return replace(self, columns=columns, rows=len(next(iter(columns.values())).values))

    def with_empty_rows(self, before: Array) -> "Table":
        """The table with a row of missing values before each of these rows."""
        columns = {
            i: replace(c, values=np.insert(c.values, before, np.nan if c.words is None else -1))
            for i, c in self.columns.items()
        }
        return replace(self, columns=columns, rows=self.rows + len(before))


def find_column(wanted: str, names: Sequence[str], named: bool, label: str) -> int:
    """A column by name, or else by position from 0; −1 is the last."""
    keys = [cells.name_key(name) for name in names]
    if keys.count(cells.name_key(wanted)) > 1:
        raise InputError(f"{label}: two columns have the name {quoted(wanted)}; give a position")
    if cells.name_key(wanted) in keys:
        return keys.index(cells.name_key(wanted))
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
