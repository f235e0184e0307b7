"""The start of every run on clients that are not ours: FedProx, until they prove to solve exactly.

A FedProx client starts at the point that it is pulled to. If it only takes a pass of SGD, duals add
up its noise until the model dies. So the parameters that it gets are the consensus, and its dual
travels beside them as a shift, which `proximal_term` uses and other clients never see. Clients that
solve exactly are handed over to ADMM.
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
from sadmm_flwr.server.fedprox.trials import Trials
from sadmm_flwr.server.method import Answer, Method, Record, Situation, site_order
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

logger = logging.getLogger(__name__)

_DUAL_STEP, _DUAL_DECAY = 0.5, 0.97
_EXACT_ENOUGH = 0.05  # of a site's move
_LATEST_TEST = 30  # rounds
_BLOW_UP = 1e3  # times the first move
# How far a site's move may outgrow its first one, against the median site's growth, before its SGD
# counts as unstable. Moves also grow, unevenly, as a network leaves its first plateau. So the limit
# is tight only for clients that follow much of their shift, which shows a high rate.
_SURGE, _SURGE_AT_HIGH_RATE, _HIGH_RATE = 2.2, 1.45, 0.3
_LARGEST_GROWTH = 6.0  # whatever the other sites do
_TRACKED_ENTRIES = 1 << 20  # the tracked sites' number times the model's size; two sites at least
_IGNORED = (
    "the clients ignore the proximal term, so they are averaged as by FedAvg, without any penalty; "
    "add sadmm_flwr.proximal_term to their loss, or use SADMMClient"
)


@dataclass
class Visit:
    """A site's last ordinary answer.

    Its vectors are kept only for a few tracked sites, on which trials and tests are run.
    """

    move: float = 0.0  # its length
    first_move: float = 0.0
    anchor: Array | None = None
    solution: Array | None = None
    shift: Array | None = None  # that went with the anchor
    dual: Array | None = None  # λ_i/ρ_i, if the clients use it


@dataclass
class AveragingState:
    consensus: Array
    visits: dict[str, Visit] = field(default_factory=dict)
    trials: Trials = field(default_factory=Trials)
    testing: bool = False  # this round asks whether the clients solve exactly
    proximal: int = 0  # rounds in a row in which every site moved as an exact solver would
    rounds: int = 0
    earliest_test: int = 0
    first_move: float = 0.0
    last_sound: Array | None = None  # the consensus before the moves began to grow


class Averaging(Method):
    state: AveragingState

    def __init__(self, settings: Settings, penalty: Penalty, start: Array) -> None:
        self.settings, self.penalty, self.state = settings, penalty, AveragingState(start)

    def sites(self) -> list[str]:
        return sorted(self.state.visits, key=site_order)

    def waits(self, native: bool) -> bool:
        return False

    def on_trial(self, site: str) -> bool:
        return self.state.trials.site == site

    def drop(self, site: str) -> None:
        self.withdraw(site)
        self.state.visits.pop(site, None)

    def withdraw(self, site: str) -> None:
        """The site's request was not sent, so its silence says nothing."""
        if self.on_trial(site):
            self.state.trials.site = None

    def replace_model(self, x: Array) -> None:
        self.state.consensus = x

    def request(self, site: str | None, number: int) -> Request:
        state, mu = self.state, self.settings.proximal_mu
        request = TrainingRequest(state.consensus, proximal_mu=mu)
        visit = state.visits.get(site or "")
        if site is None or visit is None or not mu or state.trials.has_term is False:
            return request
        if visit.anchor is not None and visit.solution is not None:
            if state.testing:  # half the distance at twice the μ has the same exact solution
                request.point, request.proximal_mu = (visit.anchor + visit.solution) / 2, 2 * mu
                request.shift = None if visit.shift is None else visit.shift / 2
                return request
            if state.trials.pose(site, request, norm(visit.solution - visit.anchor)):
                return request
        request.shift = None if visit.dual is None else -visit.dual
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state = self.state
        if self._proves_exact(answers):
            self.handover = Situation.CLIENTS_SOLVE_EXACTLY
            return {"update": "restart"}
        state.rounds, before, tried = state.rounds + 1, state.consensus, state.trials.site
        tested = state.testing and bool(self._tracked(answers))
        points = {site: answer.reply.point for site, answer in answers.items()}
        moves = {site: norm(points[site] - a.request.point) for site, a in answers.items()}
        if tried is not None and (stand_in := self._judge(tried, answers, moves)) is not None:
            points[tried] = stand_in
            del moves[tried]
        rows = [answer.reply.sender.rows for answer in answers.values()]
        mean = _weighted_mean(list(points.values()), rows)
        stiffness = self.settings.proximal_mu * sum(rows)
        state.consensus = self._penalized(mean, stiffness)
        self._remember({site: answers[site] for site in moves}, moves, mean, tried is None)
        self._fall_back_if_unstable()
        self._watch(before, float(np.median([*moves.values()] or [state.first_move])), tested)
        center = state.consensus.astype(mean.dtype, copy=False)
        primal = math.hypot(*(norm(point - center) for point in points.values()))
        return {"update": "averaged", "primal_residual": primal, "rho": stiffness / len(rows)}

    def _tracked(self, sites: Iterable[str]) -> dict[str, tuple[Array, Array]]:
        """The last anchor and solution of those of `sites` that are tracked."""
        return {
            site: (visit.anchor, visit.solution)
            for site in sites
            if (visit := self.state.visits.get(site))
            and visit.anchor is not None
            and visit.solution is not None
        }

    def _judge(
        self, site: str, answers: dict[str, Answer], moves: dict[str, float]
    ) -> Array | None:
        """If the trial has changed the site's answer, what that would have been without it."""
        state, trials, answer = self.state, self.state.trials, answers.get(site)
        anchor, solution = self._tracked([site])[site]
        growth = [
            move / visit.move
            for other, move in moves.items()
            if other != site and (visit := state.visits.get(other)) and visit.move
        ]
        move = None if answer is None else answer.reply.point - answer.request.point
        usual_move = solution - anchor
        changed = trials.judge(move, usual_move, growth)
        if trials.has_term is False:
            logger.warning("%s", _IGNORED[0].upper() + _IGNORED[1:])
        return answer.request.point + usual_move if answer and changed else None

    def _penalized(self, mean: Array, stiffness: float) -> Array:
        x = mean.astype(np.float64)
        if not stiffness or self.state.trials.doubtful or self.penalty.unpenalized(x.size).all():
            return x
        return self.penalty.shrink(stiffness * x, np.full(x.size, stiffness))

    def _proves_exact(self, answers: dict[str, Answer]) -> bool:
        tracked = self._tracked(answers) if self.state.testing else {}
        # Rounding is allowed for only where a site moves: a large buffer would excuse any answer.
        return bool(tracked) and all(
            norm(answers[site].reply.point - solution)
            <= _EXACT_ENOUGH * norm(solution - anchor) + 1e-9 * norm(solution[solution != anchor])
            for site, (anchor, solution) in tracked.items()
        )

    def _remember(
        self, answers: dict[str, Answer], moves: dict[str, float], mean: Array, ordinary: bool
    ) -> None:
        state, firm = self.state, []
        tracked = self._tracked(state.visits)
        vacancies = max(2, _TRACKED_ENTRIES // mean.size) - len(tracked)
        for site, answer in answers.items():
            anchor, solution = answer.request.point, answer.reply.point
            visit = state.visits.setdefault(site, Visit())
            visit.move, visit.first_move = moves[site], visit.first_move or moves[site]
            if site in tracked:
                # An exact solver of a convex loss follows its anchor, and never overshoots it.
                moved, pulled = solution - tracked[site][1], anchor - tracked[site][0]
                firm.append(moved @ moved <= 1.001 * (moved @ pulled))
            if site in tracked or vacancies > 0:
                vacancies -= site not in tracked
                request = answer.request  # in round 1 it may be that of another method
                visit.anchor, visit.solution = anchor, solution
                visit.shift = request.shift if isinstance(request, TrainingRequest) else None
            visit.dual = self._dual(visit, solution, mean) if state.trials.uses_shift else None
        if firm:
            state.proximal = state.proximal + 1 if all(firm) and ordinary else 0

    def _dual(self, visit: Visit, solution: Array, mean: Array) -> Array:
        dual = _DUAL_STEP * (solution - mean)
        if visit.dual is not None:
            dual += _DUAL_DECAY * visit.dual.astype(dual.dtype)
        return half_precision(dual)

    def _fall_back_if_unstable(self) -> None:
        """Near the highest rate that SGD can take, the duals push a site over it."""
        state = self.state
        growth = [v.move / v.first_move for v in state.visits.values() if v.first_move]
        if not (state.trials.uses_shift and growth):
            return
        surge = _SURGE_AT_HIGH_RATE if state.trials.followed > _HIGH_RATE else _SURGE
        if max(growth) > min(surge * max(1.0, float(np.median(growth))), _LARGEST_GROWTH):
            state.trials.uses_shift = False
            for visit in state.visits.values():
                visit.dual = None
            logger.warning(
                "A client's steps are growing, so from now on proximal_term is FedProx's term; "
                "at a lower learning rate it would go on correcting the clients' drift"
            )

    def _watch(self, before: Array, move: float, tested: bool) -> None:
        """Decide whether the next round is a test, and notice a run that blows up."""
        state = self.state
        if tested:
            state.earliest_test = max(3 * state.rounds, _LATEST_TEST)
        still = norm(state.consensus - before) <= 1e-2 * move
        likely = state.proximal >= 2 or still or state.rounds >= _LATEST_TEST
        state.testing = bool(
            state.trials.has_term and likely and state.rounds >= state.earliest_test
        )
        state.first_move = state.first_move or move
        if move <= 3 * state.first_move:
            state.last_sound = before
        elif move > _BLOW_UP * max(
            state.first_move, norm(state.last_sound) if state.last_sound is not None else 0
        ):
            self.verdict = Verdict(
                "diverged",
                "the clients' training blew up, and this is the last model before it; "
                "lower their learning rate, or proximal_mu",
            )

    def current(self) -> Array:
        return self.state.consensus

    def outcome(self) -> dict[str, Any]:
        sound = self.state.last_sound
        return {"parameters": sound if self.verdict and sound is not None else self.state.consensus}

    def advice(self) -> str:
        if self.state.trials.doubtful:
            return _IGNORED
        return (
            "the clients have not shown that they solve their subproblem exactly (SGD does not), "
            "so they are averaged as by FedProx, which has no stopping test; judge the model by "
            "its evaluation"
        )


def _weighted_mean(points: list[Array], rows: list[int]) -> Array:
    """In the precision of the points, and with no copy of them all."""
    mean = np.zeros_like(points[0])
    for point, count in zip(points, rows, strict=True):
        mean += count / sum(rows) * point
    return mean
