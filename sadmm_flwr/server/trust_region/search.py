"""The trust region: its scaling, its radius, and the test that accepts or rejects a step."""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.trust_region.measurement import Measurement
from sadmm_flwr.server.trust_region.step import Curvature, trust_step

_FIRST_RADIUS = 0.1  # of the start's size
_FIRST_RADIUS_LAYERED = 0.3
_SHARED_CURVATURE = 0.3  # an idle hidden unit has none of its own
_GOOD, _POOR = 0.6, 0.1  # shares of the predicted decrease
_WIDEST_DETOUR = 1e3  # the rise of F, in multiples of F, that a second step may still make good


@dataclass
class Judgement:
    gain: float  # by how much F fell
    accepted: bool = False
    informative: bool = False  # rejected, but near enough for its curvature to be of use


@dataclass
class Search:
    """Exists once a point has been measured."""

    accepted: Measurement
    scale: Array  # D: steps are measured in its square root
    largest_diagonal: Array  # of the Hessians so far
    radius: float
    lowest: float = -math.inf  # an objective below this has no lower bound
    damping: float = 0.0  # μ
    predicted: float = 0.0  # the decrease of F at the trial point, by the quadratic model
    rejections: int = 0  # in a row
    detour: Measurement | None = None  # a point that was no better, from which a second step goes

    @classmethod
    def begin(cls, first: Measurement) -> "Search":
        traits, scale = first.traits, positive(_regularized_diagonal(first))
        size = 0.0 if traits.convex else norm(np.sqrt(scale) * first.center)
        share = _FIRST_RADIUS_LAYERED if traits.layered else _FIRST_RADIUS
        drop = abs(first.objective) + (size + norm(first.forces / np.sqrt(scale))) ** 2
        lowest = -1e20 * drop if drop else -math.inf
        return cls(first, scale, first.diagonal, share * size or math.inf, lowest)

    @property
    def base(self) -> Measurement:
        """The point that the next step starts from."""
        return self.detour or self.accepted

    def length(self, move: Array) -> float:
        return norm(np.sqrt(self.scale) * move)

    def residual(self, penalty: Penalty) -> Array:
        """Of the stationarity condition, at the accepted point."""
        return penalty.stationarity(self.accepted.center, self.accepted.gradient, self.scale)

    def ceiling(self, site: str | None, trial: Array) -> float | None:
        """The loss at `trial` above which the site's derivatives would be of no use."""
        accepted = self.accepted
        if site is None or site not in accepted.losses or accepted.traits.quadratic:
            return None  # a quadratic's derivatives are as useful at any distance
        change = sum(map(abs, accepted.losses.values())) + abs(accepted.objective)
        change += float(accepted.forces @ np.abs(trial - accepted.center))
        return accepted.losses[site] + _WIDEST_DETOUR * change + 1e-300

    def step(self, penalty: Penalty, curvature: Curvature) -> Array:
        """The next trial point."""
        base = self.base
        step = trust_step(
            penalty, base.center, base.gradient, curvature, self.scale, self.radius, self.damping
        )
        self.damping = step.damping
        if self.detour is None:  # a detour is held to the prediction for its first step
            self.predicted = step.predicted
        return step.point

    def judge(self, penalty: Penalty, trial: Array, tried: Measurement | None) -> Judgement:
        """Fit the radius to how well the trial point was predicted. None is an overflow there."""
        accepted, traits = self.accepted, self.accepted.traits
        length = self.length((self.detour.center if self.detour else trial) - accepted.center)
        if tried is None:
            self._reject(length)
            return Judgement(-math.inf)
        gain, noise = self._gain(penalty, tried)
        if gain >= -noise:
            quality = gain / self.predicted if self.predicted > 10 * noise else 1.0
            if quality > _GOOD:
                self.radius = max(self.radius, 2 * length)
            elif quality < _POOR and self.detour is None:
                self.radius = length / 2
            return Judgement(gain, accepted=True)
        rise = -gain / (abs(accepted.objective) + abs(self.predicted) or 1.0)
        # In a curved valley a long step lands on the slope, and the next is back on the floor.
        curved = not (traits.convex or traits.layered or traits.quadratic)
        if curved and -gain > accepted.noise and self.detour is None and rise < _WIDEST_DETOUR:
            self.detour, self.radius = tried, length
            return Judgement(gain, informative=True)
        self._reject(length)
        return Judgement(gain, informative=rise < 1 or traits.quadratic)

    def move_to(self, tried: Measurement) -> None:
        self.largest_diagonal = np.maximum(self.largest_diagonal, tried.diagonal)
        diagonal = _regularized_diagonal(tried)
        if not tried.traits.layered:
            diagonal = np.maximum(diagonal, np.minimum(self.scale, self.largest_diagonal) / 2)
        self.accepted, self.scale, self.detour = tried, positive(diagonal), None

    def make_room(self, move: Array) -> None:
        """Widen the region for a step that the true Hessian suggests, unless steps are failing."""
        if not self.rejections:
            self.radius = max(self.radius, 2 * self.length(move))

    def _reject(self, length: float) -> None:
        self.rejections, self.detour = self.rejections + 1, None
        self.radius = length / 2 ** min(self.rejections, 10)

    def _gain(self, penalty: Penalty, tried: Measurement) -> tuple[float, float]:
        """By how much F fell, and the rounding error of that."""
        accepted = self.accepted
        gain, noise = accepted.objective - tried.objective, accepted.noise
        if abs(gain) > noise:
            return gain, noise
        # The gradients still show a change that is lost in the objective's last digits.
        before, after = penalty.value(accepted.center), penalty.value(tried.center)
        slope = (accepted.gradient + tried.gradient) @ (tried.center - accepted.center) / 2
        return before - after - float(slope), 1e-15 * abs(before)


def _regularized_diagonal(at: Measurement) -> Array:
    if at.traits.layered:
        return np.asarray(at.diagonal + _SHARED_CURVATURE * at.diagonal.mean())
    return at.diagonal


def positive(diagonal: Array) -> Array:
    """A parameter without curvature gets the typical one."""
    known = diagonal > 1e-290
    return np.where(known, diagonal, np.exp(np.log(diagonal[known]).mean()) if known.any() else 1.0)
