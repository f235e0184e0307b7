"""Newton's method on ADMM's anchors, in the manner of ALADIN.

The sites take their proximal steps as in Algorithm 1, and also say how their solutions respond to
the anchor. Their constraints, multipliers and private variables stay with them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import EXACT, RESPONSE, SENSITIVITY, SURVEY, Reply, Request
from sadmm_flwr.methods import verdicts
from sadmm_flwr.methods.admm.algorithm import Iterates
from sadmm_flwr.methods.admm.coupling import Coupling
from sadmm_flwr.methods.admm.ledger import row_of
from sadmm_flwr.methods.constrained import server_term, stopping, survey
from sadmm_flwr.methods.constrained.barrier import Barrier
from sadmm_flwr.methods.constrained.search import Merit, Search
from sadmm_flwr.methods.constrained.solutions import Solutions, Ties
from sadmm_flwr.methods.constrained.step import Step
from sadmm_flwr.methods.constrained.survey import Scales
from sadmm_flwr.methods.method import Answer, Method, Record, site_order
from sadmm_flwr.methods.settings import Settings

MOST_PARAMETERS = 256  # of the default, whose messages must stay linear in their number
_RESPONSES_A_ROUND = 8
_ROUNDS_A_STEP = 4  # at most, for which a larger model gets more responses a round
_FIRST_BARRIER = 0.1  # of a site's share of the energy
_MOST_FAILURES = 8  # in a row; then the site's error is its answer
_IDLE_TO_STALL = 10
_RESTARTS = 3  # before constraints that may not be convex are called infeasible
_ESCAPES = (0.3, -0.3, 3e-3, -3e-3)  # in natural lengths


class Phase(StrEnum):
    SURVEY = "survey"
    SEARCH = "search"
    ESCAPE = "escape"  # trying a direction of doubtful curvature
    RETURN = "return"  # back to the minimum, so that the sites' private variables belong to it


@dataclass
class ConstrainedState:
    start: Array  # of the run. Its orders of magnitude say more than a solution's, which has zeros
    origin: Array | None = None  # the consensus to begin at, if it is another
    points: Array | None = None  # each row's first point
    gradients: Array | None = None  # and its subgradient, if ADMM has found one
    sites: list[str] = field(default_factory=list)
    phase: Phase = Phase.SURVEY
    convex: bool = False
    lengths: Array | None = None  # what a first survey found, for the second
    scales: Scales | None = None
    search: Search | None = None
    accepted: Solutions | None = None  # and waiting for the rest of its sensitivities
    escapes: list[Array] = field(default_factory=list)  # moves still to try
    escaped_from: float = math.inf  # the objective there
    failures: int = 0
    restarts: int = 0
    was_feasible: bool = False
    first_loss: float = 0.0

    @classmethod
    def after_admm(cls, iterates: Iterates, consensus: bool) -> "ConstrainedState":
        ledger = iterates.ledger
        total, forces = ledger.points.sum(axis=0), ledger.gradients.sum(axis=0)
        last = (iterates.targets[0], -forces) if consensus else (-total, forces / len(ledger.sites))
        points = np.vstack([ledger.points, last[0]])
        gradients = np.vstack([ledger.gradients, last[1]])
        origin = iterates.targets[0] if consensus else total
        return cls(iterates.start, origin, points, gradients, list(ledger.sites))


class Constrained(Method):
    """`fallback` makes the method that takes over if a site cannot give sensitivities."""

    state: ConstrainedState

    def __init__(
        self,
        settings: Settings,
        coupling: Coupling,
        state: ConstrainedState,
        fallback: Callable[[], Method],
    ) -> None:
        self.settings, self.coupling, self.state = settings, coupling, state
        self._fallback, self._ties = fallback, Ties(coupling.shared)
        self._has_term = server_term.exists(coupling, state.start.size)

    @staticmethod
    def fits(settings: Settings, coupling: Coupling, size: int) -> bool:
        small = size <= MOST_PARAMETERS and settings.hessian != "matrix-free"
        return server_term.is_supported(coupling) and (small or settings.method == "newton")

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        return native

    def drop(self, site: str) -> None:
        """Nothing to do: `step` sees that the sites have changed."""

    def reopen(self) -> None:
        super().reopen()
        if self.state.search is not None:
            self.state.phase, self.state.search.step = Phase.SEARCH, None

    def request(self, site: str | None, number: int) -> Request:
        return self._request(row_of(site, self.state.sites))

    def _request(self, row: int | None) -> Request:
        settings, state, search = self.settings, self.state, self.state.search
        if row is None or state.scales is None or state.points is None:
            request = Request(state.start, SURVEY, proximal_mu=settings.proximal_mu)
            request.lengths = state.lengths
            return request
        first = state.points[row]
        request = Request(first, EXACT, rho=state.scales.rho, start=first)
        if state.gradients is not None:
            request.anchor = first + state.gradients[row] / state.scales.rho
        if search is not None:
            anchors, points = search.trial()
            if state.phase == Phase.ESCAPE:
                anchors = anchors + state.escapes[0]
            request = Request(
                anchors[row],
                EXACT if settings.method == "admm" else SENSITIVITY,
                rho=search.base.rho,
            )
            request.consensus = points.mean(axis=0) if self._ties.consensus else None
            request.lengths = state.scales.lengths
            request.barrier = search.barrier.weight
            request.start = search.base.answers[row] if search.rejections else None
        settings.instruct(request)
        request.tolerance, request.tentative = None, state.failures < _MOST_FAILURES
        if state.accepted is not None:
            request.step, request.first_response = RESPONSE, state.accepted.known
        size = request.size
        most = max(_RESPONSES_A_ROUND, math.ceil(size / _ROUNDS_A_STEP))
        request.responses = size - request.first_response
        if settings.method != "newton":
            request.responses = min(request.responses, most)
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, sites = self.state, sorted(answers, key=site_order)
        replies = [answers[site].reply for site in sites]
        if not all(reply.native and not reply.private for reply in replies):
            self.successor = self._fallback()
            return {"update": "restart"}
        if sites != state.sites:
            origin = self.current() if self._ties.consensus else None
            state = self.state = ConstrainedState(state.start, origin, sites=sites)
            if any(reply.step != SURVEY for reply in replies):
                return {"update": "restart"}
        if self._has_term:
            replies.append(server_term.answer(self.coupling, self._request(len(sites))))
        if state.phase == Phase.SURVEY:
            self._read_survey(replies)
            return {"update": "inspecting"}
        update = self._read_solutions(replies)
        converged = self.verdict is not None and self.verdict.status == "converged"
        return self._figures() | {"update": "converged" if converged else update}

    def _read_survey(self, replies: list[Reply]) -> None:
        state, lengths = self.state, survey.known_lengths(replies)
        # A site that ties two parameters can measure one once it knows the other's length.
        if state.lengths is None and lengths.any() and not lengths.all():
            state.lengths = lengths
            return
        state.scales, state.phase = survey.scales(replies), Phase.SEARCH
        state.convex = all(reply.convex for reply in replies)
        if state.points is None:
            state.points = np.tile(self.current(), (len(replies), 1))
            if not self._ties.consensus:
                state.points[-1] *= -len(state.sites)

    def _read_solutions(self, replies: list[Reply]) -> str:
        state, search, scales = self.state, self.state.search, self.state.scales
        assert scales is not None
        if any(reply.loss is None for reply in replies):
            return self._back_off()
        if state.accepted is not None:
            moved = np.array([reply.solution for reply in replies]) - state.accepted.answers
            if norm(moved * state.accepted.roots) > 1e-6 * norm(state.accepted.points):
                state.accepted = None  # a site has lost its cache, and found another solution
                return "restart"
            state.accepted.add_responses(replies)
        elif search is None:
            state.accepted = Solutions.of(replies, scales.rho, 0.0)
        else:
            tried = Solutions.of(replies, search.base.rho, search.barrier.weight)
            if state.phase == Phase.RETURN:
                return self._conclude(search, tried)
            if state.phase == Phase.ESCAPE and not self._has_escaped(search, tried):
                return "rejected"
            if state.phase == Phase.SEARCH and self._ran_apart(search, tried):
                return self._back_off()
            if not search.judge(tried):
                return "rejected"
            state.accepted = tried
        if not state.accepted.complete:
            return "inspecting"
        self._accept(state.accepted, scales)
        return "newton"

    def _ran_apart(self, search: Search, tried: Solutions) -> bool:
        """Without convexity, the objective may fall faster than ρ charges for the gap."""
        assert self.state.scales is not None
        before, after = (norm(self._ties.across(each.points)) for each in (search.base, tried))
        reach = norm(self.state.scales.lengths * tried.roots) + norm(search.base.points)
        return not self.state.convex and after > 3 * max(before, reach)

    def _back_off(self) -> str:
        state = self.state
        assert state.scales is not None
        state.accepted, state.failures = None, state.failures + 1
        if state.phase == Phase.ESCAPE:
            self._next_escape()
        elif state.search is None:
            state.scales.rho = 10 * state.scales.rho
        else:
            state.search.back_off()
        if state.failures > 2 * _MOST_FAILURES:
            self.verdict = verdicts.STALLED
        return "rejected"

    def _accept(self, solutions: Solutions, scales: Scales) -> None:
        state = self.state
        state.accepted, state.failures, state.phase = None, 0, Phase.SEARCH
        if state.search is None:
            rows = len(solutions.points)
            radius = norm(scales.lengths * solutions.roots) * math.sqrt(rows)
            barrier = Barrier(_FIRST_BARRIER * scales.energy / rows)
            state.search = Search(
                self._ties, solutions, barrier, radius, radius / survey.STIFFNESS, state.convex
            )
            state.first_loss = float(solutions.losses.sum())
        search = state.search
        search.accept(solutions)
        if search.step is not None:
            self._check(search, search.step, scales)

    def _check(self, search: Search, step: Step, scales: Scales) -> None:
        """See whether the search has come to an end, of whatever kind."""
        state, base, ties, tol = self.state, search.base, self._ties, self.settings.tol
        loss, stalled = float(base.losses.sum()), search.idle >= _IDLE_TO_STALL
        floors = 1e-3 * np.abs(state.start) + (1e-3 if stalled else 1e-8) * scales.lengths
        floors += self.settings.atol / (tol or 1.0)
        feasible = stopping.is_feasible(base, ties, floors, tol)
        accuracy = math.sqrt(tol) if stalled else tol
        balanced = stopping.is_balanced(base, ties, floors, accuracy)
        state.was_feasible |= feasible
        if loss < state.first_loss - 1e20 * (scales.energy + abs(state.first_loss)):
            self.verdict = verdicts.NO_MINIMUM
        elif stopping.is_stuck_apart(base, ties, step, scales, abs(loss - state.first_loss)):
            self._give_up_or_restart(search, scales)
        elif stopping.has_flat_slope(base, step) and step.free and step.convex:
            stiffness = 1 - np.diagonal(base.sensitivities, axis1=1, axis2=2)
            lost = np.abs(stiffness).max(axis=0) < 1e-8
            search.scale_rho(np.where(lost | ~lost.any(), 1e-3, 1.0))
            search.plan()
        elif base.barrier or not tol:
            return
        elif feasible and balanced and stopping.is_short(base, step, floors, accuracy):
            self._inspect(search, scales)
        elif search.idle >= 2 * _IDLE_TO_STALL:
            self.verdict = verdicts.STALLED_UNDER_CONSTRAINTS

    def _give_up_or_restart(self, search: Search, scales: Scales) -> None:
        state = self.state
        if not state.convex and state.restarts < _RESTARTS:
            # First from the run's start, with the sites held closer together; then from others.
            noise = np.random.default_rng(state.restarts).normal(size=search.base.points.shape)
            state.points = state.start + state.restarts * scales.lengths * self._ties.along(noise)
            state.gradients = None
            scales.rho = scales.rho * (1 if state.restarts else 100)
            state.search, state.restarts = None, state.restarts + 1
        elif state.was_feasible:
            self.verdict = verdicts.STALLED_UNDER_CONSTRAINTS
        else:
            gaps = np.abs(self._ties.across(search.base.answers)).sum(axis=0)
            place = int(np.argmax(gaps * search.base.roots))
            self.verdict = verdicts.infeasible(gaps[place], place, proven=state.convex)

    def _inspect(self, search: Search, scales: Scales) -> None:
        """The point is stationary. Without convexity, that may be a saddle or an inflection."""
        state, base = self.state, search.base
        doubt = None if state.convex else stopping.doubtful_direction(base, self._ties, scales)
        loss = float(base.losses.sum())
        if doubt is None:
            self.verdict = verdicts.CONVERGED
        elif loss > state.escaped_from - 1e-9 * scales.energy:  # the escape led back here
            self.verdict = verdicts.SADDLE if doubt[1] else verdicts.CONVERGED
        else:
            move = doubt[0] / base.roots
            move /= np.abs(move / scales.lengths).max()
            state.escapes = [share * move for share in _ESCAPES]
            state.phase, search.step = Phase.ESCAPE, None

    def _has_escaped(self, search: Search, tried: Solutions) -> bool:
        base, ties = search.base, self._ties
        gain, noise = Merit(-ties.across(base.gradients), 1.0).gain(base, ties, tried)
        length = norm(self.state.escapes[0] * base.roots)
        if gain > 100 * noise + 10 * length * norm(ties.along(base.gradients)) + 1e-13 * length**2:
            self.state.escaped_from = float(base.losses.sum())
            search.primal_radius = search.dual_radius = length
            return True
        self._next_escape()
        return False

    def _next_escape(self) -> None:
        self.state.escapes.pop(0)
        if not self.state.escapes:
            self.state.phase = Phase.RETURN

    def _conclude(self, search: Search, tried: Solutions) -> str:
        """No escape led down. Curvature that seemed negative points out of the feasible set."""
        base = search.base
        if norm(tried.points - base.points) <= 1e-6 * (norm(base.points) + norm(base.gradients)):
            self.verdict = verdicts.CONVERGED
        else:  # a site has stayed on another branch
            self.state.escaped_from = float(base.losses.sum())
        self.state.phase = Phase.SEARCH
        return "inspecting"

    def _figures(self) -> Record:
        if self.state.search is None:
            return {}
        base, ties = self.state.search.base, self._ties
        imbalance = norm(ties.along(base.gradients) * base.roots) * math.sqrt(len(base.points))
        return {
            "objective": math.fsum(base.losses),
            "primal_residual": norm(ties.across(base.answers)),
            "dual_residual": imbalance,
            "stationarity": imbalance,
            "rho": float(base.rho.mean()),
        }

    def current(self) -> Array:
        state = self.state
        if state.search is None:
            return state.start if state.origin is None else state.origin
        base = state.search.base
        return base.consensus() if self._ties.consensus else base.answers[:-1].sum(axis=0)

    def outcome(self) -> dict[str, Any]:
        state, fields = self.state, {"parameters": self.current()}
        if state.search is None:
            return fields
        base = state.search.base
        # Short of that, the sites' losses belong to different points.
        converged = self.verdict is not None and self.verdict.status == "converged"
        found: dict[str, Any] = {"objective": math.fsum(base.losses) if converged else None}
        if not self._ties.consensus:
            found["allocations"] = dict(zip(state.sites, base.answers.copy(), strict=False))
            found["prices"] = base.gradients.mean(axis=0) * base.roots
        return fields | found

    def advice(self) -> str:
        search = self.state.search
        if search is not None and not self.state.was_feasible:
            gap = norm(self._ties.across(search.base.answers))
            return f"the sites are still {gap:.3g} apart; allow more rounds, or start elsewhere"
        return super().advice()
