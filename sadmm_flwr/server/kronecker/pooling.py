"""Means over the sites of what they report, and a measure of how unlike the sites are."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.client.kronecker.preconditioner import BlockInverse, block_inverses
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.blocks import Structure, add_from_half, probe_matrices
from sadmm_flwr.protocol.replies import KroneckerReply


def mean_of(replies: Collection[KroneckerReply], name: str) -> Array:
    """Return the mean of a field of the replies, in which each site counts by its rows."""
    values = [getattr(reply, name) for reply in replies]
    return np.asarray(np.average(values, axis=0, weights=[r.sender.rows for r in replies]))


def mean_matrices(
    replies: Collection[KroneckerReply], name: str, shapes: Sequence[tuple[int, int]]
) -> list[Array]:
    """Return that mean for a field that holds matrices of these shapes in half precision."""
    totals = [np.zeros(shape, np.float32) for shape in shapes]
    rows = sum(reply.sender.rows for reply in replies)
    for reply in replies:
        entries, scales = getattr(reply, name), getattr(reply, f"{name}_scales")
        add_from_half(totals, entries, scales, reply.sender.rows / rows)
    return totals


def pooled_inverses(
    replies: Collection[KroneckerReply], structure: Structure
) -> list[BlockInverse]:
    """Return the inverse curvature of each block, from the mean of the sites' factors."""
    sketches = mean_matrices(replies, "sketches", structure.sketch_shapes())
    return block_inverses(sketches, probe_matrices(structure), mean_of(replies, "traces"))


@dataclass
class OutputGradients:
    """An analysis of variance of the rows' gradients by the last layer's outputs.

    For a classifier at its start these gradients are little more than the labels, and for a
    regression they are the residuals.
    """

    mean: Array
    between_sites: float
    within_sites: float

    @classmethod
    def of(cls, replies: Collection[KroneckerReply]) -> "OutputGradients | None":
        """Return the analysis, or None if the sites could not watch the same last layer."""
        watched = [reply for reply in replies if reply.output_moments is not None]
        if len({np.size(reply.output_moments) for reply in watched}) != 1:  # type: ignore[arg-type]
            return None
        moments = np.array([reply.output_moments for reply in watched])
        counts, variances, means = moments[:, 0], moments[:, 1], moments[:, 2:]
        shares = np.array([reply.sender.rows for reply in watched], dtype=float)
        shares /= shares.sum()
        mean = shares @ means
        spread = shares @ ((means - mean) ** 2).sum(axis=1)
        by_chance = (shares * (1 - shares)) @ (variances / np.maximum(counts, 1))
        between = max(spread - by_chance, 0.0) / (1 - shares @ shares) if len(watched) > 1 else 0.0
        return cls(mean, float(between), float(shares @ variances))

    @property
    def skew(self) -> float:
        """The share of the variance that lies between the sites: 0 if they are alike, up to 1."""
        variance = self.between_sites + self.within_sites
        return self.between_sites / variance if variance > 0 else 0.0

    @property
    def mean_square(self) -> float:
        """The mean square of a row's gradient."""
        return float(self.mean @ self.mean) + self.between_sites + self.within_sites
