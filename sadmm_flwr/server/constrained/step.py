"""Computes a Newton step for all sites at once, from the derivatives of their solutions.

The step minimises quadratic approximations of the sites' losses, plus an augmented Lagrangian term
for the constraint that their variables agree or add up. That term's penalty, a multiple t of the
sites' proximal weight ρ, bounds the change of the duals. A damping δ bounds the change of the
points.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.constraint import CouplingConstraint
from sadmm_flwr.server.constrained.solutions import SiteSolutions, multiply_each
from sadmm_flwr.server.constrained.sparse_system import SparseNewtonSystem

LARGEST_PENALTY = 1e8  # the largest t
_FIRST_PENALTY = 1e3  # the t that is tried first
_LARGEST_CONDITION = 1e14  # the largest ratio of t to δ with which double precision can solve

Solve = Callable[[Array], Array]  # It multiplies by the inverse of a matrix.


@dataclass
class AnchorStep:
    """Holds a Newton step, as the predicted changes of the sites' points and subgradients."""

    points: Array
    gradients: Array
    penalty: float  # t
    closes_gap: bool  # After the step, the sites' points should meet the coupling constraint.
    is_full: bool  # The trust region has not shortened it.
    convex: bool  # The quadratic model was convex without extra damping.
    flat: Array  # the part of the step that lies in directions without curvature
    damping: float  # δ


class EnvelopeModel:
    """Approximates the sum of the sites' losses by a quadratic, to compute a Newton step from.

    Its variable is a move that keeps the sites' points equal, or their sum fixed. Each site may
    deviate from that move at a quadratic cost, `penalty` times its proximal weight ρ. So the
    approximation is a sum of Moreau envelopes, whose curvature is finite even where a site's
    constraint is active.
    """

    def __init__(self, base: SiteSolutions, constraint: CouplingConstraint, penalty: float) -> None:
        self._base = base
        self._constraint = constraint
        self._penalty = penalty
        self._least_damping = max(penalty, 100.0) / _LARGEST_CONDITION
        sensitivities, self._eigenvectors = base.eigensystems
        denominators = (1 - sensitivities) + penalty * sensitivities
        # Along each eigenvector, these say how a site's point and subgradient follow the move.
        self._point_responses = penalty * sensitivities / denominators
        self._curvatures = penalty * (1 - sensitivities) / denominators
        self._mean_eigensystem = None
        self._sparse_system = None
        if constraint.indices is not None:
            self._sparse_system = SparseNewtonSystem(constraint, self._matrices(self._curvatures))
        elif constraint.consensus:
            self._mean_eigensystem = np.linalg.eigh(self._matrices(self._curvatures).mean(axis=0))

    def _matrices(self, eigenvalues: Array) -> Array:
        """Build for each site a matrix, such as its curvature, from its row of `eigenvalues`.

        All such matrices of a site have the same eigenvectors: those of the derivative of its
        solution by the point that it is pulled towards.
        """
        vectors = self._eigenvectors
        return np.asarray((vectors * eigenvalues[:, None]) @ vectors.transpose(0, 2, 1))

    def _apply(self, eigenvalues: Array, rows: Array) -> Array:
        """Multiply each site's row of `rows` by a matrix of that site, such as its curvature.

        The matrix is never formed. It has the site's row of `eigenvalues`, and the eigenvectors of
        the derivative of the site's solution by the point that it is pulled towards.
        """
        vectors = self._eigenvectors
        return multiply_each(vectors, eigenvalues * multiply_each(vectors.transpose(0, 2, 1), rows))

    def _solver(self, damping: float) -> Solve | None:
        """Return a function that solves Newton's equations, with `damping` added to the Hessian.

        It solves among the moves that keep the sites' points equal, or their sum fixed. Return None
        if the damped Hessian is not positive definite among those.
        """
        tangential = self._constraint.tangential
        if self._sparse_system is not None:
            return self._sparse_system.solver(damping)
        if self._mean_eigensystem is not None:
            values, vectors = self._mean_eigensystem
            values = values + damping
            if values[0] <= 0:
                return None
            scaled_vectors = vectors / values
            return lambda rows: tangential(rows @ vectors @ scaled_vectors.T)
        # Under sharing, the prices are solved for first, with the Schur complement.
        inverses = 1 / (self._curvatures + damping)
        values, vectors = np.linalg.eigh(self._matrices(inverses).sum(axis=0))
        if (values <= 0).sum() != (inverses < 0).sum():  # The KKT matrix has the wrong inertia.
            return None

        def solve(rows: Array) -> Array:
            move = np.zeros(rows.shape)
            # Iterative refinement is needed, as a site without curvature magnifies rounding errors.
            for _ in range(3):
                residual = tangential(rows - self._apply(self._curvatures + damping, move))
                prices = vectors @ (self._apply(inverses, residual).sum(axis=0) @ vectors / values)
                move = tangential(move + self._apply(inverses, residual - prices))
            return move

        return solve

    def convexified(self, least: float) -> tuple[float, Solve]:
        """Return a damping that makes the Hessian positive definite, and a solver for the result.

        The damping is added to the Hessian's diagonal. It is `least` if that is enough, and
        otherwise about twice the size of the most negative curvature.
        """
        if solve := self._solver(least):
            return least, solve
        low, high = least, 2 * (least + np.abs(self._curvatures).max())
        while high > 1.2 * low:
            middle = np.sqrt(low * high)
            if self._solver(middle):
                high = middle
            else:
                low = middle
        solve = self._solver(2 * high)
        assert solve is not None
        return 2 * high, solve

    def step(self, radius: float) -> AnchorStep:
        """Return the Newton step, which minimises this quadratic approximation of the losses.

        Its part that keeps the sites' points equal, or their sum fixed, is no longer than `radius`.
        The rest narrows the gap between them.
        """
        base, constraint = self._base, self._constraint
        shift = (
            -constraint.normal(base.points) - constraint.tangential(base.gradients) / self._penalty
        )
        downhill = -constraint.tangential(base.gradients + self._apply(self._curvatures, shift))
        convex_damping, solve = self.convexified(self._least_damping)
        damping = convex_damping
        flat = move = solve(downhill)
        for _ in range(3):  # Each pass leaves less of the directions that have curvature.
            flat = convex_damping * solve(flat)
        if norm(move) > radius:
            damping, move = self._move_to_boundary(downhill, convex_damping, radius)
        points = self._apply(self._point_responses, shift + move)
        return AnchorStep(
            points=points,
            gradients=self._apply(self._curvatures, shift + move),
            penalty=self._penalty,
            closes_gap=self._closes_gap(points),
            is_full=damping == convex_damping,
            convex=convex_damping == self._least_damping,
            flat=flat,
            damping=damping,
        )

    def _closes_gap(self, changes: Array) -> bool:
        """Return whether the sites' points would all but agree, or add up, after these `changes`.

        As in an inexact Newton method, the tolerance tightens as the steps get shorter.
        """
        base, constraint = self._base, self._constraint
        remaining_gap = norm(constraint.normal(base.points + changes))
        size = norm(base.points)
        length = max(norm(constraint.normal(base.points)), norm(changes))
        tolerance = min(max(length / (size or 1.0), 1e-5), 1e-3)
        return remaining_gap <= tolerance * length + 1e-14 * (size + norm(base.gradients))

    def _move_to_boundary(self, downhill: Array, low: float, radius: float) -> tuple[float, Array]:
        """Shorten a Newton move to about `radius`, by adding a damping to the Hessian's diagonal.

        `downhill` is minus the gradient. The damping is found by bisection above `low`, and is
        returned with the move.
        """
        high = damping = low + norm(downhill) / radius
        best_move = downhill / high
        for _ in range(40):
            solve = self._solver(damping)
            move = None if solve is None else solve(downhill)
            if move is None or norm(move) > radius:
                low = damping
            else:
                high = damping
                best_move = move
                if norm(move) > 0.9 * radius:
                    break
            damping = np.sqrt(low * high)
        return high, best_move


def newton_step(
    base: SiteSolutions, constraint: CouplingConstraint, primal_radius: float, dual_radius: float
) -> AnchorStep:
    """Return the Newton step from the sites' solutions `base`, within two trust regions.

    `primal_radius` limits the move of the points, and `dual_radius` the change of the duals. The
    penalty on the sites' disagreement is raised until the step removes it, but only as far as
    `dual_radius` allows.
    """

    def attempt(penalty: float) -> tuple[AnchorStep, float]:
        """Return the Newton step with this `penalty` on the sites' disagreement.

        Also return how far it changes the duals, as a share of the allowed `dual_radius`.
        """
        step = EnvelopeModel(base, constraint, penalty).step(primal_radius)
        return step, max(norm(constraint.normal(step.gradients)) / dual_radius, 1e-100)

    step, dual_share = attempt(_FIRST_PENALTY)
    while dual_share <= 1 and not step.closes_gap and step.penalty < LARGEST_PENALTY:
        harder, harder_share = attempt(min(30 * step.penalty, LARGEST_PENALTY))
        remaining_gap = norm(constraint.normal(base.points + step.points))
        is_nearly_closed = remaining_gap < 1e-2 * norm(constraint.normal(base.points))
        if is_nearly_closed and harder_share > 3 * dual_share:
            step.closes_gap = True  # The rest may be rounding error, which no price removes.
        else:
            step, dual_share = harder, harder_share
    while dual_share > 1 and step.penalty > 1:
        step, dual_share = attempt(max(1.0, step.penalty * min(0.9 / dual_share, 0.4)))
    return step
