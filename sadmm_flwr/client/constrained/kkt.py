"""Builds and solves the optimality (Karush-Kuhn-Tucker, KKT) equations of a constrained problem.

The constraints and then the finite bounds form one list of rows, each written c(u) ≤ 0 or c(u) = 0.
An inequality has a Lagrange multiplier y and a slack s = −c(u) with y s = μ, where μ is the weight
of a logarithmic barrier, and may be zero. Both follow from their difference t = y − s, so Newton's
method works on t and can never make y or s negative. This is the smoothing of Chen and Harker
(1993), Kanzow (1996) and Smale (1987).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sadmm_flwr.client.constrained.scaling_factors import (
    TypicalScales,
    typical_scales,
    unit_curvature_scales,
)
from sadmm_flwr.client.steps import FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.problems.program import Linearization, NonlinearProgram
from sadmm_flwr.problems.sparsity import SparsityPattern

# A scaled quantity below this fraction of `LocalQp.magnitude` is taken to be rounding error.
RELATIVE_ROUNDING = 4e-15
# This keeps the KKT matrix invertible if constraints are dependent, or a variable is undetermined.
_REGULARISATION = 1e-13
# Counting the matrix's positive eigenvalues needs more, since that factorisation does not pivot.
_INERTIA_REGULARISATION = 1e-8


@dataclass
class ScaledDuals:
    """Holds the Lagrange multiplier y and the slack s of each constraint and bound.

    The slack is the room that is left before an inequality is violated. Both are in units in which
    the constraint's gradient has the norm one.
    """

    multipliers: Array
    slacks: Array
    # This is dy/d(y − s). It is 1 if the row is active, 0 if not, and in between under a barrier.
    activity: Array


@dataclass
class LocalQp:
    """Holds a point `u`, and the quadratic program (QP) that approximates a site's problem near it.

    The QP minimises ½ dᵀ hessian d + gradientᵀ d, where values + jacobian d must be ≤ 0 or = 0. It
    is scaled so that its entries are of order one: the step d stands for the change d ·
    variable_scales of u, and each constraint is divided by its entry of `row_scales`.
    """

    u: Array
    unscaled: Linearization  # These are the loss, the rows and their derivatives at u, as given.
    variable_scales: Array
    row_scales: Array
    hessian: Array  # These are the entries of the Lagrangian's Hessian, with the proximal term's.
    gradient: Array
    jacobian: Array
    values: Array
    magnitude: float  # This is the largest scaled term, to which rounding errors are proportional.
    barrier: float  # This is the weight μ of the logarithmic barrier.
    duals: ScaledDuals

    @property
    def multipliers(self) -> Array:
        """These are the Lagrange multipliers of the constraints and bounds, without scaling."""
        return self.duals.multipliers / self.row_scales


class KktSystem:
    """Sets up and solves the linearised optimality (KKT) conditions of one nonlinear program.

    It keeps the last sparse factorisation, and reuses it while the matrix stays the same.
    """

    def __init__(self, program: NonlinearProgram) -> None:
        self.program = program
        self.variable_count = program.start.size
        self.constraint_count = program.is_equality.size

        is_fixed = program.lower == program.upper
        with_lower = np.flatnonzero(np.isfinite(program.lower) & ~is_fixed)
        with_upper = np.flatnonzero(np.isfinite(program.upper))
        # Each finite bound is the row sign · (u[variable] − value) ≤ 0.
        self.bound_variables = np.concatenate([with_lower, with_upper])
        self.bound_signs = np.repeat([-1.0, 1.0], [with_lower.size, with_upper.size])
        self.bound_values = np.concatenate([program.lower[with_lower], program.upper[with_upper]])
        self.is_equality_row = np.concatenate([program.is_equality, is_fixed[self.bound_variables]])

        row_count = self.is_equality_row.size
        bound_rows = np.arange(self.constraint_count, row_count)
        self.hessian_pattern = program.hessian_pattern
        self.jacobian_pattern = SparsityPattern(
            np.concatenate([program.jacobian_pattern.rows, bound_rows]),
            np.concatenate([program.jacobian_pattern.columns, self.bound_variables]),
            (row_count, self.variable_count),
        )
        self._pattern, self._entry_order = _kkt_pattern(self.hessian_pattern, self.jacobian_pattern)
        self._regularisation_signs = np.repeat([1.0, -1.0], [self.variable_count, row_count])
        self._last_entries_and_factors: tuple[Array, Any] | None = None
        self._last_rho_and_scales: tuple[Array, Array] | None = None

    @cached_property
    def typical(self) -> TypicalScales:
        """These are the orders of magnitude of the problem's variables and of its loss.

        They estimate how far each variable is likely to move from the problem's start, and how much
        the loss then changes. They keep tolerances independent of the user's units.
        """
        return typical_scales(self.program, self.program.start)

    def linearize(self, u: Array) -> Linearization:
        """Evaluate the loss, the constraints and their gradients at `u`.

        Each finite bound on a variable is appended as one more constraint.
        """
        result = self.program.linearize(u)
        bound_rows = self.bound_signs * (u[self.bound_variables] - self.bound_values)
        result.constraint_values = np.concatenate([result.constraint_values, bound_rows])
        result.jacobian = np.concatenate([result.jacobian, self.bound_signs])
        return result

    def local_qp(
        self, subproblem: Subproblem, u: Array, multipliers: Array, barrier: float = 0.0
    ) -> LocalQp:
        """Approximate the site's constrained problem near `u` by a scaled quadratic program.

        The objective is the loss plus ADMM's penalty, and `multipliers` are the constraints'
        Lagrange multipliers at `u`. Raise a `FallbackError` if the derivatives there are not
        finite.
        """
        hessian_pattern, jacobian_pattern = self.hessian_pattern, self.jacobian_pattern
        unscaled = self.linearize(u)
        hessian = self.program.hessian(u, multipliers[: self.constraint_count])
        if not (unscaled.is_finite() and np.isfinite(hessian).all()):
            raise FallbackError("the derivatives are not finite")
        proximal_hessian = subproblem.proximal_hessian_entries(hessian_pattern)
        proximal_gradient = subproblem.proximal_gradient(u)

        diagonal = hessian_pattern.diagonal
        curvature = np.abs(hessian[diagonal]) + proximal_hessian[diagonal]
        scales = self.variable_scales(subproblem, unscaled, curvature)
        terms = [u / scales, unscaled.gradient * scales, proximal_gradient * scales]
        magnitude = float(np.abs(terms).max())
        typical = self.typical.variables
        if typical.any():  # Even at u = 0, the constants in the constraints cause rounding error.
            magnitude = max(magnitude, 1e-3 * (typical / scales)[typical > 0].min())

        # A row is scaled by the norm of its gradient, or by its value if that gradient is zero.
        jacobian = unscaled.jacobian * scales[jacobian_pattern.columns]
        row_norms = np.sqrt(jacobian_pattern.row_sums(jacobian**2))
        by_value = np.abs(unscaled.constraint_values) / (magnitude or 1.0)
        row_scales = np.where(row_norms > 0, row_norms, by_value)
        row_scales[row_scales == 0] = 1.0
        values = unscaled.constraint_values / row_scales

        hessian = hessian + proximal_hessian
        multiplier_minus_slack = multipliers * row_scales + values * ~self.is_equality_row
        return LocalQp(
            u=u,
            unscaled=unscaled,
            variable_scales=scales,
            row_scales=row_scales,
            hessian=hessian * scales[hessian_pattern.rows] * scales[hessian_pattern.columns],
            gradient=(unscaled.gradient + proximal_gradient) * scales,
            jacobian=jacobian / row_scales[jacobian_pattern.rows],
            values=values,
            magnitude=magnitude,
            barrier=barrier,
            duals=self.duals_from_difference(multiplier_minus_slack, barrier, magnitude),
        )

    def duals_from_difference(
        self, difference: Array, barrier: float, magnitude: float
    ) -> ScaledDuals:
        """Recover each constraint's Lagrange multiplier y and slack s from the `difference` y − s.

        For an inequality both are at least zero, and y s = `barrier`. An equality has no slack, so
        its multiplier is the difference itself. Without a barrier, a multiplier that is only
        rounding error beside `magnitude` counts as zero.
        """
        if barrier:
            total = np.hypot(difference, 2 * np.sqrt(barrier))  # This is y + s.
            larger = (total + np.abs(difference)) / 2
            multipliers = np.where(difference > 0, larger, barrier / larger)
            slacks = barrier / multipliers
            activity = multipliers / total
        else:
            activity = (difference > RELATIVE_ROUNDING * magnitude).astype(float)
            multipliers = difference * activity
            slacks = np.maximum(-difference, 0.0)
        is_equality = self.is_equality_row
        return ScaledDuals(
            multipliers=np.where(is_equality, difference, multipliers),
            slacks=slacks * ~is_equality,
            activity=np.maximum(activity, is_equality),
        )

    def variable_scales(
        self, subproblem: Subproblem, unscaled: Linearization, curvature: Array, refit: bool = False
    ) -> Array:
        """Return a unit for each variable in which its second derivative `curvature` is about one.

        Variables that the site does not share may have no curvature. If there are such, the units
        come from a least-squares fit, which is reused until ADMM's weights ρ change or `refit` is
        set.
        """
        if not self.program.private_count:
            return np.where(curvature > 0, curvature, curvature.max() or 1.0) ** -0.5
        last = self._last_rho_and_scales
        if refit or last is None or not np.array_equal(last[0], subproblem.rho):
            scales = unit_curvature_scales(self.jacobian_pattern, unscaled, curvature, self.typical)
            last = self._last_rho_and_scales = subproblem.rho, scales
        return np.minimum(last[1], curvature**-0.5)

    def residual(self, qp: LocalQp, duals: ScaledDuals, step: Array | None = None) -> Array:
        """Return the error in the quadratic program's optimality conditions at `step` and `duals`.

        It is the gradient of the Lagrangian, followed by value + slack for each constraint and
        bound, and is zero at a solution. Without a step, it is the scaled error at `qp.u` of the
        nonlinear problem that `qp` approximates.
        """
        pattern = self.jacobian_pattern
        stationarity = qp.gradient + pattern.transposed_times(qp.jacobian, duals.multipliers)
        infeasibility = qp.values + duals.slacks
        if step is not None:
            stationarity += self.hessian_pattern.times(qp.hessian, step)
            infeasibility += pattern.times(qp.jacobian, step)
        # A distant bound has a large slack, and so a large rounding error that no step can remove.
        infeasibility[np.abs(infeasibility) <= RELATIVE_ROUNDING * duals.slacks] = 0.0
        return np.concatenate([stationarity, infeasibility])

    def optimality_error(self, qp: LocalQp) -> float:
        """Return how far `qp.u` is from optimal, in the units of the loss's gradient.

        This is the paper's ‖ε‖ under constraints. A violated constraint counts with the gradient
        that would move the variables far enough to meet it.
        """
        residual = self.residual(qp, qp.duals)
        stationarity = residual[: self.variable_count]
        infeasibility = np.abs(residual[self.variable_count :])
        as_gradient = self.jacobian_pattern.transposed_times(np.abs(qp.jacobian), infeasibility)
        return norm(np.array([stationarity, as_gradient]) / qp.variable_scales)

    def _matrix_entries(self, qp: LocalQp, activity: Array, regularisation: float) -> Array:
        """Return the entries of the matrix of a Newton step, [[H, Aᵀ], [A, diag(activity − 1)]].

        H is the Hessian, and A is the constraints' Jacobian with each row multiplied by √activity.
        `activity` is 1 for a constraint that binds, 0 for one that does not, and in between under a
        barrier. A constraint that does not bind thus drops out, while the matrix keeps its size.
        `regularisation` moves the diagonal away from zero, to keep the matrix invertible.
        """
        jacobian = qp.jacobian * np.sqrt(activity)[self.jacobian_pattern.rows]
        entries = np.concatenate([qp.hessian, jacobian, jacobian, activity - 1])[self._entry_order]
        entries[self._pattern.diagonal] += self._regularisation_signs * regularisation
        return entries

    def _solve(self, qp: LocalQp, activity: Array, right_side: Array) -> Array:
        """Solve a linear system with the matrix of the linearised optimality (KKT) conditions.

        `activity` says how far each constraint binds, from 0 to 1. The last factorisation is reused
        if the matrix is the same. Raise a `FallbackError` if it is singular.
        """
        from scipy.sparse.linalg import splu  # It is slow to import, and only constraints need it.

        entries = self._matrix_entries(qp, activity, _REGULARISATION)
        last = self._last_entries_and_factors
        if last is None or not np.array_equal(last[0], entries):
            try:
                last = self._last_entries_and_factors = entries, splu(self._pattern.matrix(entries))
            except RuntimeError:
                raise FallbackError("degenerate constraints") from None
        return np.asarray(last[1].solve(right_side))

    def newton_step(self, qp: LocalQp, duals: ScaledDuals, residual: Array) -> tuple[Array, Array]:
        """Return the Newton step that would remove this `residual` of the optimality conditions.

        Its first part is the change of the scaled variables. Its second is the change of each
        constraint's Lagrange multiplier minus its slack, a difference that determines both.
        """
        count = self.variable_count
        roots = np.sqrt(duals.activity)
        infeasibility = residual[count:]
        right_side = np.concatenate([residual[:count], roots * infeasibility])
        solution = self._solve(qp, duals.activity, -right_side)
        step = solution[:count]
        # In a row that is not fully active, the slack takes up what the step leaves.
        remaining = infeasibility + self.jacobian_pattern.times(qp.jacobian, step)
        return step, roots * solution[count:] + remaining * (duals.activity < 1)

    def is_minimum(self, qp: LocalQp, margin: Array | float = 0.0) -> bool:
        """Return whether the stationary point `qp.u` is a minimum, and not a saddle point.

        The scaled curvature must exceed `margin` in every direction that the binding constraints
        allow. The test counts the positive eigenvalues of the optimality conditions' matrix
        (Nocedal and Wright, "Numerical Optimization", 2nd edition, section 16.2).
        """
        entries = self._matrix_entries(qp, qp.duals.activity, _INERTIA_REGULARISATION)
        entries[self._pattern.diagonal[: self.variable_count]] -= margin
        return self._pattern.count_positive_eigenvalues(entries) == self.variable_count

    def sensitivities(self, qp: LocalQp, perturbations: Array) -> Array:
        """Return how far the solution moves, to first order, if a linear term is added to the loss.

        Each row g of `perturbations` stands for the term −gᵀx, where x are the variables that the
        site shares with the server. The same row of the result is the change of x, which is the
        paper's tangential predictor.
        """
        activity = qp.duals.activity
        shared_count = perturbations.shape[1]
        scales = qp.variable_scales[:shared_count]
        signs = self._regularisation_signs
        right_sides = np.zeros((signs.size, len(perturbations)))
        right_sides[:shared_count] = (perturbations * scales).T
        solutions = self._solve(qp, activity, right_sides)
        # One step of iterative refinement removes the effect of the regularisation.
        solutions += self._solve(qp, activity, _REGULARISATION * signs[:, None] * solutions)
        return solutions[:shared_count].T * scales

    def barrier_sensitivity(self, qp: LocalQp) -> Array:
        """Return how the solution moves as the logarithmic barrier on the inequalities is changed.

        This is the solution's derivative with respect to the logarithm of the barrier's weight.
        """
        duals = qp.duals
        # While y − s stays fixed, the derivative of both y and s by log μ is μ / (y + s).
        dual_change = duals.slacks * duals.activity
        gradient_change = self.jacobian_pattern.transposed_times(qp.jacobian, dual_change)
        step, _ = self.newton_step(qp, duals, np.concatenate([gradient_change, dual_change]))
        return step * qp.variable_scales


def _kkt_pattern(
    hessian: SparsityPattern, jacobian: SparsityPattern
) -> tuple[SparsityPattern, Array]:
    """Return the sparsity pattern of [[H, Aᵀ], [A, D]], the matrix of a constrained Newton step.

    H is the Hessian, A is the constraints' Jacobian, and D is diagonal. The second result is the
    permutation that puts the entries of H, A, Aᵀ and D, concatenated in this order, into the order
    of the pattern.
    """
    row_count, variable_count = jacobian.shape
    dual_indices = variable_count + np.arange(row_count)
    jacobian_rows = variable_count + jacobian.rows
    rows = np.concatenate([hessian.rows, jacobian_rows, jacobian.columns, dual_indices])
    columns = np.concatenate([hessian.columns, jacobian.columns, jacobian_rows, dual_indices])
    order = np.lexsort((rows, columns))
    size = variable_count + row_count
    return SparsityPattern(rows[order], columns[order], (size, size)), order
