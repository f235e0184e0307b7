"""Computes a network's training step, which is the gradient times an inverse curvature.

Sites and the server both use it. A layer's curvature is the Kronecker product of two factors, as in
K-FAC (Martens and Grosse, 2015). Each factor is known through its low-rank Nyström approximation
(Frangella, Tropp and Udell, 2023), and is damped. Only arithmetic operators touch the gradients, so
they may be NumPy's arrays, or torch's tensors on any device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sadmm_flwr.common.arrays import Array

Matrix: TypeAlias = Any  # This is a NumPy array or a torch tensor.

DAMPING = 0.5  # This multiple of a factor's mean eigenvalue is added to its diagonal.
_LEAST_EIGENVALUE = 1e-3  # Half precision resolves no eigenvalue below this share of the largest.
_LARGEST_DENSE_ORDER = 80  # Up to this size, a factor is applied as one dense matrix.
LOSS_SHARE = 0.5  # A step may promise to remove this share of the loss, as in Polyak's step size.
LARGEST_CHANGE = 0.25  # One step may change a block by this share of its norm.
# A layer whose gradient nearly vanishes does not get a full part of a step. This is not tuned.
_LARGEST_STRETCH = 10.0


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
    # This is I − shrunk basisᵀ itself, if it is so small that one product is faster than two.
    dense: Matrix | None = None

    def place(self, convert: Callable[[Array, int], Matrix], layer: int) -> None:
        """Move these matrices to the device of the `layer` with that index, by `convert`."""
        order, rank = self.basis.shape
        if rank and order <= _LARGEST_DENSE_ORDER:
            dense = np.eye(order, dtype=np.float32) - self.shrunk @ self.basis.T
            self.dense = convert(dense, layer)
        self.basis, self.shrunk = convert(self.basis, layer), convert(self.shrunk, layer)

    @classmethod
    def from_sketch(
        cls, sketch: Array, probes: Array, trace: float, damping: float
    ) -> "InverseFactor":
        """Approximate the damped inverse of a covariance matrix that is known only in summary.

        `sketch` is the matrix times the random vectors `probes`, and gives its low-rank Nyström
        approximation. The part of its `trace` that this misses is spread evenly over all
        directions. The matrix is first scaled to a mean eigenvalue of one, and `damping` is added.
        """
        order = len(sketch)
        if not (sketch.size and trace > 0):
            return cls(sketch[:, :0], sketch[:, :0], 1 + damping)
        sketch = sketch.astype(float) * (order / trace)
        core = probes.T @ sketch
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        kept = values > _LEAST_EIGENVALUE * max(values[-1], 0.0)
        root = sketch @ (vectors[:, kept] / np.sqrt(values[kept]))
        eigenvalues, rotation = np.linalg.eigh(root.T @ root)
        seen = eigenvalues > 1e-6
        eigenvalues, basis = eigenvalues[seen], root @ rotation[:, seen]
        basis /= np.sqrt(eigenvalues)
        floor = damping + max(order - eigenvalues.sum(), 0.0) / order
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

    @cached_property
    def is_layer(self) -> bool:
        """This is true for a matrix of weights, and false for a vector such as a norm's scales."""
        return bool(self.columns.basis.shape[1])

    def precondition(self, gradient: Matrix) -> Matrix:
        """Multiply a layer's gradient by its inverse curvature, to get the direction of a step.

        The inverse is divided by its largest eigenvalue, `largest`. So this shrinks the gradient in
        the strongly curved directions, and keeps it in the flattest ones. The shape stays the same.
        """
        if self.columns.dense is not None:
            gradient = gradient @ self.columns.dense
        elif self.columns.basis.shape[1]:
            gradient = gradient - (gradient @ self.columns.basis) @ self.columns.shrunk.T
        if self.rows.dense is not None:
            gradient = self.rows.dense @ gradient
        elif self.rows.basis.shape[1]:
            gradient = gradient - self.rows.shrunk @ (self.rows.basis.T @ gradient)
        return gradient


def block_inverses(
    sketches: Sequence[Array],
    probes: Sequence[Array],
    traces: Array,
    damping: float,
    convert: Callable[[Array, int], Matrix] = lambda array, block: array,
) -> list[BlockInverse]:
    """Return each layer's approximate inverse curvature, by which its gradient is to be scaled.

    A layer's curvature is the Kronecker product of two matrices, so each list has two entries for
    each layer. `sketches` are those matrices times the random vectors `probes`, and `traces` are
    their traces. `damping` times each one's mean eigenvalue is added to its diagonal.
    `convert(array, k)` puts a NumPy array on layer k's device.
    """
    inverses = []
    for k in range(len(sketches) // 2):
        pair = slice(2 * k, 2 * k + 2)
        factors = [
            InverseFactor.from_sketch(*summary, damping)
            for summary in zip(sketches[pair], probes[pair], traces[pair], strict=True)
        ]
        mean_eigenvalue = math.prod(traces[pair]) / math.prod(map(len, sketches[pair]))
        least = mean_eigenvalue * factors[0].floor * factors[1].floor
        for factor in factors:
            factor.place(convert, k)
        inverses.append(BlockInverse(factors[0], factors[1], 1 / least if least > 0 else 0.0))
    return inverses


def largest_changes(weights: Sequence[Matrix]) -> list[float]:
    """Return, for each layer's matrix of weights, the largest norm that one step may have.

    That is a fixed share of the weights' own norm. Weights near zero count as if they had about the
    norm of a newly initialised layer, so that they can still move.
    """
    return [LARGEST_CHANGE * max(_norm(w), 0.5 * math.sqrt(len(w))) for w in weights]


class StepBounds(NamedTuple):
    """Holds what determines how long a network's training step is."""

    radius: float  # This is its length, in the norm that the curvature defines.
    loss: float  # It is shortened if the gradient predicts that it would remove half of this.
    limits: Sequence[float]  # Each layer's part is shortened to this norm.


def step_sizes(
    inverses: Sequence[BlockInverse],
    gradients: Sequence[Matrix],
    directions: Sequence[Matrix],
    bounds: StepBounds,
    last_layer: int | None,
) -> list[float]:
    """Return, for each layer of a network, by what multiple of its direction it is to move.

    `directions` are the `gradients` times the layers' normalised inverse curvatures, `inverses`.
    `last_layer` is the index of the layer that runs last, if that is known.
    """
    slopes = [float(d.ravel() @ g.ravel()) for d, g in zip(directions, gradients, strict=True)]
    # These are the squared lengths of the layers' Newton steps, and their promised decreases.
    squares = [max(i.largest * slope, 0.0) for i, slope in zip(inverses, slopes, strict=True)]
    stretches = _stretches(inverses, squares, last_layer)
    decreases = [stretch * square for stretch, square in zip(stretches, squares, strict=True)]
    length = math.sqrt(sum(s * decrease for s, decrease in zip(stretches, decreases, strict=True)))
    if not length > 0:
        return [0.0] * len(inverses)
    rate = min(bounds.radius / length, LOSS_SHARE * bounds.loss / sum(decreases))
    sizes = []
    for inverse, stretch, direction, slope, limit in zip(
        inverses, stretches, directions, slopes, bounds.limits, strict=True
    ):
        size = rate * stretch * inverse.largest
        # The slope bounds the direction's square from above, which mostly saves taking its norm.
        if size**2 * slope > limit**2:
            size = min(size, limit / (_norm(direction) or 1.0))
        sizes.append(size)
    return sizes


def _stretches(
    inverses: Sequence[BlockInverse], squares: Sequence[float], last_layer: int | None
) -> list[float]:
    """Return the factors that give all layers' Newton steps one length, and the last a longer one.

    `squares` are their squared lengths. A Kronecker product gets the size of a layer's curvature
    wrong by a factor that depends on the kind of layer, so that some layers would hardly move.
    The last layer's step is as long as those of all the others together, which change the same
    hidden values and so add up. Vectors, such as a norm's scales, keep their lengths.
    """
    layers = {k: square for k, square in enumerate(squares) if square and inverses[k].is_layer}
    stretches = [1.0] * len(squares)
    total = sum(layers.values())
    for index, square in layers.items():
        stretches[index] = min(math.sqrt(total / len(layers) / square), _LARGEST_STRETCH)
    if last_layer in layers:
        stretches[last_layer] *= math.sqrt(max(len(layers) - 1, 1))
    return stretches


def _norm(matrix: Matrix) -> float:
    entries = matrix.ravel()
    return math.sqrt(float(entries @ entries))
