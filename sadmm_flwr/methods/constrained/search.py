"""Where to send the anchors next, and whether the sites' answers there are an improvement.

Each step is judged by an augmented Lagrangian of the sites' own solutions, as in SQP. A rejected
one is shortened, and the trust regions of the points and of the duals follow what was predicted.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.methods.constrained.barrier import Barrier
from sadmm_flwr.methods.constrained.solutions import Solutions, Ties
from sadmm_flwr.methods.constrained.step import LARGEST_PENALTY, Step, newton_step

_GOOD, _POOR = 0.6, 0.1  # shares of the predicted decrease
_GROWTH = 3.0
_DUALS_AHEAD = 3.0
_SLACK = 1e-2
_WIDENING = 1.2
_CURVING = 0.3
_MOST_REJECTIONS = 8  # then the site has left the branch of its last solution, and is followed
_CONCAVE = 2.0  # the sensitivity at which a site's subproblem is too close to losing its minimum
_FORCES_AHEAD = 1e3  # of the lengths; an anchor beyond that loses the point's digits


@dataclass
class Merit:
    """Σ V_i(x_i) + duals · x + penalty/2 ‖the gap between the sites‖²."""

    duals: Array
    penalty: float

    def decrease(self, base: Solutions, ties: Ties, move: Array, loss_change: float) -> float:
        widening = ties.across(move)
        gap = ties.across(base.points) + widening / 2
        return -float(
            loss_change + np.vdot(self.duals, move) + self.penalty * np.vdot(gap, widening)
        )

    def gain(self, base: Solutions, ties: Ties, tried: Solutions) -> tuple[float, float]:
        """By how much it fell, and the rounding error of that."""
        move, slopes = tried.points - base.points, (tried.gradients + base.gradients) / 2
        forces = (
            np.abs(slopes) + np.abs(self.duals) + self.penalty * np.abs(ties.across(base.points))
        )
        fine = 2e-15 * float(np.vdot(forces, np.abs(base.points) + np.abs(tried.gradients)))
        noise = 1e-13 * np.abs([base.losses, base.barrier_terms]).sum() + 100 * fine
        change = (tried.losses - base.losses + (tried.barrier_terms - base.barrier_terms)).sum()
        # The gradients still show a change that is lost in the losses' last digits.
        if abs(np.vdot(slopes, move) - change) < noise:
            change, noise = np.vdot(slopes, move), fine
        return self.decrease(base, ties, move, change), noise


@dataclass
class Search:
    ties: Ties
    base: Solutions
    barrier: Barrier
    primal_radius: float
    dual_radius: float
    convex: bool
    step: Step | None = None  # None asks for the base again
    share: float = 1.0  # of the step that is on trial
    rejections: int = 0  # in a row
    idle: int = 0  # steps in a row whose gain was below rounding

    def trial(self) -> tuple[Array, Array]:
        """The anchors, and the points that the sites are expected to answer with."""
        base, step = self.base, self.step
        points, gradients = base.points, base.gradients
        if step is not None:
            points = points + self.share * step.points
            gradients = gradients + self.share * step.gradients
        return (points + gradients) / base.roots, points / base.roots

    def _merit(self, step: Step) -> tuple[Merit, float]:
        """One that the step lowers, and by how much."""
        base, ties = self.base, self.ties
        move, slopes = self.share * step.points, base.gradients + self.share * step.gradients / 2

        def with_prediction(duals: Array, penalty: float) -> tuple[Merit, float]:
            merit = Merit(-ties.across(duals), penalty)
            return merit, merit.decrease(base, ties, move, float(np.vdot(slopes, move)))

        gap, left = norm(ties.across(base.points)), norm(ties.across(base.points + move))
        if step.consistent or left < (1 - self.share / 2) * gap:
            penalty = 1.0
            while penalty <= step.penalty:
                merit, predicted = with_prediction(base.gradients + step.gradients, penalty)
                if predicted >= max(0.0, penalty * (gap**2 - left**2) / 4):
                    return merit, predicted
                penalty *= 3
        return with_prediction(base.gradients, step.penalty)  # which the step minimises

    def judge(self, tried: Solutions) -> bool:
        """Whether `tried` is to be the next base. If not, the next trial is ready."""
        base, ties, step = self.base, self.ties, self.step
        if step is None or tried.barrier != base.barrier:
            return True
        merit, predicted = self._merit(step)
        gain, noise = merit.gain(base, ties, tried)
        quality = gain / predicted if predicted > noise else 1.0 if gain >= -noise else -1.0
        primal = self.share * norm(ties.along(step.points))
        dual = self.share * norm(ties.across(step.gradients))
        gap, reached = norm(ties.across(base.points)), norm(ties.across(tried.points))
        self.idle = (
            self.idle + 1
            if predicted <= noise and dual < 0.1 * norm(base.gradients) + 1e-13 * norm(base.points)
            else 0
        )
        expected = norm(ties.across(base.points + self.share * step.points))
        # Duals that overshoot release constraints: the merit may fall, but the sites fly apart.
        apart = reached > _WIDENING * max(gap, expected) + _CURVING * primal + 1e-12 * norm(
            base.points
        )
        if (gain < -noise or apart) and self.rejections < _MOST_REJECTIONS:
            self.rejections += 1
            self.share *= 0.3 if gain >= 0 else min(max(0.6 / np.sqrt(1 - quality), 0.1), 0.5)
            if self.barrier.after_rejection(self.rejections):
                self.step, self.primal_radius = None, max(primal / 2, gap)
            elif not self.convex and dual > _DUALS_AHEAD * primal:
                self.scale_rho(4.0)
                self.plan()
            return False
        if self.rejections:
            self.dual_radius = min(self.dual_radius, max(2 * dual, 3 * gap))
        elif quality > 2 and reached > max(0.9 * gap, 1.5 * expected) and dual > gap / 10:
            self.dual_radius = 0.4 * dual
        elif quality > 0.3:
            unmoved = norm(tried.points - base.points) < 1e-2 * gap
            self.dual_radius = max(self.dual_radius, _GROWTH ** (1 + 2 * unmoved) * dual)
        if quality > _GOOD and not self.rejections:
            growth = _GROWTH ** (2 if abs(quality - 1) < 1e-3 else 1)
            self.primal_radius = max(
                min(self.primal_radius, 30 * primal + reached), growth * primal
            )
        else:
            length = primal * (0.5 if quality < _POOR else 2.0)
            self.primal_radius = min(self.primal_radius, max(length, gap))
        return True

    def accept(self, solutions: Solutions) -> None:
        """Plan the next step from these solutions."""
        self.base, self.rejections, barrier = solutions, 0, self.barrier
        if barrier.weight and not solutions.drifts.any():
            barrier.retire()  # no site has an inequality that matters to the others
            self.step = None
            return
        step = self.plan()
        if (factor := self._rho_factor(step)) != 1:
            self.scale_rho(factor)
            step = self.plan()
        if barrier.weight:
            decrement = np.abs((step.points * step.gradients).sum(axis=1)).sum()
            full = step.consistent and step.free
            if barrier.after_acceptance(decrement if full else np.inf, step.points.size):
                predicted = self.base.with_barrier(barrier.weight)
                step = self.plan(predicted)
                step.points = step.points + predicted.points - self.base.points
                step.gradients = step.gradients + predicted.gradients - self.base.gradients

    def _rho_factor(self, step: Step) -> float:
        """Newton's step does not depend on ρ. The sites' repair of it, and the merit, do."""
        base, ties = self.base, self.ties
        size, forces = norm(base.points), norm(base.gradients)
        unclosed = (
            not step.consistent and norm(ties.across(base.points + step.points)) > 1e-13 * size
        )
        if unclosed and step.penalty == LARGEST_PENALTY:
            return 100.0
        if forces > _FORCES_AHEAD * size > 0:
            return 10.0
        if np.linalg.eigvalsh(base.sensitivities).max() > _CONCAVE:
            return 2.0
        # Far above all forces and curvatures, it allows only short steps along a curved constraint.
        slack = 0 < forces < _SLACK * norm(ties.along(step.points))
        return 0.1 if slack and not self.convex and base.stiffest() < 1.1 else 1.0

    def plan(self, base: Solutions | None = None) -> Step:
        base = base or self.base
        least = 1e-8 * (norm(base.points) + norm(base.gradients)) or 1e-100
        radii = max(self.primal_radius, least), max(self.dual_radius, least)
        self.step, self.share = newton_step(base, self.ties, *radii), 1.0
        return self.step

    def scale_rho(self, factor: float | Array) -> None:
        self.base = self.base.with_rho(self.base.rho * factor)
        root = float(np.sqrt(np.max(factor)))
        self.primal_radius, self.dual_radius = self.primal_radius * root, self.dual_radius / root

    def back_off(self) -> None:
        """A site found no solution, or the sites ran apart: ρ is too small to hold them."""
        self.scale_rho(10.0)
        self.rejections, self.primal_radius = self.rejections + 1, 0.3 * self.primal_radius
        if self.step is not None:
            self.plan()
