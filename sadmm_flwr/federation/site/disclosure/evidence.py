"""This module defines what the rules judge: the columns that a run sums, and over which rows."""

from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array

# These are the titles of subsets of rows, in the words that a refusal uses.
GROUP = "a group"
TEST_ROWS = "the set of test rows"
FOLD = "a fold of --l1 auto"

GROUP_SIZE = "size of the group"  # the name of the columns that stand for the size of a row's group


@dataclass
class TableColumn:
    """This record names a column of a site's table, with the levels that the sites agree it has."""

    position: int
    levels: list[str]  # It is empty for a column of numbers.


@dataclass
class SummedColumns:
    """This is a matrix whose columns a run would sum over the rows, with a name for each column."""

    names: list[str]  # Each is that of the table's column from which it comes, and never a level's.
    values: Array  # It has the shape (rows, columns). A NaN stands for the column's mean.

    @classmethod
    def from_pairs(cls, pairs: list[tuple[str, Array]], rows: int) -> "SummedColumns":
        """Return the matrix of the given columns, each of which is a name and `rows` values."""
        values = np.array([column for _, column in pairs], dtype=float)
        return cls([name for name, _ in pairs], values.reshape(len(pairs), rows).T)

    def take(self, rows: Array) -> "SummedColumns":
        """Return the same columns for some rows, which `rows` chooses by index or by a mask."""
        return SummedColumns(self.names, self.values[rows])


@dataclass
class Subset:
    """A subset is a set of rows that gets its own sums, such as the training rows or one fold."""

    title: str  # It is empty for the training rows.
    rows: Array  # their indices in the table as it was read
    modelled: SummedColumns  # a model's inputs and outcomes, whose products are summed too
    described: SummedColumns  # the columns of which each is summed by itself
    weights: Array

    @classmethod
    def of_rows(cls, title: str, rows: Array, modelled: int = 0, described: int = 0) -> "Subset":
        """Return a subset of which only the rows are known, with that many columns of NaN."""

        def missing(count: int) -> SummedColumns:
            return SummedColumns([""] * count, np.full((len(rows), count), np.nan))

        return cls(title, rows, missing(modelled), missing(described), np.ones(len(rows)))

    def take(self, title: str, rows: Array) -> "Subset":
        """Return a smaller subset under a new title, with the rows that the mask `rows` chooses."""
        modelled = self.modelled.take(rows)
        described = self.described.take(rows)
        return Subset(title, self.rows[rows], modelled, described, self.weights[rows])

    @property
    def columns(self) -> SummedColumns:
        """Return the modelled columns and then the described ones, as one matrix."""
        values = np.hstack([self.modelled.values, self.described.values])
        names = [*self.modelled.names, *self.described.names]
        return SummedColumns(names, values + 0.0)  # Adding zero turns −0.0 into 0.0.

    @property
    def widths(self) -> list[int]:
        """Return the number of modelled columns, and the number of described ones."""
        return [len(self.modelled.names), len(self.described.names)]


@dataclass
class Evidence:
    """The evidence is all that one site knows of what a job, and the jobs before it, would sum.

    Sites that judge together under masks have the same subsets and columns, except in `unmasked`.
    """

    subsets: list[Subset]  # The first is that of the training rows.
    parameters: int  # the number of the model's parameters
    changed_rows: dict[str, int]  # how many rows each code of `--na` or `--recode` changes
    earlier: list[Subset] = field(default_factory=list)  # of jobs that were pooled as this one is
    unmasked: list[Subset] = field(default_factory=list)  # of jobs whose sums left this site alone
    cluster_ids: Array | None = None  # of the table's rows; each cluster then counts as one row

    @property
    def unit(self) -> str:
        """Return the word for what the rules count, which is "row" or "cluster"."""
        return "row" if self.cluster_ids is None else "cluster"

    def clusters(self, rows: Array) -> Array | None:
        """Return the cluster of each of these rows, or None if the rows form no clusters."""
        ids = self.cluster_ids
        if ids is None:
            return None
        # An earlier job may have read more rows. Each of those counts as a cluster by itself.
        return np.where(rows < len(ids), ids.take(rows, mode="clip"), rows)

    def count(self, rows: Array) -> int:
        """Return how many rows these are or, if there are clusters, how many they belong to."""
        clusters = self.clusters(rows)
        return len(rows) if clusters is None else len(np.unique(clusters))

    def count_each(self, rows: Array, masks: Array) -> Array:
        """Return the `count` of the rows that each column of the Boolean matrix `masks` chooses."""
        if self.cluster_ids is None:
            return masks.sum(axis=0)
        return np.array([self.count(rows[mask]) for mask in masks.T], dtype=int)
