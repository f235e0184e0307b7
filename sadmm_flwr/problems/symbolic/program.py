"""Derives the sparse Jacobian and Hessian of a nonlinear program that is written in CasADi."""

from functools import cached_property

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.program import Linearization, NonlinearProgram
from sadmm_flwr.problems.sparsity import SparsityPattern
from sadmm_flwr.problems.symbolic.functions import (
    build_function,
    depends_on,
    evaluate,
    nonzeros,
    symbolic_form,
)
from sadmm_flwr.problems.symbolic.model import SymbolicModel
from sadmm_flwr.problems.symbolic.objective import SymbolicObjective

# Testing a quadratic constraint for convexity takes a factorisation. With more of them than this,
# none is tested, and the feasible set does not count as convex.
_MOST_CONVEXITY_TESTS = 100


class SymbolicProgram(NonlinearProgram):
    """Holds a site's objective, constraints and bounds, and has CasADi derive their derivatives.

    The constraints' Jacobian and the Hessian are sparse, as the constrained solver needs them.
    """

    def __init__(self, objective: SymbolicObjective, model: SymbolicModel) -> None:
        self._objective = objective
        self._parameters = model.parameters.in_use
        self.is_equality = model.is_equality
        self.private_count = model.private.size
        self.start, self.lower, self.upper = model.box

        (u, p), values = symbolic_form(model.constraints)
        count = self.is_equality.size
        jacobian = ca.jacobian(values, u)
        self._values_and_jacobian = build_function(
            "constraints", [u, p], [values, nonzeros(jacobian)]
        )
        rows, columns = jacobian.sparsity().get_triplet()
        self._jacobian_pattern = SparsityPattern.from_entries(rows, columns, (count, u.numel()))

        is_nonlinear = ca.which_depends(values, u, 2, True) if count else []
        self._nonlinear_rows = np.flatnonzero(is_nonlinear)
        self.has_linear_constraints = not self._nonlinear_rows.size
        self._at_most_quadratic = self.has_linear_constraints or bool(
            ca.is_linear(nonzeros(jacobian), u)
        )

        multipliers = type(u).sym("multipliers", count)
        hessian, _ = ca.hessian(ca.dot(multipliers, values), u)
        self._constraint_hessian = build_function(
            "constraints", [u, p, multipliers], [nonzeros(hessian)]
        )
        self._constraint_hessian_coordinates = hessian.sparsity().get_triplet()
        # A quadratic that is convex for one value of the parameters need not be so for the next.
        self._at_most_quadratic &= not depends_on(hessian, p)

    @cached_property
    def convex_set(self) -> bool:
        """Return whether the points that meet the constraints are known to form a convex set.

        Every constraint must be linear or a convex quadratic inequality. If there are too many
        quadratic ones to test, the answer is False.
        """
        rows = self._nonlinear_rows
        if not self._at_most_quadratic or self.is_equality[rows].any():
            return False
        if rows.size > _MOST_CONVEXITY_TESTS:
            return False
        unit_vectors = (np.eye(1, self.is_equality.size, row)[0] for row in rows.tolist())
        return all(self.is_convex_at_start(unit, weight=0.0) for unit in unit_vectors)

    @property
    def jacobian_pattern(self) -> SparsityPattern:
        return self._jacobian_pattern

    @cached_property
    def hessian_pattern(self) -> SparsityPattern:
        size = self.start.size
        objective_rows, objective_columns = self._objective.hessian_coordinates
        constraint_rows, constraint_columns = self._constraint_hessian_coordinates
        rows = [*objective_rows, *constraint_rows, *range(size)]
        columns = [*objective_columns, *constraint_columns, *range(size)]
        return SparsityPattern.from_entries(rows, columns, (size, size))

    @cached_property
    def _hessian_positions(self) -> tuple[Array, Array]:
        """Return the indices that are needed to add the objective's and the constraints' Hessians.

        Both are sparse, with different patterns. For each of the two, an array gives the index of
        every nonzero in `hessian_pattern`, the pattern of their sum.
        """
        return (
            self.hessian_pattern.positions_of(*self._objective.hessian_coordinates),
            self.hessian_pattern.positions_of(*self._constraint_hessian_coordinates),
        )

    def linearize(self, u: Array) -> Linearization:
        loss, gradient = self._objective.gradient(u)
        if not self.is_equality.size:
            return Linearization(
                loss, gradient, constraint_values=np.zeros(0), jacobian=np.zeros(0)
            )
        values, jacobian = evaluate(self._values_and_jacobian, u, self._parameters)
        return Linearization(loss, gradient, values, jacobian)

    def hessian(self, u: Array, multipliers: Array, weight: float = 1.0) -> Array:
        entries = np.zeros(self.hessian_pattern.rows.size)
        objective_positions, constraint_positions = self._hessian_positions
        if weight and objective_positions.size:
            entries[objective_positions] = weight * self._objective.hessian_entries(u)
        if constraint_positions.size and multipliers.any():
            (added,) = evaluate(self._constraint_hessian, u, self._parameters, multipliers)
            entries[constraint_positions] += added
        return entries
