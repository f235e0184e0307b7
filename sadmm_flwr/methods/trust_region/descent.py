"""A trust-region descent on the pooled objective. `newton` and the automatic `sadmm` share it.

One takes the curvature from the sites' Hessians, the other from what its collector has learnt.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import PROBE, Request
from sadmm_flwr.methods import verdicts
from sadmm_flwr.methods.method import (
    Answer,
    Method,
    Record,
    Traits,
    relative_stationarity,
    site_order,
)
from sadmm_flwr.methods.penalties import Penalty
from sadmm_flwr.methods.settings import Settings
from sadmm_flwr.methods.trust_region.inspection import (
    Finding,
    Inspection,
    Kind,
    Place,
    objective_noise,
)
from sadmm_flwr.methods.trust_region.step import Curvature, Stored, trust_step
from sadmm_flwr.methods.verdicts import Verdict

_FIRST_RADIUS = 0.1  # of the start's size
_FIRST_RADIUS_LAYERED = 0.3
_SHARED_CURVATURE = 0.3  # an idle hidden unit has none of its own
_GOOD, _POOR = 0.6, 0.1  # shares of the promised decrease
_WIDEST_DETOUR = 1e3  # the rise of F, in multiples of F, that a second step may still make good
_REJECTIONS_TO_DOUBT = 5
_IDLE_TO_STALL = 10
_MOST_SETBACKS = 3


class Purpose(StrEnum):
    """Why the sites are asked about the trial point."""

    MEASURE = "measure"  # it is the model, whatever they say
    STEP = "step"
    DETOUR = "detour"  # a second step, from a point that was no better
    INSPECT = "inspect"
    ESCAPE = "escape"  # along a direction of doubtful curvature


@dataclass
class Measurement:
    """What all sites said of one point."""

    center: Array
    objective: float
    gradient: Array
    forces: Array  # Σ_i |∇J_i|
    diagonal: Array
    losses: dict[str, float]
    detail: Array  # the pooled Hessian, or each site's gradient


@dataclass
class DescentState:
    start: Array
    trial: Array
    purpose: Purpose = Purpose.MEASURE
    sites: list[str] = field(default_factory=list)
    traits: Traits = field(default_factory=Traits)
    accepted: Measurement | None = None
    detour: Measurement | None = None
    scale: Array | None = None  # D: steps are measured in its square root
    reach: Array | None = None  # the largest diagonal seen
    radius: float | None = None
    damping: float = 0.0  # μ
    promised: float = 0.0  # the decrease that the model predicts at the trial point
    bottom: float = -math.inf  # an objective below this has no lower bound
    concave: bool = False  # the pooled Hessian has had a negative diagonal entry
    rejections: int = 0  # in a row
    idle: int = 0  # iterations without a gain above rounding
    least_error: float = math.inf
    setbacks: int = 0  # inspections since the last real gain
    unresolved: int = 0  # inspections in a row that met a slope without curvature
    flat_slope: float = 0.0  # the last such slope
    steps: int = 0  # accepted since the last inspection
    inspection: Inspection | None = None
    escapes: list[Array] = field(default_factory=list)  # points still to try


class Descent(Method):
    state: DescentState
    update: str  # the record's word for an accepted step

    def __init__(self, settings: Settings, penalty: Penalty, state: DescentState) -> None:
        self.settings, self.penalty, self.state = settings, penalty, state

    @abstractmethod
    def _ask(self, site: str | None, number: int) -> Request:
        """The request that measures the trial point."""

    @abstractmethod
    def _pool(self, answers: dict[str, Answer]) -> Measurement | None:
        """None if a site's loss is not finite there, or above its ceiling."""

    @abstractmethod
    def _curvature(self, base: Measurement) -> Curvature: ...

    @abstractmethod
    def _inspect(self, place: Place) -> Inspection: ...

    def _learn(self, answers: dict[str, Answer], tried: Measurement | None) -> None:
        """Take in what the answers show of the curvature; `tried` is None for probes."""

    def _forget(self) -> None:
        """Drop what was derived from measurements that no longer hold."""
        state = self.state
        state.accepted = state.scale = state.reach = state.radius = None
        state.idle, state.setbacks, state.least_error = 0, 0, math.inf

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        return True  # a step is judged on the true objective, which needs every site

    def drop(self, site: str) -> None:
        """Nothing to do: `step` sees that the sites have changed."""

    def reopen(self) -> None:
        super().reopen()
        self.state.idle = self.state.setbacks = self.state.unresolved = 0

    def request(self, site: str | None, number: int) -> Request:
        state, inspection = self.state, self.state.inspection
        if state.purpose == Purpose.INSPECT and inspection is not None:
            if inspection.finding is not None:
                return Request(state.trial, PROBE, ray=inspection.finding.ray)
            return Request(state.trial, PROBE, probes=inspection.probes().ravel())
        request, accepted = self._ask(site, number), state.accepted
        if accepted and site in accepted.losses and state.purpose != Purpose.MEASURE:
            change = sum(map(abs, accepted.losses.values())) + abs(accepted.objective)
            change += float(accepted.forces @ np.abs(state.trial - accepted.center))
            if not state.traits.quadratic:  # whose derivatives teach as much at any distance
                request.ceiling = accepted.losses[site] + _WIDEST_DETOUR * change + 1e-300
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state = self.state
        answers = {site: answers[site] for site in sorted(answers, key=site_order)}
        if list(answers) != state.sites:
            if state.purpose != Purpose.MEASURE:  # the old objective covers other rows
                return self._measure_again()
            self._forget()
        state.sites, state.traits = list(answers), Traits.of([a.reply for a in answers.values()])
        if state.purpose == Purpose.INSPECT:
            return self._read_probes(answers) | self._figures()
        tried = self._pool(answers)
        record: Record = {"objective": None if tried is None else tried.objective}
        if state.purpose == Purpose.MEASURE:
            if tried is None:
                self.verdict = Verdict("failed", "the loss is not finite at the initial parameters")
                return record
            if state.accepted is not None and not self._agrees(tried.objective, tried.gradient):
                self._forget()
            self._accept(answers, tried)
            update = self.update
        elif state.purpose == Purpose.ESCAPE:
            update = self._judge_escape(answers, tried)
        else:
            update = self._judge(answers, tried)
        record |= {"update": update} | self._figures()
        if self.verdict is not None and self.verdict.status == "converged":
            record["update"] = "converged"
        return record

    def _figures(self) -> Record:
        accepted = self.state.accepted
        if accepted is None:
            return {}
        residual = norm(self._residual(accepted))
        figures = {"stationarity": residual, "dual_residual": residual, "primal_residual": 0.0}
        return figures | {"augmented_lagrangian": accepted.objective}

    def _residual(self, at: Measurement) -> Array:
        assert self.state.scale is not None
        return self.penalty.stationarity(at.center, at.gradient, self.state.scale)

    def _noise(self, at: Measurement) -> float:
        return objective_noise(at.objective, norm(np.sqrt(at.diagonal) * at.center))

    def _agrees(self, objective: float, gradient: Array) -> bool:
        """Whether a second measurement of the accepted point bears out the first."""
        accepted = self.state.accepted
        assert accepted is not None
        rounding = 1e-6 * accepted.forces + 1e-12 * accepted.diagonal * np.abs(accepted.center)
        alike = norm(gradient - accepted.gradient) <= norm(rounding)
        return alike and abs(objective - accepted.objective) <= 1e3 * self._noise(accepted)

    def _measure_again(self) -> Record:
        state = self.state
        state.trial, state.purpose = self.current(), Purpose.MEASURE
        state.inspection, state.detour, state.escapes = None, None, []
        return {"update": "restart"}

    def _length(self, move: Array) -> float:
        assert self.state.scale is not None
        return norm(np.sqrt(self.state.scale) * move)

    def _gain(self, accepted: Measurement, tried: Measurement) -> tuple[float, float]:
        """By how much F fell, and the rounding error of that."""
        gain, noise = accepted.objective - tried.objective, self._noise(accepted)
        if abs(gain) > noise:
            return gain, noise
        # The gradients still show a change that is lost in the objective's last digits.
        before, after = self.penalty.value(accepted.center), self.penalty.value(tried.center)
        slope = (accepted.gradient + tried.gradient) @ (tried.center - accepted.center) / 2
        return before - after - float(slope), 1e-15 * abs(before)

    def _judge(self, answers: dict[str, Answer], tried: Measurement | None) -> str:
        """Accept or reject the trial point, and fit the radius to how well it was predicted."""
        state, accepted = self.state, self.state.accepted
        assert accepted is not None
        assert state.radius is not None
        length = self._length(
            (state.detour.center if state.detour else state.trial) - accepted.center
        )
        gain, noise = (-math.inf, 0.0) if tried is None else self._gain(accepted, tried)
        state.idle = 0 if gain > self._noise(accepted) else state.idle + 1
        if tried is not None and gain >= -noise:
            quality = gain / state.promised if state.promised > 10 * noise else 1.0
            if quality > _GOOD:
                state.radius = max(state.radius, 2 * length)
            elif quality < _POOR and state.detour is None:
                state.radius = length / 2
            if gain > 1e3 * self._noise(accepted):
                state.setbacks = 0
            self._accept(answers, tried)
            return self.update
        rise = -gain / (abs(accepted.objective) + abs(state.promised) or 1.0)
        # In a curved valley a long step lands on the slope, and the next is back on the floor.
        curved = not (state.traits.convex or state.traits.layered or state.traits.quadratic)
        visible = -gain > self._noise(accepted)
        detour = curved and visible and state.detour is None and rise < _WIDEST_DETOUR
        if tried is not None and (detour or rise < 1 or state.traits.quadratic):
            self._learn(answers, tried)
        if tried is not None and detour:
            promised, state.detour, state.radius = state.promised, tried, length
            self._propose(tried)
            state.purpose, state.promised = Purpose.DETOUR, promised
            return "rejected"
        state.rejections, state.detour = state.rejections + 1, None
        state.radius = length / 2 ** min(state.rejections, 10)
        state.idle -= visible
        if state.rejections % _REJECTIONS_TO_DOUBT == 0:  # one false reply may be the cause
            state.idle += _REJECTIONS_TO_DOUBT // 2
            self._measure_again()
        else:
            self._go_on()
        return "rejected"

    def _accept(self, answers: dict[str, Answer], tried: Measurement) -> None:
        state, diagonal = self.state, tried.diagonal
        state.reach = diagonal if state.reach is None else np.maximum(state.reach, diagonal)
        if state.traits.layered:
            diagonal = diagonal + _SHARED_CURVATURE * diagonal.mean()
        elif state.scale is not None:
            diagonal = np.maximum(diagonal, np.minimum(state.scale, state.reach) / 2)
        state.scale = _positive(diagonal)
        self._learn(answers, tried)
        if state.purpose != Purpose.MEASURE:
            state.rejections, state.steps = 0, state.steps + 1
        state.accepted, state.detour, state.inspection, state.escapes = tried, None, None, []
        if state.radius is None:
            share = _FIRST_RADIUS_LAYERED if state.traits.layered else _FIRST_RADIUS
            size = 0.0 if state.traits.convex else self._length(tried.center)
            state.radius = share * size or math.inf
            drop = abs(tried.objective) + (size + norm(tried.forces / np.sqrt(state.scale))) ** 2
            state.bottom = -1e20 * drop if drop else -math.inf
        self._go_on()

    def _propose(self, base: Measurement) -> None:
        state = self.state
        assert state.scale is not None
        assert state.radius is not None
        curvature = self._curvature(base)
        step = trust_step(
            self.penalty,
            base.center,
            base.gradient,
            curvature,
            state.scale,
            state.radius,
            state.damping,
        )
        state.trial, state.damping, state.promised = step.point, step.damping, step.promised
        state.purpose = Purpose.STEP

    def _convexified(self, matrix: Array, base: Measurement) -> Stored:
        scale, traits = self.state.scale, self.state.traits
        assert scale is not None
        moving = self.penalty.face(base.center, base.gradient, scale)[0] | traits.convex
        # Curves are led astray by long steps where they bend down; networks are not.
        return Stored(matrix).convexify(scale, moving, not (traits.layered or traits.convex))

    def _place(self) -> Place:
        state, at = self.state, self.state.accepted
        assert at is not None
        assert state.scale is not None
        assert state.reach is not None
        reach = state.scale if state.traits.layered else _positive(state.reach)
        scale = reach if state.traits.layered or state.traits.separable else _positive(at.diagonal)
        moving, bend = self.penalty.face(at.center, at.gradient, scale)
        spared, residual = self.penalty.spared(scale.size), self._residual(at)
        return Place(
            *(at.center, at.objective, residual, at.forces, scale, reach + bend),
            *(moving, bend, spared, state.start, state.traits),
        )

    def _go_on(self) -> None:
        """Propose the next step from the accepted point, unless it is time to stop or inspect."""
        state, accepted, tol = self.state, self.state.accepted, self.settings.tol
        assert accepted is not None
        self._propose(accepted)
        if not tol:
            return
        place = self._place()
        size = np.abs(place.x) + 1e-3 * np.abs(place.start)
        error = relative_stationarity(
            place.residual, place.forces, size, place.scale, self.settings
        )
        if error < 0.5 * state.least_error:
            state.least_error, state.idle = error, 0
        if state.traits.classifier and place.spared.all() and accepted.objective < math.log(2):
            self._end(verdicts.separated(place.x, place.scale))
        elif accepted.objective < state.bottom:
            self._end(verdicts.UNBOUNDED)
        elif state.idle >= _IDLE_TO_STALL or self._worth_inspecting(place, error <= tol):
            state.inspection, state.steps = self._inspect(place), 0
            self._follow_inspection()

    def _worth_inspecting(self, place: Place, stationary: bool) -> bool:
        return stationary

    def _read_probes(self, answers: dict[str, Answer]) -> Record:
        state, inspection = self.state, self.state.inspection
        assert inspection is not None
        replies = [answer.reply for answer in answers.values()]
        if any(reply.loss is None for reply in replies):
            return self._measure_again()
        objective = math.fsum(r.loss or 0.0 for r in replies) + self.penalty.value(state.trial)
        if not self._agrees(objective, np.sum(np.array([r.gradient for r in replies]), axis=0)):
            return self._measure_again()
        if inspection.finding is None:
            self._learn(answers, None)
        inspection.read(replies, self.settings.tol)
        self._follow_inspection()
        converged = self.verdict is not None and self.verdict.status == "converged"
        return {"objective": objective, "update": "converged" if converged else "inspecting"}

    def _follow_inspection(self) -> None:
        state, inspection = self.state, self.state.inspection
        assert inspection is not None
        found, place = inspection.finding, inspection.place
        if found is None or inspection.wants_ray:
            state.trial, state.purpose = place.x, Purpose.INSPECT
        elif found.doubt is not None and found.kind != Kind.UNFINISHED:
            size = max(0.1 * norm(place.units * place.x), 0.5 * math.sqrt(abs(place.objective)))
            # Against a clear negative curvature either side will do.
            sides, tries = ((1,), 10) if found.kind == Kind.SADDLE else ((1, -1), 4)
            shares = [side * 0.6 * 0.1**k for k in range(tries) for side in sides]
            moves = [(size or 1.0) * share * found.doubt for share in shares]
            state.trial, *state.escapes = [place.x + move * place.moving for move in moves]
            state.purpose = Purpose.ESCAPE
        else:
            self._conclude(found, place)

    def _judge_escape(self, answers: dict[str, Answer], tried: Measurement | None) -> str:
        state, inspection = self.state, self.state.inspection
        assert inspection is not None
        assert inspection.finding is not None
        place = inspection.place
        least = place.noise + place.allowance(self.settings.tol) + inspection.finding.gain
        if tried is not None and tried.objective < place.objective - least:
            self._forget()
            self._accept(answers, tried)
            return self.update
        level = tried is not None and tried.objective <= place.objective + place.noise
        if state.escapes and not (level and inspection.finding.kind != Kind.SADDLE):
            state.trial = state.escapes.pop(0)
        else:
            self._conclude(inspection.finding, place)
        return "rejected"

    def _conclude(self, found: Finding, place: Place) -> None:
        state, kind = self.state, found.kind
        assert state.accepted is not None
        assert state.reach is not None
        stalled, state.setbacks = state.idle >= _IDLE_TO_STALL, state.setbacks + 1
        stuck = kind == Kind.UNRESOLVED and found.flat_slope > 0.8 * state.flat_slope
        state.unresolved, state.flat_slope = state.unresolved + 1 if stuck else 0, found.flat_slope
        if kind == Kind.UNFINISHED and (stalled or state.setbacks > _MOST_SETBACKS):
            kind = Kind.MINIMUM if found.is_rounding_error(place, self.settings.tol) else kind
        if kind == Kind.SEPARATED:
            assert found.ray is not None
            self._end(verdicts.separated(found.ray, place.scale))
        elif kind == Kind.SADDLE:
            self._end(verdicts.SADDLE)
        elif kind == Kind.MINIMUM:
            # Parameters that repeat each other are harmless in a convex loss. Elsewhere a flat
            # direction means that a part of the model has died.
            died = state.concave or (state.accepted.diagonal < 1e-12 * state.reach).any()
            doubtful = place.spared.all() and not state.traits.convex and found.singular
            self._end(verdicts.PLATEAU if doubtful and died else verdicts.CONVERGED)
        elif state.unresolved >= _MOST_SETBACKS:
            self._end(verdicts.ILL_CONDITIONED)
        elif state.setbacks > _MOST_SETBACKS and kind == Kind.RECEDING:
            self._end(
                verdicts.PLATEAU
                if found.ray is None
                else verdicts.separated(found.ray, place.scale)
            )
        elif state.setbacks > _MOST_SETBACKS and stalled:
            self._end(verdicts.STALLED)
        else:
            state.inspection, state.idle = None, 0
            if not state.rejections:
                state.radius = max(state.radius or 0.0, 2 * self._length(found.step))
            self._propose(state.accepted)

    def _end(self, verdict: Verdict) -> None:
        self.verdict = verdict
        self._measure_again()

    def current(self) -> Array:
        return self.state.trial if self.state.accepted is None else self.state.accepted.center

    def outcome(self) -> dict[str, Any]:
        accepted = self.state.accepted
        return {"parameters": self.current(), "objective": accepted and accepted.objective}

    def advice(self) -> str:
        state = self.state
        if not state.traits.quadratic and self.penalty.spared(state.trial.size).all():
            return verdicts.ADD_A_PENALTY
        return super().advice()


def _positive(diagonal: Array) -> Array:
    """A parameter without curvature gets the typical one."""
    known = diagonal > 1e-290
    return np.where(known, diagonal, np.exp(np.log(diagonal[known]).mean()) if known.any() else 1.0)
