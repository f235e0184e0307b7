"""When a trust-region run ends: its progress, the escape from a saddle, and the verdict."""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.method import relative_stationarity
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.inspection import Finding, Kind, Place
from sadmm_flwr.server.trust_region.measurement import Measurement
from sadmm_flwr.server.trust_region.search import Search, positive
from sadmm_flwr.server.verdicts import Verdict

_IDLE_TO_STALL = 10
_MOST_SETBACKS = 3
_STEPS_TO_SETTLE = 10


def place_of(search: Search, penalty: Penalty, start: Array) -> Place:
    """The accepted point, as the inspection needs it."""
    at, traits = search.accepted, search.accepted.traits
    largest = search.scale if traits.layered else positive(search.largest_diagonal)
    scale = largest if traits.layered or traits.separable else positive(at.diagonal)
    moving, penalty_curvature = penalty.face(at.center, at.gradient, scale)
    return Place(
        x=at.center,
        objective=at.objective,
        residual=search.residual(penalty),
        forces=at.forces,
        scale=scale,
        largest_diagonal=largest + penalty_curvature,
        moving=moving,
        penalty_curvature=penalty_curvature,
        unpenalized=penalty.unpenalized(scale.size),
        start=start,
        traits=traits,
    )


def settled(share: float) -> Verdict:
    """A success that claims no optimum."""
    return Verdict(
        "settled",
        f"the objective has levelled off: the last {_STEPS_TO_SETTLE} steps lowered it by less "
        f"than {100 * share:.2g}%. A loss with kinks, such as ReLU's, has no test for an optimum, "
        "so this is its normal end; a smaller tol trains longer",
    )


def without_minimum(place: Place, search: Search) -> Verdict | None:
    """The verdict, if the objective alone shows that no minimum exists."""
    if place.traits.classifier and place.unpenalized.all() and place.objective < math.log(2):
        return verdicts.separated(place.x, place.scale)
    return verdicts.UNBOUNDED if place.objective < search.lowest else None


@dataclass
class Escape:
    """Tries points along a direction in which the curvature is not clearly positive."""

    place: Place
    finding: Finding
    points: list[Array]  # still to try

    @classmethod
    def along(cls, direction: Array, place: Place, finding: Finding) -> "Escape":
        size = max(0.1 * norm(place.units * place.x), 0.5 * math.sqrt(abs(place.objective)))
        # Against a clear negative curvature one side will do, unless it leads uphill.
        downhill = -1 if direction @ (place.residual * place.moving) > 0 else 1
        sides, tries = ((downhill,), 10) if finding.kind == Kind.SADDLE else ((1, -1), 4)
        shares = [side * 0.6 * 0.1**k for k in range(tries) for side in sides]
        moves = [(size or 1.0) * share * direction for share in shares]
        return cls(place, finding, [place.x + move * place.moving for move in moves])

    def succeeded(self, tried: Measurement, tol: float) -> bool:
        promised = 0.0 if self.finding.kind == Kind.SADDLE else self.finding.gain
        least = self.place.noise + self.place.allowance(tol) + promised
        return tried.objective < self.place.objective - least

    def is_over(self, tried: Measurement | None) -> bool:
        """Where the loss is level, nearer points would show nothing more."""
        level = tried is not None and tried.objective <= self.place.objective + self.place.noise
        return not self.points or (level and self.finding.kind != Kind.SADDLE)


@dataclass
class Progress:
    """Counts what tells slow progress from none."""

    idle: int = 0  # iterations without a gain above rounding
    least_error: float = math.inf  # the least relative stationarity residual
    steps: int = 0  # accepted since the last inspection
    setbacks: int = 0  # inspections since the last real gain
    unresolved: int = 0  # inspections in a row that met a slope without curvature
    flat_slope: float = 0.0  # the last such slope
    objectives: list[float] = field(default_factory=list)  # the first and the last, at kinks

    @property
    def stalled(self) -> bool:
        return self.idle >= _IDLE_TO_STALL

    def restart(self) -> None:
        self.idle, self.setbacks, self.least_error, self.objectives = 0, 0, math.inf, []

    def reopen(self) -> None:
        self.idle = self.setbacks = self.unresolved = 0
        del self.objectives[1:]

    def note_gain(self, gain: float, noise: float) -> None:
        self.idle = 0 if gain > noise else self.idle + 1
        if gain > 1e3 * noise:
            self.setbacks = 0

    def note_error(self, place: Place, settings: Settings) -> float:
        """Return the relative stationarity residual. Halving it counts as progress."""
        size = np.abs(place.x) + 1e-3 * np.abs(place.start)
        error = relative_stationarity(place.residual, place.forces, size, place.scale, settings)
        if error < 0.5 * self.least_error:
            self.least_error, self.idle = error, 0
        return error

    def settle(self, objective: float, tol: float) -> Verdict | None:
        """The verdict for a loss with kinks, once further steps gain next to nothing."""
        self.objectives.append(objective)
        if len(self.objectives) <= _STEPS_TO_SETTLE + 1:
            return None
        del self.objectives[1 : -_STEPS_TO_SETTLE - 1]
        (first, earlier, *_), share = self.objectives, min(10 * math.sqrt(tol), 0.1)
        # A perfect fit falls by the same share for ever, so it is held against its start.
        if earlier - objective > share * max(abs(objective), tol * abs(first)):
            return None
        return settled(share)

    def conclude(
        self, found: Finding, place: Place, tol: float, degenerate: bool
    ) -> Verdict | None:
        """The verdict after an inspection, or None to go on.

        `degenerate` says that the run has met negative curvature, or has lost some that it had.
        """
        kind, self.setbacks = found.kind, self.setbacks + 1
        exhausted = self.setbacks > _MOST_SETBACKS
        stuck = kind == Kind.UNRESOLVED and found.flat_slope > 0.8 * self.flat_slope
        self.unresolved, self.flat_slope = self.unresolved + 1 if stuck else 0, found.flat_slope
        if kind == Kind.UNFINISHED and (self.stalled or exhausted):
            kind = Kind.MINIMUM if found.is_rounding_error(place, tol) else kind
        if kind == Kind.MINIMUM and not place.is_held(tol):
            kind = Kind.UNFINISHED
        if kind == Kind.SADDLE:
            return verdicts.SADDLE
        if kind == Kind.MINIMUM:
            # Parameters that repeat each other are harmless in a convex loss. Elsewhere a flat
            # direction means that a part of the model has died.
            doubtful = place.unpenalized.all() and not place.traits.convex and found.singular
            return verdicts.PLATEAU if doubtful and degenerate else verdicts.CONVERGED
        if kind == Kind.SEPARATED or (kind == Kind.RECEDING and exhausted):
            if found.ray is None:
                return verdicts.PLATEAU
            return verdicts.separated(found.ray, place.scale)
        if self.unresolved >= _MOST_SETBACKS:
            return verdicts.ILL_CONDITIONED
        if exhausted and self.stalled:
            return verdicts.STALLED
        self.idle = 0
        return None
