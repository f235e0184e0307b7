"""This module decides which names of levels, the categories of a column, may leave a site.

The name of a level that only a few rows have would give those rows' value away.
"""

import hashlib
import hmac
from collections import Counter
from dataclasses import replace

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.design.summary import MOST_NUMERIC_CLASSES, ColumnSummary, Summary

FEWEST_ROWS = 3  # Even a site without rules lets no run single out fewer rows than this.
_LARGEST_LABEL = 100  # A rare level that is a larger number looks like a measurement or an id.

# For each column, a tally has the number of rows of each level, under a keyed hash of the level's
# name. It has None for a column of amounts.
Tally = dict[str, dict[str, int] | None]


def require_no_ids(summary: Summary) -> None:
    """Raise an `InputError` if a column's categories look like ids or single measurements.

    The names of categories are sent to the coordinator, so these would reveal single rows.
    """
    for column in summary.columns:
        if _looks_like_ids(column):
            raise InputError(
                f"as classes or categories, the values of {quoted(summary.names[column.position])} "
                "would single out rows; leave it out, or take it as a number"
            )


def _looks_like_ids(column: ColumnSummary) -> bool:
    """Return whether a column's categories look like ids or measurements, unsafe to name.

    They do if most rows are in rare categories, or if a rare one is a fraction or a large number.
    """
    counts = column.counts or {}
    rare = [word for word, count in counts.items() if count < FEWEST_ROWS]
    if len(counts) > 2 and 2 * sum(counts[word] for word in rare) > column.present:
        return True
    numbers = [cells.parse_number(word, ".") or 0.0 for word in rare if cells.is_numeral(word)]
    return any(number % 1 or abs(number) > _LARGEST_LABEL for number in numbers)


class MaskedLevels:
    """This class lists a site's categories under secure aggregation, hiding where one is rare.

    The sites first count each category under a hash that only they can compute. If none is rare
    over all sites, they tell each other the names of those that are rare at one site. Every site
    then names all of those to the coordinator.
    """

    def __init__(self, summary: Summary, hashing_key: bytes, min_count: int) -> None:
        self._summary = summary
        self._hashing_key = hashing_key
        self._min_count = min_count
        self._columns = {cells.name_key(summary.names[c.position]): c for c in summary.columns}

    def _hash(self, word: str) -> str:
        """Return a category's name as a keyed hash, which all sites compute alike.

        Names with the same meaning, such as "Yes" and "true", get the same hash.
        """
        meaning = str(cells.YES_NO_VALUES.get(word.casefold(), word.casefold()))
        return hmac.new(self._hashing_key, meaning.encode(), hashlib.sha256).hexdigest()[:16]

    def tally(self) -> Tally:
        """Return, for each column, this site's count of each category under the hash of its name.

        The sites share these to find the categories that are rare overall. A column of measurements
        has None.
        """
        tally: Tally = {}
        for key, column in self._columns.items():
            counts: Counter[str] = Counter()
            for word, count in column.levels().items():
                counts[self._hash(word)] += count
            tally[key] = dict(counts) if counts or not column.present else None
        return tally

    def _pooled_counts(self, key: str, tallies: list[Tally]) -> dict[str, int] | None:
        """Add up all sites' `tallies`, their counts by hashed category, for the column named `key`.

        Return None if the column turns out to hold measurements, which a small site may have taken
        for categories.
        """
        by_site = [tally.get(key, {}) for tally in tallies]
        counts: Counter[str] = Counter()
        for site_counts in by_site:
            counts.update(site_counts or {})
        holds_amounts = None in by_site or len(counts) > MOST_NUMERIC_CLASSES
        return None if holds_amounts and self._columns[key].numeric else counts

    def columns_with_rare_levels(self, tallies: list[Tally]) -> list[str]:
        """Return the columns in which this site has a category that is rare at all sites together.

        `tallies` has every site's counts of the categories, under hashes of their names.
        """
        return [
            self._summary.names[column.position]
            for key, column in self._columns.items()
            if (counts := self._pooled_counts(key, tallies)) is not None
            and any(counts[self._hash(word)] < self._min_count for word in column.counts or ())
        ]

    def locally_rare(self, tallies: list[Tally]) -> dict[str, list[str]]:
        """Return, for each categorical column, the categories that few of this site's rows have.

        `tallies`, all sites' counts of the categories, show which columns are categorical.
        """
        return {
            key: [word for word, count in (column.counts or {}).items() if count < self._min_count]
            for key, column in self._columns.items()
            if self._pooled_counts(key, tallies) is not None
        }

    def summary(self, tallies: list[Tally], rare_levels: list[dict[str, list[str]]]) -> Summary:
        """Return the summary of this site's columns, with the other sites' rare categories too.

        All sites thus name the same rare categories, which hides who has them, and the counts of
        all categories are set to 0. `rare_levels` has each site's rare categories by column.
        `tallies`, the sites' hashed counts, show which columns are categorical.
        """

        def with_all_rare_levels(key: str, column: ColumnSummary) -> ColumnSummary:
            if column.counts is None or self._pooled_counts(key, tallies) is None:
                return replace(column, counts=None)
            rare = {word for by_column in rare_levels for word in by_column.get(key, ())}
            return replace(column, counts=dict.fromkeys(sorted({*column.counts, *rare}), 0))

        columns = [with_all_rare_levels(key, column) for key, column in self._columns.items()]
        return replace(self._summary, columns=columns)
