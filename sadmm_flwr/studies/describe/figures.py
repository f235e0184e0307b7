"""Holds the descriptive statistics of one column in one set of rows."""

import math
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.former_names import former_names


@former_names(deviation="standard_deviation", figures="summary")
@dataclass
class ColumnFigures:
    """Describes one column in one set of rows: all rows, a group's, or a site's.

    A categorical column has `counts`. A numeric one has a mean, a standard deviation and quartiles.
    """

    rows: int
    present: int  # the number of those rows that have a value
    counts: dict[str, int] | None = None  # the number of rows in each level
    mean: float | None = None
    standard_deviation: float | None = None
    quartiles: list[float] = field(default_factory=list)

    @classmethod
    def from_sums(
        cls, rows: float, sums: Array, levels: list[str], center: float
    ) -> "ColumnFigures":
        """Return a column's descriptive statistics, except quartiles, from sums over `rows` rows.

        If the column is categorical, `sums` has the count of each of its `levels`. Otherwise it has
        the number of values, and the sum and the sum of squares of their differences from `center`.
        """
        if levels:
            counts = dict(zip(levels, map(round, sums.tolist()), strict=True))
            return cls(round(rows), sum(counts.values()), counts)
        present, total, squares = sums.tolist()
        figures = cls(round(rows), round(present))
        if present:
            figures.mean = center + total / present
        if present > 1:
            variance = max(squares - total**2 / present, 0.0) / (present - 1)
            figures.standard_deviation = math.sqrt(variance)
        return figures

    @property
    def missing(self) -> int:
        """Return the number of rows that have no value."""
        return self.rows - self.present

    @property
    def shares(self) -> dict[str, float | None]:
        """Return each level's share of the rows that have a value, or None if no row has one."""
        return {
            level: count / self.present if self.present else None
            for level, count in (self.counts or {}).items()
        }

    @property
    def scale(self) -> float:
        """Return the column's typical spread, which decides how many decimals are printed for it.

        It is the standard deviation, or the absolute mean if that is 0 or unknown, or else 1.
        """
        return self.standard_deviation or abs(self.mean or 0.0) or 1.0

    def summary(self) -> dict[str, Any]:
        """Return the column's descriptive statistics in a dictionary, as `--json` prints them."""
        sizes: dict[str, Any] = {"n": self.present, "missing": self.missing}
        if self.counts is not None:
            return sizes | {"counts": self.counts, "shares": self.shares}
        quartiles = dict(zip_longest(("q1", "median", "q3"), self.quartiles))
        return sizes | {"mean": self.mean, "sd": self.standard_deviation} | quartiles
