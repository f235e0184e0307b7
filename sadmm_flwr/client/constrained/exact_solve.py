"""Minimises a site's loss plus ADMM's penalty under constraints, with the solver IPOPT.

If IPOPT fails, other starting points are tried.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from sadmm_flwr.client.constrained.ipopt import ConstrainedIpopt, UnboundedError
from sadmm_flwr.client.constrained.kkt import RELATIVE_ROUNDING, KktSystem, LocalQp
from sadmm_flwr.client.constrained.sensitivity_step import constrained_sensitivity_step
from sadmm_flwr.client.steps import FallbackError, SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InfeasibleError, SolveError
from sadmm_flwr.protocol.replies import StepReport
from sadmm_flwr.protocol.requests import StepKind, StepOptions, SubproblemRequest

# The loss counts as flat in a direction whose scaled second derivative is below this.
_FLAT_CURVATURE = 1e-7
# After a failure, IPOPT starts again at random points. Their standard deviations are these
# multiples of each variable's typical scale.
_RESTART_SPREADS = (0.1, 0.5, 1.0, 3.0, 10.0)
# A barrier is first imposed at once. If that fails, its weight rises through these fractions.
_BARRIER_SCHEDULES = ((1.0,), (1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0))


class ConstrainedExactSolver:
    """Minimises a site's loss plus ADMM's penalty under constraints, with the solver IPOPT.

    It refines IPOPT's solutions by Newton steps, and tries other starting points if IPOPT fails.
    """

    def __init__(self, kkt: KktSystem) -> None:
        self.kkt = kkt
        self._program = kkt.program

    @cached_property
    def _ipopt(self) -> ConstrainedIpopt:
        return ConstrainedIpopt(self.kkt)

    def note_new_parameters(self) -> None:
        """Forget what held only for the earlier values of the model's parameters."""
        if "_ipopt" in vars(self):
            self._ipopt.forget_redundancy()

    def solve(
        self,
        subproblem: Subproblem,
        previous: SiteIterate | None,
        request: SubproblemRequest,
        barrier: float,
    ) -> LocalQp:
        """Find a local minimum of the site's loss plus ADMM's penalty, within its constraints.

        Return it together with the quadratic approximation of the problem there, or raise a
        `SolveError`. `previous` is the site's last solution, if it has one. A positive `barrier` is
        the weight of a logarithmic barrier, which keeps the solution strictly inside the
        inequalities.
        """
        if subproblem.problem.output_map is not None:
            shared = None  # The server's vector holds predictions, and not this site's variables.
        elif request.start is None and previous is None:
            shared = request.center
        else:
            shared = request.start
        start = self.starting_point(previous, shared)
        try:
            solution = self._solve_from(start, subproblem)
        except SolveError as error:
            is_feasible = previous is not None
            solution = self._solve_from_random_starts(start, subproblem, is_feasible, error)
        else:
            if previous is None:
                solution = self._escape_inflection(solution, subproblem)
        return self._impose_barrier(solution, subproblem, barrier) if barrier else solution

    def starting_point(self, previous: SiteIterate | None, shared: Array | None) -> Array:
        """Return a point within the bounds from which the solver can start.

        It is the `previous` solution, or else the problem's own start. If `shared` is given, it
        replaces the variables that the site shares with the server. If the loss is not finite at
        that point, the result is the problem's own start.
        """
        program = self._program
        u = (program.start if previous is None else previous.x).copy()
        if shared is not None:
            u[: shared.size] = shared
        u = np.clip(u, program.lower, program.upper)
        return u if np.isfinite(program.linearize(u).loss) else program.start

    def _solve_from(self, start: Array, subproblem: Subproblem) -> LocalQp:
        """Run the solver IPOPT once from `start`, and refine its solution by Newton steps.

        Return the solution with the quadratic approximation of the problem there. Raise a
        `SolveError` if IPOPT fails, or stops at a saddle point.
        """
        try:
            solution = self.kkt.local_qp(subproblem, *self._ipopt.solve(subproblem, start))
        except FallbackError as reason:
            raise SolveError(f"{reason} at the local solution") from None
        with suppress(FallbackError):
            # IPOPT stops just inside the active constraints, so correctors move onto them.
            solution = self._refine(solution, subproblem)
            if subproblem.anchor.any():
                return solution
            return self._round_to_zero(solution, subproblem)
        if not (subproblem.problem.convex or self.kkt.is_minimum(solution)):
            raise SolveError("IPOPT did not solve the local problem: it stopped at a saddle point")
        return solution

    def _refine(self, qp: LocalQp, subproblem: Subproblem) -> LocalQp:
        """Take Newton steps from the near-solution `qp.u` until only rounding error is left."""
        return constrained_sensitivity_step(
            self.kkt, qp, subproblem, StepOptions(), StepReport(StepKind.EXACT)
        )

    def _round_to_zero(self, solution: LocalQp, subproblem: Subproblem) -> LocalQp:
        """Set to zero the entries of a solution that are only rounding error.

        The server judges each variable's order of magnitude from the solutions. In a run that
        starts from zeros, it would take such noise for a true, tiny magnitude.
        """
        rounding_error = RELATIVE_ROUNDING * solution.magnitude * solution.variable_scales
        u = np.where(np.abs(solution.u) > rounding_error, solution.u, 0.0)
        u = np.clip(u, self._program.lower, self._program.upper)
        return self.kkt.local_qp(subproblem, u, solution.multipliers)

    def _solve_from_random_starts(
        self, start: Array, subproblem: Subproblem, is_feasible: bool, failure: SolveError
    ) -> LocalQp:
        """Try the solver again from random points around `start`, after it has raised `failure`.

        IPOPT searches only locally, so another start may succeed. Unless the constraints are known
        to have a solution (`is_feasible`), ever more distant starts are tried until a point meets
        them. The minimisation itself is then tried once. Raise a `SolveError` if either fails.
        """
        for spread in _RESTART_SPREADS:
            other_start = self._random_point_near(start, spread)
            try:
                if not is_feasible:
                    other_start, _ = self._ipopt.solve(subproblem, other_start, ignore_loss=True)
                    is_feasible = True
                return self._solve_from(other_start, subproblem)
            except SolveError as error:
                if is_feasible:
                    raise SolveError(str(error)) from None
                if isinstance(error, InfeasibleError):
                    failure = error
                    if self._program.convex_set:  # A local search then proves infeasibility.
                        break
        raise failure

    def _escape_inflection(self, solution: LocalQp, subproblem: Subproblem) -> LocalQp:
        """Solve again from two nearby points if `solution` may be only a point of inflection.

        IPOPT also stops at such points, as at w = 0 when it minimises w³. The server checks for
        them in the shared variables, so this acts only if the objective is flat in the site's
        private ones. Return the best solution found.
        """
        if subproblem.problem.convex or not self._program.private_count:
            return solution
        typical = self.kkt.typical
        squared_ratios = (solution.variable_scales / typical.variables) ** 2
        flat = np.where(typical.variables > 0, _FLAT_CURVATURE * typical.loss * squared_ratios, 0.0)
        is_private = np.arange(flat.size) >= subproblem.rho.size
        if self.kkt.is_minimum(solution, (flat + _FLAT_CURVATURE) * is_private):
            return solution

        def objective(qp: LocalQp) -> float:
            return qp.unscaled.loss + subproblem.proximal_value(qp.u)

        best = solution
        move = (self._random_point_near(solution.u, 0.3) - solution.u) * is_private
        for start in (solution.u + move, solution.u - move):
            try:
                best = min(best, self._solve_from(start, subproblem), key=objective)
            except UnboundedError:
                raise
            except SolveError:
                continue
        rounding_error = 1e-12 * (typical.loss + abs(objective(solution)))
        return best if objective(best) < objective(solution) - rounding_error else solution

    def _random_point_near(self, u: Array, spread: float) -> Array:
        """Return `u` plus normal noise of `spread` times each variable's order of magnitude.

        The noise is the same in every call with the same spread, so that runs can be repeated.
        """
        typical = self.kkt.typical.variables
        from_start = np.where(self._program.start == 0, 1.0, self._program.start)
        scales = np.where(typical > 0, typical, from_start)
        noise = np.random.default_rng(int(10 * spread)).normal(size=u.size)
        return u + spread * scales * noise

    def _impose_barrier(self, solution: LocalQp, subproblem: Subproblem, barrier: float) -> LocalQp:
        """Turn `solution` into that of the problem with a logarithmic barrier of weight `barrier`.

        The barrier keeps the solution strictly inside the inequality constraints. If that fails, as
        it must if no point is strictly inside them, return `solution` as it is.
        """
        for fractions in _BARRIER_SCHEDULES:
            with suppress(FallbackError):
                qp = solution
                for fraction in fractions:
                    qp = self.kkt.local_qp(subproblem, qp.u, qp.multipliers, fraction * barrier)
                    qp = self._refine(qp, subproblem)
                return qp
        return solution
