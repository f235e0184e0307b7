"""Newton's method on ADMM's anchors, in the manner of ALADIN.

The sites take their proximal steps as in Algorithm 1, and also say how their solutions respond to
the anchor. Their constraints, multipliers and private variables stay with them.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.protocol.replies import NoSolutionReply, Reply, ScalingReply, SensitivityReply
from sadmm_flwr.protocol.requests import Request, ScalingRequest, SensitivityRequest, StepKind
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.constrained import server_term, stopping, survey
from sadmm_flwr.server.constrained.barrier import Barrier
from sadmm_flwr.server.constrained.escape import Escape
from sadmm_flwr.server.constrained.search import Search
from sadmm_flwr.server.constrained.solutions import Solutions, Ties
from sadmm_flwr.server.constrained.state import ConstrainedState, Phase
from sadmm_flwr.server.constrained.step import Step
from sadmm_flwr.server.constrained.survey import Scales
from sadmm_flwr.server.method import Answer, Method, Record, replies_of, row_of
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

_VECTORS_A_ROUND = 8  # the default's share of the sensitivities, as much as the inspection's probes
_ROUNDS_A_STEP = 4  # at most, for which a model past 63 parameters sends more
_FIRST_BARRIER = 0.1  # of a site's share of the energy
_MOST_FAILURES = 10  # in a row, each with ten times the rho
_IDLE_TO_STALL = 10
_RESTARTS = 3  # before constraints that may not be convex are called infeasible
_MOST_ESCAPES = 20


class Constrained(Method):
    """Takes Newton steps on the sites' anchors, from the sensitivities of their solutions."""

    state: ConstrainedState

    def __init__(
        self,
        settings: Settings,
        coupling: Coupling,
        state: ConstrainedState,
    ) -> None:
        self.settings, self.coupling, self.state = settings, coupling, state
        self._ties = Ties(coupling.shared)
        self._has_term = server_term.exists(coupling, state.start.size)

    def begin(self, count: int) -> None:
        self.state.most_sites = count

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        return native

    def reopen(self) -> None:
        super().reopen()
        if self.state.search is not None:
            self.state.phase, self.state.search.step = Phase.SEARCH, None

    def request(self, site: str | None, number: int) -> Request:
        return self._request(row_of(site, self.state.sites))

    def _request(self, row: int | None) -> ScalingRequest | SensitivityRequest:
        settings, state, search = self.settings, self.state, self.state.search
        if row is None or state.scales is None or state.points is None:
            return ScalingRequest(state.start, state.lengths, proximal_mu=settings.proximal_mu)
        first_entry = 0 if state.accepted is None else state.accepted.known
        request = SensitivityRequest(
            state.points[row],
            StepKind.EXACT,
            state.scales.rho,
            entries=self._entries_to_ask(first_entry),
            first_entry=first_entry,
            # Newton's method needs the solutions to rounding level, whatever D is.
            options=replace(settings.step_options, tolerance=None, adaptive=False),
        )
        if search is None:
            request.start = state.points[row]
            if state.gradients is not None:
                request.point = state.points[row] + state.gradients[row] / state.scales.rho
        else:
            self._aim_at_trial(request, search, row)
            request.scales = state.scales.lengths
        if state.accepted is not None:
            request.step = StepKind.UNCHANGED
        return request

    def _aim_at_trial(self, request: SensitivityRequest, search: Search, row: int) -> None:
        """Fill in the anchor that the search wants to try next."""
        state = self.state
        anchors, points = search.trial()
        if state.phase == Phase.ESCAPE and state.escape is not None:
            anchors = anchors + state.escape.move
        request.point, request.rho = anchors[row], search.base.rho
        request.step = StepKind.EXACT if self.settings.method == "admm" else StepKind.SENSITIVITY
        request.consensus = points.mean(axis=0) if self._ties.consensus else None
        request.barrier = search.barrier.weight
        if search.rejections or state.phase != Phase.SEARCH:
            request.start = search.base.answers[row]

    def _entries_to_ask(self, first_entry: int) -> int:
        """Return how many sensitivities a site is to send. Only newton takes them all at once."""
        size = self.state.start.size
        entries = size * (size + 1) // 2
        if self.settings.method == "newton":
            return entries - first_entry
        most = max(_VECTORS_A_ROUND * size, math.ceil(entries / _ROUNDS_A_STEP))
        return min(entries - first_entry, most)

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, sites = self.state, list(answers)
        replies = [answer.reply for answer in answers.values()]
        if sites != state.sites:
            origin = self.current() if self._ties.consensus else None
            most = max(state.most_sites, len(sites))
            state = self.state = ConstrainedState(state.start, origin, sites=sites, most_sites=most)
            if replies_of(ScalingReply, answers) is None:
                return {"update": "restart"}
        if self._has_term:
            replies.append(server_term.answer(self.coupling, self._request(len(sites))))
        if state.phase == Phase.SURVEY:
            self._read_survey([reply for reply in replies if isinstance(reply, ScalingReply)])
            return {"update": "inspecting"}
        update = self._read_replies(replies)
        converged = self.verdict is not None and self.verdict.status == "converged"
        return self._figures() | {"update": "converged" if converged else update}

    def _read_survey(self, replies: list[ScalingReply]) -> None:
        state, lengths = self.state, survey.known_lengths(replies)
        # A site that ties two parameters can measure one once it knows the other's length.
        if state.lengths is None and not lengths.all():
            state.lengths = lengths
            return
        state.scales, state.phase = survey.scales(replies), Phase.SEARCH
        state.convex = all(reply.sender.traits.convex for reply in replies)
        state.convex_set = all(reply.convex_set for reply in replies)
        if state.points is None:
            state.points = np.tile(self.current(), (len(replies), 1))
            if not self._ties.consensus:
                state.points[-1] *= -len(state.sites)

    def _read_replies(self, replies: list[Reply]) -> str:
        for site, reply in zip([*self.state.sites, "server"], replies, strict=False):
            if isinstance(reply, NoSolutionReply):
                return self._back_off(f"site {quoted(site)}: {printable(reply.cause, 200)}")
        solved = [reply for reply in replies if isinstance(reply, SensitivityReply)]
        return self._read_solutions(solved) if len(solved) == len(replies) else "restart"

    def _read_solutions(self, replies: list[SensitivityReply]) -> str:
        state, search, scales = self.state, self.state.search, self.state.scales
        assert scales is not None
        if state.accepted is not None:
            moved = np.array([reply.point for reply in replies]) - state.accepted.answers
            if norm(moved * state.accepted.roots) > 1e-6 * norm(state.accepted.points):
                state.accepted = None  # a site has lost its cache, and found another solution
                return "restart"
            state.accepted.add_responses(replies)
        elif search is None:
            state.accepted = Solutions.of(replies, scales.rho, 0.0)
        else:
            tried = Solutions.of(replies, search.base.rho, search.barrier.weight)
            if state.phase == Phase.RETURN:
                state.phase, base = Phase.SEARCH, search.base
                size = norm(base.points) + norm(base.gradients) + norm(scales.lengths * base.roots)
                if norm(tried.points - base.points) <= 1e-6 * size:  # and not on another branch
                    self._conclude()
                return "inspecting"
            if state.phase == Phase.ESCAPE and not self._has_escaped(search, tried):
                return "rejected"
            if state.phase == Phase.SEARCH and self._ran_apart(search, tried):
                return self._back_off("the sites run apart")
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

    def _back_off(self, cause: str) -> str:
        state = self.state
        assert state.scales is not None
        state.accepted, state.failures = None, state.failures + 1
        if state.phase == Phase.ESCAPE:
            self._skip_escape()
        elif state.search is None:
            state.scales.rho = 10 * state.scales.rho
        else:
            state.search.back_off()
        if state.failures > _MOST_FAILURES:
            advice = "check that its objective is finite and bounded below within its constraints"
            self.verdict = Verdict("failed", f"{cause}, however large rho is; {advice}")
        return "rejected"

    def _accept(self, solutions: Solutions, scales: Scales) -> None:
        state = self.state
        if state.phase == Phase.ESCAPE:
            self._skip_escape()
        state.accepted, state.failures, state.phase = None, 0, Phase.SEARCH
        if state.search is None:
            rows = len(solutions.points)
            radius = norm(scales.lengths * solutions.roots) * math.sqrt(rows)
            barrier = Barrier(_FIRST_BARRIER * scales.energy / rows)
            radii = radius, radius / survey.STIFFNESS
            state.search = Search(self._ties, solutions, barrier, *radii, state.convex)
            state.first_loss = float(solutions.losses.sum())
        search = state.search
        search.accept(solutions)
        if search.step is not None:
            self._check(search, search.step, scales)

    def _check(self, search: Search, step: Step, scales: Scales) -> None:
        """See whether the search has come to an end, of whatever kind."""
        state, base, ties, tol = self.state, search.base, self._ties, self.settings.tol
        loss, stalled = float(base.losses.sum()), search.idle >= _IDLE_TO_STALL
        floors = 1e-8 * (np.abs(state.start) + scales.lengths)
        floors += self.settings.atol / (tol or 1.0)
        feasible, accuracy = stopping.is_feasible(base, ties, floors, tol), tol
        if stalled:  # what is left to gain is below the rounding of the objective
            floors, accuracy = floors + 1e-3 * scales.lengths, math.sqrt(tol)
        balanced = stopping.is_balanced(base, ties, floors, accuracy)
        state.was_feasible |= feasible
        if not np.isfinite([step.points, step.gradients]).all():
            self.verdict = verdicts.STALLED_UNDER_CONSTRAINTS
        elif loss < state.first_loss - 1e20 * (scales.energy + abs(state.first_loss)):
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
            if not self._has_shed_rho(search, scales):
                self._inspect(search, scales)
        elif search.idle >= 2 * _IDLE_TO_STALL:
            self.verdict = verdicts.STALLED_UNDER_CONSTRAINTS

    def _has_shed_rho(self, search: Search, scales: Scales) -> bool:
        """A start beside a singularity gives so large a ρ that any force looks like rounding."""
        factor = stopping.outgrown_rho(search.base, scales)
        if (factor == 1).all():
            return False
        scales.lengths = scales.lengths / np.sqrt(factor)
        search.scale_rho(factor)
        search.primal_radius = search.dual_radius = norm(search.base.points)
        search.idle, search.step = 0, None
        return True

    def _give_up_or_restart(self, search: Search, scales: Scales) -> None:
        state = self.state
        if not state.convex_set and state.restarts < _RESTARTS:
            # First from the run's start, with the sites held closer together; then from others.
            noise = np.random.default_rng(state.restarts).normal(size=search.base.points.shape)
            state.points = state.start + state.restarts * scales.lengths * self._ties.along(noise)
            state.gradients = None
            scales.rho = scales.rho * (1 if state.restarts else 100)
            state.search, state.restarts = None, state.restarts + 1
        elif state.was_feasible:
            self.verdict = verdicts.STALLED_UNDER_CONSTRAINTS
        elif len(state.sites) < state.most_sites and not self._ties.consensus:
            self.verdict = Verdict("stalled", "the other sites cannot make up the total")
        else:
            gaps = np.abs(self._ties.across(search.base.answers)).sum(axis=0)
            place = int(np.argmax(gaps * search.base.roots))
            self.verdict = verdicts.infeasible(gaps[place], place, proven=state.convex_set)

    def _inspect(self, search: Search, scales: Scales) -> None:
        state, loss = self.state, float(search.base.losses.sum())
        escape, resolution = (
            state.escape,
            1e-9 * min(scales.energy, abs(loss)) + 1e-18 * scales.energy,
        )
        if escape is None or abs(loss - escape.objective) > resolution:  # else it led back here
            escape = None if state.convex else Escape.open(search.base, self._ties, scales)
            state.escape, state.escapes = escape, state.escapes + 1
        if escape is None or escape.move is None or state.escapes > _MOST_ESCAPES:
            self._conclude()
        else:
            state.phase, search.step = Phase.ESCAPE, None

    def _has_escaped(self, search: Search, tried: Solutions) -> bool:
        escape = self.state.escape
        assert escape is not None
        taken = escape.is_taken(search.base, self._ties, tried)
        if taken:
            length = norm((escape.moves or escape.blocked)[0] * tried.roots)
            search.primal_radius = search.dual_radius = length
        elif escape.move is None:
            self.state.phase = Phase.RETURN
        return taken

    def _skip_escape(self) -> None:
        assert self.state.escape is not None
        self.state.escape.skip()
        if self.state.escape.move is None:
            self.state.phase = Phase.RETURN

    def _conclude(self) -> None:
        """No escape has led down. That is as it should be if a constraint was in the way."""
        escape = self.state.escape
        unexplained = escape is not None and escape.concave and not escape.touching
        self.verdict = verdicts.SADDLE if unexplained else verdicts.CONVERGED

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

    def handover_point(self) -> Array:
        return self.current() if self._ties.consensus else self.state.start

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
