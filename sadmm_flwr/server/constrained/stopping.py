"""Decides after each accepted step of the constrained Newton method whether the run ends."""

import math
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import norm
from sadmm_flwr.server import verdicts
from sadmm_flwr.server.constrained import optimality
from sadmm_flwr.server.constrained.escape import ConstrainedEscape
from sadmm_flwr.server.constrained.scaling import ProblemScales
from sadmm_flwr.server.constrained.search import AnchorSearch
from sadmm_flwr.server.constrained.state import ConstrainedPhase, ConstrainedState
from sadmm_flwr.server.constrained.step import AnchorStep
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

# After this many idle steps the tolerance is relaxed, and after twice as many the run has stalled.
_IDLE_STEPS_TO_RELAX = 10
_MOST_RESTARTS = (
    3  # Constraints that may not be convex get these before they are called infeasible.
)
_MOST_ESCAPES = 20


@dataclass
class ConstrainedStopping:
    """Examines the sites' newly accepted solutions, to see whether a constrained run can end."""

    settings: Settings
    state: ConstrainedState
    search: AnchorSearch
    scales: ProblemScales

    def verdict(self, step: AnchorStep) -> Verdict | None:
        """Return the status and message with which the run ends, or None if it goes on.

        `step` is the next Newton step. The run ends if it has converged or stalled, or if the
        problem is infeasible or unbounded. One that goes on may be restarted here, get a smaller
        weight ρ on the sites' proximal term, or begin to test whether its point is a saddle.
        """
        state, search, scales, tol = self.state, self.search, self.scales, self.settings.tol
        base, constraint = search.base, search.constraint
        loss = float(base.losses.sum())
        floors = 1e-8 * (np.abs(constraint.spread(state.start)) + scales.parameters)
        floors += self.settings.atol / (tol or 1.0)
        feasible = optimality.is_feasible(base, constraint, floors, tol)
        state.was_feasible |= feasible

        if not np.isfinite([step.points, step.gradients]).all():
            return verdicts.STALLED_UNDER_CONSTRAINTS
        if loss < state.first_loss - 1e20 * (scales.objective + abs(state.first_loss)):
            return verdicts.NO_MINIMUM
        objective_range = abs(loss - state.first_loss)
        if optimality.is_locally_infeasible(base, constraint, step, scales, objective_range):
            return self._restart_or_give_up()
        if optimality.has_flat_slope(base, step) and step.is_full and step.convex:
            self._lower_rho_where_flat()
            return None
        if base.barrier or not tol:
            return None

        if search.idle >= _IDLE_STEPS_TO_RELAX:  # What is left to gain is lost in rounding.
            floors = floors + 1e-3 * scales.parameters
            tol = math.sqrt(tol)
        stationary = feasible and optimality.is_stationary(
            base, constraint, floors, tol, scales.rho
        )
        if stationary and optimality.is_step_negligible(base, constraint, step, floors, tol):
            return None if self._lower_excessive_rho() else self._escape_or_finish(loss)
        if search.idle >= 2 * _IDLE_STEPS_TO_RELAX:
            return verdicts.STALLED_UNDER_CONSTRAINTS
        return None

    def _lower_rho_where_flat(self) -> None:
        """Lower the proximal term's weight ρ where it hides the loss's curvature, and plan anew.

        It falls a thousandfold for the parameters whose curvature is tiny beside it. If no single
        parameter is like that, it falls for all of them.
        """
        search = self.search
        curvatures = 1 - np.diagonal(search.base.sensitivities, axis1=1, axis2=2)
        is_hidden = search.constraint.largest(curvatures) < 1e-8
        search.scale_rho(np.where(is_hidden | ~is_hidden.any(), 1e-3, 1.0))
        search.plan_step()

    def _lower_excessive_rho(self) -> bool:
        """Lower the proximal term's weight ρ wherever that term's rounding hides a gradient.

        The run could otherwise seem to have converged. Return whether any was lowered, in which
        case the sites solve again with fresh trust regions. A start beside a singularity, such as a
        logarithm's at zero, gives so large a ρ.
        """
        search, scales = self.search, self.scales
        factor = optimality.rho_reduction(search.base, search.constraint, scales)
        if (factor == 1).all():
            return False
        scales.parameters = scales.parameters / np.sqrt(factor)
        search.scale_rho(factor)
        search.primal_radius = search.dual_radius = norm(search.base.points)
        search.idle = 0
        search.step = None
        return True

    def _restart_or_give_up(self) -> Verdict | None:
        """Restart a run whose sites' constraints keep them from agreeing, or say how it ends.

        Constraints that may not be convex get a few restarts, for which None is returned. Otherwise
        the status is `infeasible`, or `stalled` if the sites agreed earlier or some that share a
        total have left.
        """
        state, base, constraint = self.state, self.search.base, self.search.constraint
        if not state.convex_set and state.restarts < _MOST_RESTARTS:
            self._restart()
            return None
        if state.was_feasible:
            return verdicts.STALLED_UNDER_CONSTRAINTS
        if len(state.sites) < state.most_sites and not constraint.consensus:
            return Verdict("stalled", "the other sites cannot make up the total")
        gaps = constraint.totals(np.abs(constraint.normal(base.unscaled_points)))
        widest = int(np.argmax(constraint.totals(np.abs(constraint.normal(base.points)))))
        return verdicts.infeasible(gaps[widest], widest, proven=state.convex_set)

    def _restart(self) -> None:
        """Begin the Newton steps again, to look elsewhere for a point that meets all constraints.

        The first restart is from the initial parameters, with the sites pulled together 100 times
        as hard. Later ones are from random points.
        """
        state, search, scales = self.state, self.search, self.scales
        random = np.random.default_rng(state.restarts).normal(size=search.base.points.shape)
        offsets = state.restarts * scales.parameters * search.constraint.tangential(random)
        state.first_points = search.constraint.spread(state.start) + offsets
        state.first_gradients = None
        if not state.restarts:
            scales.rho = scales.rho * 100
        state.search = None
        state.restarts += 1

    def _escape_or_finish(self, loss: float) -> Verdict | None:
        """Return how the run ends at a stationary point, or None if the point needs more tests.

        Without convexity it may be a saddle, so the next rounds try moves along a flat or concave
        direction. `loss` is the objective there, and tells whether this point is already under
        test.
        """
        state, search, scales = self.state, self.search, self.scales
        resolution = 1e-9 * min(scales.objective, abs(loss)) + 1e-18 * scales.objective
        # If the loss is the same as before the last escape, that one has led back here and goes on.
        if state.escape is None or abs(loss - state.escape.objective) > resolution:
            state.escapes += 1
            state.escape = None
            if not state.convex:
                state.escape = ConstrainedEscape.begin(search.base, search.constraint, scales)
        if state.escape is None or state.escape.next_move is None or state.escapes > _MOST_ESCAPES:
            return verdict_at_stationary_point(state.escape)
        state.phase = ConstrainedPhase.ESCAPE
        search.step = None
        return None


def verdict_at_stationary_point(escape: ConstrainedEscape | None) -> Verdict:
    """Return `converged` or `saddle` for a stationary point from which no move has led down.

    `escape` holds what those moves found, or is None if none were needed. Negative curvature makes
    the point a saddle, unless a constraint blocks that direction.
    """
    is_saddle = escape is not None and escape.concave and not escape.touching
    return verdicts.SADDLE if is_saddle else verdicts.CONVERGED
