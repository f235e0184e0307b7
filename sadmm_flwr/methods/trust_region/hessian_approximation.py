"""Quasi-Newton approximations of each site's Hessian, built from pairs (s, ∇²J_i s)."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array

_MOST_DENSE = 300  # parameters
_MOST_DENSE_ENTRIES = 1 << 25  # over all sites
_PAIRS = 24
_SIZING = 4
_DAMPING = 0.05
_CACHED_ENTRIES = 1 << 18


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


@dataclass
class DenseMemory:
    """A matrix B_i a site, kept by symmetric rank-one updates. Arrays have a row a site."""

    matrices: Array
    diagonals: Array  # the sites' own, at the last accepted point

    def times(self, vector: Array) -> Array:
        return self.matrices @ vector

    def rescale(self, diagonals: Array, floor: Array) -> None:
        """Follow the diagonal, which shows at once how the curvature has grown or shrunk."""
        factors = np.clip(np.sqrt((diagonals + floor) / (self.diagonals + floor)), 0.2, 5.0)
        self.matrices *= factors[:, :, None] * factors[:, None]
        self.diagonals = diagonals

    def update(self, steps: Array, changes: Array, scale: Array) -> None:
        errors = changes - np.einsum("ijk,ik->ij", self.matrices, steps)
        curvatures, sizes = _inner(errors, steps), _inner(errors, errors / scale)
        sound = np.abs(curvatures) > 1e-8 * np.sqrt(sizes) * np.sqrt(_inner(steps, steps * scale))
        sound &= sizes > 1e-28 * _inner(steps, steps * scale)  # or it is rounding error
        weighted = errors / np.where(sound, curvatures, np.inf)[:, None]
        self.matrices += weighted[:, :, None] * errors[:, None]


@dataclass
class LimitedMemory:
    """Each site's diagonal and last pairs, of shape (sites, pairs, n), in the BFGS form."""

    steps: Array
    changes: Array
    diagonals: Array

    def update(self, steps: Array, changes: Array, scale: Array) -> None:
        self.steps = np.concatenate([self.steps[:, 1 - _PAIRS :], steps[:, None]], axis=1)
        self.changes = np.concatenate([self.changes[:, 1 - _PAIRS :], changes[:, None]], axis=1)

    def unrolled(self, floor: Array) -> "LowRank":
        """B_i = its diagonal + Σ_k sign_k v_k v_kᵀ."""
        sites, pairs, size = self.steps.shape
        diagonals = self.diagonals + floor
        if pairs:  # the diagonal is only right in shape, so the last pairs set its size
            steps, changes = self.steps[:, -_SIZING:], self.changes[:, -_SIZING:]
            curvatures = np.abs((steps * changes).sum(axis=2)) + 1e-300
            sizes = (changes**2 / diagonals[:, None]).sum(axis=2) + 1e-300
            diagonals *= np.clip(np.exp(np.log(sizes / curvatures).mean(axis=1)), 1e-2, 10)[:, None]
        vectors, signs = np.zeros((sites, 2 * pairs, size)), np.tile([-1.0, 1.0], pairs)
        batch = max(_CACHED_ENTRIES // max(2 * pairs * size, 1), 1)
        for part in (slice(first, first + batch) for first in range(0, sites, batch)):
            _unroll(self.steps[part], self.changes[part], diagonals[part], signs, vectors[part])
        return LowRank(diagonals, vectors, signs)


def _unroll(steps: Array, changes: Array, diagonals: Array, signs: Array, vectors: Array) -> None:
    """Fill in `vectors`, two for each pair."""
    for k in range(steps.shape[1]):
        step, change, known = steps[:, k], changes[:, k], vectors[:, : 2 * k]
        weights = (known @ step[:, :, None])[:, :, 0] * signs[: 2 * k]
        expected = diagonals * step + (weights[:, None] @ known)[:, 0]
        before, after = _inner(expected, step), _inner(change, step)
        # Powell's damping keeps B_i definite where the site's curvature is not.
        low = after < _DAMPING * before
        share = np.where(low, (1 - _DAMPING) * before / np.where(low, before - after, 1.0), 1.0)
        change = share[:, None] * change + (1 - share[:, None]) * expected
        sound = before > 0
        for place, vector in ((2 * k, expected), (2 * k + 1, change)):
            vectors[sound, place] = vector[sound] / np.sqrt(_inner(vector, step)[sound, None])


@dataclass
class LowRank:
    diagonals: Array
    vectors: Array
    signs: Array
    slack: float = 0.5

    def times(self, vector: Array) -> Array:
        weights = self.vectors @ vector * self.signs
        return self.diagonals * vector + (weights[:, None] @ self.vectors)[:, 0]

    def __matmul__(self, vector: Array, /) -> Array:
        rows = self.vectors.reshape(-1, vector.size)
        weights = rows @ vector * np.tile(self.signs, len(self.vectors))
        return self.diagonal() * vector + weights @ rows

    def diagonal(self) -> Array:
        """Of the part that the pairs correct, which is all that scaling needs."""
        return self.diagonals.sum(axis=0)

    def restricted(self, places: Array) -> "LowRank":
        return LowRank(self.diagonals[:, places], self.vectors.take(places, axis=2), self.signs)

    def damped(self, diagonal: Array) -> "LowRank":
        return LowRank((self.diagonal() + diagonal)[None], self.vectors, self.signs)


def new_memory(diagonals: Array) -> DenseMemory | LimitedMemory:
    sites, size = diagonals.shape
    if size <= _MOST_DENSE and sites * size**2 <= _MOST_DENSE_ENTRIES:
        return DenseMemory(diagonals[:, :, None] * np.eye(size), diagonals)
    return LimitedMemory(np.zeros((sites, 0, size)), np.zeros((sites, 0, size)), diagonals)
