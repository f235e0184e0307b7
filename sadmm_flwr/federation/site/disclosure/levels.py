"""Which names of levels may leave a site. A level that few rows have is those rows' value."""

import hashlib
import hmac
from collections import Counter
from dataclasses import replace

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.design.summary import MOST_NUMERIC_CLASSES, ColumnSummary, Summary

FEWEST_ROWS = 3  # that even a site without rules lets a run single out
_LARGEST_LABEL = 100

# By column: the rows of each level, under its keyed hash. None for a column of amounts.
Tally = dict[str, dict[str, int] | None]


def require_no_ids(summary: Summary) -> None:
    """For a site that names its own levels, whatever its rules."""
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


class Levels:
    """A site's levels under masks, where no name may show which site has a few rows of it.

    The sites first count each level under a hash that only they can compute. If none is rare over
    all of them, they tell each other the names that are rare at home, and all name those alike.
    """

    def __init__(self, summary: Summary, secret: bytes, least: int) -> None:
        self._summary, self._secret, self._least = summary, secret, least
        self._columns = {cells.name_key(summary.names[c.position]): c for c in summary.columns}

    def _hashed(self, word: str) -> str:
        meaning = str(cells.TRUTHS.get(word.casefold(), word.casefold()))
        return hmac.new(self._secret, meaning.encode(), hashlib.sha256).hexdigest()[:16]

    def tally(self) -> Tally:
        found: Tally = {}
        for key, column in self._columns.items():
            counts: Counter[str] = Counter()
            for word, count in column.levels().items():
                counts[self._hashed(word)] += count
            found[key] = dict(counts) if counts or not column.present else None
        return found

    def _pooled(self, key: str, tallies: list[Tally]) -> dict[str, int] | None:
        """None if the column turns out to hold amounts, which a small site could not tell."""
        own, counts = [tally.get(key, {}) for tally in tallies], Counter[str]()
        for part in own:
            counts.update(part or {})
        amounts = None in own or len(counts) > MOST_NUMERIC_CLASSES
        return None if amounts and self._columns[key].numeric else counts

    def rare_columns(self, tallies: list[Tally]) -> list[str]:
        """Those with a level of this site's that is rare over all sites."""
        return [
            self._summary.names[column.position]
            for key, column in self._columns.items()
            if (counts := self._pooled(key, tallies)) is not None
            and any(counts[self._hashed(word)] < self._least for word in column.counts or ())
        ]

    def rare_at_home(self, tallies: list[Tally]) -> dict[str, list[str]]:
        return {
            key: [word for word, count in (column.counts or {}).items() if count < self._least]
            for key, column in self._columns.items()
            if self._pooled(key, tallies) is not None
        }

    def summary(self, tallies: list[Tally], names: list[dict[str, list[str]]]) -> Summary:
        """With all sites' rare levels beside its own common ones. The counts mean nothing."""

        def with_all_names(key: str, column: ColumnSummary) -> ColumnSummary:
            if column.counts is None or self._pooled(key, tallies) is None:
                return replace(column, counts=None)
            rare = {word for own in names for word in own.get(key, ())}
            return replace(column, counts=dict.fromkeys(sorted({*column.counts, *rare}), 0))

        columns = [with_all_names(key, column) for key, column in self._columns.items()]
        return replace(self._summary, columns=columns)
