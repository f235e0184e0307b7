"""Averages the models of clients with their own training loop, until they prove to solve exactly.

A FedProx client starts its training at the point that it is pulled towards. If it takes only a pass
of SGD, ADMM's duals would add up its noise and ruin the model. So the parameters that it gets are
the consensus, and its dual travels beside them as a shift of the proximal term's center.
`proximal_term` uses that shift, and other clients never see it. Clients that turn out to solve
their subproblems exactly are handed over to ADMM.

A client's move is the change that its training makes to the model that it was sent.
"""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.requests import Request, TrainingRequest
from sadmm_flwr.protocol.shift import half_precision
from sadmm_flwr.server.fedprox.trials import ProximalTrials
from sadmm_flwr.server.method import Answer, Method, Record, Situation, site_order
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

logger = logging.getLogger(__name__)

# The dual ascent takes a shortened step and forgets a little in each round, to damp SGD's noise.
_DUAL_STEP = 0.5
_DUAL_DECAY = 0.97
_EXACT_ENOUGH = 0.05  # A solve counts as exact if it is repeatable to this share of its move.
_LATEST_FIRST_TEST = 30  # By this round the clients are tested for exactness, however they seem.
_GROWTH_TO_DIVERGE = 1e3  # The run has diverged if the moves grow by this factor.
# These say how far a site's move may outgrow its first one, beyond the median site's growth, before
# its SGD counts as unstable. Moves also grow, unevenly, as a network leaves its first plateau. So
# the limit is tight only for clients that follow much of their shift, which shows a high learning
# rate.
_GROWTH_LIMIT = 2.2
_GROWTH_LIMIT_AT_HIGH_RATE = 1.45
_SHARE_AT_HIGH_RATE = 0.3
_LARGEST_GROWTH = 6.0  # This limit holds whatever the other sites do.
# The server keeps the last models of as many sites as fit in this many entries, and at least two.
_TRACKED_ENTRIES = 1 << 20
_TERM_IS_IGNORED = (
    "the clients ignore the proximal term, so they are averaged as by FedAvg, without any penalty; "
    "add sadmm_flwr.proximal_term to their loss, or use SADMMClient"
)


@dataclass
class LastTraining:
    """Remembers what a site's training did in its last round that was not a trial.

    The models are kept only for a few sites, which are called tracked. Trials and tests use those.
    """

    move: float = 0.0  # the distance between the model that the site got and the one it returned
    first_move: float = 0.0  # that distance in its first round
    anchor: Array | None = None  # the model that it got
    solution: Array | None = None  # the model that it returned
    shift: Array | None = None  # the shift that was sent with the anchor
    dual: Array | None = None  # λ_i/ρ_i, if the clients use the shift


@dataclass
class AveragingState:
    """Holds all that a FedProx run keeps between rounds, which a checkpoint stores."""

    consensus: Array
    visits: dict[str, LastTraining] = field(default_factory=dict)  # by site, its last training
    trials: ProximalTrials = field(default_factory=ProximalTrials)
    testing: bool = False  # This round tests whether the clients solve exactly.
    plausible_rounds: int = 0  # rounds in a row in which every site moved as an exact solver might
    rounds: int = 0
    earliest_test: int = 0  # the first round in which that test may be repeated
    first_move: float = 0.0  # the median length of the sites' moves in the first round
    last_stable: Array | None = None  # the consensus before the moves began to grow


class Averaging(Method):
    """Averages the clients' trained models as FedProx does, with duals for those that use them."""

    state: AveragingState

    def __init__(self, settings: Settings, penalty: Penalty, start: Array) -> None:
        self.settings = settings
        self.penalty = penalty
        self.state = AveragingState(start)

    def sites(self) -> list[str]:
        return sorted(self.state.visits, key=site_order)

    def waits(self, native: bool) -> bool:
        return False

    def on_trial(self, site: str) -> bool:
        return self.state.trials.site == site

    def drop(self, site: str) -> None:
        self.cancel_trial(site)
        self.state.visits.pop(site, None)

    def cancel_trial(self, site: str) -> None:
        """Cancel any trial of this site, so that its silence is not taken for an overflow."""
        if self.on_trial(site):
            self.state.trials.site = None

    def replace_model(self, x: Array) -> None:
        """Continue from the parameters `x` instead of the last average."""
        self.state.consensus = x

    def request(self, site: str | None, number: int) -> Request:
        state, mu = self.state, self.settings.proximal_mu
        request = TrainingRequest(state.consensus, proximal_mu=mu)
        if site is None or site not in state.visits or not mu or state.trials.has_term is False:
            return request
        last = state.visits[site]
        if last.anchor is not None and last.solution is not None:
            if state.testing:  # Half the distance at twice the μ has the same exact solution.
                midpoint = (last.anchor + last.solution) / 2
                shift = None if last.shift is None else last.shift / 2
                return TrainingRequest(midpoint, shift, proximal_mu=2 * mu)
            if state.trials.apply_to(site, request, norm(last.solution - last.anchor)):
                return request
        request.shift = None if last.dual is None else -last.dual
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state = self.state
        if self._passes_exactness_test(answers):
            self.handover = Situation.CLIENTS_SOLVE_EXACTLY
            return {"update": "restart"}
        state.rounds += 1
        previous = state.consensus
        trial_site = state.trials.site
        was_test = state.testing and bool(self._tracked(answers))
        points = {site: answer.reply.point for site, answer in answers.items()}
        moves = {site: norm(points[site] - answers[site].request.point) for site in answers}
        if trial_site is not None:
            substitute = self._judge_trial(trial_site, answers, moves)
            if substitute is not None:
                points[trial_site] = substitute
                del moves[trial_site]

        rows = [answer.reply.sender.rows for answer in answers.values()]
        mean = _weighted_mean(list(points.values()), rows)
        total_rho = self.settings.proximal_mu * sum(rows)
        state.consensus = self._apply_penalty(mean, total_rho)

        ordinary_answers = {site: answers[site] for site in moves}
        self._count_plausible_round(ordinary_answers, had_trial=trial_site is not None)
        self._remember(ordinary_answers, moves, mean)
        self._drop_duals_if_unstable()
        median_move = float(np.median([*moves.values()] or [state.first_move]))
        self._schedule_test(previous, median_move, was_test)
        self._detect_divergence(previous, median_move)
        center = state.consensus.astype(mean.dtype, copy=False)
        primal = math.hypot(*(norm(point - center) for point in points.values()))
        return {"update": "averaged", "primal_residual": primal, "rho": total_rho / len(rows)}

    def _tracked(self, sites: Iterable[str]) -> dict[str, tuple[Array, Array]]:
        """Return the last models sent and received, for each tracked site in `sites`."""
        return {
            site: (last.anchor, last.solution)
            for site in sites
            if (last := self.state.visits.get(site))
            and last.anchor is not None
            and last.solution is not None
        }

    def _judge_trial(
        self, site: str, answers: dict[str, Answer], moves: dict[str, float]
    ) -> Array | None:
        """Evaluate the trial of `site`, and return a substitute if it has distorted the answer.

        The substitute is the model that the site would probably have returned without the trial.
        """
        trials = self.state.trials
        answer = answers.get(site)
        anchor, solution = self._tracked([site])[site]
        growth = [
            move / last.move
            for other, move in moves.items()
            if other != site and (last := self.state.visits.get(other)) and last.move
        ]
        move = None if answer is None else answer.reply.point - answer.request.point
        usual_move = solution - anchor
        had_effect = trials.judge(move, usual_move, growth)
        if trials.has_term is False:
            logger.warning("%s", _TERM_IS_IGNORED[0].upper() + _TERM_IS_IGNORED[1:])
        return answer.request.point + usual_move if answer and had_effect else None

    def _apply_penalty(self, mean: Array, total_rho: float) -> Array:
        """Return the new consensus: the `mean` of the clients' models, shrunk by the penalty.

        The penalty is left out if the clients have no proximal term to weigh it against.
        """
        x = mean.astype(np.float64)
        has_no_term = not total_rho or self.state.trials.term_seems_ignored
        if has_no_term or self.penalty.unpenalized(x.size).all():
            return x
        return self.penalty.shrink(total_rho * x, np.full(x.size, total_rho))

    def _passes_exactness_test(self, answers: dict[str, Answer]) -> bool:
        """Return whether this round was a test, in which each tested site repeated its solution."""
        tested = self._tracked(answers) if self.state.testing else {}
        # Rounding is allowed for only where a site moves: a large buffer would excuse any answer.
        return bool(tested) and all(
            norm(answers[site].reply.point - solution)
            <= _EXACT_ENOUGH * norm(solution - anchor) + 1e-9 * norm(solution[solution != anchor])
            for site, (anchor, solution) in tested.items()
        )

    def _count_plausible_round(self, answers: dict[str, Answer], had_trial: bool) -> None:
        """Count the rounds in a row in which the sites' answers could be those of exact solvers.

        The proximal operator of a convex loss is firmly nonexpansive: its solution follows a change
        of the anchor, and never overshoots it.
        """
        plausible = []
        for site, (anchor, solution) in self._tracked(answers).items():
            solution_change = answers[site].reply.point - solution
            anchor_change = answers[site].request.point - anchor
            squared_length = solution_change @ solution_change
            plausible.append(squared_length <= 1.001 * (solution_change @ anchor_change))
        if not plausible:
            return
        if all(plausible) and not had_trial:
            self.state.plausible_rounds += 1
        else:
            self.state.plausible_rounds = 0

    def _remember(self, answers: dict[str, Answer], moves: dict[str, float], mean: Array) -> None:
        """Store each site's move and its new dual, and its models if there is room for them."""
        state = self.state
        tracked = set(self._tracked(state.visits))
        room = max(2, _TRACKED_ENTRIES // mean.size)
        for site, answer in answers.items():
            request, solution = answer.request, answer.reply.point
            last = state.visits.setdefault(site, LastTraining())
            last.move = moves[site]
            last.first_move = last.first_move or moves[site]
            if site in tracked or len(tracked) < room:
                tracked.add(site)
                last.anchor = request.point
                last.solution = solution
                # In round 1 the request may be that of another method.
                last.shift = request.shift if isinstance(request, TrainingRequest) else None
            last.dual = _next_dual(last.dual, solution, mean) if state.trials.uses_shift else None

    def _drop_duals_if_unstable(self) -> None:
        """Stop sending duals for good if one site's moves grow much faster than the others'.

        Near the highest learning rate that SGD can take, the duals push a site over it.
        """
        trials, trainings = self.state.trials, self.state.visits.values()
        growth = [last.move / last.first_move for last in trainings if last.first_move]
        if not (trials.uses_shift and growth):
            return
        has_high_rate = trials.share_followed > _SHARE_AT_HIGH_RATE
        limit = _GROWTH_LIMIT_AT_HIGH_RATE if has_high_rate else _GROWTH_LIMIT
        if max(growth) > min(limit * max(1.0, float(np.median(growth))), _LARGEST_GROWTH):
            trials.uses_shift = False
            for last in trainings:
                last.dual = None
            logger.warning(
                "A client's steps are growing, so from now on proximal_term is FedProx's term; "
                "at a lower learning rate it would go on correcting the clients' drift"
            )

    def _schedule_test(self, previous: Array, median_move: float, was_test: bool) -> None:
        """Decide whether the next round tests that the clients solve their subproblems exactly.

        `previous` is the consensus before this round. Each failed test postpones the next one.
        """
        state = self.state
        if was_test:
            state.earliest_test = max(3 * state.rounds, _LATEST_FIRST_TEST)
        stands_still = norm(state.consensus - previous) <= 1e-2 * median_move
        is_likely = state.plausible_rounds >= 2 or stands_still
        is_due = is_likely or state.rounds >= _LATEST_FIRST_TEST
        is_allowed = state.rounds >= state.earliest_test
        state.testing = bool(state.trials.has_term and is_due and is_allowed)

    def _detect_divergence(self, previous: Array, median_move: float) -> None:
        """End the run if the clients' moves explode, and otherwise keep a model to fall back on."""
        state = self.state
        state.first_move = state.first_move or median_move
        if median_move <= 3 * state.first_move:
            state.last_stable = previous
            return
        model_size = 0.0 if state.last_stable is None else norm(state.last_stable)
        if median_move > _GROWTH_TO_DIVERGE * max(state.first_move, model_size):
            self.verdict = Verdict(
                "diverged",
                "the clients' training blew up, and this is the last model before it; "
                "lower their learning rate, or proximal_mu",
            )

    def current(self) -> Array:
        return self.state.consensus

    def outcome(self) -> dict[str, Any]:
        if self.verdict is not None and self.state.last_stable is not None:
            return {"parameters": self.state.last_stable}
        return {"parameters": self.state.consensus}

    def advice(self) -> str:
        if self.state.trials.term_seems_ignored:
            return _TERM_IS_IGNORED
        return (
            "the clients have not shown that they solve their subproblem exactly (SGD does not), "
            "so they are averaged as by FedProx, which has no stopping test; judge the model by "
            "its evaluation"
        )


def _next_dual(dual: Array | None, solution: Array, mean: Array) -> Array:
    """Return a site's λ_i/ρ_i after a damped dual ascent step along `solution` − `mean`."""
    updated = _DUAL_STEP * (solution - mean)
    if dual is not None:
        updated += _DUAL_DECAY * dual.astype(updated.dtype)
    return half_precision(updated)


def _weighted_mean(points: list[Array], rows: list[int]) -> Array:
    """Return the mean of `points`, weighted by `rows`, in the precision of the points."""
    mean = np.zeros_like(points[0])
    for point, count in zip(points, rows, strict=True):
        mean += count / sum(rows) * point
    return mean
