"""Which rows a filter keeps and a formula can use, and why the others are left out."""

from collections.abc import Iterator

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import accounts
from sadmm_flwr.studies.tables.accounts import Need
from sadmm_flwr.studies.tables.formula.evaluation import Evaluation
from sadmm_flwr.studies.tables.formula.tree import STATISTICS, Expression, Formula, Variable

FILTERED = "--where is not met"
_FORGIVING = ("is.na", "ifelse", "%in%", "&", "|")  # may have a value where an argument has none
_PARTIAL = ("/", "^", "%%", "%/%", "log", "log1p", "log2", "log10", "sqrt", "exp")


def filter_needs(condition: Expression, evaluation: Evaluation) -> Iterator[Need]:
    yield Need("", FILTERED, evaluation.numbers(condition) != 0)
    yield from _value_needs(Variable("--where", condition), evaluation)


def formula_needs(formula: Formula, evaluation: Evaluation) -> Iterator[Need]:
    roles = {role: v for role, v in formula.roles.items() if not v.expression.pending}
    for role in ("weights", "exposure", "trials"):
        if role in roles:
            nonzero = evaluation.numbers(roles[role].expression) != 0
            yield Need(roles[role].label, accounts.ZERO, nonzero)
    for variable in formula.everything:
        yield from _value_needs(variable, evaluation)
    if "start" in roles and "target" in roles:
        start, stop = (evaluation.numbers(roles[role].expression) for role in ("start", "target"))
        yield Need(roles["target"].label, "is not after the start", stop > start)


def _value_needs(variable: Variable, evaluation: Evaluation) -> Iterator[Need]:
    """Every cause that could leave it without a value, whether or not a row has it."""
    usable = _usable(variable.expression, evaluation)
    nodes = [n for n in dict.fromkeys(variable.expression.nodes()) if not n.constant]
    for node in nodes:
        if node.operation == "column":
            present = evaluation.column(node).present
            yield Need(str(node.value), accounts.MISSING, usable | present)
    for node in reversed(nodes):  # the innermost first
        if described := _outside_domain(node):
            yield Need(*described, usable | ~evaluation.undefined.get(node, np.False_))
    if variable.expression.operation != "column":
        yield Need(variable.label, "has no value", usable)


def _outside_domain(node: Expression) -> tuple[str, str] | None:
    if node.operation == "cut":
        return str(node.arguments[0]), "is outside the breaks of cut()"
    if node.operation == "factor" and node.arguments[1].arguments:
        return str(node.arguments[0]), "is none of the levels of factor()"
    return (str(node), "is undefined or infinite") if node.operation in _PARTIAL else None


def _usable(expression: Expression, evaluation: Evaluation) -> Array:
    """Of an expression that awaits a statistic, as much as can be told without it."""
    if expression.operation == "ns":
        return _usable(expression.arguments[0], evaluation)
    if not expression.pending:
        column = evaluation.column(expression)
        return np.isfinite(column.values) if column.words is None else column.present
    usable = _usable(Expression("truth", (), 1.0), evaluation)
    if expression.operation not in (*STATISTICS, *_FORGIVING):
        for argument in expression.arguments:
            if not argument.constant:
                usable &= _usable(argument, evaluation)
    return usable


def unmatched(evaluation: Evaluation) -> list[str]:
    """A misspelt level would otherwise pass for a comparison that is never true."""
    return [
        f"no row has {listed(texts)} in {quoted(str(source))}"
        for source, texts in evaluation.unmatched.items()
    ]
