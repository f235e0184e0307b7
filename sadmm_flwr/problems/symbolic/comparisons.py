"""Translates constraints that are written as comparisons, such as `x <= 1`, as CasADi's Opti does.

To CasADi a comparison is only a number, 1 if it holds and 0 if not. The solver needs expressions
that must be zero or less, or zero.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sadmm_flwr.common.errors import InputError

_INEQUALITIES = (ca.OP_LE, ca.OP_LT)
_TRUTH_VALUES = (*_INEQUALITIES, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT)
# These operations of MX only rearrange the entries of their operands.
_REARRANGEMENTS = (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_RESHAPE, ca.OP_TRANSPOSE, ca.OP_HORZREPMAT)


class _Rows(NamedTuple):
    """Holds a column of expressions that must be zero, or else zero or less."""

    values: Any
    is_equality: bool


def translated(constraints: Any, equalities: Any) -> tuple[Any, Any]:
    """Return the columns g and h for which a user's constraints are g ≤ 0 and h = 0.

    Each argument is None, an expression or several. A comparison means what it says. Any other
    expression must be zero or less if it is in `constraints`, and zero if it is in `equalities`.
    """
    rows = [*_rows_of("constraints", constraints, False), *_rows_of("equalities", equalities, True)]
    try:
        inequality_column, equality_column = (
            ca.vertcat(ca.DM(0, 1), *(each.values for each in rows if each.is_equality == wanted))
            for wanted in (False, True)
        )
        ca.vertcat(inequality_column, equality_column)
    except NotImplementedError:  # CasADi raises this for arguments of the wrong type.
        raise _wrong_type("constraints and equalities") from None
    return inequality_column, equality_column


def has_comparison(expression: Any) -> bool:
    """Return whether some entry of a CasADi expression is a comparison, and so only 0 or 1."""
    if isinstance(expression, ca.SX):
        return any(map(_is_truth_value, expression.nonzeros()))
    if not isinstance(expression, ca.MX):
        return False
    if expression.is_output():  # It is one part of a matrix that has been split.
        whole = expression.dep(0)
        return whole.op() in (ca.OP_VERTSPLIT, ca.OP_HORZSPLIT) and has_comparison(whole.dep(0))
    if expression.op() in (*_REARRANGEMENTS, ca.OP_GETNONZEROS, ca.OP_SETNONZEROS, ca.OP_PROJECT):
        return any(map(has_comparison, _operands(expression)))
    return _is_truth_value(expression)


def _is_truth_value(expression: Any) -> bool:
    """Return whether an expression is a comparison, or an `if_else` that has one as a branch."""
    parts = _operands(expression) if expression.op() == ca.OP_ADD else [expression]
    if all(part.op() == ca.OP_IF_ELSE_ZERO for part in parts):
        return any(has_comparison(part.dep(1)) for part in parts)
    return expression.op() in _TRUTH_VALUES


def _operands(expression: Any) -> list[Any]:
    return [expression.dep(index) for index in range(expression.n_dep())]


def _wrong_type(name: str) -> InputError:
    return InputError(f"{name} must be a CasADi expression or a list of them, all SX or all MX")


def _rows_of(name: str, given: Any, is_equality: bool) -> Iterator[_Rows]:
    """Yield the rows of the argument called `name`, whose plain expressions have this kind."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "Ob":
        given = given.ravel(order="F").tolist()  # CasADi takes no such array of MX.
    if isinstance(given, bool | np.bool_):  # Python has compared two numbers itself.
        if not given:
            raise _never_holds(name)
    elif isinstance(given, Iterable) and not isinstance(given, ca.SX | ca.MX | ca.DM | np.ndarray):
        if isinstance(given, str):
            raise _wrong_type(name)
        for item in given:
            yield from _rows_of(name, item, is_equality)
    elif has_comparison(given):
        for rows in _comparison_rows(name, given, is_equality):
            if is_equality and not rows.is_equality:
                raise InputError("equalities holds an inequality; put it into constraints")
            yield rows
    elif given is not None:
        yield _Rows(_plain_column(name, given), is_equality)


def _never_holds(name: str) -> InputError:
    return InputError(
        f"a comparison in {name} has only numbers on both sides and does not hold, "
        "or a plain zero stands among the comparisons"
    )


def _plain_column(name: str, expression: Any) -> Any:
    """Return the entries of an expression without comparisons as one column."""
    try:
        column = ca.vec(expression)
    except NotImplementedError:
        raise _wrong_type(name) from None
    entries = column.nonzeros() if isinstance(column, ca.SX) else [column]
    if any(isinstance(each, ca.SX | ca.MX) and each.numel() and each.is_one() for each in entries):
        raise InputError(
            f"an expression in {name} is the constant 1; if it is a comparison that always holds, "
            "such as x**2 >= 0, leave it out"
        )
    return column


def _comparison_rows(name: str, expression: Any, is_equality: bool) -> Iterator[_Rows]:
    """Yield the rows of an expression in which some or all entries are comparisons."""
    is_stack = isinstance(expression, ca.MX) and expression.op() in _REARRANGEMENTS
    if is_stack or (isinstance(expression, ca.SX) and expression.numel() > 1):
        for part in _operands(expression) if is_stack else ca.vertsplit(ca.vec(expression)):
            yield from _comparison_rows(name, part, is_equality)
    elif expression.is_zero():  # CasADi has compared two numbers among the entries.
        raise _never_holds(name)
    elif expression.is_one():
        return
    elif not has_comparison(expression):
        yield _Rows(ca.vec(expression), is_equality)
    elif expression.op() == ca.OP_AND:
        for part in _operands(expression):
            yield from _comparison_rows(name, part, is_equality)
    elif expression.op() == ca.OP_EQ and not any(map(has_comparison, _operands(expression))):
        yield _Rows(ca.vec(expression.dep(0) - expression.dep(1)), True)
    elif expression.op() in _INEQUALITIES:
        chain = _chain(name, expression)
        for smaller, larger in zip(chain[:-1], chain[1:], strict=True):
            yield _Rows(_with_finite_limits(smaller, larger), False)
    else:
        raise _untranslatable(name)


def _untranslatable(name: str) -> InputError:
    return InputError(
        f"{name} may hold whole comparisons with <=, >= or ==, but no !=, no 'or', no 'not' and no "
        "if_else; take entries of the two sides, as in x[0] <= 1, and not of the comparison"
    )


def _chain(name: str, expression: Any) -> list[Any]:
    """Return the terms of a chain of inequalities such as `0 <= (x <= 1)`, from the least on."""
    if not has_comparison(expression):
        return [expression]
    if expression.op() not in _INEQUALITIES:
        raise _untranslatable(name)
    return [term for side in _operands(expression) for term in _chain(name, side)]


def _with_finite_limits(smaller: Any, larger: Any) -> Any:
    """Return the column `smaller` − `larger`, without the entries whose limit is infinite."""
    difference = ca.vec(smaller - larger)
    is_kept = np.ones(difference.numel(), dtype=bool)
    for side, no_limit in ((smaller, -np.inf), (larger, np.inf)):
        if not ca.symvar(side):
            is_kept &= ca.evalf(side).full().ravel(order="F") != no_limit
    return difference if is_kept.all() else difference[np.flatnonzero(is_kept).tolist(), :]
