"""Chooses between a full solve and a few steps from the last solution, under constraints."""

import numpy as np

from sadmm_flwr.client.constrained.exact_solve import ConstrainedExactSolver
from sadmm_flwr.client.constrained.kkt import KktSystem, LocalQp
from sadmm_flwr.client.constrained.sensitivity_step import constrained_sensitivity_step
from sadmm_flwr.client.steps import FallbackError, SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import norm
from sadmm_flwr.protocol.replies import StepReport
from sadmm_flwr.protocol.requests import StepKind, SubproblemRequest

# The last solution still solves a repeated subproblem if its relative error is at most this.
_UNCHANGED_TOLERANCE = 1e-9
_FAR_AWAY = 1e4  # A variable is far away at this multiple of its order of magnitude.


def take_constrained_step(
    exact_solver: ConstrainedExactSolver,
    subproblem: Subproblem,
    previous: SiteIterate | None,
    request: SubproblemRequest,
    barrier: float,
) -> tuple[LocalQp, StepReport]:
    """Minimise the loss plus ADMM's penalty within the constraints, in the way that is requested.

    That is a full solve, or a few Newton-like steps from the `previous` solution. The full solve
    stands in if those steps fail, or have no solution to start from. Return the solution with the
    quadratic approximation of the problem there, and a record of the steps that were taken.
    """
    kkt = exact_solver.kkt
    work = StepReport(request.step)
    multipliers = None if previous is None else previous.multipliers
    if previous is None or multipliers is None or multipliers.size != kkt.is_equality_row.size:
        previous = None
        if request.step != StepKind.EXACT:
            work.fallback = "lost cache"
    elif request.step != StepKind.EXACT:
        try:
            qp = kkt.local_qp(subproblem, previous.x, multipliers, barrier)
            is_solved = norm(kkt.residual(qp, qp.duals)) <= _UNCHANGED_TOLERANCE * qp.magnitude
            if request.step == StepKind.UNCHANGED and is_solved:
                return qp, work
            work.step = StepKind.SENSITIVITY
            qp = constrained_sensitivity_step(kkt, qp, subproblem, request.options, work)
            if barrier or not _is_stranded(kkt, qp):
                return qp, work
            previous = None  # The full solve must not start from there either.
            work.fallback = "stranded far away"
        except FallbackError as reason:
            work.fallback = str(reason)
    work.step = StepKind.EXACT
    return exact_solver.solve(subproblem, previous, request, barrier), work


def _is_stranded(kkt: KktSystem, qp: LocalQp) -> bool:
    """Return whether some variable is far away, and Newton's steps only creep back from there.

    A barrier pushes a variable out so far if its cost is tiny, as in a very unlikely scenario. The
    error that this leaves passes for rounding, since it is small beside that variable.
    """
    typical = kkt.typical.variables
    if not (np.abs(qp.u) > _FAR_AWAY * typical)[typical > 0].any():
        return False
    step, _ = kkt.newton_step(qp, qp.duals, kkt.residual(qp, qp.duals))
    return norm(step) > 1e-9 * qp.magnitude
