"""A limited-memory approximation of each site's Hessian, and of their sum.

Each site's last pairs correct its diagonal, in BFGS form. The pairs of vectors that all sites have
multiplied then correct the sum, and are stored once. With many sites each keeps fewer pairs of its
own, down to none, so that the memory stays within `BUDGET` and the time linear in their number.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import Traits
from sadmm_flwr.server.penalties import Matrix
from sadmm_flwr.server.systems import LowRank, LowRankSystem

BUDGET = 1 << 30  # bytes, for the pairs and the two vectors that each of them gives
_MOST_OWN, _MOST_OF_ALL_SITES = 24, 800
_FEW_OWN = 4
_MOST_POOLED, _MOST_POOLED_IF_CONVEX = 24, 400
_SIZING = 4
_COLUMNS_IN_CACHE = 1024
_DAMPING, _DAMPING_WITH_RIDGE = 0.05, 1e-6  # a ridge itself keeps the curvature positive
_INDEPENDENT = 1e-2  # the share of a step's curvature that must be new


def capacity(sites: int, size: int, convex: bool) -> tuple[int, int]:
    """How many pairs each site keeps, and how many the sum does."""
    in_all = max(BUDGET // (4 * 8 * size), 1)
    # A step costs the square of all sites' pairs, which so grows only as their number does.
    own = int(_MOST_OWN * min(1.0, math.sqrt(10 / sites)))
    own = min(own, min(in_all // 2 if convex else in_all, _MOST_OF_ALL_SITES) // sites)
    # Without convexity, old pooled pairs undo what newer ones of the sites' own have taught.
    pooled = _MOST_POOLED_IF_CONVEX if convex else _MOST_POOLED if own < _FEW_OWN else 0
    return own, min(pooled, in_all - own * sites)


@dataclass
class LimitedMemory:
    """Pairs are kept oldest first. The sites' have the shape (sites, pairs, n)."""

    steps: Array
    changes: Array
    diagonals: Array  # a row a site
    pooled_steps: Array = field(default_factory=lambda: np.zeros((1, 0, 0)))
    pooled_changes: Array = field(default_factory=lambda: np.zeros((1, 0, 0)))
    # The penalty's constant curvature. Pooled pairs count it in, or they could teach nothing of
    # the directions in which the loss is flat, as most are with more columns than rows.
    ridge: Array = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def begin(cls, diagonals: Array) -> "LimitedMemory":
        none = np.zeros((len(diagonals), 0, diagonals.shape[1]))
        return cls(none, none, diagonals)

    def update(self, steps: Array, changes: Array, scale: Array, traits: Traits) -> None:
        """With a step of each site's own."""
        room = capacity(len(steps), scale.size, traits.convex)[0]
        self.steps = _pushed(self.steps, steps[:, None], room)
        self.changes = _pushed(self.changes, changes[:, None], room)

    def update_all(self, probes: Array, products: Array, scale: Array, traits: Traits) -> None:
        """With vectors that every site has multiplied. `products` is (sites, probes, n)."""
        self.update(np.tile(probes[-1], (len(products), 1)), products[:, -1], scale, traits)
        room, changes = capacity(len(products), scale.size, traits.convex)[1], products.sum(axis=0)
        if traits.quadratic:
            probes, changes = self._conjugated(probes, changes)
        self.pooled_steps = _pushed(self.pooled_steps, probes[None], room)
        self.pooled_changes = _pushed(self.pooled_changes, changes[None], room)

    def _pooled(self) -> tuple[Array, Array]:
        """The pooled pairs, with the ridge counted in."""
        shape = (1, self.pooled_steps.shape[1], self.diagonals.shape[1])
        steps = self.pooled_steps.reshape(shape)
        return steps, self.pooled_changes.reshape(shape) + self.ridge * steps

    def unexplored(self, directions: Array) -> Array:
        """The rows, less what the pooled pairs of a quadratic loss already cover.

        To take that out of a product instead would magnify its rounding error, pair after pair.
        """
        (known,), (images,) = self._pooled()
        shares = directions @ images.T / np.einsum("kn,kn->k", known, images)
        return np.asarray(directions - shares @ known)

    def _conjugated(self, steps: Array, changes: Array) -> tuple[Array, Array]:
        """BFGS forgets nothing of a constant Hessian if the steps are conjugate."""
        (known,), (images,) = self._pooled()
        changes = changes + self.ridge * steps
        whole = np.einsum("kn,kn->k", steps, changes)
        shares = steps @ images.T / np.einsum("kn,kn->k", known, images)
        steps, changes, new = steps - shares @ known, changes - shares @ images, []
        for k, (step, change) in enumerate(zip(steps, changes, strict=True)):
            if step @ change > _INDEPENDENT * abs(whole[k]):
                new.append(k)
                shares = steps[k + 1 :] @ change / (step @ change)
                steps[k + 1 :] -= shares[:, None] * step
                changes[k + 1 :] -= shares[:, None] * change
        return steps[new], changes[new] - self.ridge * steps[new]

    def approximation(self, floor: Array) -> "Approximation":
        (sites, pairs, size), (steps, changes) = self.steps.shape, self._pooled()
        diagonals = self.diagonals + floor
        if pairs:
            diagonals *= _size(self.steps, self.changes, diagonals)
        elif steps.size:
            diagonals *= _size(steps, self.pooled_changes, diagonals.sum(axis=0)[None])
        base, split = diagonals.sum(axis=0), 2 * sites * pairs
        vectors = np.empty((split + 2 * steps.shape[1], size))
        signs = np.tile([-1.0, 1.0], len(vectors) // 2)
        own, pooled = vectors[:split], vectors[None, split:]
        by_site = own.reshape(sites, 2 * pairs, size)
        np.multiply(self.steps, diagonals[:, None], out=by_site[:, 0::2])
        by_site[:, 1::2] = self.changes
        _bfgs(self.steps, by_site, _DAMPING)
        pooled[:, 0::2] = steps * (base + self.ridge) + (steps @ own.T * signs[:split]) @ own
        pooled[:, 1::2] = changes
        _bfgs(steps, pooled, _DAMPING_WITH_RIDGE if self.ridge.any() else _DAMPING)
        return Approximation(diagonals, by_site, LowRank(base, vectors, signs))


def _pushed(pairs: Array, new: Array, room: int) -> Array:
    """The last `room` of both, along the second axis."""
    new = new[:, max(new.shape[1] - room, 0) :]
    kept = pairs[:, max(pairs.shape[1] + new.shape[1] - room, 0) :]
    return np.concatenate([kept, new], axis=1) if kept.size else new.copy()


def _size(steps: Array, changes: Array, diagonals: Array) -> Array:
    """A diagonal is only right in shape, so the last pairs set its size."""
    steps, changes = steps[:, -_SIZING:], changes[:, -_SIZING:]
    curvatures = np.abs(np.einsum("ikn,ikn->ik", steps, changes)) + 1e-300
    sizes = np.einsum("ikn,ikn,in->ik", changes, changes, 1 / diagonals) + 1e-300
    return np.asarray(np.clip(np.exp(np.log(sizes / curvatures).mean(axis=1)), 1e-2, 10)[:, None])


def _bfgs(steps: Array, vectors: Array, damping: float) -> None:
    """Turn `vectors` into those that BFGS updates subtract and add in turn, for several matrices.

    For each step they come as its product with the matrix before any update, and its true change
    of the gradient. The recursion runs on their coefficients, so its cost does not depend on n.
    """
    (count, pairs, _), inner = steps.shape, vectors @ steps.transpose(0, 2, 1)
    mix, signs = np.zeros((count, 2 * pairs, 2 * pairs)), np.tile([-1.0, 1.0], pairs)
    for k in range(pairs):
        known, with_step = mix[:, : 2 * k, : 2 * k], inner[:, : 2 * k + 2, k]
        weights = (known @ with_step[:, : 2 * k, None])[:, :, 0] * signs[: 2 * k]
        product = np.zeros((count, 2 * k + 2))
        product[:, : 2 * k], product[:, 2 * k] = (weights[:, None] @ known)[:, 0], 1.0
        before, after = (product * with_step).sum(axis=1), with_step[:, -1]
        # Powell's damping keeps the matrix definite where the true curvature is not.
        low = after < damping * before
        share = np.where(low, (1 - damping) * before / np.where(low, before - after, 1.0), 1.0)
        change = (1 - share[:, None]) * product
        change[:, -1] = share
        sound = before > 1e-12 * np.abs(with_step[:, -2])
        after = np.maximum(after, damping * before)
        mix[sound, 2 * k, : 2 * k + 2] = product[sound] / np.sqrt(before[sound, None])
        mix[sound, 2 * k + 1, : 2 * k + 2] = change[sound] / np.sqrt(after[sound, None])
    for matrix, own in zip(mix, vectors, strict=True):
        for first in range(0, own.shape[1], _COLUMNS_IN_CACHE):
            part = own[:, first : first + _COLUMNS_IN_CACHE]
            part[:] = matrix @ part


@dataclass
class Approximation:
    """B_i is `diagonals[i]`, less and plus the squares of `by_site[i]` in turn."""

    diagonals: Array
    by_site: Array
    pooled: LowRank
    slack: float = 0.5

    def times(self, vector: Array) -> Array:
        """Each B_i's product."""
        weights = self.by_site @ vector * self.pooled.signs[: self.by_site.shape[1]]
        return np.asarray(self.diagonals * vector + (weights[:, None] @ self.by_site)[:, 0])

    def __matmul__(self, vector: Array, /) -> Array:
        return self.pooled @ vector

    def damped(self, diagonal: Array) -> Matrix:
        return self.pooled.plus(diagonal)

    def flattened(self, mixtures: Array, moving: Array, units: Array, curvature: Array) -> Array:
        right = np.zeros((len(mixtures), units.size))
        right[:, moving] = mixtures
        system = LowRankSystem(self.pooled.plus(curvature + 1e-6 * units**2))
        return np.asarray((units * system.solve(moving, units * right))[:, moving])
