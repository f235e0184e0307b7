"""Finds the rows that a filter keeps and a formula can use, and why others are left out."""

from collections.abc import Iterator

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import accounts
from sadmm_flwr.studies.tables.accounts import RowRequirement
from sadmm_flwr.studies.tables.formula.evaluation import Evaluation
from sadmm_flwr.studies.tables.formula.tree import STATISTICS, Expression, Formula, FormulaVariable

FILTERED = "--where is not met"  # the cause under which filtered rows are counted
# These operations can have a value in a row in which an argument is missing.
_ALLOW_MISSING = ("is.na", "ifelse", "%in%", "&", "|")
# These can be undefined or infinite for finite arguments.
_LIMITED_DOMAIN = ("/", "^", "%%", "%/%", "log", "log1p", "log2", "log10", "sqrt", "exp")


def filter_needs(condition: Expression, evaluation: Evaluation) -> Iterator[RowRequirement]:
    """Yield the conditions that a row must meet to pass `--where`: it is true, and not missing."""
    yield RowRequirement("", FILTERED, evaluation.numbers(condition) != 0)
    yield from _value_needs(FormulaVariable("--where", condition), evaluation)


def formula_needs(formula: Formula, evaluation: Evaluation) -> Iterator[RowRequirement]:
    """Yield the conditions that a row must meet to be used in the formula's model.

    Every variable must have a value, weights and the like must not be 0, and a time must be after
    its start.
    """
    roles = {role: v for role, v in formula.roles.items() if not v.expression.pending}
    for role in ("weights", "exposure", "trials"):
        if role in roles:
            nonzero = evaluation.numbers(roles[role].expression) != 0
            yield RowRequirement(roles[role].label, accounts.ZERO, nonzero)
    for variable in formula.all_variables:
        yield from _value_needs(variable, evaluation)
    if "start" in roles and "target" in roles:
        start, stop = (evaluation.numbers(roles[role].expression) for role in ("start", "target"))
        yield RowRequirement(roles["target"].label, "is not after the start", stop > start)


def _value_needs(variable: FormulaVariable, evaluation: Evaluation) -> Iterator[RowRequirement]:
    """Yield a condition for each reason for which a variable could lack a value in a row.

    It yields them whether or not any row fails them, so that all sites list the same reasons.
    """
    usable = _has_value(variable.expression, evaluation)
    nodes = [n for n in dict.fromkeys(variable.expression.nodes()) if not n.constant]
    for node in nodes:
        if node.operation == "column":
            present = evaluation.column(node).present
            yield RowRequirement(str(node.value), accounts.MISSING, usable | present)
    for node in reversed(nodes):  # The innermost cause comes first.
        if described := _outside_domain(node):
            yield RowRequirement(*described, usable | ~evaluation.undefined.get(node, np.False_))
    if variable.expression.operation != "column":
        yield RowRequirement(variable.label, "has no value", usable)


def _outside_domain(node: Expression) -> tuple[str, str] | None:
    """Word why a row is dropped if the operation `node` is undefined in it, as for log(0).

    Returns a pair such as ("log(x)", "is undefined or infinite"), or None if the operation is
    defined for all arguments.
    """
    if node.operation == "cut":
        return str(node.arguments[0]), "is outside the breaks of cut()"
    if node.operation == "factor" and node.arguments[1].arguments:
        return str(node.arguments[0]), "is none of the levels of factor()"
    return (str(node), "is undefined or infinite") if node.operation in _LIMITED_DOMAIN else None


def _has_value(expression: Expression, evaluation: Evaluation) -> Array:
    """Return the mask of the rows in which an expression has a finite number or a category.

    If it needs a statistic over all sites that is not known yet, as `x - mean(x)` may, only the
    parts that can be evaluated without it are checked.
    """
    if expression.operation == "ns":
        return _has_value(expression.arguments[0], evaluation)
    if not expression.pending:
        column = evaluation.column(expression)
        return np.isfinite(column.values) if column.words is None else column.present
    usable = _has_value(Expression("truth", (), 1.0), evaluation)  # This marks every row.
    if expression.operation not in (*STATISTICS, *_ALLOW_MISSING):
        for argument in expression.arguments:
            if not argument.constant:
                usable &= _has_value(argument, evaluation)
    return usable


def unmatched(evaluation: Evaluation) -> list[str]:
    """Return a note for each column that was compared with a text that none of its rows has.

    Without it, a misspelt level would pass for a comparison that is never true.
    """
    return [
        f"no row has {listed(texts)} in {quoted(str(source))}"
        for source, texts in evaluation.unmatched.items()
    ]
