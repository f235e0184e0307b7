"""This module recognises rows that hold the totals or means of a table, and are not data.

A row counts as one only if it can mean nothing else. A doubtful row is kept, with a warning.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.table import Table

_WORDS_FOR_SUM = "total|totals|totale|totaal|sum|summe|gesamt|insgesamt|итого|合计|合計"
_LABEL_START = rf"((grand|sub|overall)[ -]?)?({_WORDS_FOR_SUM}|(?P<mean>mean|average))"
_LABEL = re.compile(rf"{_LABEL_START}( \(.*\)|(?P<more_words> .{{0,20}}))?:?", re.I)
# A row without a label is suspected only if it is the sum of this many numbers other than 0.
_FEWEST_TERMS = 5
# With fewer terms than this in all its sums, a row of small counts may match by chance.
_CONCLUSIVE_TERMS = 30
# A sum may be off by this share, because its terms may have been rounded after they were added.
_TOLERANCE = 1e-3


def is_label(cell: str) -> bool:
    """Return whether the cell starts like the label of a row of totals or means.

    "Total (n = 8)" does, but so does the category "Total knee", so this alone proves nothing.
    """
    return bool(_LABEL.fullmatch(cell.strip()))


@dataclass
class TotalsEvidence:
    """The signs for and against one row being a row of totals, gathered from its cells."""

    # The row's texts that look like the label "Total", and that occur in no other row.
    labels: list[str] = field(default_factory=list)
    label_among_numbers: bool = False  # whether such a label stands in a column of numbers
    shared_categories: int = 0  # how many of the row's categories occur in other rows too
    sums: int = 0  # how many of its numbers are the sum of the rest of their column
    terms: int = 0  # how many numbers other than 0 went into those sums
    means: int = 0  # how many of its numbers are the mean of the rest of their column
    other_numbers: int = 0  # how many of its numbers are neither a sum nor a mean
    missing_values: int = 0

    def add_word(self, word: str, others: Collection[str]) -> None:
        """Record whether a text in a row that may hold totals speaks for or against that.

        `others` are the texts in the rest of its column. A label such as "Total" that is not among
        them speaks for it, and a category that other rows share speaks against.
        """
        if word not in others:
            if is_label(word):
                self.labels.append(word)
        elif len(others) > 1:  # A constant column says nothing either way.
            self.shared_categories += 1

    def add_number(self, value: float, others: Array) -> None:
        """Record whether a number in a row that may hold totals is its column's sum or mean.

        `others` are the numbers in the rest of the column.
        """
        others = others[~np.isnan(others)]
        if np.isnan(value) or (others == value).all():
            return
        is_new = value not in others
        if is_new and np.count_nonzero(others) > 1 and _rounds_to(others.sum(), value):
            self.sums += 1
            self.terms += int(np.count_nonzero(others))
        elif is_new and _rounds_to(others.mean(), value):
            self.means += 1
        else:
            self.other_numbers += 1

    @property
    def is_conclusive(self) -> bool:
        """Return whether the row can only be a row of totals, so that it is safe to leave out."""
        if self.label_among_numbers:
            return True
        only_sums = self.sums >= 2 and not self.other_numbers  # One sum may be a coincidence.
        label = _LABEL.fullmatch(self.labels[0]) if self.labels else None
        if label is None:
            beyond_chance = self.missing_values > 0 or self.terms >= _CONCLUSIVE_TERMS
            return only_sums and not self.shared_categories and beyond_chance
        if only_sums:
            return True
        if self.shared_categories or self.sums + self.means <= self.other_numbers:
            return False
        if label["more_words"]:  # Only the numbers tell "Total of wards" from "Total knee".
            return self.sums >= 2
        return self.means >= 2 if label["mean"] else self.sums >= 1


def _rounds_to(exact: float, value: float) -> bool:
    """Return whether `value` could be `exact`, rounded to as many decimals as `value` shows.

    It may be off by a further 0.1%, since a spreadsheet may have added its cells before they were
    rounded.
    """
    decimals = next((decimals for decimals in range(7) if round(value, decimals) == value), 7)
    return bool(abs(exact - value) <= 0.5 * 10.0**-decimals + _TOLERANCE * abs(exact))


def find_row_of_sums(table: Table) -> tuple[int, TotalsEvidence] | None:
    """Find a row that may be a spreadsheet's total, because it is the sum of all other rows.

    That must hold in at least two numeric columns, or in the only one. Return the row's index with
    the evidence for and against its being a total, or None if there is no such row.
    """
    numeric = [column.values for column in table.columns.values() if column.words is None]
    votes = Counter(row for values in numeric if (row := _index_of_sum(values)) is not None)
    if not votes or max(votes.values()) < min(2, len(numeric)):
        return None
    row = votes.most_common(1)[0][0]
    evidence = TotalsEvidence()
    for column in table.columns.values():
        value, others = column.values[row], np.delete(column.values, row)
        if not column.present[row]:
            evidence.missing_values += 1
        elif column.words is None:
            evidence.add_number(float(value), others)
        else:
            other_words = {column.words[index] for index in np.unique(others[others >= 0])}
            evidence.add_word(column.words[value], other_words)
    return row, evidence


def _index_of_sum(values: Array) -> int | None:
    """Return the index of the one value in a column that is the sum of all the others, or None.

    A match that may be chance gives None too: if few values are other than 0, or if positive and
    negative ones nearly cancel.
    """
    half = np.nansum(values) / 2  # Such a value is half of the sum that includes itself.
    largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
    if not (half and largest >= 0.999 * abs(half)):
        return None
    close = np.flatnonzero(np.abs(values - half) <= 1e-4 * abs(half))
    enough_terms = np.count_nonzero(np.nan_to_num(values)) > _FEWEST_TERMS
    # Where positive and negative values nearly cancel, an ordinary value may equal their sum.
    cancelling = abs(half) <= 0.1 * np.nansum(np.abs(values))
    return int(close[0]) if len(close) == 1 and enough_terms and not cancelling else None


def sum_warning(row: str) -> str:
    """Word the warning that a row, named as in "line 9", may be a total but was kept."""
    return f"{row} holds the sum of the others, and was kept as data; remove it if it is a total"


def label_warnings(table: Table) -> Iterator[str]:
    """Yield a warning for each column with a rare category such as "Total" or "Subtotal".

    Such rows may be sums and not data. The warning may be sent to the study's coordinator, so it
    quotes no cell.
    """
    for index, column in table.columns.items():
        if column.words is None:
            continue
        counts = np.bincount(column.values[column.present], minlength=len(column.words))
        rare = [
            word
            for word, count in zip(column.words, counts, strict=True)
            if 0 < count <= table.rows / 10
        ]
        if any(re.search(r"\b(sub)?total\b", word, re.I) for word in rare):
            yield (
                f"column {quoted(table.names[index])} has rows labelled like totals, which were "
                "kept as data; remove them if they are totals"
            )
