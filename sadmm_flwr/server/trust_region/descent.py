"""A trust-region method on the pooled objective, which `newton` and the default share.

It only decides what the next round is for. `Search` judges steps, a `Hessian` supplies the
curvature, and `Inspection`, `Escape` and `Progress` decide when to stop.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import GradientReply
from sadmm_flwr.protocol.requests import Request
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.method import Answer, Method, Record, replies_of
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.trust_region.hessian import Hessian
from sadmm_flwr.server.trust_region.inspection import Finding, Inspection, Kind, Place
from sadmm_flwr.server.trust_region.measurement import Measurement
from sadmm_flwr.server.trust_region.search import Search
from sadmm_flwr.server.trust_region.stopping import Escape, Progress, place_of, without_minimum
from sadmm_flwr.server.verdicts import Verdict

_REJECTIONS_TO_DOUBT = 5


@dataclass
class DescentState:
    start: Array
    trial: Array  # the point that the sites are asked about
    hessian: Hessian
    sites: list[str] = field(default_factory=list)
    search: Search | None = None
    progress: Progress = field(default_factory=Progress)
    measuring: bool = True  # the trial point is the model, whatever the sites say of it
    inspection: Inspection | None = None  # under way
    escape: Escape | None = None  # under way


class Descent(Method):
    state: DescentState

    def __init__(self, settings: Settings, penalty: Penalty, state: DescentState) -> None:
        self.settings, self.penalty, self.state = settings, penalty, state
        state.trial = penalty.nearest_allowed(state.trial)  # no step could beat a forbidden start

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        # A step is judged on the true objective, which needs every site. If some clients are not
        # `SADMMClient`s, the default hands over at once, and need not wait for that.
        return native or self.settings.method == "newton"

    def reopen(self) -> None:
        super().reopen()
        self.state.progress.reopen()

    def current(self) -> Array:
        search = self.state.search
        return self.state.trial if search is None else search.accepted.center

    def outcome(self) -> dict[str, Any]:
        search = self.state.search
        return {"parameters": self.current(), "objective": search and search.accepted.objective}

    def advice(self) -> str:
        search = self.state.search
        quadratic = search is not None and search.accepted.traits.quadratic
        if not quadratic and self.penalty.unpenalized(self.state.trial.size).all():
            return verdicts.ADD_A_PENALTY
        return super().advice()

    def request(self, site: str | None, number: int) -> Request:
        state = self.state
        if state.inspection is not None:
            return state.inspection.request()
        ceiling = None
        # At a saddle the gradients vanish, so a ceiling could not tell which points are far.
        if state.search is not None and not state.measuring and state.escape is None:
            ceiling = state.search.ceiling(site, state.trial)
        return state.hessian.request(site, state.trial, ceiling, state.search, self.settings)

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, search = self.state, self.state.search
        figures = state.hessian.figures(state.trial, answers)
        if search is None or state.measuring:
            record = self._read_measurement(answers)
        elif list(answers) != state.sites:  # the old objective covers other rows
            return self._measure_again() | figures
        elif state.inspection is not None:
            record = self._read_probes(search, state.inspection, answers)
        else:
            tried = state.hessian.pool(state.trial, answers, self.penalty)
            if state.escape is not None:
                accepted = self._judge_escape(search, state.escape, answers, tried)
            else:
                accepted = self._judge_step(search, answers, tried)
            update = state.hessian.label if accepted else "rejected"
            record = {"objective": tried and tried.objective, "update": update}
        if self.verdict is not None and self.verdict.status == "converged":
            record["update"] = "converged"
        return record | figures | self._figures()

    def _figures(self) -> Record:
        if (search := self.state.search) is None:
            return {}
        residual = norm(search.residual(self.penalty))
        figures = {"stationarity": residual, "dual_residual": residual}
        return figures | {"augmented_lagrangian": search.accepted.objective}

    def _measure_again(self) -> Record:
        state = self.state
        state.trial, state.measuring = self.current(), True
        state.inspection = state.escape = None
        if state.search is not None:
            state.search.detour = None
            state.hessian.return_to(state.search.accepted)
        return {"update": "restart"}

    def _read_measurement(self, answers: dict[str, Answer]) -> Record:
        state, search = self.state, self.state.search
        same_sites, state.sites = list(answers) == state.sites, list(answers)
        tried = state.hessian.pool(state.trial, answers, self.penalty)
        if tried is None:
            state.search = search if same_sites else None
            self.verdict = Verdict("failed", "the loss is not finite at the initial parameters")
            return {"objective": None}
        if search and same_sites and search.accepted.agrees(tried.objective, tried.gradient):
            self._accept(search, answers, tried)
        else:
            search = self._begin(answers, tried)
        self._go_on(search)
        return {"objective": tried.objective, "update": state.hessian.label}

    def _begin(self, answers: dict[str, Answer], first: Measurement) -> Search:
        """Start anew from `first`, since earlier measurements say nothing of it."""
        state, search = self.state, Search.begin(first)
        if state.search is not None:
            search.damping, search.rejections = state.search.damping, state.search.rejections
        state.search = search
        state.progress.restart()
        state.hessian.reset()
        state.hessian.update(answers, first, search, improved=True)
        return search

    def _accept(self, search: Search, answers: dict[str, Answer], tried: Measurement) -> None:
        improved = tried.objective <= search.accepted.objective
        search.move_to(tried)
        self.state.hessian.update(answers, tried, search, improved)

    def _judge_step(
        self, search: Search, answers: dict[str, Answer], tried: Measurement | None
    ) -> bool:
        state, progress, noise = self.state, self.state.progress, search.accepted.noise
        judgement = search.judge(self.penalty, state.trial, tried)
        progress.note_gain(judgement.gain, noise)
        if tried is not None and judgement.accepted:
            self._accept(search, answers, tried)
            self._go_on_after_step(search)
            return True
        if tried is not None and judgement.informative:
            improved = tried.objective <= search.accepted.objective
            state.hessian.update(answers, tried, search, improved)
        if search.detour is not None:
            self._propose(search)
            return False
        if -judgement.gain > noise:  # a visible rise is no sign of a stall
            progress.idle -= 1
        if search.rejections % _REJECTIONS_TO_DOUBT == 0:  # one false reply may be the cause
            progress.idle += _REJECTIONS_TO_DOUBT // 2
            self._measure_again()
        else:
            self._go_on(search)
        return False

    def _propose(self, search: Search) -> None:
        state = self.state
        state.trial, state.measuring = state.hessian.propose(search, self.penalty), False
        state.inspection = state.escape = None

    def _go_on_after_step(self, search: Search) -> None:
        search.rejections = 0
        self.state.progress.steps += 1
        self._go_on(search)

    def _go_on(self, search: Search) -> None:
        """Propose the next step from the accepted point, unless it is time to stop or inspect."""
        state, progress, tol = self.state, self.state.progress, self.settings.tol
        self._propose(search)
        if not tol:
            return
        place = place_of(search, self.penalty, state.start)
        stationary = progress.note_error(place, self.settings) <= tol
        negligible = place.allowance(tol) + 1e-15 * abs(self.penalty.value(place.x))
        promise = abs(search.predicted) / max(negligible, 1e-300)
        if verdict := without_minimum(place, search):
            self._end(verdict)
        elif not place.traits.smooth:  # no gradient need vanish, and the Hessian proves nothing
            if verdict := progress.settle(place.objective, tol):
                self._end(verdict)
        elif progress.stalled or state.hessian.wants_inspection(
            place, stationary, promise, progress.steps
        ):
            progress.steps = 0
            self._follow(
                search, state.hessian.inspect(place, state.trial, search, self.penalty, tol)
            )

    def _read_probes(
        self, search: Search, inspection: Inspection, answers: dict[str, Answer]
    ) -> Record:
        if (replies := replies_of(GradientReply, answers)) is None:
            return self._measure_again()
        objective = math.fsum(reply.loss for reply in replies)
        objective += self.penalty.value(self.state.trial)
        gradient = np.array([reply.gradient for reply in replies]).sum(axis=0)
        if not search.accepted.agrees(objective, gradient):
            return self._measure_again()
        if inspection.finding is None:
            self.state.hessian.update_from_probes(answers, search)
        inspection.read(replies, self.settings.tol)
        self._follow(search, inspection)
        return {"objective": objective, "update": "inspecting"}

    def _follow(self, search: Search, inspection: Inspection) -> None:
        """Go on with the inspection, or act on what it has found."""
        state, found, place = self.state, inspection.finding, inspection.place
        if found is None or inspection.wants_ray:
            state.trial, state.inspection = place.x, inspection
        elif found.doubt is not None and found.kind != Kind.UNFINISHED:
            state.inspection, state.escape = None, Escape.along(found.doubt, place, found)
            state.trial = state.escape.points.pop(0)
        else:
            self._conclude(search, found, place)

    def _judge_escape(
        self, search: Search, escape: Escape, answers: dict[str, Answer], tried: Measurement | None
    ) -> bool:
        if tried is not None and escape.succeeded(tried, self.settings.tol):
            self._go_on_after_step(self._begin(answers, tried))
            return True
        if escape.is_over(tried):
            self._conclude(search, escape.finding, escape.place)
        else:
            self.state.trial = escape.points.pop(0)
        return False

    def _conclude(self, search: Search, found: Finding, place: Place) -> None:
        vanished = (search.accepted.diagonal < 1e-12 * search.largest_diagonal).any()
        degenerate = self.state.hessian.concave or bool(vanished)
        if verdict := self.state.progress.conclude(found, place, self.settings.tol, degenerate):
            self._end(verdict)
        else:
            search.make_room(found.step)
            self._propose(search)

    def _end(self, verdict: Verdict) -> None:
        self.verdict = verdict
        self._measure_again()
