"""Averages the models of clients that have their own training loop, as FedProx does.

Such a client starts at the model that it is sent, and its proximal term μ/2 ‖x − center‖² pulls it
back there. ADMM would offset that model by a dual variable, but after only a pass of SGD the duals
would add up its noise and ruin the model. So the client gets the plain average (the consensus), and
its dual travels beside it as a shift of the term's center. `proximal_term` uses that shift, and
other clients never see it. If the clients turn out to minimise exactly, ADMM takes over.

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
    """Remembers how far a site's latest training changed the model, and the site's dual variable.

    For a few sites it also keeps the model that was sent and the one that came back. The server
    compares later answers with those, to find out how the clients train. A round in which the site
    got an experimental μ or center, and reacted to it, is not remembered.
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
    """Trains as FedProx does, by averaging the clients' models, weighted by their numbers of rows.

    Clients whose loss includes `proximal_term` also get a dual variable, which corrects their drift
    towards their own data. If the clients prove to minimise exactly, the run switches to ADMM.
    """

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
        """Call off any test, under way at this site, of whether clients obey the proximal term.

        The test may send a huge μ, and takes a missing answer to mean that this made the training
        overflow. A site that has left, or was never sent the request, must not be judged so.
        """
        if self.on_trial(site):
            self.state.trials.site = None

    def replace_model(self, x: Array) -> None:
        """Make `x` the model that the clients get next, in place of the last average."""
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
        """Return the model last sent to each of `sites`, and the trained model that it returned.

        To save memory the server keeps these for only a few sites. The others are left out.
        """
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
        """Judge this round's test of whether the training at `site` obeys the proximal term.

        The site was sent a larger μ or a shifted center. The finding is stored, and a warning is
        logged if the term proves to be ignored. If the test has distorted the site's answer, return
        the model that it would probably have sent otherwise, to be averaged instead; else None.
        `moves` has the distance by which each site's training changed the model.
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
        """Return the next global model: the clients' `mean` model, shrunk by the ℓ1/ℓ2 penalty.

        It minimises penalty(x) + `total_rho`/2 ‖x − mean‖², where `total_rho` is μ times all rows.
        The mean is returned as it is if the clients have no proximal term to weigh the penalty
        against.
        """
        x = mean.astype(np.float64)
        has_no_term = not total_rho or self.state.trials.term_seems_ignored
        if has_no_term or self.penalty.unpenalized(x.size).all():
            return x
        return self.penalty.shrink(total_rho * x, np.full(x.size, total_rho))

    def _passes_exactness_test(self, answers: dict[str, Answer]) -> bool:
        """Return whether this round has shown that the clients minimise their objectives exactly.

        If so, ADMM can replace averaging. In a round that tests this, some sites get a proximal
        term with another center and weight μ, chosen so that the exact minimiser is the same as for
        their last request. Each must return nearly the same model as it did then. In any other
        round the result is False.
        """
        tested = self._tracked(answers) if self.state.testing else {}
        # Rounding is allowed for only where a site moves: a large buffer would excuse any answer.
        return bool(tested) and all(
            norm(answers[site].reply.point - solution)
            <= _EXACT_ENOUGH * norm(solution - anchor) + 1e-9 * norm(solution[solution != anchor])
            for site, (anchor, solution) in tested.items()
        )

    def _count_plausible_round(self, answers: dict[str, Answer], had_trial: bool) -> None:
        """Update the count of consecutive rounds in which the clients seemed to minimise exactly.

        If a client exactly minimises a convex loss plus the proximal term, a change d in the model
        sent changes its answer by some s with ‖s‖² ≤ s·d. The count returns to zero if a site
        violates that, or was sent an experimental μ or center (`had_trial`). A count of two prompts
        a direct test, which decides whether the run can switch from averaging to ADMM.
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
        """Store how far each site's training moved the model (`moves`), for later comparison.

        For as many sites as there is room for, also keep the models sent and returned. If the
        clients use dual variables, update each by the difference of the site's model from the
        average `mean`.
        """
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
        """Stop sending dual variables for good, and warn, if a site's training grows unstable.

        The duals correct the clients' drift towards their own data, but at a high learning rate
        they make SGD diverge. The sign is that the distance by which a site's training moves the
        model has grown sixfold since its first round, or much more than the median site's has. The
        run then goes on as plain FedProx.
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
        """Decide whether the next round tests if the clients minimise exactly, as ADMM needs.

        It does if they obey the proximal term, and either their answers look exact, the average has
        all but stopped changing from `previous`, or many rounds have passed. `median_move` is how
        far training typically changed the model. If this round was such a test (`was_test`), the
        clients did not pass it, and the next one is postponed.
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
        """End the run as "diverged" if the changes that the clients' training makes have exploded.

        `median_move` is the median length of those changes in this round. While it stays near that
        of the first round, the model from before this round (`previous`) is kept to fall back on.
        """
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
    """Return a site's next dual variable, which offsets its drift towards its own data.

    It is the old `dual`, slightly decayed, plus half the difference between the site's trained
    model (`solution`) and the `mean` of all sites' models. That is ADMM's update of λ/ρ, damped
    against SGD's noise. The result is rounded to float16, in which it is sent.
    """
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
