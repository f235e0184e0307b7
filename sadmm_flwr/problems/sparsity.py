"""Computes with sparse matrices whose pattern is fixed while their values change."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array


@dataclass(frozen=True)
class SparsityPattern:
    """Lists the row and the column of each entry that a sparse matrix may have.

    The entries' values are a separate vector in the same order, which the methods take as
    `values`. `positions_of` and `matrix` need the entries sorted by column, and then by row.
    """

    rows: Array
    columns: Array
    shape: tuple[int, int]

    @classmethod
    def from_entries(cls, rows: Any, columns: Any, shape: tuple[int, int]) -> "SparsityPattern":
        """Return the pattern with these entries, sorted by column and row and without repeats."""
        keys = np.unique(_column_major_keys(rows, columns, shape[0]))
        height = max(shape[0], 1)
        return cls(keys % height, keys // height, shape)

    def positions_of(self, rows: Any, columns: Any) -> Array:
        """Return where each matrix entry (rows[k], columns[k]) stands in this pattern's list."""
        keys = _column_major_keys(self.rows, self.columns, self.shape[0])
        return np.searchsorted(keys, _column_major_keys(rows, columns, self.shape[0]))

    @cached_property
    def diagonal(self) -> Array:
        """Return where the matrix's diagonal entries stand in this pattern's list of entries."""
        return np.flatnonzero(self.rows == self.columns)

    def row_sums(self, values: Array) -> Array:
        """Return the sum of each row of the matrix that has these values."""
        return np.bincount(self.rows, values, self.shape[0]).astype(float, copy=False)

    def times(self, values: Array, vector: Array) -> Array:
        """Return A @ vector, where A is the matrix that has these values."""
        return self.row_sums(values * vector[self.columns])

    def transposed_times(self, values: Array, vector: Array) -> Array:
        """Return Aᵀ @ vector, where A is the matrix that has these values."""
        sums = np.bincount(self.columns, values * vector[self.rows], self.shape[1])
        return sums.astype(float, copy=False)

    def matrix(self, values: Array) -> Any:
        """Return the matrix that has these values as a SciPy `csc_array`, without its zeros."""
        from scipy.sparse import csc_array  # It is slow to import, and only constraints need it.

        nonzero = values != 0
        rows = self.rows[nonzero].astype(np.int32)
        column_starts = np.searchsorted(self.columns[nonzero], np.arange(self.shape[1] + 1))
        matrix = csc_array(
            (values[nonzero], rows, column_starts.astype(np.int32)), shape=self.shape
        )
        matrix.has_canonical_format = True
        return matrix

    def count_positive_eigenvalues(self, values: Array) -> int:
        """Count the positive eigenvalues of the matrix that has these values, or −1 if singular.

        The matrix must be symmetric, with no zero on its diagonal. It is factorised with pivots
        from the diagonal. By Sylvester's law of inertia, as many pivots as eigenvalues are positive
        (Golub and Van Loan, "Matrix Computations", 4th edition, section 8.1).
        """
        from scipy.sparse.linalg import splu

        try:
            factors = splu(
                self.matrix(values),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # The matrix is singular.
            return -1
        return int((factors.U.diagonal() > 0).sum())


def _column_major_keys(rows: Any, columns: Any, height: int) -> Array:
    """Return each entry's index in a dense matrix of `height` rows, stored column by column."""
    return np.asarray(columns, dtype=int) * height + np.asarray(rows, dtype=int)
