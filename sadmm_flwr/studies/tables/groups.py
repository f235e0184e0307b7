"""A table's rows in groups, by the levels of some of its columns."""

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
class Located:
    """A column that all sites have, with its levels over all of them."""

    name: str
    position: int  # for a table without a header
    levels: list[str] = field(default_factory=list)  # none for a number

    def place_in(self, table: Table) -> int:
        if not table.named:
            return self.position
        key = cells.name_key(self.name)
        return next(place for place in table.columns if cells.name_key(table.names[place]) == key)

    def of(self, table: Table) -> Column:
        return table.columns[self.place_in(table)]


def combinations(levels: list[list[str]]) -> list[tuple[str, ...]]:
    """A group for each combination of the columns' levels; without columns, one for all rows."""
    if (count := math.prod(map(len, levels))) > MOST_GROUPS:
        raise InputError(
            f"there would be {count:,} groups, and the limit is {MOST_GROUPS}; merge levels with "
            "--recode, or in a formula cut() a number"
        )
    return list(itertools.product(*levels))


def group_of_rows(columns: list[tuple[Column, list[str]]], rows: int) -> Array:
    """Each row's place among the `combinations` of these columns' levels."""
    groups = np.zeros(rows, dtype=int)
    for column, levels in columns:
        if ((places := column.positions(levels, unified=True)) < 0).any():
            raise InputError("a group is new since the run began; run again")
        groups = groups * len(levels) + places
    return groups
