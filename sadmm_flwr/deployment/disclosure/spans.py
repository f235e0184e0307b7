"""Which rows, or which site, some combination of columns sets apart from all the others.

Sums of the columns times the target give the sum of any combination times the target. If a
combination is zero outside one row, that is the row's target. Its leverage is then 1.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array, symmetric

ROW_LEVERAGE = 0.95  # at which the sums give a row's target to a quarter of the residual deviation
_PAIR_LEVERAGE, _SITE_LEVERAGE = 0.999, 0.99
_DEPENDENT = 1e-12  # an eigenvalue of the columns' correlations
_FAINT = 1e-11  # the length of a combination of unit columns that is no rounding error
_FAINT_LEVERAGE, _ENOUGH_ROWS = 0.8, 10


@dataclass
class Span:
    """One site's rows of some columns, of which the first `old` have been summed before."""

    columns: Array
    names: list[str]
    old: int = 0
    given: Array | float = 0.0  # each row's leverage in what the columns were made orthogonal to

    def gram(self) -> Array:
        """Its upper triangle, which adds up over the sites."""
        return (self.columns.T @ self.columns)[np.triu_indices(len(self.names))]

    def beyond(self, known: Array) -> "Span":
        """What is left of the columns once `known`, whose own sums have left, is taken out."""
        basis = known @ _whitening(known.T @ known)[0]
        rest = self.columns - basis @ (basis.T @ self.columns)
        rest[:, np.square(rest).sum(axis=0) <= 1e-24 * np.square(self.columns).sum(axis=0)] = 0
        return Span(rest, self.names, self.old, np.square(basis).sum(axis=1))


class PooledSpan:
    """A site's span, with the Gram matrix of all sites' rows."""

    def __init__(self, span: Span, packed: Array) -> None:
        self._span, old = span, span.old
        self._gram = symmetric(packed, len(span.names))
        self._whitening, self._dependent = _whitening(self._gram)
        self._all = span.columns @ self._whitening
        self._old = span.columns[:, :old] @ _whitening(self._gram[:old, :old])[0]

    def lone_row(self) -> list[str] | None:
        """The columns that set one of this site's rows apart, unless the old ones did already."""
        now, before = (
            self._span.given + np.square(own).sum(axis=1) for own in (self._all, self._old)
        )
        if (rows := np.flatnonzero((now > ROW_LEVERAGE) & (before <= ROW_LEVERAGE))).size:
            return self._culprits(self._whitening @ self._all[rows[0]])
        return self._faint_row(before <= ROW_LEVERAGE)

    def _faint_row(self, hidden: Array) -> list[str] | None:
        """To the Gram matrix, columns that differ by 1e-8 in a row are equal. Not so to sums."""
        rows, sizes, combinations = np.linalg.svd(self._span.columns @ self._dependent, False)
        if len(rows) < _ENOUGH_ROWS:  # to tell one row's difference from noise in all of them
            return None
        leverages = np.square(rows[:, sizes > _FAINT]).sum(axis=1) * hidden
        if leverages.max() <= _FAINT_LEVERAGE:
            return None
        return self._culprits(
            self._dependent @ (rows[leverages.argmax()] * (sizes > _FAINT) @ combinations)
        )

    def lone_pair(self) -> list[str] | None:
        """Those that set two of this site's rows apart."""
        leverages = np.square(self._all).sum(axis=1)
        for row in np.flatnonzero(leverages > _PAIR_LEVERAGE / 2):
            own, shared = leverages[row], self._all @ self._all[row]
            joint = (own + leverages) / 2 + np.hypot((own - leverages) / 2, shared)
            joint[row] = 0
            if joint.max() > _PAIR_LEVERAGE:
                other = joint.argmax()
                pair = self._all[row] + np.sign(shared[other]) * self._all[other]
                return self._culprits(self._whitening @ pair)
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


def _whitening(gram: Array) -> tuple[Array, Array]:
    """Combinations, as columns: orthonormal ones, and those that are zero as far as it tells."""
    units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram / units / units[:, None])
    independent, vectors = values > _DEPENDENT * values.max(initial=1.0), vectors / units[:, None]
    return vectors[:, independent] / np.sqrt(values[independent]), vectors[:, ~independent]
