"""Computes sums and means over groups of rows, such as all visits of one patient."""

import numpy as np

from sadmm_flwr.common.arrays import Array


class Groups:
    """Divides rows into groups by `ids`, in which the rows of one group have the same number.

    `count` is the number of groups, and `codes` has each row's group as an index from 0. In the
    methods' arguments and results, the last axis runs over the rows or over the groups.
    """

    def __init__(self, ids: Array) -> None:
        distinct, self.codes = np.unique(ids, return_inverse=True)
        self.count = len(distinct)

    def sums(self, columns: Array) -> Array:
        """Return the sum of each column over the rows of each group."""
        sums = [np.bincount(self.codes, column, self.count) for column in np.atleast_2d(columns)]
        return np.reshape(sums, (*columns.shape[:-1], self.count))

    def means(self, columns: Array, weights: Array) -> Array:
        """Return the weighted mean of each column in each group."""
        return self.sums(columns * weights) / self.sums(weights)

    def deviations(self, columns: Array, weights: Array) -> Array:
        """Return each row's values minus the weighted means of the row's group."""
        return columns - self.means(columns, weights)[..., self.codes]

    def blocks(self, block_rows: int) -> list[Array]:
        """Return the rows' indices, sorted by group and cut into blocks of about `block_rows` rows.

        No group is divided between two blocks, so each block can be processed on its own.
        """
        group_ends = np.cumsum(np.bincount(self.codes))
        cuts = group_ends[:-1][np.diff(group_ends // block_rows) > 0]
        return np.split(np.argsort(self.codes, kind="stable"), cuts)
