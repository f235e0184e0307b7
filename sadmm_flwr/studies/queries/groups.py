"""Every column's figures in each group of rows, for the table of the patients."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.queries.job import FIT
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import Site
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.groups import Located, combinations, group_of_rows
from sadmm_flwr.studies.tables.table import Column


@dataclass(frozen=True)
class GroupedQuery(SumQuery):
    by: list[Located]

    def groups(self, site: Site) -> list[Array]:
        """The mask of each group's rows."""
        table = site.sample.table
        positions = sorted(column.place_in(table) for column in self.by)
        if site.job.purpose == FIT or positions != site.grouping():  # the rules judged only these
            raise InputError("it was asked about other groups than those of the run")
        places = group_of_rows([(own.of(table), own.levels) for own in self.by], table.rows)
        return [places == k for k in range(len(combinations([own.levels for own in self.by])))]


def _numbers(column: Column) -> Array:
    numbers = column.as_numbers()
    return np.full(len(column.values), np.nan) if numbers is None else numbers


@dataclass(frozen=True)
class GroupMoments(GroupedQuery):
    """By column and group: the count of each level, or the count, sum and sum of squares."""

    name = "group moments"
    columns: list[Located]
    centers: list[float]  # about which each column is summed

    def discloses(self) -> Disclosure:
        return Disclosure("in each group, each column's count, mean and squares, or level counts")

    def compute(self, site: Site) -> Sums:
        groups, table = self.groups(site), site.sample.table
        sums = as_sums(rows=[rows.sum() for rows in groups])
        for place, (own, center) in enumerate(zip(self.columns, self.centers, strict=True)):
            if own.levels:
                levels = own.of(table).positions(own.levels, unified=True)
                found = [
                    np.bincount(levels[g & (levels >= 0)], None, len(own.levels)) for g in groups
                ]
            else:
                values = _numbers(own.of(table)) - center
                parts = [values[rows & ~np.isnan(values)] for rows in groups]
                found = [np.array([part.size, part.sum(), part @ part]) for part in parts]
            sums[str(place)] = np.array(found, dtype=float)
        return sums


@dataclass
class Part:
    """The values of one column whose ranks are wanted."""

    column: int
    group: int | None = None  # None for all of them
    site: str | None = None


@dataclass(frozen=True)
class GroupRanks(GroupedQuery):
    name = "group ranks"
    columns: list[Located]
    parts: list[Part]
    sizes: list[int]  # how many of the edges each part has
    edges: Array

    def discloses(self) -> Disclosure:
        return Disclosure(
            "how many values of a column lie below given edges in each group, after neighbouring "
            "values have been replaced by their mean until enough rows share each"
        )

    def compute(self, site: Site) -> Sums:
        groups, counts = self.groups(site), []
        blurred = {}  # by group, since one blurring of all rows beside them could be differenced
        for place in {part.column for part in self.parts}:
            values = _numbers(self.columns[place].of(site.sample.table))
            own = [values[rows & ~np.isnan(values)] for rows in groups]
            blurred[place] = [quantiles.blurred(part, site.least_count, False) for part in own]
        for part, edges in zip(
            self.parts, np.split(self.edges, np.cumsum(self.sizes)), strict=False
        ):
            total = np.zeros((2, edges.size))
            for group, ordered in enumerate(blurred[part.column]):
                if part.group in (None, group) and part.site in (None, site.name):
                    total += quantiles.counts_at(ordered, edges)
            counts.append(total)
        return as_sums(counts=np.hstack(counts), blurred=site.least_count > 1)
