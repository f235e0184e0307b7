"""Runs the solver IPOPT for a site with constraints, and gives it scaled, sparse derivatives."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.client.constrained.kkt import KktSystem
from sadmm_flwr.client.ipopt_interface import SUCCESS_STATUSES, CallbackIpopt
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InfeasibleError, SolveError
from sadmm_flwr.problems.program import Linearization
from sadmm_flwr.problems.sparsity import SparsityPattern

_OPTIONS = {"max_iter": 300, "diverging_iterates_tol": 1e15, "mu_strategy": "adaptive"}
# The search for redundant equalities factorises their Jacobian as a dense matrix. Above the first
# number of entries it is put off until IPOPT has failed, and above the second it is never made.
_CHEAP_JACOBIAN_ENTRIES = 5_000
_MOST_JACOBIAN_ENTRIES = 4_000_000


class UnboundedError(SolveError):
    """The site's problem in this round has no minimum, because its objective falls for ever."""


class ConstrainedIpopt(CallbackIpopt):
    """Minimises a site's loss plus ADMM's penalty under constraints, with the solver IPOPT.

    It is built once and serves every round. IPOPT's tolerances are absolute. So its variables are
    the step from the starting point, and they, the objective and the constraints are all scaled to
    order one.
    """

    def __init__(self, kkt: KktSystem) -> None:
        self._kkt = kkt
        self._program = kkt.program
        self._in_upper_triangle = kkt.hessian_pattern.rows <= kkt.hessian_pattern.columns
        self._last_evaluation: tuple[Array, Linearization] | None = None
        super().__init__(
            kkt.variable_count,
            _casadi_sparsity(kkt.program.jacobian_pattern),
            _casadi_sparsity(kkt.hessian_pattern, self._in_upper_triangle),
            _OPTIONS,
        )

    def solve(
        self, subproblem: Subproblem, start: Array, ignore_loss: bool = False
    ) -> tuple[Array, Array]:
        """Return a constrained minimiser of the loss plus ADMM's penalty, and Lagrange multipliers.

        With `ignore_loss` only the penalty is minimised, which serves to find a point that meets
        the constraints. Raise a `SolveError`, or one of its subclasses, if the solver fails.
        """
        program, kkt = self._program, self._kkt
        self._subproblem = subproblem
        self._loss_weight = 0.0 if ignore_loss else 1.0
        self._last_evaluation = None
        self._start = np.clip(start, program.lower, program.upper)
        self._choose_scaling()
        outputs, status = self._run_without_redundant_equalities()
        if status == "Infeasible_Problem_Detected":
            raise InfeasibleError("IPOPT found no point that meets the site's constraints")
        if status not in SUCCESS_STATUSES:
            error_type = UnboundedError if status == "Diverging_Iterates" else SolveError
            raise error_type(f"IPOPT did not solve the local problem: {status}")
        u = self._start + outputs["x"] * self._variable_scales
        u = np.clip(u, program.lower, program.upper)
        of_constraints = outputs["lam_g"] / self._row_scales
        of_variables = outputs["lam_x"] / self._variable_scales
        of_bounds = kkt.bound_signs * of_variables[kkt.bound_variables]
        multipliers = np.concatenate([of_constraints, of_bounds]) * self._objective_scale
        return u, np.where(kkt.is_equality_row, multipliers, np.maximum(multipliers, 0.0))

    def forget_redundancy(self) -> None:
        """Forget which equalities follow from others, since that may depend on the parameters."""
        vars(self).pop("_is_independent", None)

    def _run_without_redundant_equalities(self) -> tuple[dict[str, Array], str]:
        """Run the solver without the equality constraints that follow from others.

        IPOPT fails on those. Finding them is costly, so a large problem is first tried with all its
        constraints. Return IPOPT's outputs and its status.
        """
        kkt = self._kkt
        is_large = self._program.is_equality.sum() * kkt.variable_count > _CHEAP_JACOBIAN_ENTRIES
        if is_large and kkt.is_equality_row.sum() < kkt.variable_count:
            outputs, status = self._run_with(np.ones(kkt.constraint_count, dtype=bool))
            if status in SUCCESS_STATUSES or self._is_independent.all():
                return outputs, status
        return self._run_with(self._is_independent)

    def _run_with(self, is_enforced: Array) -> tuple[dict[str, Array], str]:
        """Run the solver with all bounds, but only the constraints for which `is_enforced` is true.

        Return its outputs by name, and its status.
        """
        program = self._program
        return self.run(
            np.zeros(self._kkt.variable_count),
            lbx=(program.lower - self._start) / self._variable_scales,
            ubx=(program.upper - self._start) / self._variable_scales,
            lbg=np.where(program.is_equality & is_enforced, 0.0, -np.inf),
            ubg=np.where(is_enforced, 0.0, np.inf),
        )

    def _choose_scaling(self) -> None:
        """Scale the variables, objective and constraints so that IPOPT's step is of order one."""
        program, kkt, subproblem = self._program, self._kkt, self._subproblem
        u = self._start
        parts = vars(kkt.linearize(u)).values()
        at_start = Linearization(*(np.nan_to_num(part, posinf=0, neginf=0) for part in parts))
        loss_hessian = program.hessian(u, np.zeros(kkt.constraint_count), self._loss_weight)
        proximal_hessian = subproblem.proximal_hessian_entries(kkt.hessian_pattern)
        hessian = np.nan_to_num(np.abs(loss_hessian), posinf=0) + proximal_hessian
        curvature = hessian[kkt.hessian_pattern.diagonal]
        scales = kkt.variable_scales(subproblem, at_start, curvature, refit=True)

        squared_norms = kkt.jacobian_pattern.times(at_start.jacobian**2, scales**2)
        row_norms = np.sqrt(squared_norms)[: kkt.constraint_count]
        has_gradient = row_norms > 0
        values = at_start.constraint_values[: kkt.constraint_count]
        gradient = self._loss_weight * at_start.gradient + subproblem.proximal_gradient(u)
        to_feasibility = program.violations(values)[has_gradient] / row_norms[has_gradient]
        steps = np.concatenate([gradient * scales, to_feasibility, 1e-4 * u / scales])
        step = np.abs(steps).max() or 1.0

        # A constraint whose gradient is zero at the start is scaled by its value.
        by_value = np.where(has_gradient, 1e-2, 1.0) * np.abs(values)
        row_scales = np.maximum(row_norms * step, by_value)
        self._variable_scales = step * scales
        self._objective_scale = step**2
        self._row_scales = np.where(row_scales > 0, row_scales, 1.0)
        self._loss_at_start = self._loss_weight * at_start.loss

    @cached_property
    def _is_independent(self) -> Array:
        """This has a flag for each constraint, which is false for a redundant equality.

        Such an equality is a linear combination of others, and makes IPOPT fail. It is found by a
        QR factorisation with column pivoting of the equalities' values and gradients at three
        random points.
        """
        from scipy.linalg import qr  # It is slow to import, and only constraints need it.

        program = self._program
        variable_count = self._kkt.variable_count
        is_independent = np.ones(self._kkt.constraint_count, dtype=bool)
        equalities = np.flatnonzero(program.is_equality)
        if not 1 < equalities.size <= _MOST_JACOBIAN_ENTRIES / variable_count:
            return is_independent
        generator = np.random.default_rng(0)
        scales = self._variable_scales
        blocks = []
        for _ in range(3):
            sample = program.linearize(self._start + scales * generator.random(variable_count))
            jacobian = program.jacobian_pattern.matrix(sample.jacobian).toarray() * scales
            blocks += [sample.constraint_values[equalities, None], jacobian[equalities]]
        rows = np.hstack(blocks)
        if np.isfinite(rows).all():
            rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
            triangle, order = qr(rows.T, mode="r", pivoting=True)
            rank = (np.abs(triangle.diagonal()) > 1e-13 * norm(rows)).sum()
            is_independent[equalities[order[rank:]]] = False
        return is_independent

    def _evaluate(self, scaled: Array) -> tuple[Array, Linearization]:
        """Convert the solver's rescaled variables to the true ones, and evaluate the problem there.

        Return that point, and the loss, the constraints and their gradients at it. The last result
        is kept, because IPOPT asks for each point more than once.
        """
        u = self._start + scaled * self._variable_scales
        if self._last_evaluation is None or not np.array_equal(u, self._last_evaluation[0]):
            self._last_evaluation = u, self._program.linearize(u)
        return self._last_evaluation

    def _objective_and_gradient(self, scaled: Array) -> tuple[float, Array]:
        u, at_u = self._evaluate(scaled)
        value = self._subproblem.proximal_value(u)
        gradient = self._subproblem.proximal_gradient(u)
        if self._loss_weight:
            value = at_u.loss - self._loss_at_start + value
            gradient = at_u.gradient + gradient
        scale = self._objective_scale
        return value / scale, gradient * self._variable_scales / scale

    def _constraints_and_jacobian(self, scaled: Array) -> tuple[Array, Array]:
        _, at_u = self._evaluate(scaled)
        pattern = self._program.jacobian_pattern
        jacobian = at_u.jacobian * self._variable_scales[pattern.columns]
        return at_u.constraint_values / self._row_scales, jacobian / self._row_scales[pattern.rows]

    def _lagrangian_hessian(
        self, scaled: Array, objective_weight: Array, multipliers: Array
    ) -> tuple[Array]:
        pattern = self._kkt.hessian_pattern
        scales = self._variable_scales
        weight = objective_weight[0] / self._objective_scale
        hessian = self._program.hessian(
            self._start + scaled * scales,
            multipliers / self._row_scales,
            weight * self._loss_weight,
        )
        hessian += weight * self._subproblem.proximal_hessian_entries(pattern)
        hessian = hessian * scales[pattern.rows] * scales[pattern.columns]
        return (hessian[self._in_upper_triangle],)


def _casadi_sparsity(pattern: SparsityPattern, selection: Any = slice(None)) -> ca.Sparsity:
    """Convert a sparsity pattern, or a `selection` of its entries, to CasADi's type."""
    rows = pattern.rows[selection].tolist()
    columns = pattern.columns[selection].tolist()
    return ca.Sparsity.triplet(*pattern.shape, rows, columns)
