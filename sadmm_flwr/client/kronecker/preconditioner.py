"""Computes a network's training step, which is the gradient times an inverse curvature.

Sites and the server both use it. A layer's curvature is the Kronecker product of two factors, as in
K-FAC (Martens and Grosse, 2015). Each factor is known through its low-rank Nyström approximation
(Frangella, Tropp and Udell, 2023), and is damped. Only arithmetic operators touch the gradients, so
they may be NumPy's arrays, or torch's tensors on any device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sadmm_flwr.common.arrays import Array

Matrix: TypeAlias = Any  # This is a NumPy array or a torch tensor.

DAMPING = 0.5  # This multiple of a factor's mean eigenvalue is added to its diagonal.
_LEAST_EIGENVALUE = 1e-3  # Half precision resolves no eigenvalue below this share of the largest.
LOSS_SHARE = 0.5  # A step may promise to remove this share of the loss, as in Polyak's step size.
LARGEST_CHANGE = 0.25  # One step may change a block by this share of its norm.


@dataclass
class InverseFactor:
    """Holds the inverse of one of the two matrices that make up a layer's curvature.

    The matrix is scaled to a mean eigenvalue of one, and approximated by a low-rank part plus
    `floor` times the identity, which includes damping. Its inverse is then (I − shrunk basisᵀ) /
    floor, where `basis` has the eigenvectors of the low-rank part.
    """

    basis: Matrix
    shrunk: Matrix
    floor: float

    @classmethod
    def from_sketch(cls, sketch: Array, probes: Array, trace: float) -> "InverseFactor":
        """Approximate the damped inverse of a covariance matrix that is known only in summary.

        `sketch` is the matrix times the random vectors `probes`, and gives its low-rank Nyström
        approximation. The part of its `trace` that this misses is spread evenly over all
        directions. The matrix is first scaled to a mean eigenvalue of one.
        """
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
    """Holds the approximate inverse curvature of one layer, which turns its gradient into a step.

    It is the Kronecker product of one matrix for the columns of the weights and one for the rows.
    """

    columns: InverseFactor
    rows: InverseFactor
    # This is the inverse's largest eigenvalue, or zero for a block that no gradient has reached.
    largest: float

    def precondition(self, gradient: Matrix) -> Matrix:
        """Multiply a layer's gradient by its inverse curvature, to get the direction of a step.

        The inverse is divided by its largest eigenvalue, `largest`. So this shrinks the gradient in
        the strongly curved directions, and keeps it in the flattest ones. The shape stays the same.
        """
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
    """Return each layer's approximate inverse curvature, by which its gradient is to be scaled.

    A layer's curvature is the Kronecker product of two matrices, so each list has two entries for
    each layer. `sketches` are those matrices times the random vectors `probes`, and `traces` are
    their traces. `convert(array, k)` puts a NumPy array on layer k's device.
    """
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
    """Return, for each layer's matrix of weights, the largest norm that one step may have.

    That is a fixed share of the weights' own norm. Weights near zero count as if they had about the
    norm of a newly initialised layer, so that they can still move.
    """
    return [LARGEST_CHANGE * max(_norm(w), 0.5 * math.sqrt(len(w))) for w in weights]


def step_sizes(
    inverses: Sequence[BlockInverse],
    gradients: Sequence[Matrix],
    directions: Sequence[Matrix],
    radius: float,
    loss: float,
    limits: Sequence[float],
) -> list[float]:
    """Return, for each layer of a network, by what multiple of its direction it is to move.

    `directions` are the `gradients` times the layers' normalised inverse curvatures, `inverses`.
    The whole step has the length `radius` in the norm that the curvature defines. It is shortened
    if the gradient predicts that it would remove over half of the `loss`, and a layer's part is
    shortened if its norm would exceed that layer's entry in `limits`.
    """
    slopes = [float(d.ravel() @ g.ravel()) for d, g in zip(directions, gradients, strict=True)]
    length = math.sqrt(max(sum(i.largest * s for i, s in zip(inverses, slopes, strict=True)), 0))
    if not length > 0:
        return [0.0] * len(inverses)
    rate = min(radius, LOSS_SHARE * loss / length) / length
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
