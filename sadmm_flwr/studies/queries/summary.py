"""Defines the queries for the columns' means, spreads and categories.

A model needs these to standardise numbers and to code categories alike at all sites. Ordinarily
each site sends all of them, in answer to `Summarize`. Under secure aggregation it openly sends only
the names and kinds of its columns (`outline`), and the numbers follow through `Moments`, of which
the coordinator sees only the total over the sites.
"""

from dataclasses import dataclass, replace

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.small_counts import without_small_counts
from sadmm_flwr.studies.queries.query import Disclosure, RecordQuery, SumQuery
from sadmm_flwr.studies.queries.site import SiteData
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.accounts import LeftOutRows, RowAccount
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.sample import THIS_SITE

_FIGURES = (
    "the counts of rows read and left out, and for each column the counts of present and missing "
    "values, and the mean and sum of squares or each level's count"
)


@dataclass(frozen=True)
class Summarize(RecordQuery[Summary]):
    """Asks for a site's summary: its row counts, and each column's moments or level counts."""

    name = "summarize"
    record = Summary

    def discloses(self) -> Disclosure:
        return Disclosure(f"the columns' and levels' names, the reader's warnings, {_FIGURES}")

    def compute(self, site: SiteData) -> Summary:
        notes = [without_small_counts(note, site.least_count) for note in site.summary.notes]
        return replace(site.summary, notes=notes)


def outline(summary: Summary) -> Summary:
    """Return a site's summary of its columns, with the counts, means and spreads blanked out.

    Under secure aggregation, only this much is sent openly. It keeps the names of the columns and
    their levels, the kinds of the columns, and the reasons for which rows can be left out.
    """
    columns = [
        replace(
            column,
            present=int(column.present > 0 and not column.binary),
            missing=0,
            mean=0.0,
            squares=0.0,
            counts=column.counts and dict.fromkeys(column.counts, 0),
        )
        for column in summary.columns
    ]
    causes = [
        replace(cause, rows=0)
        for account in summary.accounts.values()
        for cause in account.left_out
    ]
    notes = [without_small_counts(note, None) for note in summary.notes]
    accounts = {THIS_SITE: RowAccount(0, causes)}
    return replace(summary, columns=columns, notes=notes, accounts=accounts, matched=[])


@dataclass
class ColumnToSum:
    """Tells the sites where one column is in their tables, and which of its categories to count.

    All sites' counts and sums then have the same layout, and can be added up entry by entry.
    """

    positions: dict[str, int]  # This maps each site to the column's position in its table.
    words: list[str]  # the levels to count, in every spelling that some site has
    center: float = 0.0  # the value about which the squares are summed

    @property
    def levels(self) -> list[str]:
        """Return the column's categories, with different spellings of one category counted once."""
        return list(dict.fromkeys(spellings.common_spellings([self.words]).values()))


@dataclass(frozen=True)
class Moments(SumQuery):
    """Asks a site for its columns' counts and sums, in a layout that secure aggregation can add up.

    For each column, the answer's "moments" has the numbers of present and of missing values, the
    sum, and the sum of squares. "counts" has the counts of all columns' levels, one after another.
    The answer also counts the rows that were read and those that were left out.
    """

    name = "moments"
    columns: list[ColumnToSum]
    # The causes of leaving rows out, in the order in which they are counted.
    causes: list[LeftOutRows]

    def discloses(self) -> Disclosure:
        return Disclosure(_FIGURES)

    def compute(self, site: SiteData) -> Sums:
        summary = site.summary
        by_position = {column.position: column for column in summary.columns}
        moments, counts = [], []
        for wanted in self.columns:
            column = by_position[wanted.positions[site.name]]
            # In a column that is summarised as numbers, a site's text counts as missing.
            present = column.present if column.numeric or wanted.words else 0
            missing = column.missing + column.present - present
            squares = column.squares + present * (column.mean - wanted.center) ** 2
            moments.append([present, missing, present * column.mean, squares])
            counts += [column.levels().get(word, 0) for word in wanted.words]
        return as_sums(
            moments=moments,
            counts=counts,
            read=sum(account.read for account in summary.accounts.values()),
            left_out=self._rows_left_out(summary),
            matched=[code in summary.matched for code in site.job.format.codes()],
        )

    def _rows_left_out(self, summary: Summary) -> Array:
        """Return how many rows a site excluded for each reason, such as a missing value.

        The counts are in the order of `self.causes`, which is the same at every site.
        """
        indices = {cause_key(cause): index for index, cause in enumerate(self.causes)}
        rows = np.zeros(len(self.causes))
        for account in summary.accounts.values():
            for cause in account.causes:
                rows[indices[cause_key(cause)]] += cause.rows
        return rows


def cause_key(entry: LeftOutRows) -> tuple[str, str]:
    """Return a key for a reason why rows were excluded, such as a missing value in some column.

    Sites that spell that column's name differently get the same key, so their counts can be added.
    """
    return cells.name_key(entry.column), entry.cause
