"""A Newton step on all anchors at once, from the sites' sensitivities.

It minimises the sites' quadratic models plus an augmented Lagrangian term on the ties, whose
penalty t·ρ bounds the change of the duals, and a damping δ that bounds the change of the points.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.solutions import Solutions, Ties, times

LARGEST_PENALTY = 1e8
_USUAL_PENALTY = 1e3
_CONDITION = 1e14  # the largest ratio of t to δ that double precision can solve with

Solve = Callable[[Array], Array]


@dataclass
class Step:
    points: Array  # the predicted changes
    gradients: Array
    penalty: float
    consistent: bool  # it closes the gap between the sites
    free: bool  # the trust region does not shorten it
    convex: bool  # the model is
    flat: Array  # the part along which only the damping holds it
    damping: float


class Model:
    """The sites' Moreau envelopes under the penalty t·ρ, as functions of the common move."""

    def __init__(self, base: Solutions, ties: Ties, spectra: tuple[Array, Array], t: float) -> None:
        self.base, self.ties, self.penalty = base, ties, t
        self.least_damping = max(t, 100.0) / _CONDITION
        soft, self._axes = spectra
        stiff = 1 - soft
        self._passed = t * soft / (stiff + t * soft)  # of a move of the anchor, to the point
        self._curvatures = t * stiff / (stiff + t * soft)
        self._pooled = None
        if ties.consensus:
            self._pooled = np.linalg.eigh(self._matrices(self._curvatures).mean(axis=0))

    def _matrices(self, values: Array) -> Array:
        return np.asarray((self._axes * values[:, None]) @ self._axes.transpose(0, 2, 1))

    def _apply(self, values: Array, rows: Array) -> Array:
        return times(self._axes, values * times(self._axes.transpose(0, 2, 1), rows))

    def solver(self, damping: float) -> Solve | None:
        """The inverse of the damped Hessian along the ties, if that is positive definite."""
        if self._pooled is not None:
            values, axes = self._pooled[0] + damping, self._pooled[1]
            inverse = None if values[0] <= 0 else axes / values
            return (
                None if inverse is None else lambda rows: self.ties.along(rows @ axes @ inverse.T)
            )
        inverses = 1 / (self._curvatures + damping)
        totals, prices = np.linalg.eigh(self._matrices(inverses).sum(axis=0))
        if (totals <= 0).sum() != (inverses < 0).sum():
            return None

        def solve(rows: Array) -> Array:
            move = np.zeros(rows.shape)
            for _ in range(3):  # a site without curvature magnifies the price's rounding error
                left = self.ties.along(rows - self._apply(self._curvatures + damping, move))
                price = prices @ (self._apply(inverses, left).sum(axis=0) @ prices / totals)
                move = self.ties.along(move + self._apply(inverses, left - price))
            return move

        return solve

    def convexified(self, least: float) -> tuple[float, Solve]:
        """A damping, from `least` up, under which the worst curvature counts by its size."""
        if solve := self.solver(least):
            return least, solve
        low, high = least, 2 * (least + np.abs(self._curvatures).max())
        while high > 1.2 * low:
            middle = np.sqrt(low * high)
            low, high = (low, middle) if self.solver(middle) else (middle, high)
        solve = self.solver(2 * high)
        assert solve is not None
        return 2 * high, solve

    def step(self, radius: float) -> Step:
        base, ties, t = self.base, self.ties, self.penalty
        shift = -ties.across(base.points) - ties.along(base.gradients) / t
        force = -ties.along(base.gradients + self._apply(self._curvatures, shift))
        least, solve = self.convexified(self.least_damping)
        damping, move = least, solve(force)
        flat = move
        for _ in range(3):
            flat = least * solve(flat)
        if norm(move) > radius:
            damping, move = self._within(force, least, radius)
        points = self._apply(self._passed, shift + move)
        gradients = self._apply(self._curvatures, shift + move)
        gap, left = (norm(ties.across(base.points + change)) for change in (0.0, points))
        size, length = norm(base.points), max(gap, norm(points))
        forcing = min(max(length / (size or 1.0), 1e-5), 1e-3)
        consistent = left <= forcing * length + 1e-14 * (size + norm(base.gradients))
        convex = least == self.least_damping
        return Step(points, gradients, t, consistent, damping == least, convex, flat, damping)

    def _within(self, force: Array, low: float, radius: float) -> tuple[float, Array]:
        """The damping and the move that fill the trust region."""
        high = damping = low + norm(force) / radius
        found = force / high
        for _ in range(40):
            solve = self.solver(damping)
            move = None if solve is None else solve(force)
            if move is None or norm(move) > radius:
                low = damping
            else:
                high, found = damping, move
                if norm(move) > 0.9 * radius:
                    break
            damping = np.sqrt(low * high)
        return high, found


def spectra(base: Solutions) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of each site's sensitivity."""
    matrices = base.sensitivities
    values, axes = np.linalg.eigh((matrices + matrices.transpose(0, 2, 1)) / 2)
    return np.where(np.abs(values - 1) < 1e-14, 1.0, np.maximum(values, 0.0)), axes


def newton_step(base: Solutions, ties: Ties, primal_radius: float, dual_radius: float) -> Step:
    """With the least penalty that closes the gap, or else the largest that the duals allow."""
    known = spectra(base)

    def attempt(penalty: float) -> tuple[Step, float]:
        """The step, and its dual length as a share of the radius."""
        step = Model(base, ties, known, penalty).step(primal_radius)
        return step, max(norm(ties.across(step.gradients)) / dual_radius, 1e-100)

    step, used = attempt(_USUAL_PENALTY)
    while used <= 1 and not step.consistent and step.penalty < LARGEST_PENALTY:
        harder, needed = attempt(min(30 * step.penalty, LARGEST_PENALTY))
        # What is left of a gap that is all but closed may be rounding, at any price.
        left = norm(ties.across(base.points + step.points))
        if left < 1e-2 * norm(ties.across(base.points)) and needed > 3 * used:
            step.consistent = True
        else:
            step, used = harder, needed
    while used > 1 and step.penalty > 1:
        step, used = attempt(max(1.0, step.penalty * min(0.9 / used, 0.4)))
    return step
