"""The sensitivity step under constraints: a predictor on the KKT system, and its correctors."""

import numpy as np

from sadmm_flwr.client.constrained.kkt import ROUNDING, Duals, Kkt, Model
from sadmm_flwr.client.steps import MOST_CORRECTORS, FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.replies import Work
from sadmm_flwr.protocol.requests import StepOptions

_STAGNATION = 1e-10  # below this share of the size, an error that has stopped falling is rounding
_FORCING = 1e-3  # of the QP's residual
_FULL_STEPS = 6
_MOST_STEPS = 40
_BACKTRACKS = 12


def track(
    kkt: Kkt, model: Model, subproblem: Subproblem, options: StepOptions, work: Work
) -> Model:
    """Follow the solution from `model`'s iterate, until ε is within D or at rounding level."""
    error = np.inf
    for attempt in range(1 + MOST_CORRECTORS):
        work.correctors = attempt
        step, duals = _solve_qp(kkt, model, options, work)
        u = _moved(kkt, model, step, duals)
        model = kkt.model(subproblem, u, duals.multipliers / model.row_units, model.barrier)
        previous, error = error, norm(kkt.residual(model, model.duals))
        stagnant = 0.3 * previous < error <= _STAGNATION * model.size
        within = options.tolerance is not None and kkt.epsilon(model) <= options.tolerance
        if within or stagnant or error <= ROUNDING * model.size:
            if not (subproblem.problem.convex or kkt.is_minimum(model)):
                raise FallbackError("indefinite matrix")
            return model
        # A first step may trade stationarity for feasibility along a curved constraint.
        if attempt > 1 and error > previous:
            raise FallbackError("growing residual")
    raise FallbackError("too many correctors")


def _moved(kkt: Kkt, model: Model, step: Array, duals: Duals) -> Array:
    """The new iterate: exactly on the active bounds, and never beyond one."""
    u, bounds = model.u + step * model.units, slice(kkt.constraints, None)
    near = (duals.activity[bounds] > 0.5) | (kkt.sides * (u[kkt.bounded] - kkt.bounds) > 0)
    inside = kkt.bounds - kkt.sides * (duals.slacks * model.row_units)[bounds]
    u[kkt.bounded[near]] = inside[near]
    return np.asarray(np.clip(u, kkt.program.lower, kkt.program.upper))


def _solve_qp(kkt: Kkt, model: Model, options: StepOptions, work: Work) -> tuple[Array, Duals]:
    """The predictor-corrector QP. While the active set stays, it is one linear solve.

    Newton's method on t is the primal-dual active-set method. Where that cycles, a passing barrier
    rounds the corners off, and shrinks as the residual does.
    """
    step, duals, barrier = np.zeros(kkt.size), model.duals, model.barrier
    residual = kkt.residual(model, duals)
    first = norm(residual)
    target = max(_FORCING * first, 10 * ROUNDING * model.size)
    for count in range(_MOST_STEPS):
        if count == _FULL_STEPS:
            barrier = max(barrier, first**2 / residual.size)
            step, duals = 0 * step, _shifted(kkt, model, model.duals, 0.0, barrier)
            residual = kkt.residual(model, duals, step)
        move, change = kkt.newton(model, duals, residual)
        before = norm(residual)
        for share in 0.5 ** np.arange(1 if count < _FULL_STEPS else _BACKTRACKS):
            tried = _shifted(kkt, model, duals, share * change, barrier)
            residual = kkt.residual(model, tried, step + share * move)
            if norm(residual) < before:
                break
        step, duals = step + share * move, tried
        if not np.isfinite(residual).all():
            raise FallbackError("degenerate constraints")
        if not (count or barrier or np.array_equal(duals.activity, model.duals.activity)):
            if options.exact_on_active_change:
                raise FallbackError("active set changed")
            work.qp_solves += 1
        stagnant = 0.3 * before < norm(residual) <= 1e-2 * _STAGNATION * model.size
        if barrier == model.barrier and (stagnant or norm(residual) <= target):
            return step, duals
        if barrier > model.barrier and norm(residual) ** 2 <= barrier * residual.size:
            barrier = max(model.barrier, 0.03 * barrier if barrier > 1e-2 * target**2 else 0.0)
            duals = _shifted(kkt, model, duals, 0.0, barrier)
            residual = kkt.residual(model, duals, step)
    raise FallbackError("unsolved QP")


def _shifted(kkt: Kkt, model: Model, duals: Duals, change: Array | float, barrier: float) -> Duals:
    return kkt.duals(duals.multipliers - duals.slacks + change, barrier, model.size)
