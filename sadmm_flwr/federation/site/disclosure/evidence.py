"""This module defines the input of a site's privacy checks: what is summed, over which rows."""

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
    """This record has a column's position in a site's table, and the names of its categories.

    Under secure aggregation, they are the categories of all sites together.
    """

    position: int
    levels: list[str]  # It is empty for a column of numbers.


@dataclass
class SummedColumns:
    """This is a matrix of named columns, whose sums over the rows an analysis would reveal.

    A site's privacy checks examine it before any of those sums leaves.
    """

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
    """A subset holds some of a site's rows, with the columns that an analysis sums over them.

    Examples are the training rows, the test rows, and one fold of a cross-validation. The site's
    privacy checks examine each.
    """

    title: str  # It is empty for the training rows.
    rows: Array  # their indices in the table as it was read
    modelled: SummedColumns  # a model's inputs and outcomes, whose products are summed too
    described: SummedColumns  # the columns of which each is summed by itself
    weights: Array

    @classmethod
    def of_rows(cls, title: str, rows: Array, modelled: int = 0, described: int = 0) -> "Subset":
        """Return a stand-in for a set of rows whose values the privacy checks lack or do not need.

        Only the indices `rows` are real. The columns are NaN: `modelled` of them stand for a
        model's variables, and `described` for variables that are summed one by one, as for a mean.
        """

        def missing(count: int) -> SummedColumns:
            return SummedColumns([""] * count, np.full((len(rows), count), np.nan))

        return cls(title, rows, missing(modelled), missing(described), np.ones(len(rows)))

    def take(self, title: str, rows: Array) -> "Subset":
        """Return the part of these rows that the Boolean mask `rows` chooses, under a new title."""
        modelled = self.modelled.take(rows)
        described = self.described.take(rows)
        return Subset(title, self.rows[rows], modelled, described, self.weights[rows])

    @property
    def columns(self) -> SummedColumns:
        """Return all columns that are summed over these rows, as one matrix.

        A model's variables come first, and then those that are only summed singly, as for a mean.
        """
        values = np.hstack([self.modelled.values, self.described.values])
        names = [*self.modelled.names, *self.described.names]
        return SummedColumns(names, values + 0.0)  # Adding zero turns −0.0 into 0.0.

    @property
    def widths(self) -> list[int]:
        """Return two counts of the columns that an analysis sums over these rows.

        The first is of a model's variables, whose products are summed too. The second is of columns
        that are only summed one by one, as for a mean.
        """
        return [len(self.modelled.names), len(self.described.names)]


@dataclass
class Evidence:
    """This record holds what a site's privacy checks examine before it agrees to an analysis.

    That is the rows and columns that the analysis would sum, and those that earlier ones summed.
    Under secure aggregation all sites lay these out alike, so that their counts can be added up.
    The exception is `unmasked`, the earlier analyses that revealed this site's own sums.
    """

    subsets: list[Subset]  # The first is that of the training rows.
    parameters: int  # the number of the model's parameters
    changed_rows: dict[str, int]  # how many rows each code of `--na` or `--recode` changes
    earlier: list[Subset] = field(default_factory=list)  # of jobs that were pooled as this one is
    unmasked: list[Subset] = field(default_factory=list)  # of jobs whose sums left this site alone
    cluster_ids: Array | None = None  # of the table's rows; each cluster then counts as one row

    @property
    def unit(self) -> str:
        """Return the word for what the privacy rules count, which is "row" or "cluster".

        A cluster is a group of rows that belong together, such as the visits of one patient.
        """
        return "row" if self.cluster_ids is None else "cluster"

    def clusters(self, rows: Array) -> Array | None:
        """Return the cluster, such as the patient, to which each row with these indices belongs.

        Return None if the rows form no clusters.
        """
        ids = self.cluster_ids
        if ids is None:
            return None
        # An earlier job may have read more rows. Each of those counts as a cluster by itself.
        return np.where(rows < len(ids), ids.take(rows, mode="clip"), rows)

    def count(self, rows: Array) -> int:
        """Return the number of rows with these indices, as the privacy rules count them.

        If the rows form clusters, such as the visits of one patient, each cluster counts once.
        """
        clusters = self.clusters(rows)
        return len(rows) if clusters is None else len(np.unique(clusters))

    def count_each(self, rows: Array, masks: Array) -> Array:
        """Return how many of `rows` each column of the Boolean matrix `masks` chooses.

        If the rows form clusters, such as the visits of one patient, each cluster counts once.
        """
        if self.cluster_ids is None:
            return masks.sum(axis=0)
        return np.array([self.count(rows[mask]) for mask in masks.T], dtype=int)
