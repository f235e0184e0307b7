"""The start of every run on clients that are not ours: FedProx, until they prove to solve exactly.

A FedProx client starts at the point that it is pulled to. If it only takes a pass of SGD, duals add
up its noise until the model dies. So the parameters that it gets are the consensus, and its dual
travels beside them as a shift, which `proximal_term` uses and other clients never see. Clients that
solve exactly are handed over to ADMM.
"""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import EXACT, Request
from sadmm_flwr.methods.admm.coupling import Consensus
from sadmm_flwr.methods.admm.iteration import Admm
from sadmm_flwr.methods.fedprox.trials import Heeding
from sadmm_flwr.methods.method import Answer, Method, Record, site_order
from sadmm_flwr.methods.penalties import Penalty
from sadmm_flwr.methods.settings import Settings
from sadmm_flwr.methods.verdicts import Verdict

logger = logging.getLogger(__name__)

_DUAL_STEP, _DUAL_DECAY = 0.5, 0.97
_EXACT_ENOUGH = 0.05  # of a site's move
_LATEST_TEST = 30  # rounds
_BLOW_UP = 1e3  # times the first move
_IGNORED = (
    "the clients ignore the proximal term, so they are averaged as by FedAvg, without any penalty; "
    "add sadmm_flwr.proximal_term to their loss, or use SADMMClient"
)


@dataclass
class Visit:
    """A site's last ordinary answer."""

    anchor: Array
    solution: Array
    shift: Array  # that went with the anchor
    dual: Array  # λ_i/ρ_i


@dataclass
class AveragingState:
    consensus: Array
    visits: dict[str, Visit] = field(default_factory=dict)
    heeding: Heeding = field(default_factory=Heeding)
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
        return self.state.heeding.site == site

    def drop(self, site: str) -> None:
        self.state.visits.pop(site, None)

    def request(self, site: str | None, number: int) -> Request:
        state, mu = self.state, self.settings.proximal_mu
        request, visit = (
            Request(state.consensus, EXACT, proximal_mu=mu),
            state.visits.get(site or ""),
        )
        if site is None or visit is None or not mu or state.heeding.heeds is False:
            return request
        if state.testing:  # half the distance at twice the μ has the same exact solution
            request.anchor, request.shift = (visit.anchor + visit.solution) / 2, visit.shift / 2
            request.proximal_mu = 2 * mu
        elif trial := state.heeding.trial_mu(site, mu):
            request.proximal_mu = trial
        else:  # in half precision, which is plenty for SGD
            request.shift = np.clip(-visit.dual, -6e4, 6e4).astype(np.float16).astype(float)
        return request

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state = self.state
        answers = {site: answers[site] for site in sorted(answers, key=site_order)}
        if any(answer.reply.native for answer in answers.values()) or self._proves_exact(answers):
            self.successor = Admm(self.settings, Consensus(self.penalty), state.consensus)
            return {"update": "restart"}
        state.rounds, before, tried = state.rounds + 1, state.consensus, state.heeding.site
        points = {site: answer.reply.solution for site, answer in answers.items()}
        moves = {
            site: norm(points[site] - answer.request.anchor) for site, answer in answers.items()
        }
        growth = {
            site: move / (norm(visit.solution - visit.anchor) or 1e-300)
            for site, move in moves.items()
            if (visit := state.visits.get(site))
        }
        stand_in = state.heeding.judge(growth) and tried in points
        if stand_in and tried is not None:  # what it would have done without the trial
            points[tried] = before + state.visits[tried].solution - state.visits[tried].anchor
            del moves[tried]
        if tried is not None and state.heeding.heeds is False:
            logger.warning("%s", _IGNORED[0].upper() + _IGNORED[1:])
        rows = np.array([answer.reply.rows for answer in answers.values()], dtype=float)
        mean = np.average(np.array(list(points.values())), axis=0, weights=rows)
        stiffness = np.full(mean.size, self.settings.proximal_mu * rows.sum())
        penalized = self.settings.proximal_mu and not state.heeding.doubtful
        shrinks = penalized and not self.penalty.spared(mean.size).all()
        state.consensus = self.penalty.shrink(stiffness * mean, stiffness) if shrinks else mean
        self._remember({site: answers[site] for site in moves}, mean, tried is None)
        typical = float(np.median([*moves.values()] or [state.first_move]))
        self._watch(before, typical)
        primal = norm(np.array([norm(point - state.consensus) for point in points.values()]))
        return {
            "update": "averaged",
            "primal_residual": primal,
            "rho": float(stiffness[0] / len(rows)),
        }

    def _proves_exact(self, answers: dict[str, Answer]) -> bool:
        state = self.state
        pairs = [
            (a.reply.solution, state.visits[s]) for s, a in answers.items() if s in state.visits
        ]
        return bool(state.testing and pairs) and all(
            norm(x - visit.solution)
            <= _EXACT_ENOUGH * norm(visit.solution - visit.anchor) + 1e-9 * norm(x)
            for x, visit in pairs
        )

    def _remember(self, answers: dict[str, Answer], mean: Array, ordinary: bool) -> None:
        state, firm = self.state, []
        for site, answer in answers.items():
            anchor, solution, visit = (
                answer.request.anchor,
                answer.reply.solution,
                state.visits.get(site),
            )
            dual = _DUAL_STEP * (solution - mean)
            if visit is not None:
                # An exact solver of a convex loss follows its anchor, and never overshoots it.
                moved, pulled = solution - visit.solution, anchor - visit.anchor
                firm.append(moved @ moved <= 1.001 * moved @ pulled)
                dual += _DUAL_DECAY * visit.dual
            shift = 0 * anchor if answer.request.shift is None else answer.request.shift
            state.visits[site] = Visit(anchor, solution, shift, dual)
        if firm:
            state.proximal = state.proximal + 1 if all(firm) and ordinary else 0

    def _watch(self, before: Array, move: float) -> None:
        """Decide whether the next round is a test, and notice a run that blows up."""
        state = self.state
        if state.testing:
            state.earliest_test = max(3 * state.rounds, _LATEST_TEST)
        still = norm(state.consensus - before) <= 1e-2 * move
        likely = state.proximal >= 2 or still or state.rounds >= _LATEST_TEST
        state.testing = bool(state.heeding.heeds and likely and state.rounds >= state.earliest_test)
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
        if self.state.heeding.doubtful:
            return _IGNORED
        return (
            "the clients have not shown that they solve their subproblem exactly (SGD does not), "
            "so they are averaged as by FedProx, which has no stopping test; judge the model by "
            "its evaluation"
        )
