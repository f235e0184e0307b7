"""The regulariser h. A penalty is a sum over the parameters, and sites never see it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.orthants import minimize_with_l1
from sadmm_flwr.server.systems import LowRank, system_of

_MOST_PROXIMAL_STEPS = 400
_POWER_STEPS = 12
_RIGID = 2.0**200  # a power of two, so that it scales without rounding


def shrinkage(values: Array, threshold: Array) -> Array:
    """Move each value towards zero by its threshold. This is S in the paper's equation (6):

        S_κ(a) = max(0, a − κ) − max(0, −a − κ)

    The collector applies it to Σ_i (ρ x_i + λ_i) with κ = ω and then divides by Nρ, which is the
    same as x_0 = S_{ω/Nρ}(mean of x_i + λ_i/ρ).
    """
    return np.asarray(values - np.clip(values, -threshold, threshold))


class Matrix(Protocol):
    """A positive definite matrix, which need not be stored."""

    def __matmul__(self, vector: Array, /) -> Array: ...

    def diagonal(self) -> Array: ...


class Penalty(ABC):
    """A convex h(x) = Σ_j h_j(x_j) on the flat parameters.

    `value` and `shrink` are all that a new penalty needs. The rest follows from them, and may be
    overridden for speed or exactness.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """An override of either `unpenalized` or `spared` serves for both."""
        super().__init_subclass__(**options)
        names = ("unpenalized", "spared")
        method = next(vars(base)[n] for base in cls.__mro__ for n in names if n in vars(base))
        for name in names:
            setattr(cls, name, method)

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def shrink(self, force: Array, stiffness: Array) -> Array:
        """argmin h(x) + Σ_j ½ stiffness_j x_j² − force_j x_j, entry by entry."""

    def unpenalized(self, size: int) -> Array:
        """The mask of the parameters that h does not depend on."""
        far = np.full(size, 1e3)
        return np.all([self.shrink(side, np.ones(size)) == side for side in (far, -far)], axis=0)

    spared = unpenalized  # its name in earlier releases

    def slopes(self, force: Array, stiffness: Array) -> Array:
        """The derivative of `shrink` by the force; zero where h pins a parameter."""
        change = 1e-6 * np.abs(force) + 1e-100
        above, below = (self.shrink(force + side, stiffness) for side in (change, -change))
        return (above - below) / (2 * change)

    def stationarity(self, x: Array, gradient: Array, curvature: Array) -> Array:
        """What is left of `gradient` once h has taken up all it can; zero at a stationary x."""
        return curvature * (x - self.shrink(curvature * x - gradient, curvature))

    def face(self, x: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        """The mask of the parameters that h lets move from `x`, and h's curvature in them."""
        force = curvature * x - gradient
        slopes = self.slopes(force, curvature)
        # A parameter that is heading for a bound or a kink is pinned only once it is there.
        on_its_way = np.abs(self.shrink(force, curvature) - x) > 1e-14 * np.abs(x)
        own = np.maximum(1 / np.where(slopes > 0, slopes, np.inf) - curvature, 0.0)
        return (slopes > 0) | on_its_way, own

    def nearest_allowed(self, x: Array) -> Array:
        """`x` within any bounds that h sets."""
        stiffness = np.full(x.size, _RIGID)
        with np.errstate(all="ignore"):
            nearest = self.shrink(stiffness * x, stiffness)
        return np.where(np.isfinite(nearest), nearest, x)

    def minimize_model(self, center: Array, gradient: Array, hessian: Matrix) -> Array:
        """argmin h(x) + gradient·d + ½ dᵀ hessian d with d = x − center.

        Accelerated proximal gradient steps with restarts, scaled by the diagonal. A large matrix is
        cut down to the parameters that h lets move; the others have their turn in the next round.
        """
        diagonal, part = hessian.diagonal(), hessian
        places: Array | slice = slice(None)
        if isinstance(hessian, LowRank):
            moving = self.face(center, gradient, diagonal)[0]
            if not moving.any():
                return center
            if not moving.all():
                places = np.flatnonzero(moving)
                part = hessian.restricted(places)
        start, own = center[places], diagonal[places]
        units, vector = np.sqrt(own), np.cos(np.arange(own.size))
        for _ in range(_POWER_STEPS):
            vector = (part @ (vector / units)) / units / norm(vector)
        stiffness, force = 1.2 * norm(vector) * diagonal, np.zeros(center.size)
        x, ahead, streak, first = start, start, 0, None
        for _ in range(_MOST_PROXIMAL_STEPS):
            force[places] = stiffness[places] * ahead - gradient[places] - part @ (ahead - start)
            moved = self.shrink(force, stiffness)[places]
            length = norm(units * (moved - ahead))
            first = first or length
            streak = 0 if (own * (ahead - moved)) @ (moved - x) > 0 else streak + 1
            x, ahead = moved, moved + streak / (streak + 3) * (moved - x)
            if length <= 1e-3 * first:
                break
        found = center.copy()
        found[places] = x
        return found


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """Σ_j l1_j |x_j| + l2_j x_j², with weights that are zero where a parameter is free."""

    l1: Array
    l2: Array

    def value(self, x: Array) -> float:
        return float(self.l1 @ np.abs(x) + self.l2 @ x**2)

    def shrink(self, force: Array, stiffness: Array) -> Array:
        return np.asarray(shrinkage(force, self.l1) / (stiffness + 2 * self.l2))

    def unpenalized(self, size: int) -> Array:
        return (self.l1 == 0) & (self.l2 == 0)

    def slopes(self, force: Array, stiffness: Array) -> Array:
        return (np.abs(force) >= self.l1) / (stiffness + 2 * self.l2)

    def face(self, x: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        return (x != 0) | (np.abs(gradient) >= self.l1), 2 * self.l2

    def stationarity(self, x: Array, gradient: Array, curvature: Array) -> Array:
        smooth = gradient + 2 * self.l2 * x
        at_zero = shrinkage(smooth, self.l1)
        return np.where(x == 0, at_zero, smooth + self.l1 * np.sign(x))

    def minimize_model(self, center: Array, gradient: Array, hessian: Matrix) -> Array:
        if not isinstance(hessian, np.ndarray | LowRank):
            return super().minimize_model(center, gradient, hessian)
        system = system_of(hessian, 2 * self.l2)
        return minimize_with_l1(system, center, gradient + 2 * self.l2 * center, self.l1)
