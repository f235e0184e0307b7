"""Estimates the orders of magnitude of a nonlinear program's variables from its derivatives.

The estimates are a least-squares fit to logarithms, as in Curtis and Reid (1972), "On the automatic
scaling of matrices for Gaussian elimination". If the user changes a variable's unit, its estimate
changes by the same factor, so a method that works in these scales does not depend on units.
"""

from typing import Any, NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.program import Linearization, NonlinearProgram
from sadmm_flwr.problems.sparsity import SparsityPattern

_RIDGE = 1e-9  # This regularises the fit, whose equations may leave some scales undetermined.
_INFINITE_BOUND = 1e19  # A bound this far away counts as none, since many models write ∞ as 1e20.
_ROBUST_FIT_PASSES = 3  # Each pass after the first gives less weight to the outliers of the last.
_MOST_SEARCHED_VARIABLES = 64  # A search for one variable's scale costs some 30 evaluations.


class TypicalScales(NamedTuple):
    """Holds the orders of magnitude of an optimisation problem's variables and of its loss.

    They make tolerances independent of the user's units. Zero means that one is unknown.
    """

    variables: Array  # This is how far each variable may have to move to reach the solution.
    loss: float  # This is how much the loss changes over such a move.


class _LogScaleFit:
    """Fits `count` positive units in which given numbers, such as derivatives, come close to one.

    Each number gives an equation: multiplied or divided by one or two of the units, it should be
    one. In logarithms these equations are linear, and are fitted by iteratively reweighted least
    squares.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._equations: list[Array] = []

    def add_equations(
        self,
        factors: Array,
        numerators: Any,
        denominators: Any = None,
        power: int = 1,
        weight: float = 1.0,
    ) -> None:
        """Add equations to the fit of the unknown scales, asking that each factor be rescaled to 1.

        An equation reads |factor| · scale[numerator]^power / scale[denominator] ≈ 1, as for a
        derivative in new units. `numerators` and `denominators` are indices of scales, and `weight`
        is how much these equations count. A factor that is zero or not finite is skipped.
        """
        if denominators is None:
            denominators = self._count  # This extra scale is fixed at one.
        usable = np.isfinite(factors) & (factors != 0)
        logarithms = np.log(np.abs(np.where(usable, factors, 1.0)))
        equations = np.broadcast_arrays(logarithms, numerators, denominators, power, weight)
        self._equations.append(np.array(equations)[:, usable])

    def solve(self) -> tuple[Array, Array]:
        """Return the fitted scales, and for each a flag that says if the equations determine it."""
        from scipy.sparse import csc_array  # SciPy is slow to import, and only constraints need it.
        from scipy.sparse.linalg import splu

        logarithms, numerators, denominators, power, given_weight = np.hstack(self._equations)
        numerators, denominators = numerators.astype(int), denominators.astype(int)
        count = self._count
        diagonal = np.arange(count + 1)
        ridge = np.full(count + 1, _RIDGE)
        # Each equation adds four entries to the normal equations, except those of the fixed scale.
        rows = np.r_[numerators, numerators, denominators, denominators]
        columns = np.r_[numerators, denominators, numerators, denominators]
        is_kept = (rows < count) & (columns < count)
        rows = np.r_[rows[is_kept], diagonal].astype(np.int32)
        columns = np.r_[columns[is_kept], diagonal].astype(np.int32)
        weight = given_weight
        for _ in range(_ROBUST_FIT_PASSES):
            entries = np.r_[weight * power**2, -weight * power, -weight * power, weight][is_kept]
            matrix = csc_array((np.r_[entries, ridge], (rows, columns)))
            weighted = weight * logarithms
            right_side = np.bincount(denominators, weighted, count + 1)
            right_side = right_side - np.bincount(numerators, weighted * power, count + 1)
            factorisation = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            log_scales = factorisation.solve(np.where(diagonal < count, right_side, 0.0))
            # A bound of 1e20 or an entry of 1e-17 says nothing, so outliers lose their weight.
            misfit = logarithms + power * log_scales[numerators] - log_scales[denominators]
            weight = given_weight / np.sqrt(1 + (misfit / 2) ** 2)
        # This solution is near one for a scale that only the ridge holds, and else near zero.
        is_determined = np.abs(factorisation.solve(ridge)) < 1e-2
        return np.exp(np.clip(log_scales[:count], -300, 300)), is_determined[:count]


def loss_hessian_diagonal(program: NonlinearProgram, u: Array) -> Array:
    """Return the diagonal of the Hessian of the loss alone, without the constraints, at `u`."""
    no_multipliers = np.zeros(program.is_equality.size)
    return program.hessian(u, no_multipliers)[program.hessian_pattern.diagonal]


def typical_scales(
    program: NonlinearProgram, u: Array, shared_scales: Array | None = None
) -> TypicalScales:
    """Estimate how far each variable may have to move from `u`, and how much the loss then changes.

    These orders of magnitude make tolerances independent of the user's units. `shared_scales` are
    the estimates that the server has gathered from all sites, for the variables that they have in
    common. Zero means unknown, both there and in the result.
    """
    known = np.zeros(u.size)
    if shared_scales is not None:
        known[: shared_scales.size] = shared_scales
    variable_scales, loss_scale = _fit_to_derivatives(program, u, known)

    # At a start of zeros the derivatives may vanish. Moving away from it then shows more.
    unknown = np.flatnonzero(variable_scales == 0)
    at_u = program.linearize(u)
    curvature = loss_hessian_diagonal(program, u)
    for index in unknown[:_MOST_SEARCHED_VARIABLES]:
        is_flat = not (at_u.gradient[index] or curvature[index])
        # The loss's own change is the last resort, once the other sites have not helped either.
        loss_change = (loss_scale or 1.0) if is_flat and shared_scales is not None else 0.0
        known[index] = _shortest_noticeable_move(program, u, at_u, index, loss_change)
    if known[unknown].any():
        variable_scales, loss_scale = _fit_to_derivatives(program, u, known)

    if not loss_scale:
        inward = np.where(u < program.upper, 0.5, -0.5)
        moved = np.clip(u + inward * variable_scales, program.lower, program.upper)
        change = abs(program.linearize(moved).loss - at_u.loss)
        loss_scale = float(np.nan_to_num(change, posinf=0.0))
    return TypicalScales(variable_scales, loss_scale)


def _shortest_noticeable_move(
    program: NonlinearProgram, u: Array, at_u: Linearization, index: int, loss_change: float
) -> float:
    """Search for roughly the shortest move of the variable `index` that has a noticeable effect.

    That gives its order of magnitude when the derivatives at `u` do not. A move is noticeable if it
    changes some constraint's value or some derivative by half, or the loss by `loss_change`, unless
    that is zero. The result is zero if no move is noticeable.
    """
    before = np.concatenate([at_u.gradient, at_u.constraint_values, at_u.jacobian])
    is_comparable = np.isfinite(before) & (before != 0)  # A root or a norm has no slope at zero.
    direction = np.eye(1, u.size, index)[0] * (1 if u[index] < program.upper[index] else -1)

    def is_noticeable(distance: float) -> bool:
        moved = program.linearize(u + distance * direction)
        after = np.concatenate([moved.gradient, moved.constraint_values, moved.jacobian])
        if not (np.abs(after - before) < np.abs(before) / 2)[is_comparable].all():
            return True
        return bool(loss_change) and not abs(moved.loss - at_u.loss) < loss_change

    # Three far points are tried, since a periodic function may look unchanged at one of them.
    if not any(map(is_noticeable, (1e24, 2e24, 3e24))):
        return 0.0
    coarse_grid = 10.0 ** np.arange(-24, 29, 2)
    coarse = next(each for each in coarse_grid if is_noticeable(each) or each > 1e25)
    return next(filter(is_noticeable, coarse / np.array([30, 10, 3])), coarse)


def _fit_to_derivatives(program: NonlinearProgram, u: Array, known: Array) -> TypicalScales:
    """Estimate the orders of magnitude of the variables and the loss from the derivatives at `u`.

    They are the units in which the derivatives, the constraints' values and the distances to the
    bounds come closest to one. `known` has an earlier estimate for each variable, or zero, and
    counts most in the fit. A scale that the fit cannot determine is zero.
    """
    # The unknowns are a scale for each variable, one for each constraint, and one for the loss.
    variables = np.arange(u.size)
    constraints = u.size + np.arange(program.is_equality.size)
    loss = u.size + constraints.size
    fit = _LogScaleFit(loss + 1)

    pattern = program.jacobian_pattern
    at_u = program.linearize(u)
    fit.add_equations(at_u.jacobian, pattern.columns, u.size + pattern.rows)
    terms = pattern.times(np.abs(at_u.jacobian), np.abs(u))
    values_above_rounding = np.where(
        np.abs(at_u.constraint_values) > 1e-12 * terms, at_u.constraint_values, 0.0
    )
    fit.add_equations(1 / values_above_rounding, constraints)
    fit.add_equations(at_u.gradient, variables, loss)
    fit.add_equations(loss_hessian_diagonal(program, u), variables, loss, power=2)
    to_nearest_bound = np.minimum(u - program.lower, program.upper - u)
    for distance in (to_nearest_bound, program.upper - program.lower):
        fit.add_equations((distance < _INFINITE_BOUND) / distance, variables, weight=0.5)
    fit.add_equations(1 / u, variables, weight=0.3)
    fit.add_equations(1 / known, variables, weight=3.0)

    scales, is_determined = fit.solve()
    scales = np.where(is_determined, scales, 0.0)
    return TypicalScales(scales[: u.size], float(scales[loss]))


def unit_curvature_scales(
    jacobian_pattern: SparsityPattern, at_u: Linearization, curvature: Array, typical: TypicalScales
) -> Array:
    """Return a unit for each variable in which its second derivative, `curvature`, is about one.

    A variable without curvature takes its unit from the variables that appear in a constraint with
    it, or else from the orders of magnitude in `typical`.
    """
    count = curvature.size
    fit = _LogScaleFit(count + jacobian_pattern.shape[0])
    fit.add_equations(at_u.jacobian, jacobian_pattern.columns, count + jacobian_pattern.rows)
    fit.add_equations(np.sqrt(curvature), np.arange(count), weight=3.0)
    scales, is_determined = fit.solve()
    lacks_typical_scale = typical.variables * typical.loss == 0
    from_typical = typical.variables / np.sqrt(typical.loss or 1.0)
    return np.where(is_determined[:count] | lacks_typical_scale, scales[:count], from_typical)
