"""Linear systems on a changing subset of one matrix's rows and columns, for active-set methods."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sadmm_flwr.common.arrays import Array

_FEW = 64  # up to this order, a fresh solve costs less than an update
_MOST_ROTATED = 4  # columns that leave at once; for more, it is cheaper to factorise again
_CHUNK_ENTRIES = 1 << 19


class System(Protocol):
    """A positive definite matrix that keeps what it has factorised for the next subset."""

    most_solves: int  # that an active-set method should spend on it

    def __matmul__(self, vector: Array, /) -> Array: ...

    def solve(self, active: Array, right: Array) -> Array:
        """With the rows and columns in the mask `active`. The solution is zero elsewhere."""


class DenseSystem:
    """Updates one Cholesky factor as columns come and go."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self.most_solves = matrix, 200 + 20 * len(matrix)
        self._units = np.sqrt(np.abs(matrix.diagonal()))  # pivoting depends on the units
        self._order, self._upper = np.zeros(0, dtype=int), np.zeros((0, 0))

    def __matmul__(self, vector: Array, /) -> Array:
        return self._matrix @ vector

    def _block(self, rows: Array, columns: Array) -> Array:
        block = self._matrix.take(rows, axis=0).take(columns, axis=1)
        return np.asarray(block / self._units[columns] / self._units[rows, None])

    def solve(self, active: Array, right: Array) -> Array:
        places, found, right = np.flatnonzero(active), np.zeros(right.size), right / self._units
        if places.size > _FEW and self._factorize(active):
            from scipy.linalg import cho_solve  # slow to import, and small models never need it

            factor = self._upper, False
            found[self._order] = cho_solve(factor, right[self._order], check_finite=False)
        else:
            found[places] = np.linalg.solve(self._block(places, places), right[places])
        return np.asarray(found / self._units)

    def _factorize(self, active: Array) -> bool:
        """False if rounding has left the matrix short of definite."""
        self._remove(np.flatnonzero(~active[self._order]))
        missing = active.copy()
        missing[self._order] = False
        try:
            if missing.any():
                self._append(np.flatnonzero(missing))
        except np.linalg.LinAlgError:
            return False
        return True

    def _remove(self, positions: Array) -> None:
        from scipy.linalg import qr_delete

        if positions.size > _MOST_ROTATED:
            kept = positions[0]
            self._order, self._upper = self._order[:kept], self._upper[:kept, :kept]
            return
        for position in positions[::-1]:
            unused = np.eye(self._order.size, order="F")
            options = {"which": "col", "overwrite_qr": True, "check_finite": False}
            upper = qr_delete(unused, self._upper, position, **options)[1]
            self._order = np.delete(self._order, position)
            self._upper = np.asfortranarray(upper[:-1])

    def _append(self, places: Array) -> None:
        from scipy.linalg import cholesky, solve_triangular

        known, border = self._order.size, self._block(places, self._order).T
        if known:
            border = solve_triangular(self._upper, border, trans="T", check_finite=False)
        corner = cholesky(self._block(places, places) - border.T @ border, check_finite=False)
        upper = np.zeros((known + places.size,) * 2, order="F")
        upper[:known, :known], upper[:known, known:] = self._upper, border
        upper[known:, known:] = corner
        self._order, self._upper = np.append(self._order, places), upper


@dataclass
class LowRank:
    """diag(base) + Σ_k signs_k v_k v_kᵀ, with the v_k as the rows of `vectors`."""

    base: Array
    vectors: Array
    signs: Array

    def __matmul__(self, vector: Array, /) -> Array:
        return np.asarray(self.base * vector + (self.vectors @ vector * self.signs) @ self.vectors)

    def diagonal(self) -> Array:
        """Of the part that the vectors correct, which is all that scaling needs."""
        return self.base

    def plus(self, diagonal: Array) -> "LowRank":
        return LowRank(self.base + diagonal, self.vectors, self.signs)

    def restricted(self, places: Array) -> "LowRank":
        return LowRank(self.base[places], self.vectors.take(places, axis=1), self.signs)

    def dense(self) -> Array:
        return np.asarray(np.diag(self.base) + (self.vectors.T * self.signs) @ self.vectors)


class LowRankSystem:
    """Solves by Woodbury's identity. Its small matrix is a sum over the active columns."""

    most_solves = 30  # each reads all vectors; the next round's step goes on from there

    def __init__(self, matrix: LowRank) -> None:
        self._matrix = matrix
        self._active, self._small = np.zeros(matrix.base.size, dtype=bool), np.diag(matrix.signs)

    def __matmul__(self, vector: Array, /) -> Array:
        return self._matrix @ vector

    def _gram(self, mask: Array) -> Array:
        vectors, places = self._matrix.vectors, np.flatnonzero(mask)
        gram, step = np.zeros(self._small.shape), _CHUNK_ENTRIES // (len(vectors) + 1)
        for first in range(0, places.size, step):
            columns = places[first : first + step]
            part = vectors[:, first : first + step] if mask.all() else vectors.take(columns, axis=1)
            part = part * self._matrix.base[columns] ** -0.5
            gram += part @ part.T
        return gram

    def solve(self, active: Array, right: Array) -> Array:
        """`right` may have several rows."""
        self._small += self._gram(active & ~self._active) - self._gram(self._active & ~active)
        self._active, vectors = active.copy(), self._matrix.vectors
        inverse = active / self._matrix.base
        weights = np.linalg.solve(self._small, vectors @ (inverse * right).T)
        return np.asarray(inverse * (right - weights.T @ vectors))


def system_of(matrix: Array | LowRank, diagonal: Array) -> System:
    """Of the matrix plus a diagonal."""
    if not isinstance(matrix, LowRank):
        return DenseSystem(matrix + np.diag(diagonal))
    if len(matrix.vectors) < diagonal.size:
        return LowRankSystem(matrix.plus(diagonal))
    return DenseSystem(matrix.plus(diagonal).dense())
