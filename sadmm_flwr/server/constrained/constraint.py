"""Defines the linear constraint that the sites' variables be equal, or add up to zero.

It also splits an array into the part that meets this constraint and the part that breaks it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sadmm_flwr.common.arrays import Array


@dataclass(frozen=True)
class CouplingConstraint:
    """Requires the sites' points to be equal if `consensus` is true, and otherwise to sum to zero.

    Its methods take an array with a row for each site, and split it into two orthogonal parts: the
    tangential one meets the constraint, and the normal one breaks it. The normal part of the points
    is the gap between the sites. The normal part of their subgradients is minus the duals, and the
    tangential part is zero at an optimum.

    Usually each row has all the shared variables. If each site holds only some, `indices` says
    which variable each entry of a row is, and equal means equal at the sites that hold it. A short
    row is padded with the index `size`, which stands for a variable that is always zero.
    """

    consensus: bool
    indices: Array | None = None
    size: int = 0  # This is the number of shared variables, and is set only with `indices`.

    @classmethod
    def among(cls, held: Sequence[Array], size: int) -> "CouplingConstraint":
        """Return the consensus among rows that hold the variables with these indices."""
        indices = np.full((len(held), max(map(len, held))), size)
        for row, own in zip(indices, held, strict=True):
            row[: own.size] = own
        return cls(True, indices, size)

    def held_by(self, row: int) -> Array | None:
        """Return the indices of the variables in a row, or None if it has them all."""
        return None if self.indices is None else self.indices[row][self.indices[row] < self.size]

    @cached_property
    def _counts(self) -> Array:
        assert self.indices is not None
        return self.totals(np.ones(self.indices.shape))

    @cached_property
    def is_held(self) -> Array:
        """This says for each variable whether any row holds it. It needs `indices`."""
        return self._counts > 0

    @cached_property
    def holders(self) -> Array:
        """This gives the number of rows that hold each variable, or 1. It needs `indices`."""
        return np.maximum(self._counts, 1.0)

    def totals(self, rows: Array) -> Array:
        """Return for each shared variable the sum of its entries in `rows`."""
        if self.indices is None:
            return np.asarray(rows.sum(axis=0))
        return np.bincount(self.indices.ravel(), rows.ravel(), self.size + 1)[:-1]

    def means(self, rows: Array) -> Array:
        """Return for each shared variable the mean of its entries in `rows`."""
        return self.totals(rows) / (len(rows) if self.indices is None else self.holders)

    def spread(self, vector: Array, padding: float = 0.0) -> Array:
        """Return a vector of all shared variables in a form that combines with the sites' rows."""
        return vector if self.indices is None else np.append(vector, padding)[self.indices]

    def largest(self, rows: Array) -> Array:
        """Return each variable's largest absolute entry, in a form that combines with `rows`."""
        if self.indices is None:
            return np.asarray(np.abs(rows).max(axis=0))
        largest = np.zeros(self.size + 1)
        np.maximum.at(largest, self.indices.ravel(), np.abs(rows).ravel())
        return largest[self.indices]

    def tangential(self, rows: Array) -> Array:
        """Project `rows`, one for each site, on the constraint that they be equal or sum to zero.

        If they must be equal, each row becomes their mean. Otherwise that mean is subtracted.
        """
        return self._mean_rows(rows) if self.consensus else rows - self._mean_rows(rows)

    def normal(self, rows: Array) -> Array:
        """Return the part of `rows`, one for each site, that keeps them from fitting together.

        If they must be equal, it is each row's deviation from their mean. If they must sum to zero,
        it is that mean in every row.
        """
        return rows - self._mean_rows(rows) if self.consensus else self._mean_rows(rows)

    def _mean_rows(self, rows: Array) -> Array:
        """Return an array of the same shape in which every entry is its variable's mean."""
        if self.indices is None:
            return (rows.sum(axis=0, keepdims=True) / len(rows)).repeat(len(rows), axis=0)
        return self.spread(self.means(rows))
