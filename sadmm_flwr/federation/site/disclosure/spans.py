"""This module finds the rows, or the site, that some linear combination of columns sets apart.

The sums of the columns times the target give the sum of any combination times the target. If a
combination is zero outside one row, that sum is the row's target. The row's leverage is then 1.

Where rows form clusters, a cluster takes the place of a row, and both are called a unit here. A
cluster's leverage is the largest share of a combination's sum of squares that it can have.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, symmetric_from_triangle
from sadmm_flwr.studies.families.likelihoods.groups import Groups

# At this leverage, the sums give a row's target to a quarter of the residual standard deviation.
ROW_LEVERAGE = 0.95
_PAIR_LEVERAGE = 0.999  # Two units whose joint leverage is above this are set apart.
_SITE_LEVERAGE = 0.99  # A combination with this share at one site gives that site's sum away.
_SMALL_LEVERAGE = 0.04  # Even with `ROW_LEVERAGE` added, this stays below `_PAIR_LEVERAGE`.
_DEPENDENT = 1e-12  # An eigenvalue of the columns' correlations below this counts as zero.
# The next three are for the combinations that count as zero. Of columns with length 1, one that is
# longer than `_TINY_LENGTH` is more than a rounding error, and is searched for a single row too.
_TINY_LENGTH = 1e-11
_TINY_LEVERAGE = 0.8
_ENOUGH_UNITS = 10  # With fewer, one unit's difference cannot be told from noise in all of them.


@dataclass
class Span:
    """A span holds some columns at one site, to check that no combination of them isolates a row.

    If a linear combination is zero outside one row, sums over the rows can reveal that row.
    """

    columns: Array
    names: list[str]
    earlier_count: int = 0  # The first columns, up to this number, were summed by earlier jobs.
    cluster_ids: Array | None = None
    removed: Array | None = None  # an orthonormal basis of what `orthogonal_to` has taken out

    def gram(self) -> Array:
        """Return the upper triangle of the columns' Gram matrix, which adds up over the sites."""
        return (self.columns.T @ self.columns)[np.triu_indices(len(self.names))]

    def orthogonal_to(self, known: Array) -> "Span":
        """Return the residuals of these columns after a regression on the columns of `known`.

        The coordinator has the sums of `known` already, so only the residuals tell it anything new.
        """
        basis = known @ _whitening(known.T @ known)[0]
        rest = self.columns - basis @ (basis.T @ self.columns)
        is_rounding = np.square(rest).sum(axis=0) <= 1e-24 * np.square(self.columns).sum(axis=0)
        rest[:, is_rounding] = 0
        return Span(rest, self.names, self.earlier_count, self.cluster_ids, basis)


class PooledSpan:
    """This class finds the rows of one site that a linear combination of some columns singles out.

    Sums of the columns would reveal such rows, whose leverage is near 1. `span` has this site's
    part of the columns, and `gram` the upper triangle of their Gram matrix over all sites that are
    summed together. Each `singles_out` method returns the names of the columns that are to blame,
    or None if nothing is singled out.
    """

    def __init__(self, span: Span, gram: Array) -> None:
        self._span = span
        self._gram = symmetric_from_triangle(gram, len(span.names))
        self._whitening, self._dependent = _whitening(self._gram)
        # These are this site's rows of orthonormal bases, of all columns and of the earlier ones.
        count = span.earlier_count
        self._basis = span.columns @ self._whitening
        self._earlier_basis = span.columns[:, :count] @ _whitening(self._gram[:count, :count])[0]
        if span.cluster_ids is None:
            self.unit = "row"
            self._unit_of_row = np.arange(len(self._basis))
        else:
            self.unit = "cluster"
            self._unit_of_row = Groups(span.cluster_ids).codes

    def _leverages(self, basis: Array) -> Array:
        """Return the leverage of each row or cluster, given an orthonormal basis of the columns.

        A cluster's leverage is the largest share of a combination's sum of squares that it can
        have. Where that is surely small, a cheaper upper bound is returned.
        """
        leverages = np.bincount(self._unit_of_row, np.square(basis).sum(axis=1))
        if self._span.cluster_ids is not None:
            for unit in np.flatnonzero(leverages > _SMALL_LEVERAGE):
                leverages[unit] = _strongest_combination(basis[self._unit_of_row == unit])[0]
        return leverages

    def singles_out_one(self) -> list[str] | None:
        """Return the names of the columns that single out one row or cluster of this site, or None.

        They do if a linear combination of them is nearly zero elsewhere, so that sums would reveal
        that row. One that earlier analyses had singled out already does not count.
        """
        removed = self._span.removed
        now, before = (
            self._leverages(basis if removed is None else np.c_[removed, basis])
            for basis in (self._basis, self._earlier_basis)
        )
        was_hidden = before <= ROW_LEVERAGE
        exposed = np.flatnonzero((now > ROW_LEVERAGE) & was_hidden)
        if not exposed.size:
            return self._singles_out_by_tiny_difference(was_hidden)
        _, combination = _strongest_combination(self._basis[self._unit_of_row == exposed[0]])
        return self._main_columns(self._whitening @ combination)

    def _singles_out_by_tiny_difference(self, was_hidden: Array) -> list[str] | None:
        """Return the names of columns that are collinear but for a tiny gap in one row, or None.

        Two columns that differ by 1e-8 in one row look equal in the Gram matrix, yet their sums
        reveal that row. `was_hidden` marks the rows or clusters to check, which earlier analyses
        have not singled out.
        """
        if len(was_hidden) < _ENOUGH_UNITS:
            return None
        vectors, lengths, combinations = np.linalg.svd(self._span.columns @ self._dependent, False)
        is_real = lengths > _TINY_LENGTH
        basis = vectors[:, is_real]
        leverages = self._leverages(basis) * was_hidden
        if leverages.max() <= _TINY_LEVERAGE:
            return None
        _, combination = _strongest_combination(basis[self._unit_of_row == leverages.argmax()])
        return self._main_columns(self._dependent @ (combination @ combinations[is_real]))

    def singles_out_two(self) -> list[str] | None:
        """Name the columns that single out two of this site's rows or clusters, or return None.

        They do if a linear combination of them is nearly zero in all other rows.
        """
        leverages = self._leverages(self._basis)
        for unit in np.flatnonzero(leverages > _PAIR_LEVERAGE / 2):
            leverage = leverages[unit]
            rows = self._unit_of_row == unit
            products = np.square(self._basis @ self._basis[rows].T).sum(axis=1)
            overlap = np.bincount(self._unit_of_row, products)
            # For two rows this is their joint leverage, and for two clusters no less than that.
            root = np.sqrt(np.square(leverage - leverages) / 4 + overlap)
            bounds = (leverage + leverages) / 2 + root
            bounds[unit] = 0
            for other in np.flatnonzero(bounds > _PAIR_LEVERAGE):
                both = self._basis[rows | (self._unit_of_row == other)]
                joint, combination = _strongest_combination(both)
                if joint > _PAIR_LEVERAGE:
                    return self._main_columns(self._whitening @ combination)
        return None

    def singles_out_site(self) -> list[str] | None:
        """Name the columns whose total over sites would reveal this site's sum, or return None.

        They would if a linear combination of them is nearly zero at all other sites. It counts only
        if there are more such combinations than the earlier analyses had.
        """
        shares, directions = np.linalg.eigh(self._basis.T @ self._basis)
        before = np.linalg.eigvalsh(self._earlier_basis.T @ self._earlier_basis)
        if (shares > _SITE_LEVERAGE).sum() <= (before > _SITE_LEVERAGE).sum():
            return None
        return self._main_columns(self._whitening @ directions[:, -1])

    def _main_columns(self, combination: Array) -> list[str]:
        """Return the names of the columns that contribute most to a combination, largest first."""
        sizes = np.abs(combination) * np.sqrt(self._gram.diagonal())
        order = [k for k in np.argsort(-sizes) if sizes[k] > 0.3 * sizes.max()]
        return list(dict.fromkeys(filter(None, (self._span.names[k] for k in order))))


def _strongest_combination(rows: Array) -> tuple[float, Array]:
    """Return the largest sum of squares that `rows @ v` has for a unit vector v, and that v.

    If `rows` are some rows of an orthonormal basis, that is their joint leverage, and v is the
    combination of columns that comes nearest to singling them out.
    """
    _, lengths, combinations = np.linalg.svd(rows, full_matrices=False)
    return float(lengths[0] ** 2), combinations[0]


def _whitening(gram: Array) -> tuple[Array, Array]:
    """Return the matrix W that makes X @ W orthonormal, and a matrix N with X @ N nearly zero.

    `gram` is XᵀX, for some columns X. A row's leverage is its sum of squares in X @ W. N has the
    combinations of collinear columns, which W leaves out.
    """
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    independent = values > _DEPENDENT * values.max(initial=1.0)
    vectors = vectors / lengths[:, None]
    return vectors[:, independent] / np.sqrt(values[independent]), vectors[:, ~independent]
