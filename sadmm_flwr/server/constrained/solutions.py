"""Holds the solutions of all sites' subproblems in one round, with their derivatives.

The derivatives, or sensitivities, are by the anchor: the point that a site is pulled towards.
"""

from dataclasses import dataclass, replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import SensitivityReply


@dataclass
class SiteSolutions:
    """Holds each site's solution x_i, its subgradient g_i, and how x_i moves with its anchor.

    The anchor is the point that the site is pulled towards, with the strength ρ. The arrays have a
    row for each site, and a last one if the server has a penalty or cost of its own. Points are
    multiplied by √ρ and gradients are divided by it, so that a site's anchor is x_i + g_i.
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
        """Stack the solutions, subgradients and derivatives that the sites sent, in a row each.

        The sites solved with the weight `rho` on their proximal term, and `barrier` on the
        logarithmic barrier of their inequalities. Points are multiplied by √ρ and gradients are
        divided by it.
        """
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
        """Store the next entries of each site's sensitivity matrix, which may come in parts.

        That matrix is the derivative of the site's solution by the point that it is pulled towards.
        """
        entries = np.array([reply.sensitivities for reply in replies])
        new = slice(self.entries_received, self.entries_received + entries.shape[1])
        rows, columns = (indices[new] for indices in np.triu_indices(self.rho.size))
        self.sensitivities[:, rows, columns] = self.sensitivities[:, columns, rows] = entries
        self.entries_received = new.stop

    @property
    def complete(self) -> bool:
        """Return whether the derivative matrices of the sites' solutions have arrived in full.

        They may be sent in parts over several rounds, and a Newton step needs all of them.
        """
        return self.entries_received == self.rho.size * (self.rho.size + 1) // 2

    @property
    def sqrt_rho(self) -> Array:
        return np.sqrt(self.rho)

    def largest_sensitivity(self) -> float:
        """Return the most that a site's solution moves per unit move of the point that pulls it.

        That is the largest eigenvalue of any site's sensitivity matrix. Above 1, the site's loss
        has negative curvature.
        """
        return float(np.linalg.eigvalsh(self.sensitivities).max())

    def largest_curvature(self) -> float:
        """Return the largest curvature of any site's subproblem, divided by its proximal weight ρ.

        The result is at least 1. Directions that an active constraint blocks, whose curvature is
        infinite, do not count.
        """
        eigenvalues = np.linalg.eigvalsh(self.sensitivities)
        return 1 / float(eigenvalues[eigenvalues > 1e-11].min(initial=1.0))

    def with_rho(self, rho: Array) -> "SiteSolutions":
        """Return the same solutions as if the sites' proximal term had had the weight `rho`.

        Their scaling by √ρ and their derivatives are converted, so that ρ can change without a
        round.
        """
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
        """Predict the sites' solutions for another weight of the barrier on their inequalities.

        The prediction is linear, and the rest of their subproblems stays the same.
        """
        move = (barrier / self.barrier - 1) * self.barrier_sensitivities
        return replace(
            self, barrier=barrier, points=self.points + move, gradients=self.gradients - move
        )

    def consensus(self) -> Array:
        """Return the common model, which is the mean of the sites' solutions.

        An entry that one site holds at a bound, or the penalty at a kink, keeps that exact value.
        """
        slopes = np.abs(np.diagonal(self.sensitivities, axis1=1, axis2=2))
        held_values = self.unscaled_points[slopes.argmin(axis=0), np.arange(self.rho.size)]
        return np.where(slopes.min(axis=0) < 1e-14, held_values, self.unscaled_points.mean(axis=0))


def multiply_each(matrices: Array, rows: Array) -> Array:
    """Return an array whose row i is the product of `matrices[i]` with the vector `rows[i]`."""
    return np.asarray((matrices @ rows[:, :, None])[:, :, 0])
