"""This module divides a table's rows into groups by the levels of some of its columns."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.table import Column, Table

MOST_GROUPS = 30


@dataclass
class ColumnReference:
    """A reference to a column that every site has, with the levels that occur at any site.

    The coordinator sends it in a query, and each site looks the column up in its table.
    """

    name: str
    position: int  # the column's index, which is used only if a table has no header
    levels: list[str] = field(default_factory=list)  # empty for a column of numbers

    def index_in(self, table: Table) -> int:
        """Return the index of this column in a site's table."""
        if not table.named:
            return self.position
        key = cells.name_key(self.name)
        return next(index for index in table.columns if cells.name_key(table.names[index]) == key)

    def column_in(self, table: Table) -> Column:
        """Return this column's values in a site's table."""
        return table.columns[self.index_in(table)]


def level_combinations(levels: list[list[str]]) -> list[tuple[str, ...]]:
    """List the groups that some columns form: every combination of one level from each column.

    Without columns there is a single group. Raise an `InputError` if there are too many groups.
    """
    count = math.prod(map(len, levels))
    if count > MOST_GROUPS:
        raise InputError(
            f"there would be {count:,} groups, and the limit is {MOST_GROUPS}; merge levels with "
            "--recode, or divide a number into ranges with cut() in a formula"
        )
    return list(itertools.product(*levels))


def group_of_rows(columns: list[tuple[Column, list[str]]], rows: int) -> Array:
    """Return the index of each row's group, given the grouping columns, each with its levels.

    The groups are the combinations of the levels, in the order of `itertools.product`.
    """
    groups = np.zeros(rows, dtype=int)
    for column, levels in columns:
        level_indices = column.positions(levels, unified=True)
        if (level_indices < 0).any():
            raise InputError(
                "the table has a group that it did not have when the run began; run again"
            )
        groups = groups * len(levels) + level_indices
    return groups
