"""Runs one round of a site's training of a network, batch by batch.

The site sums its gradient, estimates each layer's curvature, and takes steps if it is asked to.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sadmm_flwr.client.kronecker.factors import BlockFactors
from sadmm_flwr.client.kronecker.preconditioner import (
    DAMPING,
    BlockInverse,
    Matrix,
    StepBounds,
    block_inverses,
    largest_changes,
    step_sizes,
)
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.blocks import Structure, probe_matrices, to_half
from sadmm_flwr.protocol.replies import KroneckerReply
from sadmm_flwr.protocol.requests import KroneckerRequest

# This is the length of a site's first step, for a batch of `USUAL_BATCH` rows and each unit of its
# loss. It grows with the loss, so that the step does not depend on the units of the loss or the
# targets.
SITE_RADIUS = 0.15
USUAL_BATCH = 32
CURVATURE_ROWS = 64  # The site estimates its curvature on at least this many rows, if it has them.
# This holds a layer's inputs and output gradients, for each time that a batch went through it.
LayerPasses = list[tuple[Matrix, Matrix]]


class LocalPass:
    """Takes a site's batches for one round, says how to step after each, and writes the reply.

    The first batches estimate each layer's curvature, which scales the steps. If the `request` asks
    for no steps, the gradients are only summed. `weights` has a matrix for each layer, and `steps`
    is the number of batches. `convert(array, k)` puts a NumPy array on layer k's device, and
    `to_numpy` brings one back.
    """

    def __init__(
        self,
        request: KroneckerRequest,
        structure: Structure,
        weights: Sequence[Matrix],
        steps: int,
        convert: Callable[[Array, int], Matrix],
        to_numpy: Callable[[Matrix], Array],
    ) -> None:
        self._request, self.structure, self._steps = request, structure, steps
        self._convert, self._to_numpy = convert, to_numpy
        self._probes = probe_matrices(structure)
        self._factors = [
            BlockFactors(*(convert(probes, k) for probes in self._probes[2 * k : 2 * k + 2]))
            for k in range(len(weights))
        ]
        self._start, self._limits = weights, largest_changes(weights)
        self.taken = self.rows = 0
        self.is_sketching = True
        self._sketched_rows = 0
        self.last_layer: int | None = None  # This is the index of the layer that runs last.
        # These are the gradients by that layer's outputs, batch by batch.
        self._output_gradients: list[Array] = []
        # These are sums over the rows that were seen before the first step.
        self._gradient = [0 * matrix for matrix in weights]
        self._loss, self._still_rows = 0.0, 0
        self._inverses: list[BlockInverse] | None = None
        self._step_sizes = np.zeros(len(weights))
        self._largest_batch = 0
        self._has_negative_loss = request.has_negative_loss

    def step(
        self,
        gradients: Sequence[Matrix],
        loss: float,
        rows: int,
        passes: Sequence[LayerPasses],
        to_sum: float,
    ) -> list[tuple[Matrix, float]] | None:
        """Take in a batch of `rows` examples, and return each layer's direction and step size.

        The layer is to move by minus their product. The result is None, for no move, while the
        first batches estimate the curvature, or if the server has asked only for the gradient.

        `loss` and `gradients` are means over the batch. `passes` has each layer's inputs and output
        gradients, and the factor `to_sum` turns the latter into those of the summed loss.
        """
        self.taken, self.rows = self.taken + 1, self.rows + rows
        self._largest_batch = max(self._largest_batch, rows)
        self._has_negative_loss |= loss < 0
        if self._inverses is None:
            for total, gradient in zip(self._gradient, gradients, strict=True):
                total += rows * gradient
            self._loss, self._still_rows = self._loss + rows * loss, self.rows
        if self.is_sketching:
            self._sketch(gradients, rows, passes, to_sum)
            if self.is_sketching or not self._request.radius:
                return None
            self._inverses = block_inverses(*self._curvature(), DAMPING, self._convert)
            gradients, rows = [total / self.rows for total in self._gradient], self._largest_batch
        if self._inverses is None:
            return None
        directions = [i.precondition(g) for i, g in zip(self._inverses, gradients, strict=True)]
        radius = self._request.radius * (1 - (self.taken - 1) / self._steps)
        mean_loss = self._loss / self._still_rows
        if self._has_negative_loss:  # It is taken for a log-likelihood, whose natural unit is 1.
            loss = mean_loss = 1.0
        radius *= math.sqrt(rows / USUAL_BATCH) * mean_loss
        bounds = StepBounds(radius, loss, self._limits)
        sizes = step_sizes(self._inverses, gradients, directions, bounds, self.last_layer)
        self._step_sizes += sizes
        return list(zip(directions, sizes, strict=True))

    def _sketch(
        self, gradients: Sequence[Matrix], rows: int, passes: Sequence[LayerPasses], to_sum: float
    ) -> None:
        for factors, gradient, uses in zip(self._factors, gradients, passes, strict=True):
            factors.add_batch(gradient, uses, rows, to_sum)
        if self.last_layer is not None and (last := passes[self.last_layer]):
            output_gradients = self._to_numpy(last[0][1])
            vectors = output_gradients.reshape(-1, output_gradients.shape[-1])
            # An example's loss counts as the mean over its positions, if it has several outputs.
            self._output_gradients.append(to_sum * len(vectors) / rows * vectors)
        self._sketched_rows = self.rows
        has_enough = self.rows >= CURVATURE_ROWS
        self.is_sketching = not (has_enough or self.taken == self._steps)

    def _curvature(self) -> tuple[list[Array], list[Array], Array]:
        """Return the estimate of each layer's two curvature matrices, as means over the examples.

        The matrices themselves are not stored. The three results are their products with a few
        random vectors, those vectors, and their traces.
        """
        each = [side for factors in self._factors for side in (factors.columns, factors.rows)]
        sketches = [self._to_numpy(side.sketch) / self._sketched_rows for side in each]
        return sketches, self._probes, np.array([side.trace for side in each]) / self._sketched_rows

    def _output_moments(self) -> Array | None:
        """Summarise the first examples' gradients by the outputs of the network's last layer.

        The result is one vector of their count, total variance and mean, or None if there are fewer
        than two. The server compares it between the sites, to learn how much their data differ.
        """
        if not self._output_gradients:
            return None
        gradients = np.concatenate(self._output_gradients, dtype=float)
        count = len(gradients)
        if count < 2:
            return None
        return np.r_[count, gradients.var(axis=0, ddof=1).sum(), gradients.mean(axis=0)]

    def reply(self, structure: Structure, weights: Sequence[Matrix]) -> KroneckerReply:
        """Return the site's reply to the server, given each layer's `weights` after the last batch.

        It has the mean loss and, as requested, the change of the weights, the mean gradient and the
        estimate of the curvature. `structure` tells the server which arrays the site trains.
        """
        reply = KroneckerReply(np.zeros(0), structure.to_text(), self._loss / self._still_rows)
        reply.last_layer = self.last_layer
        if self._request.radius:
            moves = [self._to_numpy(a - b) for a, b in zip(self._start, weights, strict=True)]
            reply.move, reply.move_scales = to_half(moves)
            reply.step_sizes = self._step_sizes
        if self._request.wants_gradient:
            reply.gradient, scales = to_half(list(map(self._to_numpy, self._gradient)))
            reply.gradient_scales = scales / self._still_rows
        # The server asks for both only until it knows how much the sites differ.
        if self._request.wants_gradient and self._request.radius:
            reply.output_moments = self._output_moments()
        if self._request.wants_sketches:
            sketches, _, reply.traces = self._curvature()
            reply.sketches, reply.sketches_scales = to_half(sketches)
        return reply
