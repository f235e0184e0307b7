"""Averages what the sites' `SiteOptimizer`s report, and measures how much their data differ."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.client.kronecker.preconditioner import BlockInverse, block_inverses
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.blocks import Structure, add_from_half, probe_matrices
from sadmm_flwr.protocol.replies import KroneckerReply


def mean_of(replies: Collection[KroneckerReply], name: str) -> Array:
    """Return the mean of the replies' field `name`, weighted by each site's number of examples."""
    values = [getattr(reply, name) for reply in replies]
    return np.asarray(np.average(values, axis=0, weights=[r.sender.rows for r in replies]))


def mean_matrices(
    replies: Collection[KroneckerReply], name: str, shapes: Sequence[tuple[int, int]]
) -> list[Array]:
    """Return the sites' mean of a field that has matrices for each layer, such as the gradient.

    The field `name` holds matrices of these `shapes`, packed in half precision. Each site counts by
    its number of examples.
    """
    totals = [np.zeros(shape, np.float32) for shape in shapes]
    rows = sum(reply.sender.rows for reply in replies)
    for reply in replies:
        entries, scales = getattr(reply, name), getattr(reply, f"{name}_scales")
        add_from_half(totals, entries, scales, reply.sender.rows / rows)
    return totals


def pooled_inverses(
    replies: Collection[KroneckerReply], structure: Structure, damping: float
) -> list[BlockInverse]:
    """Return each layer's approximate inverse curvature for the data of all the replying sites.

    It is built from the mean of the low-rank summaries of the curvature that the sites have sent.
    """
    sketches = mean_matrices(replies, "sketches", structure.sketch_shapes())
    return block_inverses(sketches, probe_matrices(structure), mean_of(replies, "traces"), damping)


@dataclass
class OutputGradients:
    """Holds an analysis of variance that shows how much the sites' data differ.

    It divides the variance of the examples' gradients, by the outputs of the network's last layer,
    into a part between the sites and a part within them. For an untrained classifier these
    gradients are little more than the labels, and for a regression they are the residuals.
    """

    mean: Array
    between_sites: float
    within_sites: float

    @classmethod
    def of(cls, replies: Collection[KroneckerReply]) -> "OutputGradients | None":
        """Split the variance of the gradients by the network's outputs: between and within sites.

        The replies give each site's mean and variance of them. The spread that sampling alone would
        cause is taken off the part between the sites. Return None if no site has reported them, or
        if their lengths differ.
        """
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
        """This is the share of the variance of the examples' gradients that lies between the sites.

        It is 0 if the sites' data are alike, and approaches 1 as they differ more.
        """
        variance = self.between_sites + self.within_sites
        return self.between_sites / variance if variance > 0 else 0.0

    @property
    def mean_square(self) -> float:
        """This is the mean squared norm of one example's gradient by the network's outputs."""
        return float(self.mean @ self.mean) + self.between_sites + self.within_sites

    @property
    def are_mostly_offset(self) -> bool:
        """This is true if the errors share one large offset, as with targets that are not centred.

        Under a softmax the gradients add up to zero. Their mean then only shows which classes the
        sampled sites hold, so it does not count.
        """
        is_softmax = abs(self.mean.sum()) < 1e-2 * np.abs(self.mean).sum()
        return bool(self.mean @ self.mean > self.mean_square / 2 and not is_softmax)
