"""Defines the queries of `sadmm describe`, which summarise each column in each group of rows."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.queries.job import FIT
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.groups import ColumnReference, group_of_rows, level_combinations
from sadmm_flwr.studies.tables.table import Column


@dataclass(frozen=True)
class GroupedQuery(SumQuery):
    """The base class of the queries that ask for sums in each group of rows, such as each arm."""

    by: list[ColumnReference]  # Each combination of these columns' levels is a group.

    def groups(self, site: SiteData) -> list[Array]:
        """Return for each group, such as a treatment arm, a boolean mask of the site's rows in it.

        Raise an `InputError` if the query groups by other columns than the run announced at its
        start, since the site's privacy rules have checked the sizes of only those groups.
        """
        table = site.sample.table
        positions = sorted(column.index_in(table) for column in self.by)
        if site.job.purpose == FIT or positions != site.grouping_columns():
            raise InputError("it was asked about other groups than those of the run")
        columns = [(column.column_in(table), column.levels) for column in self.by]
        row_groups = group_of_rows(columns, table.rows)
        group_count = len(level_combinations([column.levels for column in self.by]))
        return [row_groups == group for group in range(group_count)]


def _numbers_by_group(column: Column, groups: list[Array]) -> list[Array]:
    """Return a column's numbers in each group, without missing values. A text column has none."""
    numbers = column.as_numbers()
    if numbers is None:
        return [np.zeros(0) for _ in groups]
    return [numbers[in_group & ~np.isnan(numbers)] for in_group in groups]


@dataclass(frozen=True)
class GroupMoments(GroupedQuery):
    """Asks for each column's level counts, or its count, sum and sum of squares, in each group.

    The answer has an array for each column, under the column's index in `columns`.
    """

    name = "group moments"
    columns: list[ColumnReference]
    centers: list[float]  # These are subtracted from the columns first, to lose no digits.

    def discloses(self) -> Disclosure:
        return Disclosure(
            "in each group, each column's count, mean and sum of squares, or its levels' counts"
        )

    def compute(self, site: SiteData) -> Sums:
        groups = self.groups(site)
        sums = as_sums(rows=[in_group.sum() for in_group in groups])
        for index, (wanted, center) in enumerate(zip(self.columns, self.centers, strict=True)):
            column = wanted.column_in(site.sample.table)
            if wanted.levels:
                levels = column.positions(wanted.levels, unified=True)
                by_group = [
                    np.bincount(levels[in_group & (levels >= 0)], minlength=len(wanted.levels))
                    for in_group in groups
                ]
            else:
                centered = [values - center for values in _numbers_by_group(column, groups)]
                by_group = [np.array([each.size, each.sum(), each @ each]) for each in centered]
            sums[str(index)] = np.array(by_group, dtype=float)
        return sums


@dataclass
class QuantileSubset:
    """Selects the values whose quantiles are wanted: one column, perhaps in one group or site."""

    column: int  # its index in the query's `columns`
    group: int | None = None  # None stands for all groups.
    site: str | None = None  # None stands for all sites.


@dataclass(frozen=True)
class GroupRanks(GroupedQuery):
    """Asks how many values of some columns lie below given thresholds, in a group or at a site.

    The coordinator finds quartiles from such counts, without seeing the values. A site with privacy
    rules first replaces each value by the mean of a few neighbours.
    """

    name = "group ranks"
    columns: list[ColumnReference]
    parts: list[QuantileSubset]  # the sets of values that are counted
    sizes: list[int]  # the number of thresholds for each of the parts
    edges: Array  # the thresholds of all parts, one part after another

    def discloses(self) -> Disclosure:
        return Disclosure(
            "how many values of a column lie below given edges in each group, after neighbouring "
            "values have been replaced by their mean until enough rows share each"
        )

    def compute(self, site: SiteData) -> Sums:
        groups = self.groups(site)
        # The values are blurred only within groups. If all rows together were also blurred, the
        # difference between the two versions could reveal single values.
        blurred = {}
        for index in {part.column for part in self.parts}:
            by_group = _numbers_by_group(self.columns[index].column_in(site.sample.table), groups)
            blurred[index] = [
                quantiles.blurred(values, site.least_count, computed=False) for values in by_group
            ]
        counts = []
        edges_by_part = np.split(self.edges, np.cumsum(self.sizes))
        for part, edges in zip(self.parts, edges_by_part, strict=False):
            total = np.zeros((2, edges.size))
            for group, sorted_values in enumerate(blurred[part.column]):
                if part.group in (None, group) and part.site in (None, site.name):
                    total += quantiles.counts_at(sorted_values, edges)
            counts.append(total)
        return as_sums(counts=np.hstack(counts), blurred=site.least_count > 1)
