"""Sorts a model's rows lbg ≤ g ≤ ubg into equalities, inequalities and bounds on one variable.

This goes by how a row is written, and never by its value at some point, which could mislead.
"""

from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.symbolic.functions import (
    evaluate,
    has_nonfinite_constant,
    scalar_form,
    symbolic_form,
)
from sadmm_flwr.problems.symbolic.symbols import StartAndBounds

_ARITHMETIC = (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE)
_COMPARED_DEPTH = 8  # Two limits that are written alike only below this depth make two rows.


def chosen_rows(column: Any, mask: Array) -> Any:
    """Return the entries of a CasADi column for which the mask is true, as a column."""
    return column[np.flatnonzero(mask).tolist(), :] if mask.any() else ca.DM(0, 1)


class RowLimits:
    """Knows which limits of the rows are numbers, and which rows are equalities.

    It takes the function that gives lbg and ubg for the parameters.
    """

    def __init__(self, limits: ca.Function) -> None:
        if (scalar := scalar_form(limits)) is None:
            raise InputError(
                "a constraint's limit has an operation that only MX supports; "
                "write that constraint as expression - limit <= 0"
            )
        lower, upper = (each.nonzeros() for each in scalar.call(scalar.sx_in(), True))
        self._lower, self._upper = _numbers(lower), _numbers(upper)
        self._can_be_lifted = any(map(_can_be_infinite, (lower, upper)))
        are_alike = [ca.is_equal(a, b, _COMPARED_DEPTH) for a, b in zip(lower, upper, strict=True)]
        self._is_equality = np.array(are_alike, dtype=bool) | (self._lower == self._upper)
        self._is_row = np.ones(len(lower), dtype=bool)  # It is false for one that became a bound.

    def take_simple_bounds(self, rows: ca.Function, box: StartAndBounds) -> StartAndBounds:
        """Return `box` with the rows that only bound one variable, such as x ≥ 0, moved into it.

        `rows` gives g for x and p. Opti writes all bounds as rows. As bounds they also hold on the
        way to a solution, so that a root or a logarithm is never evaluated outside them.
        """
        if (scalar := scalar_form(rows)) is None:
            return box
        lower, upper = box.lower.copy(), box.upper.copy()
        has_numbers = ~np.isnan(self._lower) & ~np.isnan(self._upper)
        for row, column, slope, offset in _lines_in_one_variable(scalar, has_numbers):
            ends = (np.array([self._lower[row], self._upper[row]]) - offset) / slope
            least, most = ends if slope > 0 else ends[::-1]
            least, most = max(least, lower[column]), min(most, upper[column])
            if least <= most:  # Otherwise the row stays, and the run ends as infeasible.
                lower[column], upper[column] = least, most
                self._is_row[row] = False
        return StartAndBounds(np.clip(box.start, lower, upper), lower, upper)

    def constraints(self, g: Any, lbg: Any, ubg: Any) -> tuple[Any, Any]:
        """Return the remaining rows as the columns that must be zero or less, and zero."""
        is_inequality = self._is_row & ~self._is_equality
        above, below = g - ubg, lbg - g
        if self._can_be_lifted:  # A row then holds with room to spare while it has no limit.
            above = ca.if_else(ubg == np.inf, -1, above)
            below = ca.if_else(lbg == -np.inf, -1, below)
        inequalities = ca.vertcat(
            chosen_rows(above, is_inequality & (self._upper != np.inf)),
            chosen_rows(below, is_inequality & (self._lower != -np.inf)),
        )
        return inequalities, chosen_rows(g - ubg, self._is_row & self._is_equality)


def _numbers(entries: list[ca.SX]) -> Array:
    """Return the entries' values, with NaN for each that depends on a parameter."""
    return np.array([float(entry) if entry.is_constant() else np.nan for entry in entries])


def _can_be_infinite(limits: list[ca.SX]) -> bool:
    """Return whether a limit that depends on the parameters is written with an infinite number."""
    column = ca.vertcat(ca.SX(0, 1), *(limit for limit in limits if not limit.is_constant()))
    return has_nonfinite_constant(ca.Function("limits", ca.symvar(column), [column]))


def _lines_in_one_variable(
    rows: ca.Function, is_wanted: Array
) -> list[tuple[int, int, float, float]]:
    """Return the row, the variable, the slope and the offset of each wanted row that is a line."""
    (x, _), g = symbolic_form(rows)
    of_entries, columns = (np.array(each, int) for each in rows.jac_sparsity(0, 0).get_triplet())
    is_line = is_wanted & (np.bincount(of_entries, minlength=g.numel()) == 1)
    is_line[rows.jac_sparsity(0, 1).row()] = False
    entries = g.nonzeros()
    is_line[is_line] = [_is_affine(entries[row]) for row in np.flatnonzero(is_line)]
    if not is_line.any():
        return []
    lines = chosen_rows(g, is_line)
    linear = ca.Function("linear", [x], [lines, ca.densify(ca.sum2(ca.jacobian(lines, x)))])
    offsets, slopes = evaluate(linear, np.zeros(x.numel()))
    variables = dict(zip(of_entries, columns, strict=True))
    return [
        (int(row), variables[row], slope, offset)
        for row, slope, offset in zip(np.flatnonzero(is_line), slopes, offsets, strict=True)
        if slope and np.isfinite([slope, offset]).all()
    ]


def _is_affine(entry: ca.SX) -> bool:
    """Return whether an expression only adds symbols and numbers, and scales them by numbers.

    A second derivative of zero would not show this, since `sign` and `if_else` have one too.
    """
    waiting, seen = [entry], set()
    while waiting:
        node = waiting.pop()
        if node.is_leaf() or node.element_hash() in seen:
            continue
        seen.add(node.element_hash())
        if node.op() not in _ARITHMETIC:
            return False
        operands = [node.dep(index) for index in range(node.n_dep())]
        if node.op() == ca.OP_MUL and not any(each.is_constant() for each in operands):
            return False
        if node.op() == ca.OP_DIV and not operands[1].is_constant():
            return False
        waiting += operands
    return True
