"""Approximates the sites' Hessians of a large model from a limited number of secant pairs.

A secant pair is a step s and the change y of the gradient along it. Each site's last pairs correct
its Hessian's diagonal by BFGS updates with Powell's damping; see Nocedal and Wright, "Numerical
Optimization" (2006), sections 7.2 and 18.3. Vectors that all sites have multiplied by their Hessian
give pooled pairs. These correct the sum of the matrices, and are stored only once.

With many sites each keeps fewer pairs, down to none, so that the memory stays within `BUDGET` and
the time is linear in the number of sites.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import LossTraits
from sadmm_flwr.server.linear_systems import DiagonalPlusLowRank, LinearOperator, WoodburySolver

BUDGET = 1 << 30  # the bytes for all pairs, and for the two vectors that BFGS derives from each
_MOST_PAIRS_PER_SITE = 24
_MOST_PAIRS_OF_ALL_SITES = 800
_MOST_POOLED_PAIRS_CONVEX = 400
# Without convexity, old pooled pairs undo what a site's newer pairs have taught. So they are kept
# only if each site has room for very few pairs.
_MOST_POOLED_PAIRS = 24
_FEW_PAIRS_PER_SITE = 4
_PAIRS_FOR_SCALING = 4  # The last so many pairs set the size of the initial diagonal matrix.
_COLUMNS_IN_CACHE = 1024
# Powell's damping lets one update lower the curvature along its step to this share at most. A ridge
# penalty keeps the curvature positive by itself, and needs next to no damping.
_DAMPING = 0.05
_DAMPING_WITH_RIDGE = 1e-6
# A pooled pair of a quadratic loss is kept only if this share of its curvature is new.
_LEAST_NEW_CURVATURE = 1e-2


def capacity(sites: int, size: int, convex: bool) -> tuple[int, int]:
    """Return how many secant pairs the server keeps for each site, and for the sites' summed loss.

    A pair is a step and the gradient's change along it, each of length `size`. The counts keep the
    memory and time of the BFGS approximations within bounds.
    """
    affordable = max(BUDGET // (4 * 8 * size), 1)
    # A step costs the square of all sites' pairs. This count keeps that linear in the sites.
    per_site = int(_MOST_PAIRS_PER_SITE * min(1.0, math.sqrt(10 / sites)))
    for_all_sites = min(affordable // 2 if convex else affordable, _MOST_PAIRS_OF_ALL_SITES)
    per_site = min(per_site, for_all_sites // sites)
    if convex:
        pooled = _MOST_POOLED_PAIRS_CONVEX
    else:
        pooled = _MOST_POOLED_PAIRS if per_site < _FEW_PAIRS_PER_SITE else 0
    return per_site, min(pooled, affordable - per_site * sites)


@dataclass
class LimitedMemory:
    """Stores the data from which limited-memory BFGS approximates the Hessians of a large model.

    These are secant pairs, each a step and the gradient's change along it. It keeps the latest of
    each site and of the sites' summed loss, the oldest first.
    """

    steps: Array  # of the shape (sites, pairs, n)
    changes: Array  # the change of the site's gradient along each step
    diagonals: Array  # the diagonal of each site's true Hessian
    # The pooled pairs have the shape (1, pairs, n), as if the sum were one site.
    pooled_steps: Array = field(default_factory=lambda: np.zeros((1, 0, 0)))
    pooled_changes: Array = field(default_factory=lambda: np.zeros((1, 0, 0)))
    # This is the curvature of the ℓ2 penalty. Pooled pairs include it, or they could teach nothing
    # about directions in which the loss is flat, as most are with more columns than rows.
    ridge: Array = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def begin(cls, diagonals: Array) -> "LimitedMemory":
        """Start the Hessian approximations as the sites' Hessian diagonals, with no steps yet."""
        empty = np.zeros((len(diagonals), 0, diagonals.shape[1]))
        return cls(empty, empty, diagonals)

    def update(self, steps: Array, changes: Array, scale: Array, traits: LossTraits) -> None:
        """Store a step and its gradient change for each site, and drop the oldest if room is short.

        Row i of `changes` is the change of site i's gradient along row i of `steps`. The site's
        Hessian approximation is built from such pairs.
        """
        room, _ = capacity(len(steps), scale.size, traits.convex)
        self.steps = _appended(self.steps, steps[:, None], room)
        self.changes = _appended(self.changes, changes[:, None], room)

    def update_with_probes(
        self, probes: Array, products: Array, scale: Array, traits: LossTraits
    ) -> None:
        """Store the vectors in `probes` with their Hessian products, to improve the approximations.

        `products` has the shape (sites, probes, n), and its sum over the sites teaches the summed
        Hessian. The last vector also teaches each site's own.
        """
        self.update(np.tile(probes[-1], (len(products), 1)), products[:, -1], scale, traits)
        _, room = capacity(len(products), scale.size, traits.convex)
        changes = products.sum(axis=0)
        if traits.quadratic:
            probes, changes = self._conjugate_pairs(probes, changes)
        self.pooled_steps = _appended(self.pooled_steps, probes[None], room)
        self.pooled_changes = _appended(self.pooled_changes, changes[None], room)

    def _pooled_pairs_with_ridge(self) -> tuple[Array, Array]:
        """Return the steps stored for the sites' summed loss, and the gradient's change on each.

        That gradient includes the ℓ2 penalty's.
        """
        shape = (1, self.pooled_steps.shape[1], self.diagonals.shape[1])
        steps = self.pooled_steps.reshape(shape)
        return steps, self.pooled_changes.reshape(shape) + self.ridge * steps

    def conjugate_directions(self, directions: Array) -> Array:
        """Return `directions`, each made conjugate to the steps stored for the sites' summed loss.

        Conjugate means orthogonal under the Hessian of that quadratic loss, so each row shows new
        curvature. This is done before the sites multiply the rows by their Hessians. Correcting the
        products afterwards would magnify their rounding error, step after step.
        """
        (old_steps,), (old_changes,) = self._pooled_pairs_with_ridge()
        overlaps = directions @ old_changes.T / np.einsum("kn,kn->k", old_steps, old_changes)
        return np.asarray(directions - overlaps @ old_steps)

    def _conjugate_pairs(self, steps: Array, changes: Array) -> tuple[Array, Array]:
        """Make new steps conjugate to each other and to stored ones, with their gradient changes.

        Conjugate means orthogonal under the Hessian. With such steps, BFGS forgets nothing that it
        has learned of a constant Hessian. A step that nearly repeats earlier ones is dropped.
        """
        (old_steps,), (old_changes,) = self._pooled_pairs_with_ridge()
        changes = changes + self.ridge * steps
        curvatures = np.einsum("kn,kn->k", steps, changes)
        overlaps = steps @ old_changes.T / np.einsum("kn,kn->k", old_steps, old_changes)
        steps = steps - overlaps @ old_steps
        changes = changes - overlaps @ old_changes
        kept = []
        for k, (step, change) in enumerate(zip(steps, changes, strict=True)):
            if step @ change > _LEAST_NEW_CURVATURE * abs(curvatures[k]):
                kept.append(k)
                overlaps = steps[k + 1 :] @ change / (step @ change)
                steps[k + 1 :] -= overlaps[:, None] * step
                changes[k + 1 :] -= overlaps[:, None] * change
        return steps[kept], changes[kept] - self.ridge * steps[kept]

    def approximation(self, floor: Array) -> "BfgsMatrices":
        """Build the BFGS approximations of each site's Hessian and of their sum.

        Each starts as a multiple of the site's Hessian diagonal plus `floor`, and is updated with
        the stored steps and changes of the gradient.
        """
        sites, pairs, size = self.steps.shape
        pooled_steps, pooled_changes = self._pooled_pairs_with_ridge()
        diagonals = self.diagonals + floor
        if pairs:
            diagonals *= _initial_scaling(self.steps, self.changes, diagonals)
        elif pooled_steps.size:
            summed = diagonals.sum(axis=0)[None]
            diagonals *= _initial_scaling(pooled_steps, self.pooled_changes, summed)
        base = diagonals.sum(axis=0)

        # Each pair gives two vectors. One array holds first the sites' and then the pooled ones.
        site_count = 2 * sites * pairs
        vectors = np.empty((site_count + 2 * pooled_steps.shape[1], size))
        signs = np.tile([-1.0, 1.0], len(vectors) // 2)
        of_sites = vectors[:site_count]
        by_site = of_sites.reshape(sites, 2 * pairs, size)
        np.multiply(self.steps, diagonals[:, None], out=by_site[:, 0::2])
        by_site[:, 1::2] = self.changes
        _unroll_bfgs(self.steps, by_site, _DAMPING)

        pooled = vectors[None, site_count:]
        site_corrections = (pooled_steps @ of_sites.T * signs[:site_count]) @ of_sites
        pooled[:, 0::2] = pooled_steps * (base + self.ridge) + site_corrections
        pooled[:, 1::2] = pooled_changes
        _unroll_bfgs(pooled_steps, pooled, _DAMPING_WITH_RIDGE if self.ridge.any() else _DAMPING)
        return BfgsMatrices(diagonals, by_site, DiagonalPlusLowRank(base, vectors, signs))


def _appended(old: Array, new: Array, room: int) -> Array:
    """Join `old` and `new` along their second axis, and return the last `room` entries of that."""
    new = new[:, max(new.shape[1] - room, 0) :]
    kept = old[:, max(old.shape[1] + new.shape[1] - room, 0) :]
    return np.concatenate([kept, new], axis=1) if kept.size else new.copy()


def _initial_scaling(steps: Array, changes: Array, diagonals: Array) -> Array:
    """Return the factor by which each site's diagonal D is multiplied before the BFGS updates.

    It is L-BFGS's usual yᵀD⁻¹y / sᵀy, as a geometric mean over the last few steps s and gradient
    changes y, kept between 0.01 and 10. It gives D the size of the curvature seen along them.
    """
    steps = steps[:, -_PAIRS_FOR_SCALING:]
    changes = changes[:, -_PAIRS_FOR_SCALING:]
    curvatures = np.abs(np.einsum("ikn,ikn->ik", steps, changes)) + 1e-300
    squared_changes = np.einsum("ikn,ikn,in->ik", changes, changes, 1 / diagonals) + 1e-300
    factors = np.exp(np.log(squared_changes / curvatures).mean(axis=1))
    return np.asarray(np.clip(factors, 1e-2, 10)[:, None])


def _unroll_bfgs(steps: Array, vectors: Array, damping: float) -> None:
    """Compute the vectors a and b of a series of damped BFGS updates B ← B − a aᵀ + b bᵀ, in place.

    The first axis of both arrays runs over independent matrices. On entry, `vectors` has two rows
    for each step s: the initial matrix times s, and the change y of the gradient. On return these
    rows are a and b.
    """
    count, pairs, _ = steps.shape
    inner_products = vectors @ steps.transpose(0, 2, 1)
    signs = np.tile([-1.0, 1.0], pairs)
    # The recursion runs on the coefficients of a and b in the given rows, so n does not slow it.
    coefficients = np.zeros((count, 2 * pairs, 2 * pairs))
    for k in range(pairs):
        earlier = coefficients[:, : 2 * k, : 2 * k]
        with_step = inner_products[:, : 2 * k + 2, k]
        weights = (earlier @ with_step[:, : 2 * k, None])[:, :, 0] * signs[: 2 * k]
        product = np.zeros((count, 2 * k + 2))  # B s
        product[:, : 2 * k] = (weights[:, None] @ earlier)[:, 0]
        product[:, 2 * k] = 1.0
        expected = (product * with_step).sum(axis=1)  # sᵀB s
        measured = with_step[:, -1]  # sᵀy
        # Powell's damping mixes B s into y, so that B stays positive definite.
        too_low = measured < damping * expected
        shortfall = np.where(too_low, expected - measured, 1.0)
        share = np.where(too_low, (1 - damping) * expected / shortfall, 1.0)
        change = (1 - share[:, None]) * product
        change[:, -1] = share
        measured = np.maximum(measured, damping * expected)
        safe = expected > 1e-12 * np.abs(with_step[:, -2])
        coefficients[safe, 2 * k, : 2 * k + 2] = product[safe] / np.sqrt(expected[safe, None])
        coefficients[safe, 2 * k + 1, : 2 * k + 2] = change[safe] / np.sqrt(measured[safe, None])
    for matrix, rows in zip(coefficients, vectors, strict=True):
        for first in range(0, rows.shape[1], _COLUMNS_IN_CACHE):
            columns = rows[:, first : first + _COLUMNS_IN_CACHE]
            columns[:] = matrix @ columns


@dataclass
class BfgsMatrices:
    """Holds the limited-memory BFGS approximations of each site's Hessian and of their sum.

    Site i's is diag(diagonals[i]) + Σ_k (b_k b_kᵀ − a_k a_kᵀ), where the rows of `by_site[i]` are
    a_1, b_1, a_2, b_2 and so on.
    """

    diagonals: Array
    by_site: Array
    pooled: DiagonalPlusLowRank
    radius_tolerance: float = 0.5  # Each solve is dear, so a step need only roughly fit the radius.

    def site_products(self, vector: Array) -> Array:
        """Return the product of each site's matrix with `vector`, with one row for each site."""
        weights = self.by_site @ vector * self.pooled.signs[: self.by_site.shape[1]]
        return np.asarray(self.diagonals * vector + (weights[:, None] @ self.by_site)[:, 0])

    def __matmul__(self, vector: Array, /) -> Array:
        return self.pooled @ vector

    def damped(self, diagonal: Array) -> LinearOperator:
        """Return the approximation of the summed Hessian, plus diag(`diagonal`)."""
        return self.pooled.plus(diagonal)

    def favor_low_curvature(
        self, random: Array, moving: Array, units: Array, penalty_curvature: Array
    ) -> Array:
        """Turn the rows of `random` into directions where the approximate Hessian is nearly flat.

        An error in the approximation matters most there. Each row is multiplied by the inverse of
        the sites' summed approximation plus the penalty's curvature. The rows cover the parameters
        in the mask `moving`, scaled by `units`.
        """
        right = np.zeros((len(random), units.size))
        right[:, moving] = random
        solver = WoodburySolver(self.pooled.plus(penalty_curvature + 1e-6 * units**2))
        return np.asarray((units * solver.solve(moving, units * right))[:, moving])
