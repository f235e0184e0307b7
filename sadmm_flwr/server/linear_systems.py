"""Solves linear systems on a changing subset of a matrix's rows and columns.

An active-set method solves many such systems, whose subsets differ little. So each solver here
updates its factorisation instead of computing a new one.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sadmm_flwr.common.arrays import Array

_LARGEST_FRESH_SOLVE = 64  # Up to this order, a fresh solve costs less than an update.
_MOST_DELETIONS = 4  # If more columns leave at once, it is cheaper to factorise again.
_CHUNK_ENTRIES = 1 << 19  # This bounds the temporary copy from which a Gram matrix is summed.


class LinearOperator(Protocol):
    """A positive definite matrix of which only products with vectors and the diagonal are known."""

    def __matmul__(self, vector: Array, /) -> Array: ...

    def diagonal(self) -> Array: ...


@dataclass
class DiagonalPlusLowRank:
    """Represents diag(base) + Σ_k signs_k v_k v_kᵀ, where the v_k are the rows of `vectors`."""

    base: Array
    vectors: Array
    signs: Array

    def __matmul__(self, vector: Array, /) -> Array:
        return np.asarray(self.base * vector + (self.vectors @ vector * self.signs) @ self.vectors)

    def diagonal(self) -> Array:
        """Return the diagonal part alone. It is near enough to the true diagonal for scaling."""
        return self.base

    def plus(self, diagonal: Array) -> "DiagonalPlusLowRank":
        """Return this matrix with `diagonal` added to its diagonal."""
        return DiagonalPlusLowRank(self.base + diagonal, self.vectors, self.signs)

    def restricted(self, indices: Array) -> "DiagonalPlusLowRank":
        """Return the submatrix of the rows and columns at `indices`."""
        vectors = self.vectors.take(indices, axis=1)
        return DiagonalPlusLowRank(self.base[indices], vectors, self.signs)

    def dense(self) -> Array:
        """Return the matrix as an ordinary array."""
        return np.asarray(np.diag(self.base) + (self.vectors.T * self.signs) @ self.vectors)


class SubsetSolver(Protocol):
    """Solves with submatrices of one positive definite matrix, and reuses its factorisation."""

    most_solves: int  # An active-set method should stop after this many solves.

    def __matmul__(self, vector: Array, /) -> Array: ...

    def solve(self, active: Array, right: Array) -> Array:
        """Solve the system of the rows and columns in the mask `active`.

        The right-hand side `right` has the full length. So has the solution, with zeros elsewhere.
        """


class CholeskySolver:
    """Solves linear systems with changing submatrices of one dense, positive definite matrix.

    For a large submatrix it updates the last Cholesky factor, which is cheaper than a new one.
    """

    def __init__(self, matrix: Array) -> None:
        self.most_solves = 200 + 20 * len(matrix)
        self._matrix = matrix
        # The matrix is scaled to a unit diagonal, because pivoting depends on the units.
        self._units = np.sqrt(np.abs(matrix.diagonal()))
        self._factored = np.zeros(0, dtype=int)  # the indices that the factor covers, in its order
        self._upper = np.zeros((0, 0))

    def __matmul__(self, vector: Array, /) -> Array:
        return self._matrix @ vector

    def solve(self, active: Array, right: Array) -> Array:
        indices = np.flatnonzero(active)
        right = right / self._units
        solution = np.zeros(right.size)
        if indices.size > _LARGEST_FRESH_SOLVE and self._update_factor(active):
            from scipy.linalg import cho_solve  # It is slow to import, and small models skip it.

            factor = self._upper, False
            solution[self._factored] = cho_solve(factor, right[self._factored], check_finite=False)
        else:
            block = self._scaled_block(indices, indices)
            solution[indices] = np.linalg.solve(block, right[indices])
        return np.asarray(solution / self._units)

    def _scaled_block(self, rows: Array, columns: Array) -> Array:
        block = self._matrix.take(rows, axis=0).take(columns, axis=1)
        return np.asarray(block / self._units[columns] / self._units[rows, None])

    def _update_factor(self, active: Array) -> bool:
        """Update the Cholesky factor to that of the submatrix whose rows and columns are `active`.

        Return whether that succeeded. It fails if rounding has made the submatrix indefinite.
        """
        self._remove(np.flatnonzero(~active[self._factored]))
        missing = active.copy()
        missing[self._factored] = False
        try:
            if missing.any():
                self._append(np.flatnonzero(missing))
        except np.linalg.LinAlgError:
            return False
        return True

    def _remove(self, positions: Array) -> None:
        """Shrink the Cholesky factor, so that it leaves out the variables at `positions` in it.

        If they are many, it is cheaper to cut the factor off before the first of them. The caller
        then appends again the later variables that it still needs.
        """
        from scipy.linalg import qr_delete

        if positions.size > _MOST_DELETIONS:
            kept = positions[0]
            self._factored = self._factored[:kept]
            self._upper = self._upper[:kept, :kept]
            return
        for position in positions[::-1]:
            unused_q = np.eye(self._factored.size, order="F")
            options = {"which": "col", "overwrite_qr": True, "check_finite": False}
            upper = qr_delete(unused_q, self._upper, position, **options)[1]
            self._factored = np.delete(self._factored, position)
            self._upper = np.asfortranarray(upper[:-1])

    def _append(self, indices: Array) -> None:
        """Extend the Cholesky factor by the matrix's rows and columns at `indices`."""
        from scipy.linalg import cholesky, solve_triangular

        order = self._factored.size
        border = self._scaled_block(indices, self._factored).T
        if order:
            border = solve_triangular(self._upper, border, trans="T", check_finite=False)
        schur_complement = self._scaled_block(indices, indices) - border.T @ border
        corner = cholesky(schur_complement, check_finite=False)
        upper = np.zeros((order + indices.size, order + indices.size), order="F")
        upper[:order, :order] = self._upper
        upper[:order, order:] = border
        upper[order:, order:] = corner
        self._factored = np.append(self._factored, indices)
        self._upper = upper


class WoodburySolver:
    """Solves with submatrices of a diagonal plus a matrix of low rank, by Woodbury's identity.

    The small matrix in that identity is a sum over the active columns, so it is cheap to update.
    """

    most_solves = 30  # Each solve reads all vectors. The next round's step goes on from the result.

    def __init__(self, matrix: DiagonalPlusLowRank) -> None:
        self._matrix = matrix
        self._active = np.zeros(matrix.base.size, dtype=bool)
        self._capacitance = np.diag(matrix.signs)  # the small matrix, for the mask `_active`

    def __matmul__(self, vector: Array, /) -> Array:
        return self._matrix @ vector

    def solve(self, active: Array, right: Array) -> Array:
        """Solve the linear system of the matrix's rows and columns in the mask `active`.

        `right` is one right-hand side of the full length, or has one in each row. The solution has
        the same shape, with zeros outside the mask.
        """
        self._capacitance += self._gram(active & ~self._active) - self._gram(self._active & ~active)
        self._active = active.copy()
        vectors = self._matrix.vectors
        inverse = active / self._matrix.base
        weights = np.linalg.solve(self._capacitance, vectors @ (inverse * right).T)
        return np.asarray(inverse * (right - weights.T @ vectors))

    def _gram(self, mask: Array) -> Array:
        """Return what the columns in `mask` add to the small matrix of Woodbury's identity.

        That is V D⁻¹ Vᵀ over those columns, for the low-rank vectors V and the diagonal part D.
        """
        vectors = self._matrix.vectors
        indices = np.flatnonzero(mask)
        width = _CHUNK_ENTRIES // (len(vectors) + 1)
        gram = np.zeros(self._capacitance.shape)
        for first in range(0, indices.size, width):
            chunk = slice(first, first + width)
            part = vectors[:, chunk] if mask.all() else vectors.take(indices[chunk], axis=1)
            part = part * self._matrix.base[indices[chunk]] ** -0.5
            gram += part @ part.T
        return gram


def subset_solver(matrix: Array | DiagonalPlusLowRank, diagonal: Array) -> SubsetSolver:
    """Return the cheaper solver for submatrices of `matrix` + diag(`diagonal`)."""
    if not isinstance(matrix, DiagonalPlusLowRank):
        return CholeskySolver(matrix + np.diag(diagonal))
    if len(matrix.vectors) < diagonal.size:
        return WoodburySolver(matrix.plus(diagonal))
    return CholeskySolver(matrix.plus(diagonal).dense())
