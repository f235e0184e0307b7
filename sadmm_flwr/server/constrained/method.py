"""Runs the constrained Newton method round by round: it builds the requests and reads the replies.

As in ADMM, each site minimises its loss plus a pull towards a point that the server sends, its
anchor. It also says how its solution responds to that point. Its constraints, multipliers and
private variables stay with it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.protocol.replies import (
    NoSolutionReply,
    PredictionReply,
    Reply,
    ScalingReply,
    SensitivityReply,
)
from sadmm_flwr.protocol.requests import (
    ClosingRequest,
    PredictionRequest,
    Request,
    ScalingRequest,
    SensitivityRequest,
    StepKind,
)
from sadmm_flwr.protocol.subsets import RequestType
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.constrained import rows, scaling, server_term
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

# By default a site sends as many entries of its sensitivity matrix in a round as `_VECTORS_A_ROUND`
# vectors have. Past 63 parameters it sends more, so that `_MOST_ROUNDS_A_STEP` rounds are enough.
_VECTORS_A_ROUND = 8
_MOST_ROUNDS_A_STEP = 4
_FIRST_BARRIER = 0.1  # The barrier's weight is at most this share of one site's objective scale.
_MOST_FAILURES = 10  # The run ends after more failed solves in a row, each with ten times the ρ.


class ConstrainedNewton(Method):
    """Solves a problem in which the sites have constraints, or share a total, by Newton's method.

    Each site minimises its loss within its constraints, pulled towards a point that the server
    sends. The Newton steps move those points until the sites' solutions fit together and are
    optimal.
    """

    state: ConstrainedState

    def __init__(
        self, settings: Settings, coupling: Coupling, state: ConstrainedState, saves_rounds: bool
    ) -> None:
        self._saves_rounds = saves_rounds  # Each site then sends all its derivatives at once.
        self._trial: tuple[Array, Array] | None = None  # It is worked out once for all requests.
        self.settings = settings
        self.coupling = coupling
        self.state = state
        self._whole_rows = CouplingConstraint(consensus=coupling.shared)
        self._has_server_term = server_term.exists(coupling, state.start.size)

    @property
    def _constraint(self) -> CouplingConstraint:
        return self.state.sparse_constraint or self._whole_rows

    def begin_next_run(self) -> bool:
        state = self.state
        self.verdict = self._trial = None
        state.pending = state.escape = None
        state.escapes = state.failures = state.restarts = 0
        state.was_feasible = False
        if (old := state.search) is not None:
            # A run of one round has no time for a step of its own, so it takes the last one's.
            state.search = self._new_search(old.planned() if self.last_round == 1 else old.base)
            state.is_outdated = True
            # A predictor needs a further round, and a solution without a barrier to start from.
            can_predict = self.last_round != 1 and not old.base.barrier
            is_wanted = can_predict and self.settings.method != "admm"
            state.phase = ConstrainedPhase.PREDICTION if is_wanted else ConstrainedPhase.SEARCH
        return True

    def has_solutions(self) -> bool:
        return not self.state.is_outdated

    def closing_request(self, site: str) -> ClosingRequest:
        row, search = row_of(site, self.state.sites), self.state.search
        if row is None or search is None:
            return ClosingRequest(self.current())
        base = search.base
        anchors = (base.points + base.gradients) / base.sqrt_rho
        request = ClosingRequest(
            base.unscaled_points[row], anchor=anchors[row], rho=_row(base.rho, row)
        )
        request.barrier = base.barrier
        return self._for_row(request, row)

    def _for_row(self, request: RequestType, row: int) -> RequestType:
        """Return a request whose vectors are this row's as one about the variables it holds."""
        return rows.without_padding(request, self._constraint.held_by(row), self.state.start.size)

    def begin(self, count: int) -> None:
        self.state.most_sites = count

    def sites(self) -> list[str]:
        return self.state.sites

    def waits(self, native: bool) -> bool:
        return native

    def reopen(self) -> None:
        super().reopen()
        self._trial = None
        if self.state.search is not None:
            self.state.phase = ConstrainedPhase.SEARCH
            self.state.search.step = None

    def request(self, site: str | None, number: int) -> Request:
        request = self._request_for_row(row_of(site, self.state.sites))
        if self.state.phase != ConstrainedPhase.PREDICTION or isinstance(request, ScalingRequest):
            return request
        subset = request.working_set
        return PredictionRequest(request.anchor, request.step, request.rho, working_set=subset)

    def _request_for_row(self, row: int | None) -> ScalingRequest | SensitivityRequest:
        """Return what to ask of site number `row` in this round, or of a new site if that is None.

        At first that is the orders of magnitude of its problem. Later it is the solution of a
        subproblem, with that solution's derivatives. The number after the last site's stands for
        the server's own penalty or shared cost, which is treated as one more site.
        """
        settings, state = self.settings, self.state
        if row is None or state.scales is None or state.first_points is None:
            mu = settings.proximal_mu
            return ScalingRequest(state.start, state.partial_scales, proximal_mu=mu)
        point, rho = state.first_points[row], _row(state.scales.rho, row)
        first_entry = 0 if state.pending is None else state.pending.entries_received
        request = SensitivityRequest(
            point,
            StepKind.EXACT,
            rho,
            entries=self._entries_to_ask(row, first_entry),
            first_entry=first_entry,
            # Newton's method needs the solutions to rounding level, whatever D is.
            options=replace(settings.step_options, tolerance=None, adaptive=False),
        )
        if state.search is None:
            request.start = point
            if state.first_gradients is not None:
                request.point = point + state.first_gradients[row] / rho
                request.step = self._step_kind  # The site has just found this solution in ADMM.
        else:
            self._aim_at_trial(request, state.search, row)
            request.scales = _row(state.scales.parameters, row)
        if state.pending is not None:
            request.step = StepKind.UNCHANGED
        return self._for_row(request, row)

    @property
    def _step_kind(self) -> StepKind:
        """This is how a site solves a subproblem that is near its last one."""
        return StepKind.EXACT if self.settings.method == "admm" else StepKind.SENSITIVITY

    def _aim_at_trial(self, request: SensitivityRequest, search: AnchorSearch, row: int) -> None:
        """Fill in `request` with the subproblem by which site number `row` tries the next step.

        That is the point that the site is pulled towards, the strength ρ of the pull, and the
        weight of the logarithmic barrier on its inequalities. After a rejected step or near a
        saddle, the site is also told to start from its last accepted solution.
        """
        state = self.state
        anchors, consensus = self._trial = self._trial or self._next_trial(search)
        request.point = anchors[row]
        request.rho = _row(search.base.rho, row)
        request.step = self._step_kind
        request.consensus = consensus[row] if self._constraint.consensus else None
        request.barrier = search.barrier.weight
        if search.rejections or state.phase != ConstrainedPhase.SEARCH:
            request.start = search.base.unscaled_points[row]

    def _next_trial(self, search: AnchorSearch) -> tuple[Array, Array]:
        """Return the points to pull the sites towards next, and the common one that is expected."""
        anchors, points = search.trial()
        if self.state.phase == ConstrainedPhase.ESCAPE and self.state.escape is not None:
            anchors = anchors + self.state.escape.next_move
        return anchors, self._constraint.tangential(points)

    def _entries_to_ask(self, row: int, first_entry: int) -> int:
        """Return how many entries of its sensitivity matrix a site is to send next.

        That matrix is the derivative of its solution by the point that it is pulled towards. The
        entries of the upper triangle before `first_entry` have arrived. The default spreads them
        over a few rounds to keep the messages small, unless the sites hold few variables each or
        rounds matter most.
        """
        held = self._constraint.held_by(row)
        size = self.state.start.size if held is None else held.size
        entries = size * (size + 1) // 2
        if self.settings.method == "newton" or held is not None or self._saves_rounds:
            return entries - first_entry
        most = max(_VECTORS_A_ROUND * size, math.ceil(entries / _MOST_ROUNDS_A_STEP))
        return min(entries - first_entry, most)

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        record = self._read_answers(answers)
        self._trial = None
        return record

    def _read_answers(self, answers: dict[str, Answer]) -> Record:
        """Add the server's own term to the sites' replies, and read them as this phase requires."""
        sites = list(answers)
        if sites != self.state.sites:
            self._start_over(sites)
            if replies_of(ScalingReply, answers) is None:
                return {"update": "restart"}
        replies = [answer.reply for answer in answers.values()]
        for row in self._server_rows():
            replies.append(server_term.answer(self.coupling, self._request_for_row(row)))
        if self.state.phase == ConstrainedPhase.SCALING:
            self._read_scales([reply for reply in replies if isinstance(reply, ScalingReply)])
            return {"update": "inspecting"}
        if self.state.phase == ConstrainedPhase.PREDICTION:
            self._read_predictions(replies)
            return {"update": "predicted"}
        update = self._read_replies(replies)
        return self._figures() | {"update": "converged" if self._has_converged else update}

    def _server_rows(self) -> range:
        """Return the numbers of the rows that stand for the server's own penalty or shared cost."""
        first, indices = len(self.state.sites), self._constraint.indices
        return range(first, first + self._has_server_term if indices is None else len(indices))

    def _read_predictions(self, replies: list[Reply]) -> None:
        """Read how the sites' solutions follow their new parameters, and move the anchors too."""
        state, search = self.state, self.state.search
        assert search is not None
        state.phase = ConstrainedPhase.SEARCH
        if all(isinstance(reply, PredictionReply | SensitivityReply) for reply in replies):
            width = search.base.points.shape[1]
            search.follow_prediction(rows.stacked([reply.point for reply in replies], width))

    @property
    def _has_converged(self) -> bool:
        return self.verdict is not None and self.verdict.status == "converged"

    def _start_over(self, sites: list[str]) -> None:
        """Forget the run's progress and begin again with these sites, as some have joined or left.

        If the sites share one model, the new run starts from the current one.
        """
        origin = self.current() if self._constraint.consensus else None
        most_sites = max(self.state.most_sites, len(sites))
        self.state = ConstrainedState(self.state.start, origin, sites=sites, most_sites=most_sites)

    def _read_scales(self, replies: list[ScalingReply]) -> None:
        """Read the typical sizes of the sites' parameters and losses, and prepare the first solve.

        They give ρ, the strength with which the sites are pulled together. If no site knows the
        size of some parameter, the sites are first asked once more, and told the sizes that are
        known.
        """
        state = self.state
        reported = scaling.median_scales(replies)
        # A site whose constraint links two parameters can scale one once it knows the other's
        # scale.
        if state.partial_scales is None and not reported.all():
            state.partial_scales = reported
            return
        size = state.start.size
        held = rows.sparse_rows(replies[: len(state.sites)], size)
        if self.coupling.shared and held is not None:
            state.sparse_constraint = rows.sparse_constraint(held, size, self._has_server_term)
        state.scales = scaling.problem_scales(replies, self._constraint)
        state.phase = ConstrainedPhase.SEARCH
        state.convex = all(reply.sender.traits.convex for reply in replies)
        state.convex_set = all(reply.convex_set for reply in replies)
        if state.first_points is None:
            state.first_points = np.tile(self.current(), (len(replies), 1))
            if not self._constraint.consensus:  # The server's row makes the sum zero.
                state.first_points[-1] *= -len(state.sites)
        if (indices := self._constraint.indices) is not None:
            state.first_points = rows.cut(state.first_points, indices)
            if state.first_gradients is not None:
                state.first_gradients = rows.cut(state.first_gradients, indices)

    def _read_replies(self, replies: list[Reply]) -> str:
        """Read the sites' solutions of their subproblems, and accept or reject them.

        If a site has found no solution, the round is tried again more cautiously. Return the
        round's label for the history, such as "newton" or "rejected".
        """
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
        """Return the typical sizes of the parameters and objective, as the sites report them."""
        assert self.state.scales is not None
        return self.state.scales

    def _read_more_sensitivities(
        self, pending: SiteSolutions, replies: list[SensitivityReply]
    ) -> str:
        """Read the next part of the derivatives of the sites' accepted solutions, `pending`.

        They form a matrix for each site, which is sent over several rounds to keep the messages
        small. Once all have arrived, the next Newton step is planned. If a site's solution has
        changed meanwhile, `pending` is dropped. Return the round's label for the history.
        """
        moves = np.array([reply.point for reply in replies]) - pending.unscaled_points
        if norm(moves * pending.sqrt_rho) > 1e-6 * norm(pending.points):
            self.state.pending = None  # A site has lost its cache, and found another solution.
            return "restart"
        pending.add_sensitivities(replies)
        return self._accept_when_complete(pending)

    def _read_trial(self, search: AnchorSearch, tried: SiteSolutions) -> str:
        """Accept or reject `tried`, the sites' solutions after a step, and plan what comes next.

        The step is Newton's, a move off a possible saddle, or the return to that point, which may
        end the run. Return the round's label for the history.
        """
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
        """End the run if the sites' solutions `tried` are back at the stationary point `base`.

        They were sent back after no move away from it had lowered the objective. If a site has
        found another local solution instead, the Newton steps go on.
        """
        self.state.phase = ConstrainedPhase.SEARCH
        size = norm(base.points) + norm(base.gradients)
        size += norm(self._scales.parameters * base.sqrt_rho)
        if norm(tried.points - base.points) <= 1e-6 * size:
            self.verdict = verdict_at_stationary_point(self.state.escape)

    def _have_run_apart(self, base: SiteSolutions, tried: SiteSolutions) -> bool:
        """Return whether the sites' solutions disagree far more in `tried` than is plausible.

        That is judged by their disagreement in `base`, before the step, and by the parameters'
        sizes. It happens only without convexity, when a loss falls faster than the penalty on
        disagreement rises.
        """
        gap_before = norm(self._constraint.normal(base.points))
        gap_after = norm(self._constraint.normal(tried.points))
        plausible_gap = norm(self._scales.parameters * tried.sqrt_rho) + norm(base.points)
        return not self.state.convex and gap_after > 3 * max(gap_before, plausible_gap)

    def _back_off(self, cause: str) -> str:
        """Prepare a more cautious round, after a site found no solution or the solutions diverged.

        The sites are pulled together ten times as hard (by ρ), or a move off a saddle is dropped.
        After too many such rounds in a row, the run fails with `cause` in its message. Return
        "rejected", the round's label for the history.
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
        """Accept the sites' `solutions`, plan the next Newton step, and end the run if it is done.

        If parts of their derivative matrices have yet to arrive, the solutions are only held until
        then. Return the round's label for the history.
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
        if state.search is None or state.is_outdated:
            state.search = self._new_search(solutions)
            state.first_loss = float(solutions.losses.sum())
            state.is_outdated = False
        search = state.search
        search.accept(solutions)
        if search.step is not None:
            stopping = ConstrainedStopping(self.settings, state, search, self._scales)
            self.verdict = stopping.verdict(search.step)
        return "newton"

    def _new_search(self, first: SiteSolutions) -> AnchorSearch:
        """Set up the Newton iteration from the sites' first solutions.

        Its trust regions, and the weight of any barrier on the inequalities, start from the typical
        sizes of the parameters and the objective.
        """
        count = len(first.points)
        radius = norm(self._scales.parameters * first.sqrt_rho)
        if self._constraint.indices is None:  # The scales are then those of one row.
            radius *= math.sqrt(count)
        return AnchorSearch(
            self._constraint,
            first,
            BarrierSchedule(_FIRST_BARRIER * self._scales.objective / count),
            primal_radius=radius,
            dual_radius=radius / scaling.RHO_OVER_CURVATURE,
            convex=self.state.convex,
        )

    def _judge_escape(self, search: AnchorSearch, tried: SiteSolutions) -> bool:
        """Return whether a move off a possible saddle has led to solutions worth going on from.

        If so, the trust regions get the length of that move. If no move is left to try, the sites
        are sent back to the stationary point.
        """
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
        """Drop the move off a possible saddle that has just been tried.

        If it was the last one planned, the next round sends the sites back to the stationary point.
        """
        assert self.state.escape is not None
        self.state.escape.discard_move()
        if self.state.escape.next_move is None:
            self.state.phase = ConstrainedPhase.RETURN

    def _figures(self) -> Record:
        """Return the last accepted solutions' objective and residuals, for the run's history."""
        if self.state.search is None or self.state.is_outdated:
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
            return base.consensus(self._constraint, state.start)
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
        if not state.is_outdated:
            gaps = np.abs(self._constraint.normal(base.unscaled_points))
            fields["gap"] = float(gaps.max()) * (1 if self._constraint.consensus else len(gaps))
        if not self._constraint.consensus:
            points = base.unscaled_points.copy()
            fields["allocations"] = dict(zip(state.sites, points, strict=False))
            fields["prices"] = base.gradients.mean(axis=0) * base.sqrt_rho
        return fields

    def advice(self) -> str:
        gap = self.outcome().get("gap")
        if gap is not None and not self.state.was_feasible:
            return f"the sites are still {gap:.3g} apart; allow more rounds, or start elsewhere"
        return super().advice()


def _row(values: Array, row: int) -> Array:
    """Return one row's entries of an array that has a row for each site, or is the same for all."""
    return values[row] if values.ndim == 2 else values
