"""Sums and means over groups of rows. Arrays have the rows, or the groups, on their last axis."""

import numpy as np

from sadmm_flwr.common.arrays import Array


class Groups:
    """`ids` has any number for each row's group."""

    def __init__(self, ids: Array) -> None:
        distinct, self.codes = np.unique(ids, return_inverse=True)
        self.count = len(distinct)

    def sums(self, columns: Array) -> Array:
        found = [np.bincount(self.codes, own, self.count) for own in np.atleast_2d(columns)]
        return np.reshape(found, (*columns.shape[:-1], self.count))

    def means(self, columns: Array, weights: Array) -> Array:
        return self.sums(columns * weights) / self.sums(weights)

    def deviations(self, columns: Array, weights: Array) -> Array:
        """Of each row from its group's mean."""
        return columns - self.means(columns, weights)[..., self.codes]

    def blocks(self, rows: int) -> list[Array]:
        """The places of whole groups, one group after another, about so many rows at a time."""
        ends = np.cumsum(np.bincount(self.codes))
        cuts = ends[:-1][np.diff(ends // rows) > 0]
        return np.split(np.argsort(self.codes, kind="stable"), cuts)
