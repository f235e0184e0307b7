"""Holds the solutions of all sites' subproblems at one set of anchors, with their sensitivities."""

from dataclasses import dataclass, replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import SensitivityReply


@dataclass
class SiteSolutions:
    """Holds each site's solution x_i, its subgradient g_i, and how x_i moves with the anchor.

    The arrays have a row for each site, and a last one if the server has a term of its own. Points
    are multiplied by √ρ and gradients are divided by it, so that a site's anchor is x_i + g_i.
    """

    rho: Array
    barrier: float  # the weight μ of the logarithmic barrier with which the sites solved
    unscaled_points: Array  # the x_i as the sites sent them
    points: Array
    gradients: Array
    barrier_sensitivities: Array  # ∂x_i / ∂log μ
    sensitivities: Array  # S_i = ∂x_i / ∂anchor, which is symmetric
    entries_received: int  # how much of the upper triangle of each S_i has arrived
    losses: Array
    barrier_terms: Array  # the value of each site's barrier
    violation: float  # the largest amount by which the x_0 that was sent breaks a constraint

    @classmethod
    def of(cls, replies: list[SensitivityReply], rho: Array, barrier: float) -> "SiteSolutions":
        """Gather the replies of sites that have solved with this `rho` and `barrier` weight."""
        sqrt_rho = np.sqrt(rho)
        points = np.array([reply.point for reply in replies])
        barrier_sensitivities = [
            np.zeros(rho.size) if reply.barrier_sensitivity is None else reply.barrier_sensitivity
            for reply in replies
        ]
        solutions = cls(
            rho,
            barrier,
            unscaled_points=points,
            points=points * sqrt_rho,
            gradients=np.array([reply.subgradient for reply in replies]) / sqrt_rho,
            barrier_sensitivities=np.array(barrier_sensitivities) * sqrt_rho,
            sensitivities=np.zeros((len(replies), rho.size, rho.size)),
            entries_received=0,
            losses=np.array([reply.loss for reply in replies]),
            barrier_terms=np.array([reply.barrier_term for reply in replies]),
            violation=max(reply.violation or 0.0 for reply in replies),
        )
        solutions.add_sensitivities(replies)
        return solutions

    def add_sensitivities(self, replies: list[SensitivityReply]) -> None:
        """Fill in the next entries of the sensitivity matrices, which may take several rounds."""
        entries = np.array([reply.sensitivities for reply in replies])
        new = slice(self.entries_received, self.entries_received + entries.shape[1])
        rows, columns = (indices[new] for indices in np.triu_indices(self.rho.size))
        self.sensitivities[:, rows, columns] = self.sensitivities[:, columns, rows] = entries
        self.entries_received = new.stop

    @property
    def complete(self) -> bool:
        """Return whether all entries of the sensitivity matrices have arrived."""
        return self.entries_received == self.rho.size * (self.rho.size + 1) // 2

    @property
    def sqrt_rho(self) -> Array:
        return np.sqrt(self.rho)

    def largest_sensitivity(self) -> float:
        """Return the largest eigenvalue of any site's sensitivity. Above 1, its loss is concave."""
        return float(np.linalg.eigvalsh(self.sensitivities).max())

    def largest_curvature(self) -> float:
        """Return the largest curvature of any site's subproblem, as a multiple of ρ.

        Directions that an active constraint blocks, whose curvature is infinite, do not count.
        """
        eigenvalues = np.linalg.eigvalsh(self.sensitivities)
        return 1 / float(eigenvalues[eigenvalues > 1e-11].min(initial=1.0))

    def with_rho(self, rho: Array) -> "SiteSolutions":
        """Return the same solutions, with the scaling and sensitivities that a new `rho` gives."""
        ratio = rho / self.rho
        roots = np.sqrt(ratio)
        # S = (B + 1)⁻¹ for the curvature B of V_i, which is infinite across a constraint.
        old = self.sensitivities
        new = np.linalg.solve(np.eye(rho.size) + old * (ratio - 1), old)
        by_barrier = self.barrier_sensitivities
        by_barrier = by_barrier - multiply_each(new, by_barrier * (ratio - 1))
        return replace(
            self,
            rho=rho,
            points=self.points * roots,
            gradients=self.gradients / roots,
            barrier_sensitivities=by_barrier * roots,
            sensitivities=new * roots * roots[:, None],
        )

    def with_barrier(self, barrier: float) -> "SiteSolutions":
        """Predict to first order the solutions at the same anchors with another barrier weight."""
        move = (barrier / self.barrier - 1) * self.barrier_sensitivities
        return replace(
            self, barrier=barrier, points=self.points + move, gradients=self.gradients - move
        )

    def consensus(self) -> Array:
        """Return the mean of the sites' points.

        An entry that one site holds at a bound, or the penalty at a kink, keeps that exact value.
        """
        slopes = np.abs(np.diagonal(self.sensitivities, axis1=1, axis2=2))
        held_values = self.unscaled_points[slopes.argmin(axis=0), np.arange(self.rho.size)]
        return np.where(slopes.min(axis=0) < 1e-14, held_values, self.unscaled_points.mean(axis=0))


def multiply_each(matrices: Array, rows: Array) -> Array:
    """Return an array whose row i is the product of `matrices[i]` with the vector `rows[i]`."""
    return np.asarray((matrices @ rows[:, :, None])[:, :, 0])
