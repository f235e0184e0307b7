"""Runs the trust-region loop that the default method and `newton` share.

Each round has one of four purposes, and this module decides which:

    evaluate the current model, at the start or after the sites have changed
    try a step                  `HessianSource` proposes it, and `StepControl` judges it
    check for a minimum         `SecondOrderCheck`, after which `DescentProgress` may end the run
    try to leave a saddle       `SaddleEscape`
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
from sadmm_flwr.server.trust_region.candidate import Candidate
from sadmm_flwr.server.trust_region.diagnosis import Diagnosis, PointKind
from sadmm_flwr.server.trust_region.escape import SaddleEscape
from sadmm_flwr.server.trust_region.evaluation import PooledEvaluation
from sadmm_flwr.server.trust_region.hessian import HessianSource
from sadmm_flwr.server.trust_region.second_order_check import SecondOrderCheck
from sadmm_flwr.server.trust_region.step_control import StepControl
from sadmm_flwr.server.trust_region.stopping import (
    DescentProgress,
    accepted_candidate,
    verdict_if_no_minimum,
)
from sadmm_flwr.server.verdicts import Verdict

# After this many rejections in a row, the accepted point is evaluated again. One false reply about
# it would make every step look bad.
_REJECTIONS_TO_REEVALUATE = 5


@dataclass
class Feasibility:
    """Records which of a run's models have met the sites' constraints, which its steps ignore."""

    last_feasible: Array | None = None  # the last model that met them all, or else the start
    is_feasible: bool = True  # whether the current model meets them
    rounds_outside: int = 0
    lowest_objectives: list[float] = field(default_factory=list)  # the last three new lows


@dataclass
class DescentState:
    """Holds all that the trust-region method keeps between rounds, which a checkpoint stores."""

    start: Array  # the initial parameters
    trial: Array  # the point that the sites are asked about in this round
    hessian: HessianSource
    sites: list[str] = field(default_factory=list)  # whose losses the objective sums
    control: StepControl | None = None  # None until the first point has been evaluated
    progress: DescentProgress = field(default_factory=DescentProgress)
    evaluating: bool = True  # `trial` is the current model, and not a step that may be rejected.
    check: SecondOrderCheck | None = None  # if one is under way
    escape: SaddleEscape | None = None  # if one is under way
    feasibility: Feasibility = field(default_factory=Feasibility)


class Descent(Method):
    """Minimises the sites' summed loss plus the penalty, by one trust-region step in each round."""

    state: DescentState

    def __init__(self, settings: Settings, penalty: Penalty, state: DescentState) -> None:
        self.settings = settings
        self.penalty = penalty
        self.state = state
        # A start outside the penalty's bounds may be lower than any point that a step can reach.
        state.trial = penalty.nearest_allowed(state.trial)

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
        control = self.state.control
        return self.state.trial if control is None else control.accepted.point

    def outcome(self) -> dict[str, Any]:
        control = self.state.control
        objective = None if control is None else control.accepted.objective
        return {"parameters": self.current(), "objective": objective}

    def advice(self) -> str:
        control = self.state.control
        quadratic = control is not None and control.accepted.traits.quadratic
        if not quadratic and self.penalty.unpenalized(self.state.trial.size).all():
            return verdicts.ADD_A_PENALTY
        return super().advice()

    def request(self, site: str | None, number: int) -> Request:
        state = self.state
        if state.check is not None:
            return state.check.request()
        ceiling = None
        # At a saddle the gradients vanish, so a ceiling could not tell which points are far.
        if state.control is not None and not state.evaluating and state.escape is None:
            ceiling = state.control.loss_ceiling(site, state.trial)
        return state.hessian.request(site, state.trial, ceiling, state.control, self.settings)

    def step(self, answers: dict[str, Answer], complete: bool) -> Record:
        state, control = self.state, self.state.control
        figures = state.hessian.figures(state.trial, answers)
        if control is None or state.evaluating:
            record = self._read_evaluation(answers)
        elif list(answers) != state.sites:  # The accepted objective covers other sites' rows.
            return self._evaluate_again() | figures
        elif state.check is not None:
            record = self._read_check(control, state.check, answers)
        else:
            record = self._read_trial(control, answers)
        if self.verdict is not None and self.verdict.status == "converged":
            record["update"] = "converged"
        return record | figures | self._accepted_figures()

    def _accepted_figures(self) -> Record:
        """Return the current model's gradient norm and objective, for the round's history entry.

        They go under the names that ADMM uses, so that all methods' histories look alike.
        """
        if (control := self.state.control) is None:
            return {}
        residual = norm(control.residual(self.penalty))
        return {
            "stationarity": residual,
            "dual_residual": residual,
            "augmented_lagrangian": control.accepted.objective,
        }

    def _evaluate_again(self) -> Record:
        """Abandon any step or test under way, so that the next round evaluates the current model.

        Return this round's entry for the history, which calls it a restart.
        """
        state = self.state
        state.trial = self.current()
        state.evaluating = True
        state.check = state.escape = None
        if state.control is not None:
            state.control.watchdog = None
            state.hessian.return_to(state.control.accepted)
        return {"update": "restart"}

    def _read_evaluation(self, answers: dict[str, Answer]) -> Record:
        """Read the sites' losses and derivatives at the current model, and plan the next round.

        The trust region and the Hessian approximation start afresh, unless these confirm an earlier
        evaluation of that model. The run fails if a loss is not finite. Return the round's entry
        for the history.
        """
        state, control = self.state, self.state.control
        same_sites = list(answers) == state.sites
        state.sites = list(answers)
        tried = state.hessian.pool(state.trial, answers, self.penalty)
        if tried is None:
            state.control = control if same_sites else None
            self.verdict = Verdict("failed", "the loss is not finite at the initial parameters")
            return {"objective": None}
        if control and same_sites and control.accepted.agrees_with(tried.objective, tried.gradient):
            self._accept(control, answers, tried)
        else:
            control = self._restart_from(answers, tried)
        self._plan_next_round(control)
        return {"objective": tried.objective, "update": state.hessian.label}

    def _restart_from(self, answers: dict[str, Answer], first: PooledEvaluation) -> StepControl:
        """Start a new trust region and a new Hessian approximation at the point in `first`."""
        state = self.state
        control = StepControl.begin(first)
        if state.control is not None:
            control.damping = state.control.damping
            control.rejections = state.control.rejections
        state.control = control
        state.progress.restart()
        state.hessian.reset()
        state.hessian.update(answers, first, control, improved=True)
        return control

    def _accept(
        self, control: StepControl, answers: dict[str, Answer], tried: PooledEvaluation
    ) -> None:
        """Make the point in `tried` the current model, and learn the curvature there."""
        improved = tried.objective <= control.accepted.objective
        control.move_to(tried)
        self.state.hessian.update(answers, tried, control, improved)

    def _read_trial(self, control: StepControl, answers: dict[str, Answer]) -> Record:
        """Accept or reject the point that the sites have just evaluated, and plan the next round.

        That point ends a trust-region step or an attempt to leave a saddle. Return the round's
        entry for the history.
        """
        state = self.state
        tried = state.hessian.pool(state.trial, answers, self.penalty)
        if state.escape is not None:
            accepted = self._judge_escape(control, state.escape, answers, tried)
        else:
            accepted = self._judge_step(control, answers, tried)
        return {
            "objective": None if tried is None else tried.objective,
            "update": state.hessian.label if accepted else "rejected",
        }

    def _judge_step(
        self, control: StepControl, answers: dict[str, Answer], tried: PooledEvaluation | None
    ) -> bool:
        """Judge a trust-region step, plan the next round, and return whether it was accepted.

        `tried` holds the objective and derivatives at the step's end, or is None if the loss there
        was far too high. Even a rejected step may improve the Hessian approximation.
        """
        state, progress = self.state, self.state.progress
        rounding_error = control.accepted.rounding_error
        outcome = control.judge(self.penalty, state.trial, tried)
        progress.note_decrease(outcome.decrease, rounding_error)
        if tried is not None and outcome.accepted:
            self._accept(control, answers, tried)
            self._continue_after_success(control)
            return True
        if tried is not None and outcome.informative:
            improved = tried.objective <= control.accepted.objective
            state.hessian.update(answers, tried, control, improved)
        if control.watchdog is not None:
            self._propose_step(control)
            return False
        if -outcome.decrease > rounding_error:  # A visible rise is no sign of a stall.
            progress.idle -= 1
        if control.rejections % _REJECTIONS_TO_REEVALUATE == 0:
            progress.idle += _REJECTIONS_TO_REEVALUATE // 2
            self._evaluate_again()
        else:
            self._plan_next_round(control)
        return False

    def _propose_step(self, control: StepControl) -> None:
        """Compute a trust-region step, and make its end the point that the sites evaluate next.

        Any test for a minimum, or attempt to leave a saddle, is dropped.
        """
        state = self.state
        state.trial = state.hessian.propose(control, self.penalty)
        state.evaluating = False
        state.check = state.escape = None

    def _continue_after_success(self, control: StepControl) -> None:
        """Count an accepted step, clear the count of rejected ones, and plan the next round."""
        control.rejections = 0
        self.state.progress.steps_since_check += 1
        self._plan_next_round(control)

    def _plan_next_round(self, control: StepControl) -> None:
        """Propose the next step, unless it is time to end the run or to check for a minimum."""
        state, progress, tol = self.state, self.state.progress, self.settings.tol
        self._propose_step(control)
        if not tol:
            return
        candidate = accepted_candidate(control, self.penalty, state.start)
        stationary = progress.note_stationarity(candidate, self.settings) <= tol
        penalty_rounding = 1e-15 * abs(self.penalty.value(candidate.x))
        negligible = candidate.negligible_decrease(tol) + penalty_rounding
        predicted = abs(control.predicted) / max(negligible, 1e-300)
        if verdict := verdict_if_no_minimum(candidate, control):
            self._end(verdict)
        elif (
            not candidate.traits.smooth
        ):  # No gradient need vanish, and no Hessian proves anything.
            if verdict := progress.verdict_if_settled(candidate.objective, tol):
                self._end(verdict)
        elif progress.stalled or state.hessian.wants_check(
            candidate, stationary, predicted, progress.steps_since_check
        ):
            progress.steps_since_check = 0
            check = state.hessian.begin_check(candidate, state.trial, control, self.penalty, tol)
            self._follow_check(control, check)

    def _read_check(
        self, control: StepControl, check: SecondOrderCheck, answers: dict[str, Answer]
    ) -> Record:
        """Read a round of the check, by Hessian-vector products, that the model is a minimum.

        The check then goes on, or its result is acted on. If the sites' losses and gradients differ
        from those that they sent before, the model is evaluated again instead. Return the round's
        entry for the history.
        """
        if (replies := replies_of(GradientReply, answers)) is None:
            return self._evaluate_again()
        objective = math.fsum(reply.loss for reply in replies)
        objective += self.penalty.value(self.state.trial)
        gradient = np.array([reply.gradient for reply in replies]).sum(axis=0)
        if not control.accepted.agrees_with(objective, gradient):
            return self._evaluate_again()
        if check.diagnosis is None:
            self.state.hessian.update_from_probes(answers, control)
        check.read(replies, self.settings.tol)
        self._follow_check(control, check)
        return {"objective": objective, "update": "inspecting"}

    def _follow_check(self, control: StepControl, check: SecondOrderCheck) -> None:
        """Plan what follows from the check, by the Hessian, of whether the model is a minimum.

        An unfinished check gets another round. If it has found a flat or concave direction, points
        along that are tried. Otherwise the run ends or takes more steps.
        """
        state, diagnosis, candidate = self.state, check.diagnosis, check.candidate
        if diagnosis is None or check.needs_separation_test:
            state.trial = candidate.x
            state.check = check
        elif diagnosis.escape_direction is not None and diagnosis.kind != PointKind.UNFINISHED:
            state.check = None
            state.escape = SaddleEscape.along(diagnosis.escape_direction, candidate, diagnosis)
            state.trial = state.escape.points.pop(0)
        else:
            self._end_or_resume(control, diagnosis, candidate)

    def _judge_escape(
        self,
        control: StepControl,
        escape: SaddleEscape,
        answers: dict[str, Answer],
        tried: PooledEvaluation | None,
    ) -> bool:
        """Return whether the point in `tried` is clearly below a suspected saddle, and act on that.

        If it is, the descent starts afresh from there. Otherwise the next point near the saddle is
        tried, and after the last the run ends or takes ordinary steps again.
        """
        if tried is not None and escape.succeeded(tried, self.settings.tol):
            self._continue_after_success(self._restart_from(answers, tried))
            return True
        if escape.is_over(tried):
            self._end_or_resume(control, escape.diagnosis, escape.candidate)
        else:
            self.state.trial = escape.points.pop(0)
        return False

    def _end_or_resume(
        self, control: StepControl, diagnosis: Diagnosis, candidate: Candidate
    ) -> None:
        """End the run if the Hessian has shown how it ends, or else propose another step.

        `diagnosis` says whether the point `candidate` is a minimum, a saddle or neither. If the run
        goes on, the trust region may be widened to hold Newton's step.
        """
        lost_curvature = (control.accepted.diagonal < 1e-12 * control.largest_diagonal).any()
        degenerate = self.state.hessian.concave or bool(lost_curvature)
        progress, tol = self.state.progress, self.settings.tol
        if verdict := progress.verdict_after_check(diagnosis, candidate, tol, degenerate):
            self._end(verdict)
        else:
            control.widen_for(diagnosis.step)
            self._propose_step(control)

    def _end(self, verdict: Verdict) -> None:
        """End the run with the status and message in `verdict`.

        It is left in a state from which it can continue if a site joins or `tol` changes.
        """
        self.verdict = verdict
        self._evaluate_again()
