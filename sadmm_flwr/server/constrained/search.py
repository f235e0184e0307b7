"""Chooses the point that each site is pulled towards next, and judges the solutions that result.

That point is called the site's anchor. A rejected step is shortened. The trust regions of the
solutions and of the duals grow or shrink by how well the steps were predicted. All lengths here are
in the scaled variables of `SiteSolutions`.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.barrier import BarrierSchedule
from sadmm_flwr.server.constrained.constraint import CouplingConstraint
from sadmm_flwr.server.constrained.merit import merit_for_step
from sadmm_flwr.server.constrained.solutions import SiteSolutions
from sadmm_flwr.server.constrained.step import LARGEST_PENALTY, AnchorStep, newton_step

# The primal radius grows if a step achieves more than the first share of its predicted decrease,
# and shrinks below the step's length if it achieves less than the second.
_GOOD_RATIO = 0.6
_POOR_RATIO = 0.1
_RADIUS_GROWTH = 3.0
# A step that gains this many times its prediction has left its model, and may not widen the gap.
# This was chosen on the AC power flow of 9 buses in `simulations.constraints`.
_SUSPICIOUS_RATIO = 10.0
_PREDICTION_RADIUS = 100.0  # A warm start's first step may be this many times the sites' own moves.
# After this many rejections, a site has jumped to another local solution, and the search follows
# it.
_MOST_REJECTIONS = 8
# A site whose sensitivity exceeds this has a subproblem that is close to losing its minimum.
_LARGEST_SENSITIVITY = 2.0
# If the subgradients are this many times the points, their sum, the anchor, loses the points'
# digits.
_LARGEST_GRADIENT_RATIO = 1e3


@dataclass
class _StepReport:
    """Holds what a Newton step was predicted to do, and what the sites' solutions then did.

    From these figures the step is accepted or rejected, and the trust regions are resized.
    """

    predicted: float  # the predicted decrease of the merit function
    ratio: float  # the share of that decrease that came true
    worse: bool  # The merit function has risen.
    primal: float  # the length of the step in the points
    dual: float  # its length in the duals
    imbalance: float  # the length of the rest of its change of the subgradients
    gap: float  # the distance between the sites before the step
    expected_gap: float
    reached_gap: float
    moved: float  # how far the sites' points have really moved


@dataclass
class AnchorSearch:
    """Holds the sites' last accepted solutions, and plans and judges Newton steps from them.

    A step changes the anchors, which are the points that the sites' subproblems pull them towards.
    """

    constraint: CouplingConstraint
    base: SiteSolutions  # the last accepted solutions
    barrier: BarrierSchedule
    primal_radius: float
    dual_radius: float
    convex: bool  # All sites' problems are known to be convex.
    step: AnchorStep | None = None  # If it is None, the sites solve at the base's anchors again.
    share: float = 1.0  # the part of the step that is being tried
    rejections: int = 0  # the number of trials in a row that were rejected
    idle: int = 0  # the number of steps in a row whose predicted gain was below rounding error

    def trial(self) -> tuple[Array, Array]:
        """Return the points to pull the sites towards next, and the solutions expected from them.

        They follow from the planned share of the Newton step. Without a step, the sites repeat
        their last accepted subproblems.
        """
        base, step = self.base, self.step
        points, gradients = base.points, base.gradients
        if step is not None:
            points = points + self.share * step.points
            gradients = gradients + self.share * step.gradients
        return (points + gradients) / base.sqrt_rho, points / base.sqrt_rho

    def planned(self) -> SiteSolutions:
        """Return the solutions that are expected after the planned share of the Newton step."""
        if self.step is None:
            return self.base
        return self.base.moved(self.share * self.step.points, self.share * self.step.gradients)

    def follow_prediction(self, predicted: Array) -> None:
        """Move to where the sites will agree, given their `predicted` solutions at the old anchors.

        This is the server's own tangential predictor, a Newton step with the last run's
        sensitivities. The sites' next solutions are accepted without a test, since no loss under
        the new parameters is known to compare them with.
        """
        move = predicted * self.base.sqrt_rho - self.base.points
        eigensystems = self.base.eigensystems
        self.base = self.base.moved(move, -move)
        self.base.eigensystems = eigensystems
        # The parameters may have moved the solution much further than a cold start would dare.
        self.primal_radius = max(self.primal_radius, _PREDICTION_RADIUS * norm(move))
        self.dual_radius = max(self.dual_radius, _PREDICTION_RADIUS * norm(move))
        step = self.plan_step()
        self.base = self.base.moved(step.points, step.gradients)
        self.step = None

    def judge(self, tried: SiteSolutions) -> bool:
        """Return whether to accept `tried`, the sites' solutions after a Newton step.

        If they are accepted, the trust regions are adapted. They are rejected if they are worse, or
        disagree far more than predicted, and a more cautious step is then prepared. After many
        rejections in a row they are accepted all the same.
        """
        if self.step is None or tried.barrier != self.base.barrier:
            return True
        report = self._compare(self.step, tried)
        # Duals that overshoot release constraints. The merit may then fall while the sites part.
        allowed = 1.2 * max(report.gap, report.expected_gap, report.imbalance)
        if report.ratio < _SUSPICIOUS_RATIO:
            allowed += 0.3 * report.primal  # A long step along curved constraints opens a gap.
        has_parted = report.reached_gap > allowed + 1e-12 * norm(self.base.points)
        if (report.worse or has_parted) and self.rejections < _MOST_REJECTIONS:
            self._reject(self.step, report)
            return False
        self._adapt_dual_radius(report)
        self._adapt_primal_radius(report)
        return True

    def _compare(self, step: AnchorStep, tried: SiteSolutions) -> _StepReport:
        """Compare the sites' solutions `tried` with what the Newton `step` predicted of them.

        It also counts the steps in a row that promised no more than rounding error, to notice a
        stall.
        """
        base, constraint, share = self.base, self.constraint, self.share
        merit, predicted = merit_for_step(base, constraint, step, share)
        decrease, error = merit.actual_decrease(base, tried)
        worse = decrease < -error
        ratio = -1.0 if worse else 1.0  # This stands if the prediction is below rounding error.
        if predicted > error:
            ratio = decrease / predicted
        dual = share * norm(constraint.normal(step.gradients))
        duals_have_settled = dual < 0.1 * norm(base.gradients) + 1e-13 * norm(base.points)
        self.idle = self.idle + 1 if predicted <= error and duals_have_settled else 0
        return _StepReport(
            predicted,
            ratio,
            worse,
            primal=share * norm(constraint.tangential(step.points)),
            dual=dual,
            imbalance=share * norm(constraint.tangential(step.gradients)),
            gap=norm(constraint.normal(base.points)),
            expected_gap=norm(constraint.normal(base.points + share * step.points)),
            reached_gap=norm(constraint.normal(tried.points)),
            moved=norm(tried.points - base.points),
        )

    def _reject(self, step: AnchorStep, report: _StepReport) -> None:
        """Shorten a Newton step that the sites' solutions did not bear out, for another try.

        If that is likely to help, it also strengthens the barrier on the sites' inequalities, or
        the weight ρ of their proximal term.
        """
        self.rejections += 1
        if report.worse:  # Past a constraint that the model lacks, the merit rises quadratically.
            self.share *= min(max(0.6 / np.sqrt(1 - report.ratio), 0.1), 0.5)
        else:
            self.share *= 0.3
        expected_change = (abs(report.predicted) + report.gap**2) / step.points.size**0.5
        if self.barrier.raise_after_rejection(self.rejections, expected_change):
            self.step = None
            if not step.is_full or report.primal > 10 * report.gap:
                self.primal_radius = max(report.primal / 2, report.gap)
        elif not self.convex and report.dual > 3 * report.primal:
            # So distant an anchor may be nearer to another part of a site's feasible set.
            self.scale_rho(4.0)
            self.plan_step()

    def _adapt_dual_radius(self, report: _StepReport) -> None:
        """Adapt how far a step may change the duals, by how well the last one was predicted."""
        gap = report.gap
        gap_persists = report.reached_gap > max(0.9 * gap, 1.5 * report.expected_gap)
        if self.rejections:
            self.dual_radius = min(self.dual_radius, max(2 * report.dual, 3 * gap))
        elif report.ratio > 2 and gap_persists and report.dual > gap / 10:  # The duals overshot.
            self.dual_radius = 0.4 * report.dual
        elif report.ratio > 0.3:
            # At a vertex no site moves until the duals are large enough, so they may grow faster.
            growth = _RADIUS_GROWTH ** (3 if report.moved < 1e-2 * gap else 1)
            self.dual_radius = max(self.dual_radius, growth * report.dual)

    def _adapt_primal_radius(self, report: _StepReport) -> None:
        """Adapt how far a step may move the solutions, by how well the last one was predicted."""
        if report.ratio > _GOOD_RATIO and not self.rejections:
            growth = _RADIUS_GROWTH ** (2 if abs(report.ratio - 1) < 1e-3 else 1)
            tested = min(self.primal_radius, 30 * report.primal + report.reached_gap)
            self.primal_radius = max(tested, growth * report.primal)
        else:
            length = report.primal * (0.5 if report.ratio < _POOR_RATIO else 2.0)
            self.primal_radius = min(self.primal_radius, max(length, report.gap))

    def accept(self, solutions: SiteSolutions) -> None:
        """Make the sites' `solutions` the ones to step from, and plan the next Newton step.

        On the way it may change the weight ρ of the sites' proximal term, and lower or switch off
        the barrier on their inequalities.
        """
        self.base = solutions
        self.rejections = 0
        if self.barrier.weight and not solutions.barrier_sensitivities.any():
            self.barrier.disable()  # No site has an inequality that matters to the others.
            self.step = None
            return
        step = self.plan_step()
        if (factor := self._rho_factor(step)) != 1:
            self.scale_rho(factor)
            step = self.plan_step()
        if self.barrier.weight:
            self._follow_central_path(step)

    def _follow_central_path(self, step: AnchorStep) -> None:
        """Weaken the barrier on the sites' inequalities if the Newton `step` has little to gain.

        The step is then planned again for the new weight, as in an interior-point method.
        """
        decrement = np.inf
        if step.closes_gap and step.is_full:
            decrement = np.abs((step.points * step.gradients).sum(axis=1)).sum()
        if self.barrier.lower_after_acceptance(decrement, step.points.size):
            predicted = self.base.with_barrier(self.barrier.weight)
            step = self.plan_step(predicted)
            step.points = step.points + predicted.points - self.base.points
            step.gradients = step.gradients + predicted.gradients - self.base.gradients

    def _rho_factor(self, step: AnchorStep) -> float:
        """Return the factor, usually 1, by which to change the sites' proximal weight ρ.

        Newton's `step` does not depend on ρ. But the test by which it is accepted does, and so does
        the way in which the sites correct its errors. So ρ rises if it is too weak to bring the
        sites together or keep their subproblems well posed, and falls if it allows only short
        steps.
        """
        base, constraint = self.base, self.constraint
        size = norm(base.points)
        gradient_size = norm(base.gradients)
        leaves_gap = norm(constraint.normal(base.points + step.points)) > 1e-13 * size
        if leaves_gap and not step.closes_gap and step.penalty == LARGEST_PENALTY:
            return 100.0
        if gradient_size > _LARGEST_GRADIENT_RATIO * size > 0:
            return 10.0
        if base.largest_sensitivity() > _LARGEST_SENSITIVITY:
            return 2.0
        # A ρ far above all gradients and curvatures allows only short steps on a curved constraint.
        dwarfs_gradients = 0 < gradient_size < 1e-2 * norm(constraint.tangential(step.points))
        if dwarfs_gradients and not self.convex and base.largest_curvature() < 1.1:
            return 0.1
        return 1.0

    def plan_step(self, base: SiteSolutions | None = None) -> AnchorStep:
        """Compute the Newton step within the trust regions, make it the next to try, and return it.

        It starts from the solutions `base`, or by default from the sites' last accepted ones.
        """
        base = base or self.base
        least = 1e-8 * (norm(base.points) + norm(base.gradients)) or 1e-100
        radii = max(self.primal_radius, least), max(self.dual_radius, least)
        self.step = newton_step(base, self.constraint, *radii)
        self.share = 1.0
        return self.step

    def scale_rho(self, factor: float | Array) -> None:
        """Multiply ρ, the weight of the sites' proximal term, by `factor`.

        The stored solutions and the trust regions are scaled by √ρ, and are converted to match. ρ
        is never lowered so far that the subproblem of a site with a concave loss would lose its
        minimum.
        """
        concavity = 1 - 1 / max(self.base.largest_sensitivity(), 1.0)
        factor = np.maximum(factor, min(1.0, _LARGEST_SENSITIVITY * concavity))
        self.base = self.base.with_rho(self.base.rho * factor)
        root = float(np.sqrt(np.max(factor)))
        self.primal_radius *= root
        self.dual_radius /= root

    def back_off(self) -> None:
        """Plan a more cautious step, because a site found no solution or the solutions diverged.

        The weight ρ of the sites' proximal term rises tenfold, and the trust region shrinks.
        """
        self.scale_rho(10.0)
        self.rejections += 1
        self.primal_radius *= 0.3
        if self.step is not None:
            self.plan_step()
