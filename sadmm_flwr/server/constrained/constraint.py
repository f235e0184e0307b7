"""Defines the linear constraint that couples the sites' variables, and the projections for it."""

from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array


@dataclass(frozen=True)
class CouplingConstraint:
    """Requires the sites' points to be equal under consensus, and to sum to zero under sharing.

    Its methods take an array with a row for each site, and split it into two orthogonal parts. The
    normal part of the points is the gap between the sites. The normal part of their subgradients is
    minus the duals, and the tangential part is what keeps them from balancing.
    """

    consensus: bool

    def tangential(self, rows: Array) -> Array:
        """Return the part of `rows` that satisfies the coupling constraint."""
        return _mean_rows(rows) if self.consensus else rows - _mean_rows(rows)

    def normal(self, rows: Array) -> Array:
        """Return the part of `rows` that violates the coupling constraint."""
        return rows - _mean_rows(rows) if self.consensus else _mean_rows(rows)


def _mean_rows(rows: Array) -> Array:
    """Return an array of the same shape in which every row is the mean of `rows`."""
    return (rows.sum(axis=0, keepdims=True) / len(rows)).repeat(len(rows), axis=0)
