"""Defines the linear constraint that the sites' variables be equal, or add up to zero.

It also splits an array into the part that meets this constraint and the part that breaks it.
"""

from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array


@dataclass(frozen=True)
class CouplingConstraint:
    """Requires the sites' points to be equal if `consensus` is true, and otherwise to sum to zero.

    Its methods take an array with a row for each site, and split it into two orthogonal parts: the
    tangential one meets the constraint, and the normal one breaks it. The normal part of the points
    is the gap between the sites. The normal part of their subgradients is minus the duals, and the
    tangential part is zero at an optimum.
    """

    consensus: bool

    def tangential(self, rows: Array) -> Array:
        """Project `rows`, one for each site, on the constraint that they be equal or sum to zero.

        If they must be equal, each row becomes their mean. Otherwise that mean is subtracted.
        """
        return _mean_rows(rows) if self.consensus else rows - _mean_rows(rows)

    def normal(self, rows: Array) -> Array:
        """Return the part of `rows`, one for each site, that keeps them from fitting together.

        If they must be equal, it is each row's deviation from their mean. If they must sum to zero,
        it is that mean in every row.
        """
        return rows - _mean_rows(rows) if self.consensus else _mean_rows(rows)


def _mean_rows(rows: Array) -> Array:
    """Return an array of the same shape in which every row is the mean of `rows`."""
    return (rows.sum(axis=0, keepdims=True) / len(rows)).repeat(len(rows), axis=0)
