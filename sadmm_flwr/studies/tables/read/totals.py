"""Finds rows of totals. A row is one only if it can mean nothing else; others get a warning."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.table import Table

_SUMS = "total|totals|totale|totaal|sum|summe|gesamt|insgesamt|итого|合计|合計"
_TITLE = rf"((grand|sub|overall)[ -]?)?({_SUMS}|(?P<mean>mean|average))"
_LABEL = re.compile(rf"{_TITLE}( \(.*\)|(?P<more> .{{0,20}}))?:?", re.I)
_FEWEST_TERMS = 5  # of a sum that no label announces
_CONCLUSIVE_TERMS = 30  # with fewer, a whole row of small counts may be their sum by chance
_TOLERANCE = 1e-3  # the terms may have been rounded after they were summed


def is_label(cell: str) -> bool:
    """Whether the cell starts like the label of a row of totals or means, as "Total knee" does."""
    return bool(_LABEL.fullmatch(cell.strip()))


@dataclass
class Evidence:
    """How the cells of one row compare with the other rows."""

    labels: list[str] = field(default_factory=list)  # such as "Total", and in no other row
    shared_words: int = 0  # categories that other rows have too
    sums: int = 0
    terms: int = 0  # that are not 0, in all those sums
    means: int = 0
    gaps: int = 0
    other_numbers: int = 0

    def add_word(self, word: str, others: Collection[str]) -> None:
        """`others` has the distinct words of the column's other rows."""
        if word not in others:
            self.labels += [word] if is_label(word) else []
        elif len(others) > 1:
            self.shared_words += 1

    def add_number(self, value: float, others: Array) -> None:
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
        """Whether the row can only be totals. One number may be the others' sum by chance."""
        all_agree = self.sums >= 2 and not self.other_numbers
        label = _LABEL.fullmatch(self.labels[0]) if self.labels else None
        if label is None:
            no_chance = self.gaps > 0 or self.terms >= _CONCLUSIVE_TERMS
            return all_agree and not self.shared_words and no_chance
        if all_agree:
            return True
        if self.shared_words or self.sums + self.means <= self.other_numbers:
            return False
        if label["more"]:  # "Total knee" is a category, and "Total of wards" is none
            return self.sums >= 2
        return self.means >= 2 if label["mean"] else self.sums >= 1


def _rounds_to(exact: float, value: float) -> bool:
    digits = next((digits for digits in range(7) if round(value, digits) == value), 7)
    return bool(abs(exact - value) <= 0.5 * 10.0**-digits + _TOLERANCE * abs(exact))


def find_row_of_sums(table: Table) -> tuple[int, Evidence] | None:
    """The row that is the sum of the others in two numeric columns, or in the only one."""
    numeric = [column.values for column in table.columns.values() if column.words is None]
    found = Counter(row for values in numeric if (row := _sum_among(values)) is not None)
    if not found or max(found.values()) < min(2, len(numeric)):
        return None
    row, evidence = found.most_common(1)[0][0], Evidence()
    for column in table.columns.values():
        value, others = column.values[row], np.delete(column.values, row)
        evidence.gaps += not column.present[row]
        if column.words is None:
            evidence.add_number(float(value), others)
        elif value >= 0:
            words = {column.words[index] for index in np.unique(others[others >= 0])}
            evidence.add_word(column.words[value], words)
    return row, evidence


def _sum_among(values: Array) -> int | None:
    half = np.nansum(values) / 2
    if not half or not max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= 0.999 * abs(half):
        return None
    close = np.flatnonzero(np.abs(values - half) <= 1e-4 * abs(half))
    enough = np.count_nonzero(np.nan_to_num(values)) > _FEWEST_TERMS
    cancelling = abs(half) <= 0.1 * np.nansum(np.abs(values))
    return int(close[0]) if len(close) == 1 and enough and not cancelling else None


def sum_warning(row: str) -> str:
    return f"{row} holds the sum of the others, and was kept as data; remove it if it is a total"


def label_warnings(table: Table) -> Iterator[str]:
    """Warn of rare categories that may mark subtotals. The warnings quote no cell."""
    for place, column in table.columns.items():
        if column.words is None:
            continue
        counts = np.bincount(column.values[column.present], minlength=len(column.words))
        rare = [w for w, n in zip(column.words, counts, strict=True) if 0 < n <= table.rows / 10]
        if any(re.search(r"\b(sub)?total\b", word, re.I) for word in rare):
            yield (
                f"column {quoted(table.names[place])} has rows labelled like totals, which were "
                "kept as data; remove them if they are totals"
            )
