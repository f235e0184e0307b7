"""A dense approximation of each site's Hessian, built from pairs (s, ∇²J_i s)."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.methods.method import Traits

_MOST_DENSE = 300  # parameters
_MOST_DENSE_ENTRIES = 1 << 25  # over all sites


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


@dataclass
class DenseMemory:
    """A matrix B_i a site, kept by symmetric rank-one updates. Arrays have a row a site."""

    matrices: Array
    diagonals: Array  # the sites' own, at the last accepted point

    @classmethod
    def begin(cls, diagonals: Array) -> "DenseMemory":
        return cls(diagonals[:, :, None] * np.eye(diagonals.shape[1]), diagonals)

    @staticmethod
    def suits(sites: int, size: int) -> bool:
        return size <= _MOST_DENSE and sites * size**2 <= _MOST_DENSE_ENTRIES

    def times(self, vector: Array) -> Array:
        return self.matrices @ vector

    def rescale(self, diagonals: Array, floor: Array) -> None:
        """Follow the diagonal, which shows at once how the curvature has grown or shrunk."""
        factors = np.clip(np.sqrt((diagonals + floor) / (self.diagonals + floor)), 0.2, 5.0)
        self.matrices *= factors[:, :, None] * factors[:, None]
        self.diagonals = diagonals

    def update(self, steps: Array, changes: Array, scale: Array, traits: Traits) -> None:
        errors = changes - np.einsum("ijk,ik->ij", self.matrices, steps)
        curvatures, sizes = _inner(errors, steps), _inner(errors, errors / scale)
        sound = np.abs(curvatures) > 1e-8 * np.sqrt(sizes) * np.sqrt(_inner(steps, steps * scale))
        sound &= sizes > 1e-28 * _inner(steps, steps * scale)  # or it is rounding error
        weighted = errors / np.where(sound, curvatures, np.inf)[:, None]
        self.matrices += weighted[:, :, None] * errors[:, None]

    def update_all(self, probes: Array, products: Array, scale: Array, traits: Traits) -> None:
        """With vectors that every site has multiplied. `products` is (sites, probes, n)."""
        for index, probe in enumerate(probes):
            self.update(np.tile(probe, (len(products), 1)), products[:, index], scale, traits)

    def pooled(self) -> Array:
        return np.asarray(self.matrices.sum(axis=0))

    def flattened(self, mixtures: Array, moving: Array, units: Array, curvature: Array) -> Array:
        """The rows times the inverse root of Σ B_i, among the moving parameters and in `units`."""
        matrix = self.pooled() / units / units[:, None]
        values, vectors = np.linalg.eigh(matrix[np.ix_(moving, moving)])
        return np.asarray(mixtures / np.sqrt(np.abs(values) + 1e-6) @ vectors.T)
