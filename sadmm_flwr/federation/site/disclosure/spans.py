"""Which rows, or which site, some combination of columns sets apart from all the others.

Sums of the columns times the target give the sum of any combination times the target. If a
combination is zero outside one row, that is the row's target. Its leverage is then 1.

Where rows form clusters, a cluster stands for a row. Its leverage is the largest share of a
combination's sum of squares that it can have.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, symmetric
from sadmm_flwr.studies.families.likelihoods.groups import Groups

ROW_LEVERAGE = 0.95  # at which the sums give a row's target to a quarter of the residual deviation
_PAIR_LEVERAGE, _SITE_LEVERAGE = 0.999, 0.99
_SMALL_LEVERAGE = 0.04  # which adds to `ROW_LEVERAGE` less than a pair needs
_DEPENDENT = 1e-12  # an eigenvalue of the columns' correlations
_FAINT = 1e-11  # the length of a combination of unit columns that is no rounding error
_FAINT_LEVERAGE, _ENOUGH_ROWS = 0.8, 10


@dataclass
class Span:
    """One site's rows of some columns, of which the first `old` have been summed before."""

    columns: Array
    names: list[str]
    old: int = 0
    ids: Array | None = None  # each row's cluster
    given: Array | None = None  # an orthonormal basis of what the columns were made orthogonal to

    def gram(self) -> Array:
        """Its upper triangle, which adds up over the sites."""
        return (self.columns.T @ self.columns)[np.triu_indices(len(self.names))]

    def beyond(self, known: Array) -> "Span":
        """What is left of the columns once `known`, whose own sums have left, is taken out."""
        basis = known @ _whitening(known.T @ known)[0]
        rest = self.columns - basis @ (basis.T @ self.columns)
        rest[:, np.square(rest).sum(axis=0) <= 1e-24 * np.square(self.columns).sum(axis=0)] = 0
        return Span(rest, self.names, self.old, self.ids, basis)


class PooledSpan:
    """A site's span, with the Gram matrix of all sites' rows."""

    def __init__(self, span: Span, packed: Array) -> None:
        self._span, old = span, span.old
        self._gram = symmetric(packed, len(span.names))
        self._whitening, self._dependent = _whitening(self._gram)
        self._all = span.columns @ self._whitening
        self._old = span.columns[:, :old] @ _whitening(self._gram[:old, :old])[0]
        self.unit = "row" if span.ids is None else "cluster"
        # Numbered from 0; without clusters, each row is one.
        self._units = np.arange(len(self._all)) if span.ids is None else Groups(span.ids).codes

    def _leverages(self, basis: Array) -> Array:
        """Of each unit, in orthonormal columns. One too small to matter may be overstated."""
        found = np.bincount(self._units, np.square(basis).sum(axis=1))
        for unit in np.flatnonzero(found > _SMALL_LEVERAGE) if self._span.ids is not None else ():
            found[unit] = _strongest(basis[self._units == unit])[0]
        return found

    def lone_row(self) -> list[str] | None:
        """The columns that set one of this site's rows apart, unless the old ones did already."""
        given = self._span.given
        now, before = (
            self._leverages(own if given is None else np.c_[given, own])
            for own in (self._all, self._old)
        )
        if (units := np.flatnonzero((now > ROW_LEVERAGE) & (before <= ROW_LEVERAGE))).size:
            combination = _strongest(self._all[self._units == units[0]])[1]
            return self._culprits(self._whitening @ combination)
        return self._faint_row(before <= ROW_LEVERAGE)

    def _faint_row(self, hidden: Array) -> list[str] | None:
        """To the Gram matrix, columns that differ by 1e-8 in a row are equal. Not so to sums."""
        rows, sizes, combinations = np.linalg.svd(self._span.columns @ self._dependent, False)
        if len(hidden) < _ENOUGH_ROWS:  # to tell one row's difference from noise in all of them
            return None
        faint = rows[:, sizes > _FAINT]
        leverages = self._leverages(faint) * hidden
        if leverages.max() <= _FAINT_LEVERAGE:
            return None
        combination = _strongest(faint[self._units == leverages.argmax()])[1]
        return self._culprits(self._dependent @ (combination @ combinations[sizes > _FAINT]))

    def lone_pair(self) -> list[str] | None:
        """Those that set two of this site's rows apart."""
        leverages = self._leverages(self._all)
        for unit in np.flatnonzero(leverages > _PAIR_LEVERAGE / 2):
            own, rows = leverages[unit], self._units == unit
            # For two rows this is their joint leverage, and for two clusters no less than that.
            shared = np.bincount(self._units, np.square(self._all @ self._all[rows].T).sum(axis=1))
            bounds = (own + leverages) / 2 + np.sqrt(np.square(own - leverages) / 4 + shared)
            bounds[unit] = 0
            for other in np.flatnonzero(bounds > _PAIR_LEVERAGE):
                joint, combination = _strongest(self._all[rows | (self._units == other)])
                if joint > _PAIR_LEVERAGE:
                    return self._culprits(self._whitening @ combination)
        return None

    def lone_site(self) -> list[str] | None:
        """Those in which this site's rows are the only ones, unless that was so before."""
        shares, directions = np.linalg.eigh(self._all.T @ self._all)
        before = np.linalg.eigvalsh(self._old.T @ self._old)
        if (shares > _SITE_LEVERAGE).sum() <= (before > _SITE_LEVERAGE).sum():
            return None
        return self._culprits(self._whitening @ directions[:, -1])

    def _culprits(self, combination: Array) -> list[str]:
        sizes = np.abs(combination) * np.sqrt(self._gram.diagonal())
        order = [k for k in np.argsort(-sizes) if sizes[k] > 0.3 * sizes.max()]
        return list(dict.fromkeys(filter(None, (self._span.names[k] for k in order))))


def _strongest(rows: Array) -> tuple[float, Array]:
    """The largest sum of squares of a unit combination in these rows, and that combination."""
    _, sizes, combinations = np.linalg.svd(rows, full_matrices=False)
    return float(sizes[0] ** 2), combinations[0]


def _whitening(gram: Array) -> tuple[Array, Array]:
    """Combinations, as columns: orthonormal ones, and those that are zero as far as it tells."""
    units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram / units / units[:, None])
    independent, vectors = values > _DEPENDENT * values.max(initial=1.0), vectors / units[:, None]
    return vectors[:, independent] / np.sqrt(values[independent]), vectors[:, ~independent]
