"""Runs the constrained Newton method round by round: it builds the requests and reads the replies.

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
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.constrained import scaling, server_term
from sadmm_flwr.server.constrained.barrier import BarrierSchedule
from sadmm_flwr.server.constrained.constraint import CouplingConstraint
from sadmm_flwr.server.constrained.scaling import ProblemScales
from sadmm_flwr.server.constrained.search import AnchorSearch
from sadmm_flwr.server.constrained.solutions import SiteSolutions
from sadmm_flwr.server.constrained.state import ConstrainedPhase, ConstrainedState
from sadmm_flwr.server.constrained.stopping import ConstrainedStopping, verdict_at_stationary_point
from sadmm_flwr.server.method import Answer, Method, Record, replies_of, row_of
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

# By default a site sends as many entries of its sensitivity matrix in a round as this many vectors
# have. A model past 63 parameters sends more, so that a step takes no more rounds than the second.
_VECTORS_A_ROUND = 8
_MOST_ROUNDS_A_STEP = 4
_FIRST_BARRIER = 0.1  # The barrier's weight is at most this share of one site's objective scale.
_MOST_FAILURES = 10  # The run ends after more failed solves in a row, each with ten times the ρ.


class ConstrainedNewton(Method):
    """Solves a problem with constraints or a coupling, by Newton steps on the sites' anchors."""

    state: ConstrainedState

    def __init__(self, settings: Settings, coupling: Coupling, state: ConstrainedState) -> None:
        self.settings = settings
        self.coupling = coupling
        self.state = state
        self._constraint = CouplingConstraint(consensus=coupling.shared)
        self._has_server_term = server_term.exists(coupling, state.start.size)

    def begin(self, count: int) -> None:
        self.state.most_sites = count

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        return native

    def reopen(self) -> None:
        super().reopen()
        if self.state.search is not None:
            self.state.phase = ConstrainedPhase.SEARCH
            self.state.search.step = None

    def request(self, site: str | None, number: int) -> Request:
        return self._request_for_row(row_of(site, self.state.sites))

    def _request_for_row(self, row: int | None) -> ScalingRequest | SensitivityRequest:
        """Return the request for the site in `row`, or for a new site if that is None.

        The row after the last site's is that of the server's own term.
        """
        settings, state = self.settings, self.state
        if row is None or state.scales is None or state.first_points is None:
            mu = settings.proximal_mu
            return ScalingRequest(state.start, state.partial_scales, proximal_mu=mu)
        point, rho = state.first_points[row], state.scales.rho
        first_entry = 0 if state.pending is None else state.pending.entries_received
        request = SensitivityRequest(
            point,
            StepKind.EXACT,
            rho,
            entries=self._entries_to_ask(first_entry),
            first_entry=first_entry,
            # Newton's method needs the solutions to rounding level, whatever D is.
            options=replace(settings.step_options, tolerance=None, adaptive=False),
        )
        if state.search is None:
            request.start = point
            if state.first_gradients is not None:
                request.point = point + state.first_gradients[row] / rho
        else:
            self._aim_at_trial(request, state.search, row)
            request.scales = state.scales.parameters
        if state.pending is not None:
            request.step = StepKind.UNCHANGED
        return request

    def _aim_at_trial(self, request: SensitivityRequest, search: AnchorSearch, row: int) -> None:
        """Put the anchor, ρ and barrier of the search's next trial into the request for `row`."""
        state = self.state
        anchors, points = search.trial()
        if state.phase == ConstrainedPhase.ESCAPE and state.escape is not None:
            anchors = anchors + state.escape.next_move
        request.point = anchors[row]
        request.rho = search.base.rho
        request.step = StepKind.EXACT if self.settings.method == "admm" else StepKind.SENSITIVITY
        request.consensus = points.mean(axis=0) if self._constraint.consensus else None
        request.barrier = search.barrier.weight
        if search.rejections or state.phase != ConstrainedPhase.SEARCH:
            request.start = search.base.unscaled_points[row]

    def _entries_to_ask(self, first_entry: int) -> int:
        """Return how many entries of its sensitivity matrix a site sends next, from `first_entry`.

        The method "newton" asks for all at once, and the default spreads them over a few rounds.
        """
        size = self.state.start.size
        entries = size * (size + 1) // 2
        if self.settings.method == "newton":
            return entries - first_entry
        most = max(_VECTORS_A_ROUND * size, math.ceil(entries / _MOST_ROUNDS_A_STEP))
        return min(entries - first_entry, most)

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        sites = list(answers)
        if sites != self.state.sites:
            self._start_over(sites)
            if replies_of(ScalingReply, answers) is None:
                return {"update": "restart"}
        replies = [answer.reply for answer in answers.values()]
        if self._has_server_term:
            replies.append(server_term.answer(self.coupling, self._request_for_row(len(sites))))
        if self.state.phase == ConstrainedPhase.SCALING:
            self._read_scales([reply for reply in replies if isinstance(reply, ScalingReply)])
            return {"update": "inspecting"}
        update = self._read_replies(replies)
        return self._figures() | {"update": "converged" if self._has_converged else update}

    @property
    def _has_converged(self) -> bool:
        return self.verdict is not None and self.verdict.status == "converged"

    def _start_over(self, sites: list[str]) -> None:
        """Begin again with these sites. Under consensus the search starts at the current model."""
        origin = self.current() if self._constraint.consensus else None
        most_sites = max(self.state.most_sites, len(sites))
        self.state = ConstrainedState(self.state.start, origin, sites=sites, most_sites=most_sites)

    def _read_scales(self, replies: list[ScalingReply]) -> None:
        """Choose the first ρ from the sites' orders of magnitude, or ask once more if some lack."""
        state = self.state
        reported = scaling.median_scales(replies)
        # A site whose constraint links two parameters can scale one once it knows the other's
        # scale.
        if state.partial_scales is None and not reported.all():
            state.partial_scales = reported
            return
        state.scales = scaling.problem_scales(replies)
        state.phase = ConstrainedPhase.SEARCH
        state.convex = all(reply.sender.traits.convex for reply in replies)
        state.convex_set = all(reply.convex_set for reply in replies)
        if state.first_points is None:
            state.first_points = np.tile(self.current(), (len(replies), 1))
            if not self._constraint.consensus:  # The server's row makes the sum zero.
                state.first_points[-1] *= -len(state.sites)

    def _read_replies(self, replies: list[Reply]) -> str:
        """Take in a round's solutions or failures, and return the `update` for its record."""
        state = self.state
        for site, reply in zip([*state.sites, "server"], replies, strict=False):
            if isinstance(reply, NoSolutionReply):
                return self._back_off(f"site {quoted(site)}: {printable(reply.cause, 200)}")
        solved = [reply for reply in replies if isinstance(reply, SensitivityReply)]
        if len(solved) < len(replies):
            return "restart"
        if state.pending is not None:
            return self._read_more_sensitivities(state.pending, solved)
        if state.search is None:
            return self._accept_when_complete(SiteSolutions.of(solved, self._scales.rho, 0.0))
        tried = SiteSolutions.of(solved, state.search.base.rho, state.search.barrier.weight)
        return self._read_trial(state.search, tried)

    @property
    def _scales(self) -> ProblemScales:
        """Return the problem's scales, which are known once the scaling rounds are over."""
        assert self.state.scales is not None
        return self.state.scales

    def _read_more_sensitivities(
        self, pending: SiteSolutions, replies: list[SensitivityReply]
    ) -> str:
        """Add the next part of the sensitivity matrices, and return the record's `update`."""
        moves = np.array([reply.point for reply in replies]) - pending.unscaled_points
        if norm(moves * pending.sqrt_rho) > 1e-6 * norm(pending.points):
            self.state.pending = None  # A site has lost its cache, and found another solution.
            return "restart"
        pending.add_sensitivities(replies)
        return self._accept_when_complete(pending)

    def _read_trial(self, search: AnchorSearch, tried: SiteSolutions) -> str:
        """Accept or reject the solutions at the trial anchors, and return the record's `update`."""
        phase = self.state.phase
        if phase == ConstrainedPhase.RETURN:
            self._finish_if_back(search.base, tried)
            return "inspecting"
        if phase == ConstrainedPhase.ESCAPE and not self._judge_escape(search, tried):
            return "rejected"
        if phase == ConstrainedPhase.SEARCH and self._have_run_apart(search.base, tried):
            return self._back_off("the sites run apart")
        if not search.judge(tried):
            return "rejected"
        return self._accept_when_complete(tried)

    def _finish_if_back(self, base: SiteSolutions, tried: SiteSolutions) -> None:
        """End the run if, after a failed escape, the sites are back at the stationary point `base`.

        If one has found another local solution instead, the search goes on.
        """
        self.state.phase = ConstrainedPhase.SEARCH
        size = norm(base.points) + norm(base.gradients)
        size += norm(self._scales.parameters * base.sqrt_rho)
        if norm(tried.points - base.points) <= 1e-6 * size:
            self.verdict = verdict_at_stationary_point(self.state.escape)

    def _have_run_apart(self, base: SiteSolutions, tried: SiteSolutions) -> bool:
        """Return whether the gap between the sites has grown far beyond the problem's scale.

        Without convexity, their losses may fall faster than ρ charges for that gap.
        """
        gap_before = norm(self._constraint.normal(base.points))
        gap_after = norm(self._constraint.normal(tried.points))
        plausible_gap = norm(self._scales.parameters * tried.sqrt_rho) + norm(base.points)
        return not self.state.convex and gap_after > 3 * max(gap_before, plausible_gap)

    def _back_off(self, cause: str) -> str:
        """Try again with a larger ρ after a failed round, and return the record's `update`.

        After too many failures in a row, the run ends with `cause` in its message.
        """
        state = self.state
        state.pending = None
        state.failures += 1
        if state.phase == ConstrainedPhase.ESCAPE:
            self._discard_escape_move()
        elif state.search is None:
            self._scales.rho = 10 * self._scales.rho
        else:
            state.search.back_off()
        if state.failures > _MOST_FAILURES:
            advice = "check that its objective is finite and bounded below within its constraints"
            self.verdict = Verdict("failed", f"{cause}, however large rho is; {advice}")
        return "rejected"

    def _accept_when_complete(self, solutions: SiteSolutions) -> str:
        """Step on from accepted solutions, or first wait for the rest of their sensitivities.

        Return the `update` for the record of the round.
        """
        state = self.state
        if not solutions.complete:
            state.pending = solutions
            return "inspecting"
        if state.phase == ConstrainedPhase.ESCAPE:
            self._discard_escape_move()
        state.pending = None
        state.failures = 0
        state.phase = ConstrainedPhase.SEARCH
        if state.search is None:
            state.search = self._new_search(solutions)
            state.first_loss = float(solutions.losses.sum())
        search = state.search
        search.accept(solutions)
        if search.step is not None:
            stopping = ConstrainedStopping(self.settings, state, search, self._scales)
            self.verdict = stopping.verdict(search.step)
        return "newton"

    def _new_search(self, first: SiteSolutions) -> AnchorSearch:
        """Start a search from the sites' first solutions, with radii of the problem's scale."""
        rows = len(first.points)
        radius = norm(self._scales.parameters * first.sqrt_rho) * math.sqrt(rows)
        return AnchorSearch(
            self._constraint,
            first,
            BarrierSchedule(_FIRST_BARRIER * self._scales.objective / rows),
            primal_radius=radius,
            dual_radius=radius / scaling.RHO_OVER_CURVATURE,
            convex=self.state.convex,
        )

    def _judge_escape(self, search: AnchorSearch, tried: SiteSolutions) -> bool:
        """Return whether a move off a possible saddle has led to solutions worth searching from."""
        escape = self.state.escape
        assert escape is not None
        succeeded = escape.judge(search.base, self._constraint, tried)
        move = escape.next_move
        if move is None:
            self.state.phase = ConstrainedPhase.RETURN
        elif succeeded:
            search.primal_radius = search.dual_radius = norm(move * tried.sqrt_rho)
        return succeeded

    def _discard_escape_move(self) -> None:
        """Drop the escape's current move, and return to the stationary point if it was the last."""
        assert self.state.escape is not None
        self.state.escape.discard_move()
        if self.state.escape.next_move is None:
            self.state.phase = ConstrainedPhase.RETURN

    def _figures(self) -> Record:
        """Return the accepted solutions' objective and residuals, for the round's record."""
        if self.state.search is None:
            return {}
        base, constraint = self.state.search.base, self._constraint
        imbalance = constraint.tangential(base.gradients) * base.sqrt_rho
        dual_residual = norm(imbalance) * math.sqrt(len(base.points))
        return {
            "objective": math.fsum(base.losses),
            "primal_residual": norm(constraint.normal(base.unscaled_points)),
            "dual_residual": dual_residual,
            "stationarity": dual_residual,
            "rho": float(base.rho.mean()),
        }

    def current(self) -> Array:
        state = self.state
        if state.search is None:
            return state.start if state.origin is None else state.origin
        base = state.search.base
        if self._constraint.consensus:
            return base.consensus()
        return base.unscaled_points[:-1].sum(axis=0)

    def handover_point(self) -> Array:
        return self.current() if self._constraint.consensus else self.state.start

    def outcome(self) -> dict[str, Any]:
        state = self.state
        fields: dict[str, Any] = {"parameters": self.current()}
        if state.search is None:
            return fields
        base = state.search.base
        # Before convergence the sites' losses belong to different points, so their sum is not F.
        fields["objective"] = math.fsum(base.losses) if self._has_converged else None
        if not self._constraint.consensus:
            points = base.unscaled_points.copy()
            fields["allocations"] = dict(zip(state.sites, points, strict=False))
            fields["prices"] = base.gradients.mean(axis=0) * base.sqrt_rho
        return fields

    def advice(self) -> str:
        search = self.state.search
        if search is not None and not self.state.was_feasible:
            gap = norm(self._constraint.normal(search.base.unscaled_points))
            return f"the sites are still {gap:.3g} apart; allow more rounds, or start elsewhere"
        return super().advice()
