"""The step that a site and the server both take: the gradient times inverse Kronecker factors.

The factors are those of K-FAC (Martens and Grosse, 2015), from the gradients of the rows at hand.
Each is known through its Nyström approximation (Frangella, Tropp and Udell, 2023), and damped.
Only arithmetic operators touch the matrices, so they may be NumPy's, or torch's on any device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sadmm_flwr.common.arrays import Array

Matrix: TypeAlias = Any  # a NumPy array or a torch tensor

DAMPING = 0.5  # added to each factor, in multiples of its mean eigenvalue
_LEAST_EIGENVALUE = 1e-3  # of the largest; half precision resolves no smaller one
LOSS_SHARE = 0.5  # of the loss that one step may promise to remove, as in Polyak's step size
LARGEST_CHANGE = 0.25  # of a block in one step, as a share of its norm


@dataclass
class InverseFactor:
    """The damped inverse of a factor whose mean eigenvalue is one: (I − shrunk basisᵀ) / floor."""

    basis: Matrix
    shrunk: Matrix
    floor: float

    @classmethod
    def from_sketch(cls, sketch: Array, probes: Array, trace: float) -> "InverseFactor":
        """Build it from the factor's product with `probes`, and the factor's trace."""
        order = len(sketch)
        if not (sketch.size and trace > 0):
            return cls(sketch[:, :0], sketch[:, :0], 1 + DAMPING)
        sketch = sketch.astype(float) * (order / trace)
        core = probes.T @ sketch
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        kept = values > _LEAST_EIGENVALUE * max(values[-1], 0.0)
        root = sketch @ (vectors[:, kept] / np.sqrt(values[kept]))
        eigenvalues, rotation = np.linalg.eigh(root.T @ root)
        seen = eigenvalues > 1e-6
        eigenvalues, basis = eigenvalues[seen], root @ rotation[:, seen]
        basis /= np.sqrt(eigenvalues)
        floor = DAMPING + max(order - eigenvalues.sum(), 0.0) / order
        shrunk = basis * (eigenvalues / (eigenvalues + floor))
        return cls(basis.astype(np.float32), shrunk.astype(np.float32), float(floor))


@dataclass
class BlockInverse:
    """The inverse of one block's curvature."""

    columns: InverseFactor
    rows: InverseFactor
    # Its largest eigenvalue. It is zero for a block that no row's gradient has reached.
    largest: float

    def flatten(self, gradient: Matrix) -> Matrix:
        """Return the inverse times the gradient, divided by `largest`."""
        if self.columns.basis.shape[1]:
            gradient = gradient - (gradient @ self.columns.basis) @ self.columns.shrunk.T
        if self.rows.basis.shape[1]:
            gradient = gradient - self.rows.shrunk @ (self.rows.basis.T @ gradient)
        return gradient


def block_inverses(
    sketches: Sequence[Array],
    probes: Sequence[Array],
    traces: Array,
    convert: Callable[[Array, int], Matrix] = lambda array, block: array,
) -> list[BlockInverse]:
    """Invert the curvature of every block. `convert` moves an array to where a block's data are."""
    inverses = []
    for k in range(len(sketches) // 2):
        pair = slice(2 * k, 2 * k + 2)
        factors = list(map(InverseFactor.from_sketch, sketches[pair], probes[pair], traces[pair]))
        mean_eigenvalue = math.prod(traces[pair]) / math.prod(map(len, sketches[pair]))
        least = mean_eigenvalue * factors[0].floor * factors[1].floor
        for factor in factors:
            factor.basis, factor.shrunk = convert(factor.basis, k), convert(factor.shrunk, k)
        inverses.append(BlockInverse(factors[0], factors[1], 1 / least if least > 0 else 0.0))
    return inverses


def largest_changes(weights: Sequence[Matrix]) -> list[float]:
    """Return how far each block may move in one step. One near zero may move as a fresh one may."""
    return [LARGEST_CHANGE * max(_norm(w), 0.5 * math.sqrt(len(w))) for w in weights]


def step_sizes(
    inverses: Sequence[BlockInverse],
    gradients: Sequence[Matrix],
    directions: Sequence[Matrix],
    radius: float,
    loss: float,
    limits: Sequence[float],
) -> list[float]:
    """Return by what multiple of its direction each block is to move.

    `directions` are the flattened gradients. The whole step is `radius` long in the metric of the
    curvature, unless it would promise too much of the loss, or move a block beyond its limit.
    """
    slopes = [float(d.ravel() @ g.ravel()) for d, g in zip(directions, gradients, strict=True)]
    length = math.sqrt(max(sum(i.largest * s for i, s in zip(inverses, slopes, strict=True)), 0))
    if not length > 0:
        return [0.0] * len(inverses)
    rate = min(radius, LOSS_SHARE * abs(loss) / length) / length
    sizes = []
    for inverse, direction, slope, limit in zip(inverses, directions, slopes, limits, strict=True):
        size = rate * inverse.largest
        # The slope bounds the direction's square from above, which mostly saves taking its norm.
        if size**2 * slope > limit**2:
            size = min(size, limit / (_norm(direction) or 1.0))
        sizes.append(size)
    return sizes


def _norm(matrix: Matrix) -> float:
    entries = matrix.ravel()
    return math.sqrt(float(entries @ entries))
