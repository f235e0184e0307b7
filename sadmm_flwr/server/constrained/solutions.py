"""Holds the solutions of all sites' subproblems in one round, with their derivatives.

The derivatives, or sensitivities, are by the anchor: the point that a site is pulled towards.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sadmm_flwr.common.arrays import Array, upper_triangle
from sadmm_flwr.protocol.replies import SensitivityReply
from sadmm_flwr.server.constrained.constraint import CouplingConstraint
from sadmm_flwr.server.constrained.rows import stacked


@dataclass
class SiteSolutions:
    """Holds each site's solution x_i, its subgradient g_i, and how x_i moves with its anchor.

    The anchor is the point that the site is pulled towards, with the strength ρ. The arrays have a
    row for each site, and a last one if the server has a penalty or cost of its own. Points are
    multiplied by √ρ and gradients are divided by it, so that a site's anchor is x_i + g_i. If
    the sites hold only some variables each, short rows are padded with zeros, and ρ has rows too.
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
        width = rho.shape[-1]
        points = stacked([reply.point for reply in replies], width)
        barrier_sensitivities = [
            np.zeros(0) if reply.barrier_sensitivity is None else reply.barrier_sensitivity
            for reply in replies
        ]
        solutions = cls(
            rho,
            barrier,
            unscaled_points=points,
            points=points * sqrt_rho,
            gradients=stacked([reply.subgradient for reply in replies], width) / sqrt_rho,
            barrier_sensitivities=stacked(barrier_sensitivities, width) * sqrt_rho,
            sensitivities=np.zeros((len(replies), width, width)),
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
        first = self.entries_received
        for matrix, reply in zip(self.sensitivities, replies, strict=True):
            new = slice(first, first + reply.sensitivities.size)
            rows, columns = (indices[new] for indices in upper_triangle(reply.point.size))
            matrix[rows, columns] = matrix[columns, rows] = reply.sensitivities
            self.entries_received = max(self.entries_received, new.stop)

    @property
    def complete(self) -> bool:
        """Return whether the derivative matrices of the sites' solutions have arrived in full.

        They may be sent in parts over several rounds, and a Newton step needs all of them.
        """
        width = self.points.shape[1]
        return self.entries_received == width * (width + 1) // 2

    @cached_property
    def sqrt_rho(self) -> Array:
        return np.sqrt(self.rho)

    @cached_property
    def eigensystems(self) -> tuple[Array, Array]:
        """These are the eigenvalues and eigenvectors of each site's complete sensitivity matrix.

        An eigenvalue of 0 means that a constraint blocks the direction, and 1 that the loss is flat
        in it. Values that rounding has pushed below 0 or just off 1 are corrected.
        """
        matrices = self.sensitivities
        values, vectors = np.linalg.eigh((matrices + matrices.transpose(0, 2, 1)) / 2)
        return np.where(np.abs(values - 1) < 1e-14, 1.0, np.maximum(values, 0.0)), vectors

    def largest_sensitivity(self) -> float:
        """Return the most that a site's solution moves per unit move of the point that pulls it.

        That is the largest eigenvalue of any site's sensitivity matrix. Above 1, the site's loss
        has negative curvature.
        """
        return float(self.eigensystems[0].max())

    def largest_curvature(self) -> float:
        """Return the largest curvature of any site's subproblem, divided by its proximal weight ρ.

        The result is at least 1. Directions that an active constraint blocks, whose curvature is
        infinite, do not count.
        """
        eigenvalues = self.eigensystems[0]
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
        new = np.linalg.solve(np.eye(rho.shape[-1]) + old * (ratio - 1)[..., None, :], old)
        by_barrier = self.barrier_sensitivities
        by_barrier = by_barrier - multiply_each(new, by_barrier * (ratio - 1))
        return replace(
            self,
            rho=rho,
            points=self.points * roots,
            gradients=self.gradients / roots,
            barrier_sensitivities=by_barrier * roots,
            sensitivities=new * roots[..., None, :] * roots[..., :, None],
        )

    def with_barrier(self, barrier: float) -> "SiteSolutions":
        """Predict the sites' solutions for another weight of the barrier on their inequalities.

        The prediction is linear, and the rest of their subproblems stays the same.
        """
        move = (barrier / self.barrier - 1) * self.barrier_sensitivities
        return replace(
            self, barrier=barrier, points=self.points + move, gradients=self.gradients - move
        )

    def moved(self, points: Array, gradients: Array) -> "SiteSolutions":
        """Return these solutions with predicted changes of the scaled points and subgradients."""
        points = self.points + points
        return replace(
            self,
            unscaled_points=points / self.sqrt_rho,
            points=points,
            gradients=self.gradients + gradients,
        )

    def consensus(self, constraint: CouplingConstraint, unheld: Array) -> Array:
        """Return the common model, which is the mean of the sites' solutions.

        An entry that one site holds at a bound, or the penalty at a kink, keeps that exact value.
        A variable that no site uses keeps its value in `unheld`.
        """
        points = self.unscaled_points
        model = constraint.means(points)
        if constraint.indices is not None:
            model = np.where(constraint.is_held, model, unheld)
        slopes = np.abs(np.diagonal(self.sensitivities, axis1=1, axis2=2))
        rows, columns = np.nonzero(slopes < 1e-14)
        # Of several values for one variable the last assigned stands, so the firmest comes last.
        order = np.argsort(slopes[rows, columns], kind="stable")[::-1]
        rows, columns = rows[order], columns[order]
        padded = np.append(model, 0.0)
        variables = columns if constraint.indices is None else constraint.indices[rows, columns]
        padded[variables] = points[rows, columns]
        return padded[:-1]


def multiply_each(matrices: Array, rows: Array) -> Array:
    """Return an array whose row i is the product of `matrices[i]` with the vector `rows[i]`."""
    return np.asarray((matrices @ rows[:, :, None])[:, :, 0])
