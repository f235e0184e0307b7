"""A dense approximation of each site's Hessian, built from pairs (s, ∇²J_i s)."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.sizes import SERVER_DENSE, SERVER_DENSE_WORKING_SET
from sadmm_flwr.protocol.replies import Traits

_MOST_DENSE_ENTRIES = 1 << 25  # over all sites
_CACHED_ENTRIES = 1 << 15


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _weighted(errors: Array, steps: Array, scale: Array) -> Array:
    """A symmetric rank-one update adds this times the error. It is zero where that is unsound."""
    curvatures, sizes = _inner(errors, steps), _inner(errors, errors / scale)
    sound = np.abs(curvatures) > 1e-8 * np.sqrt(sizes) * np.sqrt(_inner(steps, steps * scale))
    sound &= sizes > 1e-28 * _inner(steps, steps * scale)  # or it is rounding error
    return np.asarray(errors / np.where(sound, curvatures, np.inf)[:, None])


@dataclass
class Inheritance:
    """What an earlier working set's memory knew of the parameters `places` of this one."""

    places: Array
    matrices: Array


@dataclass
class DenseMemory:
    """A matrix B_i a site, kept by symmetric rank-one updates. Arrays have a row a site."""

    matrices: Array
    diagonals: Array  # the sites' own, at the last accepted point

    @classmethod
    def begin(cls, diagonals: Array, known: Inheritance | None) -> "DenseMemory":
        matrices = diagonals[:, :, None] * np.eye(diagonals.shape[1])
        if known is not None and len(known.matrices) == len(matrices):
            matrices[:, known.places[:, None], known.places] = known.matrices
        return cls(matrices, diagonals)

    @staticmethod
    def suits(sites: int, size: int, working_set: bool) -> bool:
        most = SERVER_DENSE_WORKING_SET if working_set else SERVER_DENSE
        return size <= most and sites * size**2 <= _MOST_DENSE_ENTRIES

    def bequeathed(self, old: Array, new: Array) -> Inheritance:
        """From the working set `old` to `new`."""
        _, kept, places = np.intersect1d(old, new, return_indices=True)
        return Inheritance(places, self.matrices[:, kept[:, None], kept])

    def _parts(self) -> list[slice]:
        """Runs of sites whose temporaries fit the cache."""
        step = max(_CACHED_ENTRIES // self.matrices[0].size, 1)
        return [slice(first, first + step) for first in range(0, len(self.matrices), step)]

    def times(self, vector: Array) -> Array:
        return self.matrices @ vector

    def pooled(self) -> Array:
        return np.asarray(self.matrices.sum(axis=0))

    def rescale(self, diagonals: Array, floor: Array) -> None:
        """Follow the diagonal, which shows at once how the curvature has grown or shrunk."""
        factors = np.clip(np.sqrt((diagonals + floor) / (self.diagonals + floor)), 0.2, 5.0)
        for part in self._parts():
            self.matrices[part] *= factors[part, :, None] * factors[part, None]
        self.diagonals = diagonals

    def update(self, steps: Array, changes: Array, scale: Array, traits: Traits) -> None:
        """With a step of each site's own."""
        errors = changes - np.einsum("ijk,ik->ij", self.matrices, steps)
        weighted = _weighted(errors, steps, scale)
        for part in self._parts():
            self.matrices[part] += weighted[part, :, None] * errors[part, None]

    def update_all(self, probes: Array, products: Array, scale: Array, traits: Traits) -> None:
        """With vectors that every site has multiplied. `products` is (sites, probes, n)."""
        steps = np.tile(probes, (len(products), 1, 1))
        if len(probes) == 1 or len(self._parts()) == 1:
            for k in range(len(probes)):
                self.update(steps[:, k], products[:, k], scale, traits)
            return
        # The same updates, in one pass over matrices that do not fit the cache.
        errors, weighted = products - probes @ self.matrices, np.zeros(products.shape)
        for k, probe in enumerate(probes):
            errors[:, k] -= ((errors[:, :k] @ probe)[:, None] @ weighted[:, :k])[:, 0]
            weighted[:, k] = _weighted(errors[:, k], steps[:, k], scale)
        for part in self._parts():
            self.matrices[part] += weighted[part].transpose(0, 2, 1) @ errors[part]

    def flattened(self, mixtures: Array, moving: Array, units: Array, curvature: Array) -> Array:
        """The rows times the inverse root of Σ B_i, among the moving parameters and in `units`."""
        matrix = self.pooled() / units / units[:, None]
        values, vectors = np.linalg.eigh(matrix[np.ix_(moving, moving)])
        return np.asarray(mixtures / np.sqrt(np.abs(values) + 1e-6) @ vectors.T)
