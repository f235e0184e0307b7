"""Solves Newton's equations for a consensus in which each site holds only some of the variables.

The matrix is the sum of the sites' small curvature matrices, each in the rows and columns of its
own variables. It is sparse, so the work grows with the number of sites, and not with its cube.
"""

from collections.abc import Callable

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import SERVER_DENSE
from sadmm_flwr.server.constrained.constraint import CouplingConstraint


class SparseNewtonSystem:
    """Holds the sum of the sites' `curvatures`, and factorises it with a given damping."""

    def __init__(self, constraint: CouplingConstraint, curvatures: Array) -> None:
        from scipy.sparse import csc_array  # It is slow to import, and only constraints need it.

        assert constraint.indices is not None
        self._constraint = constraint
        rows, columns = np.broadcast_arrays(
            constraint.indices[:, :, None], constraint.indices[:, None, :]
        )
        size = constraint.size
        if size <= SERVER_DENSE:  # A small dense matrix is faster to add up and to factorise.
            keys = (rows * (size + 1) + columns).ravel()
            total = np.bincount(keys, curvatures.ravel(), (size + 1) ** 2)
            self._matrix = total.reshape(size + 1, size + 1)[:size, :size]
        else:
            is_held = (rows < size) & (columns < size)
            entries = curvatures[is_held], (rows[is_held], columns[is_held])
            self._matrix = csc_array(entries, shape=(size, size))

    def solver(self, damping: float) -> Callable[[Array], Array] | None:
        """Return a function that solves the equations, with `damping` added at every site.

        It takes and returns an array with a row for each site. The result is None if the damped
        matrix is not positive definite.
        """
        constraint = self._constraint
        diagonal = damping * constraint.holders
        is_dense = isinstance(self._matrix, np.ndarray)
        solve = self._dense_solver(diagonal) if is_dense else self._sparse_solver(diagonal)
        if solve is None:
            return None
        return lambda rows: constraint.spread(solve(constraint.totals(rows)))

    def _dense_solver(self, diagonal: Array) -> Callable[[Array], Array] | None:
        from scipy.linalg.lapack import dpotrf, dpotrs

        factor, failure = dpotrf(self._matrix + np.diag(diagonal))
        return None if failure else lambda right_side: dpotrs(factor, right_side)[0]

    def _sparse_solver(self, diagonal: Array) -> Callable[[Array], Array] | None:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        matrix = (self._matrix + diags_array(diagonal)).tocsc()
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # The matrix is singular.
            return None
        # With pivots from the diagonal, they are all positive exactly if the matrix is definite.
        is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        return factors.solve if is_symmetric and (factors.U.diagonal() > 0).all() else None
