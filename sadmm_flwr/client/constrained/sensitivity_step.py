"""Updates a constrained site's last solution by a few Newton-like steps, instead of a full solve.

The first step is called the predictor, and the others are correctors. Each solves the paper's
predictor-corrector QP, a quadratic program that also finds which constraints come to bind.
"""

import numpy as np

from sadmm_flwr.client.constrained.kkt import RELATIVE_ROUNDING, KktSystem, LocalQp, ScaledDuals
from sadmm_flwr.client.steps import MOST_CORRECTORS, FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import StepReport
from sadmm_flwr.protocol.requests import StepOptions

# An error counts as rounding error if a step leaves more than the first fraction of it, and it is
# below the second fraction of `LocalQp.magnitude`.
_STAGNATION_RATE = 0.3
_STAGNATION_LEVEL = 1e-10
_QP_TOLERANCE = 1e-3  # A QP counts as solved once its residual has fallen to this fraction.
_UNDAMPED_QP_STEPS = 6  # After this many full Newton steps, the active set is taken to be cycling.
_MOST_QP_STEPS = 40
_MOST_TRIAL_LENGTHS = 12  # The line search tries this many lengths, each half of the last.


def constrained_sensitivity_step(
    kkt: KktSystem, qp: LocalQp, subproblem: Subproblem, options: StepOptions, work: StepReport
) -> LocalQp:
    """Minimise the loss plus ADMM's penalty under constraints, by a few steps from `qp.u`.

    Each step solves a quadratic approximation of the problem. They stop once the error is within
    `options.tolerance`, or is only rounding error. Return the solution with the approximation
    there, and count the steps in `work`. Raise a `FallbackError` if they do not converge to a
    minimum.
    """
    error = np.inf
    for correctors in range(1 + MOST_CORRECTORS):
        work.correctors = correctors
        step, duals = _solve_qp(kkt, qp, options, work)
        u = _point_after_step(kkt, qp, step, duals)
        qp = kkt.local_qp(subproblem, u, duals.multipliers / qp.row_scales, qp.barrier)
        previous_error = error
        error = norm(kkt.residual(qp, qp.duals))
        stagnates = _STAGNATION_RATE * previous_error < error <= _STAGNATION_LEVEL * qp.magnitude
        tolerance = options.tolerance
        is_accurate = tolerance is not None and kkt.optimality_error(qp) <= tolerance
        if is_accurate or stagnates or error <= RELATIVE_ROUNDING * qp.magnitude:
            if not (subproblem.problem.convex or kkt.is_minimum(qp)):
                raise FallbackError("indefinite matrix")
            return qp
        # An early step may trade stationarity for feasibility along a curved constraint.
        if correctors > 1 and error > previous_error:
            raise FallbackError("growing residual")
    raise FallbackError("too many correctors")


def _point_after_step(kkt: KktSystem, qp: LocalQp, step: Array, duals: ScaledDuals) -> Array:
    """Return the variables after a scaled `step` from `qp.u`, with no bound violated.

    A variable whose bound binds is set from its distance to that bound in `duals`, so that rounding
    error cannot move it off the bound.
    """
    u = qp.u + step * qp.variable_scales
    bound_rows = slice(kkt.constraint_count, None)
    is_active = duals.activity[bound_rows] > 0.5
    is_violated = kkt.bound_signs * (u[kkt.bound_variables] - kkt.bound_values) > 0
    is_near = is_active | is_violated
    from_slack = kkt.bound_values - kkt.bound_signs * (duals.slacks * qp.row_scales)[bound_rows]
    u[kkt.bound_variables[is_near]] = from_slack[is_near]
    return np.asarray(np.clip(u, kkt.program.lower, kkt.program.upper))


def _solve_qp(
    kkt: KktSystem, qp: LocalQp, options: StepOptions, work: StepReport
) -> tuple[Array, ScaledDuals]:
    """Solve the quadratic program, and return its scaled step and its multipliers and slacks.

    The method is the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), which
    takes one linear solve if the same constraints keep binding. If it cycles, it starts again with
    a line search and a temporary barrier, whose weight shrinks as the residual does. Raise a
    `FallbackError` if that fails too.

    A change of the binding constraints is counted in `work`, or raises that error if `options` ask
    for a full solve in this case.
    """
    step = np.zeros(kkt.variable_count)
    duals, barrier = qp.duals, qp.barrier
    residual = kkt.residual(qp, duals)
    initial_error = norm(residual)
    target = max(_QP_TOLERANCE * initial_error, 10 * RELATIVE_ROUNDING * qp.magnitude)
    stagnation_level = 1e-2 * _STAGNATION_LEVEL * qp.magnitude
    for iteration in range(_MOST_QP_STEPS):
        if iteration == _UNDAMPED_QP_STEPS:
            barrier = max(barrier, initial_error**2 / residual.size)
            step = 0 * step
            duals = _updated_duals(kkt, qp, qp.duals, 0.0, barrier)
            residual = kkt.residual(qp, duals, step)
        previous_error = norm(residual)
        trials = 1 if iteration < _UNDAMPED_QP_STEPS else _MOST_TRIAL_LENGTHS
        step, duals, residual = _damped_newton_step(kkt, qp, step, duals, residual, barrier, trials)
        if iteration == 0 and not barrier and not np.array_equal(duals.activity, qp.duals.activity):
            if options.exact_on_active_change:
                raise FallbackError("active set changed")
            work.qp_solves += 1
        error = norm(residual)
        stagnates = _STAGNATION_RATE * previous_error < error <= stagnation_level
        if barrier == qp.barrier and (stagnates or error <= target):
            return step, duals
        if barrier > qp.barrier and error**2 <= barrier * residual.size:
            reduced = 0.03 * barrier if barrier > 1e-2 * target**2 else 0.0
            barrier = max(qp.barrier, reduced)
            duals = _updated_duals(kkt, qp, duals, 0.0, barrier)
            residual = kkt.residual(qp, duals, step)
    raise FallbackError("unsolved QP")


def _damped_newton_step(
    kkt: KktSystem,
    qp: LocalQp,
    step: Array,
    duals: ScaledDuals,
    residual: Array,
    barrier: float,
    trials: int,
) -> tuple[Array, ScaledDuals, Array]:
    """Improve a guess at a quadratic program's solution by one Newton step with a line search.

    The guess is `step` and `duals`, and `residual` is its error in the optimality conditions. The
    Newton step is halved until that error falls, or `trials` lengths have been tried. Return the
    new step, duals and residual. Raise a `FallbackError` if they are not finite.
    """
    step_change, dual_change = kkt.newton_step(qp, duals, residual)
    error = norm(residual)
    for length in 0.5 ** np.arange(trials):
        new_step = step + length * step_change
        new_duals = _updated_duals(kkt, qp, duals, length * dual_change, barrier)
        new_residual = kkt.residual(qp, new_duals, new_step)
        if norm(new_residual) < error:
            break
    if not np.isfinite(new_residual).all():
        raise FallbackError("degenerate constraints")
    return new_step, new_duals, new_residual


def _updated_duals(
    kkt: KktSystem, qp: LocalQp, duals: ScaledDuals, change: Array | float, barrier: float
) -> ScaledDuals:
    """Return the new Lagrange multipliers y and slacks s, with `change` added to y − s.

    A slack is the room left in an inequality constraint. Newton's method updates only the
    difference y − s, so that neither can turn negative. Both are then recovered from it and from
    y s = `barrier`. An equality has no slack, so `change` is simply added to its multiplier.
    """
    difference = duals.multipliers - duals.slacks + change
    return kkt.duals_from_difference(difference, barrier, qp.magnitude)
