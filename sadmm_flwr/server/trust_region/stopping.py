"""Decides when a trust-region run ends, and with which status."""

import math
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.stationarity import relative_stationarity
from sadmm_flwr.server.trust_region.candidate import Candidate
from sadmm_flwr.server.trust_region.diagnosis import Diagnosis, PointKind
from sadmm_flwr.server.trust_region.step_control import StepControl, with_zeros_filled
from sadmm_flwr.server.verdicts import Verdict

_IDLE_STEPS_TO_STALL = 10
_MOST_FAILED_CHECKS = 3  # After more second-order checks without progress, the run may give up.
_STEPS_TO_SETTLE = 10  # A loss with kinks is judged by its decrease over this many steps.


def accepted_candidate(control: StepControl, penalty: Penalty, start: Array) -> Candidate:
    """Gather what the tests of convergence need to know about the current model.

    That is its objective, gradient and curvature, and which parameters the penalty leaves free to
    move. The run began at the parameters `start`.
    """
    accepted, traits = control.accepted, control.accepted.traits
    largest = control.scale if traits.layered else with_zeros_filled(control.largest_diagonal)
    scale = largest if traits.layered or traits.separable else with_zeros_filled(accepted.diagonal)
    moving, penalty_curvature = penalty.face(accepted.point, accepted.gradient, scale)
    return Candidate(
        x=accepted.point,
        objective=accepted.objective,
        residual=control.residual(penalty),
        gradient_magnitudes=accepted.gradient_magnitudes,
        scale=scale,
        largest_diagonal=largest + penalty_curvature,
        moving=moving,
        penalty_curvature=penalty_curvature,
        unpenalized=penalty.unpenalized(scale.size),
        start=start,
        traits=traits,
    )


def verdict_if_no_minimum(candidate: Candidate, control: StepControl) -> Verdict | None:
    """Return the run's status and message if the objective is so low that it has no minimum.

    Either an unpenalised classifier has separated the classes, or the loss falls without bound.
    Otherwise return None.
    """
    # A classifier whose total loss is below log 2 has classified every row correctly.
    separates = candidate.traits.classifier and candidate.objective < math.log(2)
    if separates and candidate.unpenalized.all():
        return verdicts.separated(candidate.x, candidate.scale)
    return verdicts.UNBOUNDED if candidate.objective < control.unbounded_below else None


def _settled(share: float) -> Verdict:
    """Return the status `settled` and its message, for a loss with kinks that has levelled off.

    The last few steps have lowered that loss by less than `share` of its value.
    """
    return Verdict(
        "settled",
        f"the objective has levelled off: the last {_STEPS_TO_SETTLE} steps lowered it by less "
        f"than {100 * share:.2g}%. A loss with kinks, such as ReLU's, has no test for an optimum, "
        "so this is its normal end; a smaller tol trains longer",
    )


@dataclass
class DescentProgress:
    """Tracks the progress of a trust-region run, to tell a slow run from one that has stalled."""

    idle: int = 0  # steps in a row that gained no more than rounding error
    least_error: float = math.inf  # the smallest relative stationarity residual so far
    steps_since_check: int = 0  # steps accepted since the last second-order check
    failed_checks: int = 0  # second-order checks since the objective last fell clearly
    unresolved: int = 0  # checks in a row that found an undiminished slope without curvature
    flat_slope: float = 0.0  # the last such slope
    # For a loss with kinks, this holds the first objective and the most recent ones.
    objectives: list[float] = field(default_factory=list)

    @property
    def stalled(self) -> bool:
        """Return whether too many steps in a row have made no measurable progress."""
        return self.idle >= _IDLE_STEPS_TO_STALL

    def restart(self) -> None:
        """Forget the progress so far, because the descent starts again from a new point."""
        self.idle = 0
        self.failed_checks = 0
        self.least_error = math.inf
        self.objectives = []

    def reopen(self) -> None:
        """Reset the counters that end a run, so that a finished run can continue."""
        self.idle = self.failed_checks = self.unresolved = 0
        del self.objectives[1:]

    def note_decrease(self, decrease: float, rounding_error: float) -> None:
        """Count the steps in a row whose `decrease` of the objective is within rounding error.

        Too many mean that the run has stalled. A clear decrease also resets the count of fruitless
        checks for a minimum.
        """
        self.idle = 0 if decrease > rounding_error else self.idle + 1
        if decrease > 1e3 * rounding_error:
            self.failed_checks = 0

    def note_stationarity(self, candidate: Candidate, settings: Settings) -> float:
        """Return the relative size of the objective's gradient at the point `candidate`.

        It is compared with `tol`. If it has halved since its last noted low, the run counts as
        making progress and not as stalled.
        """
        sizes = np.abs(candidate.x) + 1e-3 * np.abs(candidate.start)
        error = relative_stationarity(
            candidate.residual, candidate.gradient_magnitudes, sizes, candidate.scale, settings
        )
        if error < 0.5 * self.least_error:
            self.least_error = error
            self.idle = 0
        return error

    def verdict_if_settled(self, objective: float, tol: float) -> Verdict | None:
        """Record the latest objective of a loss with kinks, to see whether it has levelled off.

        Return the status `settled` and its message once it has, and None until then.
        """
        self.objectives.append(objective)
        if len(self.objectives) <= _STEPS_TO_SETTLE + 1:
            return None
        del self.objectives[1 : -_STEPS_TO_SETTLE - 1]
        first, earlier = self.objectives[:2]
        share = min(10 * math.sqrt(tol), 0.1)
        # The loss of a perfect fit falls by the same share for ever, so the first loss sets a
        # floor.
        if earlier - objective > share * max(abs(objective), tol * abs(first)):
            return None
        return _settled(share)

    def verdict_after_check(
        self, diagnosis: Diagnosis, candidate: Candidate, tol: float, degenerate: bool
    ) -> Verdict | None:
        """Return the run's status and message after a check for a minimum, or None to go on.

        `diagnosis` is what the Hessian has shown about the point `candidate`. Checks are counted,
        so that the run gives up after several fruitless ones. `degenerate` says that the run has
        met negative curvature, or that a parameter has lost the curvature that it once had.
        """
        self._count_check(diagnosis)
        kind = self._final_kind(diagnosis, candidate, tol)
        if kind == PointKind.SADDLE:
            return verdicts.SADDLE
        if kind == PointKind.MINIMUM:
            # Parameters that repeat each other are harmless in a convex loss. Elsewhere a flat
            # direction means that a part of the model has stopped contributing.
            is_flat = diagnosis.singular and candidate.unpenalized.all()
            is_plateau = is_flat and degenerate and not candidate.traits.convex
            return verdicts.PLATEAU if is_plateau else verdicts.CONVERGED
        if kind == PointKind.SEPARATED or (kind == PointKind.RECEDING and self._is_out_of_checks):
            if diagnosis.ray is None:
                return verdicts.PLATEAU
            return verdicts.separated(diagnosis.ray, candidate.scale)
        if self.unresolved >= _MOST_FAILED_CHECKS:
            return verdicts.ILL_CONDITIONED
        if self._is_out_of_checks and self.stalled:
            return verdicts.STALLED
        self.idle = 0
        return None

    @property
    def _is_out_of_checks(self) -> bool:
        return self.failed_checks > _MOST_FAILED_CHECKS

    def _count_check(self, diagnosis: Diagnosis) -> None:
        self.failed_checks += 1
        slope_persists = diagnosis.flat_slope > 0.8 * self.flat_slope
        if diagnosis.kind == PointKind.UNRESOLVED and slope_persists:
            self.unresolved += 1
        else:
            self.unresolved = 0
        self.flat_slope = diagnosis.flat_slope

    def _final_kind(self, diagnosis: Diagnosis, candidate: Candidate, tol: float) -> PointKind:
        """Return the kind of point, such as a minimum, that `diagnosis` shows, with two changes.

        A run that can get no further counts as at its minimum if it is close enough. And a minimum
        counts as unfinished if a parameter at a bound or kink of the penalty, which the diagnosis
        leaves out, ought to move.
        """
        kind = diagnosis.kind
        is_stuck = kind == PointKind.UNFINISHED and (self.stalled or self._is_out_of_checks)
        if is_stuck and diagnosis.is_close_enough(candidate, tol):
            kind = PointKind.MINIMUM
        if kind == PointKind.MINIMUM and not candidate.held_parameters_are_optimal(tol):
            kind = PointKind.UNFINISHED
        return kind
