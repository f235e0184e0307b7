"""Where to send the anchors next, and whether the sites' answers there are an improvement.

A rejected step is shortened. The trust regions of the points and of the duals follow how well the
steps were predicted.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.barrier import Barrier
from sadmm_flwr.server.constrained.merit import merit_for
from sadmm_flwr.server.constrained.solutions import Solutions, Ties
from sadmm_flwr.server.constrained.step import LARGEST_PENALTY, Step, newton_step

_GOOD, _POOR = 0.6, 0.1  # shares of the predicted decrease
_GROWTH = 3.0
_MOST_REJECTIONS = 8  # then the site has left the branch of its last solution, and is followed
_CONCAVE = 2.0  # the sensitivity at which a site's subproblem is too close to losing its minimum
_FORCES_AHEAD = 1e3  # of the lengths; an anchor beyond that loses the point's digits


@dataclass
class _Trial:
    """How a step went. All lengths are scaled."""

    predicted: float  # the merit's decrease
    quality: float  # the share of it that came true
    worse: bool
    primal: float  # the step's length in the points
    dual: float  # and in the duals
    imbalance: float  # the change of the subgradients that is not the duals'
    gap: float  # between the sites, before it
    expected_gap: float
    reached_gap: float
    moved: float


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

    def judge(self, tried: Solutions) -> bool:
        """Whether `tried` is to be the next base. If not, the next trial is ready."""
        if self.step is None or tried.barrier != self.base.barrier:
            return True
        trial = self._measure(self.step, tried)
        # Duals that overshoot release constraints: the merit may fall, but the sites fly apart.
        allowed = 1.2 * max(trial.gap, trial.expected_gap, trial.imbalance) + 0.3 * trial.primal
        apart = trial.reached_gap > allowed + 1e-12 * norm(self.base.points)
        if (trial.worse or apart) and self.rejections < _MOST_REJECTIONS:
            self._reject(self.step, trial)
            return False
        self._fit_radii(trial)
        return True

    def _measure(self, step: Step, tried: Solutions) -> _Trial:
        base, ties, share = self.base, self.ties, self.share
        merit, predicted = merit_for(base, ties, step, share)
        gain, noise = merit.gain(base, ties, tried)
        worse, dual = gain < -noise, share * norm(ties.across(step.gradients))
        settled = dual < 0.1 * norm(base.gradients) + 1e-13 * norm(base.points)
        self.idle = self.idle + 1 if predicted <= noise and settled else 0
        return _Trial(
            predicted,
            quality=gain / predicted if predicted > noise else -1.0 if worse else 1.0,
            worse=worse,
            primal=share * norm(ties.along(step.points)),
            dual=dual,
            imbalance=share * norm(ties.along(step.gradients)),
            gap=norm(ties.across(base.points)),
            expected_gap=norm(ties.across(base.points + share * step.points)),
            reached_gap=norm(ties.across(tried.points)),
            moved=norm(tried.points - base.points),
        )

    def _reject(self, step: Step, trial: _Trial) -> None:
        self.rejections += 1
        # Past a constraint that the model did not know, the merit rises with the square.
        self.share *= min(max(0.6 / np.sqrt(1 - trial.quality), 0.1), 0.5) if trial.worse else 0.3
        at_stake = (abs(trial.predicted) + trial.gap**2) / step.points.size**0.5
        if self.barrier.after_rejection(self.rejections, at_stake):
            self.step = None
            if not step.free or trial.primal > 10 * trial.gap:
                self.primal_radius = max(trial.primal / 2, trial.gap)
        elif not self.convex and trial.dual > 3 * trial.primal:
            self.scale_rho(4.0)  # so far an anchor may be nearer to another part of a site's set
            self.plan()

    def _fit_radii(self, trial: _Trial) -> None:
        gap, quality = trial.gap, trial.quality
        overshot = quality > 2 and trial.reached_gap > max(0.9 * gap, 1.5 * trial.expected_gap)
        if self.rejections:
            self.dual_radius = min(self.dual_radius, max(2 * trial.dual, 3 * gap))
        elif overshot and trial.dual > gap / 10:
            self.dual_radius = 0.4 * trial.dual
        elif quality > 0.3:  # at a vertex, nothing happens until the duals are large enough
            growth = _GROWTH ** (3 if trial.moved < 1e-2 * gap else 1)
            self.dual_radius = max(self.dual_radius, growth * trial.dual)
        if quality > _GOOD and not self.rejections:
            growth = _GROWTH ** (2 if abs(quality - 1) < 1e-3 else 1)
            tested = min(self.primal_radius, 30 * trial.primal + trial.reached_gap)
            self.primal_radius = max(tested, growth * trial.primal)
        else:
            length = trial.primal * (0.5 if quality < _POOR else 2.0)
            self.primal_radius = min(self.primal_radius, max(length, gap))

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
        unclosed = norm(ties.across(base.points + step.points)) > 1e-13 * size
        if unclosed and not step.consistent and step.penalty == LARGEST_PENALTY:
            return 100.0
        if forces > _FORCES_AHEAD * size > 0:
            return 10.0
        if base.softest() > _CONCAVE:
            return 2.0
        # Far above all forces and curvatures, it allows only short steps along a curved constraint.
        slack = 0 < forces < 1e-2 * norm(ties.along(step.points))
        return 0.1 if slack and not self.convex and base.stiffest() < 1.1 else 1.0

    def plan(self, base: Solutions | None = None) -> Step:
        base = base or self.base
        least = 1e-8 * (norm(base.points) + norm(base.gradients)) or 1e-100
        radii = max(self.primal_radius, least), max(self.dual_radius, least)
        self.step, self.share = newton_step(base, self.ties, *radii), 1.0
        return self.step

    def scale_rho(self, factor: float | Array) -> None:
        least = min(1.0, _CONCAVE * (1 - 1 / max(self.base.softest(), 1.0)))
        factor = np.maximum(factor, least)  # or a concave site would lose its minimum
        self.base = self.base.with_rho(self.base.rho * factor)
        root = float(np.sqrt(np.max(factor)))
        self.primal_radius, self.dual_radius = self.primal_radius * root, self.dual_radius / root

    def back_off(self) -> None:
        """A site found no solution, or the sites ran apart: ρ is too small to hold them."""
        self.scale_rho(10.0)
        self.rejections, self.primal_radius = self.rejections + 1, 0.3 * self.primal_radius
        if self.step is not None:
            self.plan()
