"""A table's columns: at once, or under masks as an outline of names and then sums."""

from dataclasses import dataclass, replace

import numpy as np

from sadmm_flwr.common.arrays import Sums, as_sums
from sadmm_flwr.common.text import without_small_counts
from sadmm_flwr.studies.queries.query import Disclosure, RecordQuery, SumQuery
from sadmm_flwr.studies.queries.site import Site
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.accounts import Account, LeftOut
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.sample import OWN

_FIGURES = (
    "the counts of rows read and left out, and for each column the counts of values and gaps, "
    "and the mean and sum of squares or each level's count"
)


@dataclass(frozen=True)
class Summarize(RecordQuery[Summary]):
    name = "summarize"
    record = Summary

    def discloses(self) -> Disclosure:
        return Disclosure(f"the columns' and levels' names, the reader's warnings, {_FIGURES}")

    def compute(self, site: Site) -> Summary:
        notes = [without_small_counts(note, site.least_count) for note in site.summary.notes]
        return replace(site.summary, notes=notes)


def outline(summary: Summary) -> Summary:
    """What cannot be summed: the names of the columns and levels, and the kinds of the columns."""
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
    causes = [replace(e, rows=0) for own in summary.accounts.values() for e in own.left_out]
    notes = [without_small_counts(note, None) for note in summary.notes]
    accounts = {OWN: Account(0, causes)}
    return replace(summary, columns=columns, notes=notes, accounts=accounts, matched=[])


@dataclass
class Wanted:
    """One column, as the outlines showed it."""

    positions: dict[str, int]  # by site
    words: list[str]  # to count
    center: float = 0.0  # of the squares

    @property
    def levels(self) -> list[str]:
        """The words, in one spelling each."""
        return list(dict.fromkeys(spellings.unify([self.words]).values()))


@dataclass(frozen=True)
class Moments(SumQuery):
    """The figures of a summary, in one order for all sites."""

    name = "moments"
    columns: list[Wanted]
    causes: list[LeftOut]

    def discloses(self) -> Disclosure:
        return Disclosure(_FIGURES)

    def compute(self, site: Site) -> Sums:
        summary, moments, counts = site.summary, [], []
        by_position = {column.position: column for column in summary.columns}
        for wanted in self.columns:
            own = by_position[wanted.positions[site.name]]
            present = own.present if own.numeric or wanted.words else 0
            squares = own.squares + present * (own.mean - wanted.center) ** 2
            moments.append(
                [present, own.missing + own.present - present, present * own.mean, squares]
            )
            counts += [own.levels().get(word, 0) for word in wanted.words]
        accounts, left_out = summary.accounts.values(), np.zeros(len(self.causes))
        places = {cause_key(entry): place for place, entry in enumerate(self.causes)}
        for entry in (entry for account in accounts for entry in account.causes):
            left_out[places[cause_key(entry)]] += entry.rows
        return as_sums(
            moments=moments,
            counts=counts,
            read=sum(account.read for account in accounts),
            left_out=left_out,
            matched=[code in summary.matched for code in site.job.format.codes()],
        )


def cause_key(entry: LeftOut) -> tuple[str, str]:
    return cells.name_key(entry.column), entry.cause
