"""Accepts or rejects each trust-region step, and adapts the region's radius and scaling.

The radius follows the ratio of the actual to the predicted decrease, as in Nocedal and Wright,
"Numerical Optimization" (2006), chapter 4. In a curved valley, a step that raises the objective may
get a second step to make up for it. That is the watchdog technique of Chamberlain, Powell,
Lemaréchal and Pedersen (1982).
"""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.trust_region.evaluation import PooledEvaluation
from sadmm_flwr.server.trust_region.step import ModelHessian, trust_region_step

# Without convexity, the first radius is this share of the norm of the initial parameters.
_FIRST_RADIUS = 0.1
_FIRST_RADIUS_NETWORK = 0.3
# Each weight of a network also gets this share of the mean curvature. An idle unit has no other.
_SHARED_CURVATURE = 0.3
# The radius grows if a step achieves more than the first share of its predicted decrease, and
# shrinks if it achieves less than the second.
_GOOD_RATIO = 0.6
_POOR_RATIO = 0.1
_LARGEST_WATCHDOG_RISE = 1e3  # A watchdog step may follow a rise of up to this many times F.


@dataclass
class StepOutcome:
    """Says how far a trust-region step lowered the objective, and whether it was accepted."""

    decrease: float  # by how much the objective fell
    accepted: bool = False
    informative: bool = False  # It was rejected, but is near enough to learn curvature from.


@dataclass
class StepControl:
    """Holds the current model and the trust region around it, and accepts or rejects each step.

    The trust region is the distance within which a quadratic approximation of the loss is trusted.
    """

    accepted: PooledEvaluation
    scale: Array  # D, an estimate of the Hessian's diagonal. A step d has the length ‖√D d‖.
    largest_diagonal: Array  # the largest that each entry of the Hessian's diagonal has been
    radius: float
    unbounded_below: float = -math.inf  # An objective below this is taken to have no minimum.
    damping: float = 0.0  # the multiplier μ of the last step
    predicted: float = 0.0  # the decrease that the quadratic model predicts at the trial point
    rejections: int = 0  # the number of steps in a row that were rejected
    watchdog: PooledEvaluation | None = None  # a worse point, from which a second step is tried

    @classmethod
    def begin(cls, first: PooledEvaluation) -> "StepControl":
        """Set up the trust region around the first point. For a convex loss it is unbounded."""
        traits = first.traits
        scale = with_zeros_filled(_regularized_diagonal(first))
        size = 0.0 if traits.convex else norm(np.sqrt(scale) * first.point)
        share = _FIRST_RADIUS_NETWORK if traits.layered else _FIRST_RADIUS
        gradient_size = norm(first.gradient_magnitudes / np.sqrt(scale))
        plausible_decrease = abs(first.objective) + (size + gradient_size) ** 2
        unbounded_below = -1e20 * plausible_decrease if plausible_decrease else -math.inf
        return cls(first, scale, first.diagonal, share * size or math.inf, unbounded_below)

    @property
    def base(self) -> PooledEvaluation:
        """Return the objective and derivatives at the point from which the next step starts.

        That is the current model, or a worse point from which a second step may make up for the
        first.
        """
        return self.watchdog or self.accepted

    def length(self, move: Array) -> float:
        """Return the length of the step `move`, as it is compared with the trust region's radius.

        Each entry is weighted by the root of its parameter's curvature, so that units do not
        matter.
        """
        return norm(np.sqrt(self.scale) * move)

    def residual(self, penalty: Penalty) -> Array:
        """Return the gradient of loss plus penalty at the current model. It is zero at an optimum.

        At a kink of the penalty, it is the part of the loss's gradient that the penalty cannot
        cancel.
        """
        return penalty.stationarity(self.accepted.point, self.accepted.gradient, self.scale)

    def loss_ceiling(self, site: str | None, trial: Array) -> float | None:
        """Return a loss so high that the point `trial` will be rejected if `site` reports more.

        The site then need not compute any derivatives. None means that they are always wanted.
        """
        accepted = self.accepted
        if site is None or site not in accepted.losses:
            return None
        if accepted.traits.quadratic:  # Its derivatives are as useful at any distance.
            return None
        change = sum(map(abs, accepted.losses.values())) + abs(accepted.objective)
        change += float(accepted.gradient_magnitudes @ np.abs(trial - accepted.point))
        return accepted.losses[site] + _LARGEST_WATCHDOG_RISE * change + 1e-300

    def next_trial(self, penalty: Penalty, hessian: ModelHessian) -> Array:
        """Return the next point to try: the approximate objective's minimum in the trust region.

        The approximation is a quadratic with this `hessian`, plus the penalty. The decrease that it
        predicts is kept, to judge the step by.
        """
        base = self.base
        step = trust_region_step(
            penalty, base.point, base.gradient, hessian, self.scale, self.radius, self.damping
        )
        self.damping = step.damping
        if self.watchdog is None:  # A watchdog step must achieve what the first step predicted.
            self.predicted = step.predicted
        return step.point

    def judge(self, penalty: Penalty, trial: Array, tried: PooledEvaluation | None) -> StepOutcome:
        """Decide whether to accept the point `trial`, and adapt the radius of the trust region.

        It is accepted unless the objective has risen. After a rise it may still be kept as the
        start of a second step, which can make up for it. `tried` holds the objective and
        derivatives there, or is None if a site's loss was not finite or far too high.
        """
        accepted = self.accepted
        end_of_step = trial if self.watchdog is None else self.watchdog.point
        length = self.length(end_of_step - accepted.point)
        if tried is None:
            self._reject(length)
            return StepOutcome(-math.inf)
        decrease, rounding_error = self._decrease(penalty, tried)
        if decrease >= -rounding_error:
            ratio = decrease / self.predicted if self.predicted > 10 * rounding_error else 1.0
            if ratio > _GOOD_RATIO:
                self.radius = max(self.radius, 2 * length)
            elif ratio < _POOR_RATIO and self.watchdog is None:
                self.radius = length / 2
            return StepOutcome(decrease, accepted=True)
        relative_rise = -decrease / (abs(accepted.objective) + abs(self.predicted) or 1.0)
        if self._allows_watchdog_step(-decrease, relative_rise):
            self.watchdog = tried
            self.radius = length
            return StepOutcome(decrease, informative=True)
        self._reject(length)
        return StepOutcome(decrease, informative=relative_rise < 1 or accepted.traits.quadratic)

    def _allows_watchdog_step(self, rise: float, relative_rise: float) -> bool:
        """Return whether a step that raised the objective gets a second step to make up for it.

        In a curved valley a long step lands on the side, and the next one returns to the floor.
        """
        traits = self.accepted.traits
        if traits.convex or traits.layered or traits.quadratic or self.watchdog is not None:
            return False
        return rise > self.accepted.rounding_error and relative_rise < _LARGEST_WATCHDOG_RISE

    def move_to(self, tried: PooledEvaluation) -> None:
        """Make `tried` the accepted point, and rescale the trust region by the curvature there."""
        self.largest_diagonal = np.maximum(self.largest_diagonal, tried.diagonal)
        diagonal = _regularized_diagonal(tried)
        if not tried.traits.layered:  # The scale may at most halve in one step.
            diagonal = np.maximum(diagonal, np.minimum(self.scale, self.largest_diagonal) / 2)
        self.accepted = tried
        self.scale = with_zeros_filled(diagonal)
        self.watchdog = None

    def widen_for(self, move: Array) -> None:
        """Enlarge the trust region to contain `move`, unless the last step was rejected."""
        if not self.rejections:
            self.radius = max(self.radius, 2 * self.length(move))

    def _reject(self, length: float) -> None:
        """Shrink the radius below the `length` of a rejected step, faster with each rejection."""
        self.rejections += 1
        self.watchdog = None
        self.radius = length / 2 ** min(self.rejections, 10)

    def _decrease(self, penalty: Penalty, tried: PooledEvaluation) -> tuple[float, float]:
        """Return how far the objective has fallen from the current model to the point in `tried`.

        Also return the rounding error of that figure. A change too small to show in the objective's
        digits is estimated from the gradients at both points.
        """
        accepted = self.accepted
        decrease = accepted.objective - tried.objective
        if abs(decrease) > accepted.rounding_error:
            return decrease, accepted.rounding_error
        # The trapezoidal rule on the gradients shows a change that the objective's digits lose.
        before, after = penalty.value(accepted.point), penalty.value(tried.point)
        change_in_loss = (accepted.gradient + tried.gradient) @ (tried.point - accepted.point) / 2
        return before - after - float(change_in_loss), 1e-15 * abs(before)


def _regularized_diagonal(evaluation: PooledEvaluation) -> Array:
    """Return the Hessian's diagonal, by which the trust region scales the parameters.

    For a neural network a share of its mean is added to each entry, since an idle unit has no
    curvature of its own.
    """
    if evaluation.traits.layered:
        return np.asarray(evaluation.diagonal + _SHARED_CURVATURE * evaluation.diagonal.mean())
    return evaluation.diagonal


def with_zeros_filled(diagonal: Array) -> Array:
    """Return `diagonal` with each zero replaced by the geometric mean of the other entries.

    The result is safe to divide by, as a scale for the parameters.
    """
    positive = diagonal > 1e-290
    typical = np.exp(np.log(diagonal[positive]).mean()) if positive.any() else 1.0
    return np.where(positive, diagonal, typical)
