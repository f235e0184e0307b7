"""The KKT system of a proximal subproblem, kept sparse and scaled to order one.

Its rows are the constraints and then the finite bounds, each written c(u) ≤ 0 or c(u) = 0. An
inequality's multiplier y and slack s obey y s = μ, the weight of a logarithmic barrier, which may
be zero. Both follow from their difference t = y − s, so a step in t never leaves y, s ≥ 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sadmm_flwr.client.constrained.units import natural_lengths, stiffness_units
from sadmm_flwr.client.steps import FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.problems.program import Linearization, Pattern, Program

ROUNDING = 4e-15  # of a model's size
# Keeps the matrix regular under dependent constraints and private variables that nothing fixes.
_REGULARISATION = 1e-13
_INERTIA_REGULARISATION = 1e-8  # more, since those factors are taken without pivoting


@dataclass
class Duals:
    """Scaled, like the model that they belong to."""

    multipliers: Array
    slacks: Array
    activity: Array  # dy/dt: 1 for an active row, 0 for an inactive one, between under a barrier


@dataclass
class Model:
    """The subproblem's quadratic model at u, with the step in `units` and c in `row_units`."""

    u: Array
    here: Linearization  # not scaled
    units: Array
    row_units: Array
    hessian: Array
    gradient: Array
    jacobian: Array
    values: Array
    size: float  # of the terms that cancel at a solution, which sets the rounding level
    barrier: float
    duals: Duals

    @property
    def multipliers(self) -> Array:
        return self.duals.multipliers / self.row_units


class Kkt:
    """Builds and factorises the KKT matrices of one program, and keeps the last factors."""

    def __init__(self, program: Program) -> None:
        self.program, self.size, own = program, program.start.size, program.jacobian_pattern
        fixed = program.lower == program.upper
        below = np.flatnonzero(np.isfinite(program.lower) & ~fixed)
        above = np.flatnonzero(np.isfinite(program.upper))
        self.bounded = np.concatenate([below, above])  # each bound's variable, side and value
        self.sides = np.repeat([-1.0, 1.0], [below.size, above.size])
        self.bounds = np.concatenate([program.lower[below], program.upper[above]])
        self.equal = np.concatenate([program.equal, fixed[self.bounded]])
        self.constraints, count = program.equal.size, self.equal.size
        self.hessians = hessians = program.hessian_pattern
        self.jacobians = jacobians = Pattern(
            np.concatenate([own.rows, np.arange(self.constraints, count)]),
            np.concatenate([own.columns, self.bounded]),
            (count, self.size),
        )
        duals, shifted = self.size + np.arange(count), self.size + jacobians.rows
        rows = np.concatenate([hessians.rows, shifted, jacobians.columns, duals])
        columns = np.concatenate([hessians.columns, jacobians.columns, shifted, duals])
        self._order = np.lexsort((rows, columns))
        self._pattern = Pattern(rows[self._order], columns[self._order], (self.size + count,) * 2)
        self._signs = np.repeat([1.0, -1.0], [self.size, count])
        self._factors: tuple[Array, Any] | None = None
        self._fitted: tuple[Array, Array] | None = None  # a rho, and the units that go with it

    @cached_property
    def natural(self) -> tuple[Array, float]:
        """Each variable's natural length, or zero, and the loss's change over those."""
        return natural_lengths(self.program, self.program.start)

    @property
    def lengths(self) -> Array:
        return self.natural[0]

    def linearize(self, u: Array) -> Linearization:
        here = self.program.linearize(u)
        here.values = np.concatenate([here.values, self.sides * (u[self.bounded] - self.bounds)])
        here.jacobian = np.concatenate([here.jacobian, self.sides])
        return here

    def model(
        self, subproblem: Subproblem, u: Array, multipliers: Array, barrier: float = 0.0
    ) -> Model:
        hessians, jacobians, here = self.hessians, self.jacobians, self.linearize(u)
        hessian = self.program.hessian(u, multipliers[: self.constraints])
        if not (here.is_finite() and np.isfinite(hessian).all()):
            raise FallbackError("the derivatives are not finite")
        spring, pull = subproblem.stiffness_on(hessians), subproblem.pull(u)
        stiffness = np.abs(hessian[hessians.diagonal]) + spring[hessians.diagonal]
        units = self.units(subproblem, here, stiffness)
        jacobian = here.jacobian * units[jacobians.columns]
        size = float(np.abs([u / units, here.gradient * units, pull * units]).max())
        if self.lengths.any():  # near zero, the rounding of the constraints' constants remains
            size = max(size, 1e-3 * (self.lengths / units)[self.lengths > 0].min())
        # A constraint without a slope here is measured by its value.
        row_units = np.sqrt(jacobians.row_sums(jacobian**2))
        row_units = np.where(row_units > 0, row_units, np.abs(here.values) / (size or 1.0))
        row_units[row_units == 0] = 1.0
        values = here.values / row_units
        return Model(
            *(u, here, units, row_units),
            hessian=(hessian + spring) * units[hessians.rows] * units[hessians.columns],
            gradient=(here.gradient + pull) * units,
            jacobian=jacobian / row_units[jacobians.rows],
            values=values,
            size=size,
            barrier=barrier,
            duals=self.duals(multipliers * row_units + values * ~self.equal, barrier, size),
        )

    def duals(self, difference: Array, barrier: float, size: float) -> Duals:
        if barrier:
            root = np.hypot(difference, 2 * np.sqrt(barrier))
            larger = (root + np.abs(difference)) / 2
            multipliers = np.where(difference > 0, larger, barrier / larger)
            slacks, activity = barrier / multipliers, multipliers / root
        else:  # a limit that is touched without force counts as inactive
            activity = (difference > ROUNDING * size).astype(float)
            multipliers, slacks = difference * activity, np.maximum(-difference, 0.0)
        equal = self.equal
        return Duals(
            np.where(equal, difference, multipliers), slacks * ~equal, np.maximum(activity, equal)
        )

    def units(
        self, subproblem: Subproblem, here: Linearization, stiffness: Array, anew: bool = False
    ) -> Array:
        if not self.program.private:
            return np.where(stiffness > 0, stiffness, stiffness.max() or 1.0) ** -0.5
        if anew or self._fitted is None or not np.array_equal(self._fitted[0], subproblem.rho):
            fitted = stiffness_units(self.jacobians, here, stiffness, self.natural)
            self._fitted = subproblem.rho, fitted
        return np.minimum(self._fitted[1], stiffness**-0.5)

    def residual(self, model: Model, duals: Duals, step: Array | None = None) -> Array:
        """Of stationarity and then of the rows, in the model at `step`."""
        left = model.gradient + self.jacobians.transposed_times(model.jacobian, duals.multipliers)
        gaps = model.values + duals.slacks
        if step is not None:
            left += self.hessians.times(model.hessian, step)
            gaps += self.jacobians.times(model.jacobian, step)
        gaps[np.abs(gaps) <= ROUNDING * duals.slacks] = 0.0  # a far bound has few digits
        return np.concatenate([left, gaps])

    def epsilon(self, model: Model) -> float:
        """The KKT error as a force: a gap counts as the force that would close it."""
        residual = self.residual(model, model.duals)
        left, gaps = residual[: self.size], np.abs(residual[self.size :])
        closing = self.jacobians.transposed_times(np.abs(model.jacobian), gaps)
        return norm(np.array([left, closing]) / model.units)

    def _entries(self, model: Model, activity: Array, regularisation: float) -> Array:
        jacobian = model.jacobian * np.sqrt(activity)[self.jacobians.rows]
        entries = np.concatenate([model.hessian, jacobian, jacobian, activity - 1])[self._order]
        entries[self._pattern.diagonal] += self._signs * regularisation
        return entries

    def _solve(self, model: Model, activity: Array, right: Array) -> Array:
        from scipy.sparse.linalg import splu

        entries = self._entries(model, activity, _REGULARISATION)
        if self._factors is None or not np.array_equal(self._factors[0], entries):
            try:
                self._factors = entries, splu(self._pattern.matrix(entries))
            except RuntimeError:
                raise FallbackError("degenerate constraints") from None
        return np.asarray(self._factors[1].solve(right))

    def newton(self, model: Model, duals: Duals, residual: Array) -> tuple[Array, Array]:
        """The changes of the step and of t that remove `residual`."""
        roots, gaps = np.sqrt(duals.activity), residual[self.size :]
        right = np.concatenate([residual[: self.size], roots * gaps])
        found = self._solve(model, duals.activity, -right)
        step = found[: self.size]
        opening = (gaps + self.jacobians.times(model.jacobian, step)) * (duals.activity < 1)
        return step, roots * found[self.size :] + opening

    def is_minimum(self, model: Model, margin: Array | float = 0.0) -> bool:
        """Whether the scaled curvature along the active constraints is at least `margin`."""
        entries = self._entries(model, model.duals.activity, _INERTIA_REGULARISATION)
        entries[self._pattern.diagonal[: self.size]] -= margin
        return self._pattern.positive_eigenvalues(entries) == self.size

    def responses(self, model: Model, forces: Array) -> Array:
        """How the shared variables move under each row of `forces`: tangential predictors."""
        activity, shared = model.duals.activity, forces.shape[1]
        right = np.zeros((self._signs.size, len(forces)))
        right[:shared] = (forces * model.units[:shared]).T
        found = self._solve(model, activity, right)
        # One refinement takes the regularisation out again.
        found += self._solve(model, activity, _REGULARISATION * self._signs[:, None] * found)
        return found[:shared].T * model.units[:shared]

    def drift(self, model: Model) -> Array:
        """How u moves with the logarithm of the barrier's weight."""
        duals = model.duals
        # At a fixed t, y and s both grow by μ / (y + s).
        growth = duals.slacks * duals.activity
        forces = self.jacobians.transposed_times(model.jacobian, growth)
        return self.newton(model, duals, np.concatenate([forces, growth]))[0] * model.units
