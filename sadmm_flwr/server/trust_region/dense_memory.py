"""Approximates each site's Hessian by a dense matrix, with symmetric rank-one (SR1) updates.

An update takes a secant pair: a step s, and the change y of the gradient along it. See Nocedal and
Wright, "Numerical Optimization" (2006), section 6.2.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import SERVER_DENSE, SERVER_DENSE_WORKING_SET
from sadmm_flwr.protocol.replies import LossTraits

_MOST_DENSE_ENTRIES = 1 << 25  # All sites' matrices together take at most 256 MiB.
_ENTRIES_IN_CACHE = 1 << 15  # A temporary array of this size stays in the processor's cache.


@dataclass
class MatrixWarmStart:
    """Carries the sites' Hessian approximations over when a lasso fit moves to other parameters.

    It holds their entries for the parameters that are fitted both before and after.
    """

    indices: Array  # the positions in the new set of the parameters that were in the old one too
    matrices: Array  # for each site, its approximation among those parameters


@dataclass
class DenseMemory:
    """Keeps a dense approximation of each site's Hessian, and improves it by rank-one updates."""

    matrices: Array  # of the shape (sites, n, n)
    diagonals: Array  # the diagonal of each site's true Hessian, at the last accepted point

    @classmethod
    def begin(cls, diagonals: Array, warm_start: MatrixWarmStart | None) -> "DenseMemory":
        """Start each site's Hessian approximation as the diagonal that it has reported.

        `warm_start`, if given, supplies the entries already learned for some of the parameters.
        """
        matrices = diagonals[:, :, None] * np.eye(diagonals.shape[1])
        if warm_start is not None and len(warm_start.matrices) == len(matrices):
            matrices[:, warm_start.indices[:, None], warm_start.indices] = warm_start.matrices
        return cls(matrices, diagonals)

    @staticmethod
    def is_affordable(sites: int, size: int, working_set: bool) -> bool:
        """Return whether the server can keep a dense `size` × `size` Hessian for every site.

        The limit is higher if `working_set` says that the parameters are the subset that a lasso
        fit is moving, because what the matrices learn is reused on the next subset.
        """
        largest = SERVER_DENSE_WORKING_SET if working_set else SERVER_DENSE
        return size <= largest and sites * size**2 <= _MOST_DENSE_ENTRIES

    def warm_start(self, old: Array, new: Array) -> MatrixWarmStart:
        """Return what to keep of the Hessian approximations when a fit turns to other parameters.

        `old` and `new` are the indices of the parameters that a lasso fit works on before and
        after.
        """
        _, in_old, in_new = np.intersect1d(old, new, return_indices=True)
        return MatrixWarmStart(in_new, self.matrices[:, in_old[:, None], in_old])

    def site_products(self, vector: Array) -> Array:
        """Return each site's approximate Hessian times `vector`, with one row for each site."""
        return self.matrices @ vector

    def pooled(self) -> Array:
        """Return the sum of the sites' matrices, which approximates the pooled Hessian."""
        return np.asarray(self.matrices.sum(axis=0))

    def rescale(self, diagonals: Array, floor: Array) -> None:
        """Adapt the approximate Hessians to a new point, where the true ones have these diagonals.

        Each row and column is scaled by the root of the ratio of its new to its old diagonal entry,
        within limits. `floor` is added to both, so that tiny entries have no effect.
        """
        factors = np.clip(np.sqrt((diagonals + floor) / (self.diagonals + floor)), 0.2, 5.0)
        for batch in self._batches():
            self.matrices[batch] *= factors[batch, :, None] * factors[batch, None]
        self.diagonals = diagonals

    def update(self, steps: Array, changes: Array, scale: Array, traits: LossTraits) -> None:
        """Make each site's approximate Hessian B satisfy B s = y, by a symmetric rank-one update.

        For site i, the step s is row i of `steps`, and the change y of its gradient along that step
        is row i of `changes`.
        """
        errors = changes - np.einsum("ijk,ik->ij", self.matrices, steps)
        factors = _sr1_factors(errors, steps, scale)
        for batch in self._batches():
            self.matrices[batch] += factors[batch, :, None] * errors[batch, None]

    def update_with_probes(
        self, probes: Array, products: Array, scale: Array, traits: LossTraits
    ) -> None:
        """Correct each site's approximate Hessian with the true Hessian's products with `probes`.

        Each row of `probes` gives one symmetric rank-one update. `products` has the shape (sites,
        probes, n).
        """
        steps = np.tile(probes, (len(products), 1, 1))
        if len(probes) == 1 or len(self._batches()) == 1:
            for k in range(len(probes)):
                self.update(steps[:, k], products[:, k], scale, traits)
            return
        # These are the same updates, in one pass over matrices that do not fit the cache.
        errors = products - probes @ self.matrices
        factors = np.zeros(products.shape)
        for k, probe in enumerate(probes):
            errors[:, k] -= ((errors[:, :k] @ probe)[:, None] @ factors[:, :k])[:, 0]
            factors[:, k] = _sr1_factors(errors[:, k], steps[:, k], scale)
        for batch in self._batches():
            self.matrices[batch] += factors[batch].transpose(0, 2, 1) @ errors[batch]

    def favor_low_curvature(
        self, random: Array, moving: Array, units: Array, penalty_curvature: Array
    ) -> Array:
        """Turn the rows of `random` into directions where the approximate Hessian is nearly flat.

        An error in the approximation matters most there. Each eigenvector of the sites' summed
        approximation gets a random weight, divided by the root of its eigenvalue. The rows cover
        the parameters in the mask `moving`, scaled by `units`.
        """
        matrix = self.pooled() / units / units[:, None]
        values, vectors = np.linalg.eigh(matrix[np.ix_(moving, moving)])
        return np.asarray(random / np.sqrt(np.abs(values) + 1e-6) @ vectors.T)

    def _batches(self) -> list[slice]:
        """Split the sites into batches whose matrices together fit the processor's cache."""
        count = max(_ENTRIES_IN_CACHE // self.matrices[0].size, 1)
        return [slice(first, first + count) for first in range(0, len(self.matrices), count)]


def _sr1_factors(errors: Array, steps: Array, scale: Array) -> Array:
    """Return for each site the vector e/(eᵀs) of the symmetric rank-one update B ← B + e eᵀ/(eᵀs).

    B is its approximate Hessian, s its step, and e = y − B s the error in predicting the gradient's
    change y. The row is zero, which skips the update, if eᵀs is too small to divide by or e is only
    rounding.
    """
    denominators = _row_products(errors, steps)
    squared_errors = _row_products(errors, errors / scale)
    squared_steps = _row_products(steps, steps * scale)
    is_safe = np.abs(denominators) > 1e-8 * np.sqrt(squared_errors) * np.sqrt(squared_steps)
    is_safe &= squared_errors > 1e-28 * squared_steps
    return np.asarray(errors / np.where(is_safe, denominators, np.inf)[:, None])


def _row_products(first: Array, second: Array) -> Array:
    """Return the inner product of each row of `first` with the same row of `second`."""
    return np.einsum("ij,ij->i", first, second)
