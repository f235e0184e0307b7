"""Which rows a filter keeps and a formula can use, and why the others are left out."""

from collections.abc import Iterable

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.tables.formula.evaluation import Evaluation
from sadmm_flwr.tables.formula.tree import STATISTICS, Expression, Variable
from sadmm_flwr.text import listed, quoted

_FORGIVING = ("is.na", "ifelse", "%in%", "&", "|")  # may have a value where an argument has none
_OUTSIDE = {"factor": "is none of the levels", "cut": "is outside the breaks"}


def gaps(variables: Iterable[Variable], evaluation: Evaluation) -> dict[str, Array]:
    """The rows in which a variable has no value, by cause. A cause goes on from "3 rows, "."""
    found: dict[str, Array] = {}
    for variable in variables:
        lacking = ~_usable(variable.expression, evaluation)
        if not lacking.any():
            continue
        causes = {}
        for node in variable.expression.nodes():
            if node in evaluation.undefined:
                causes[_undefined(node)] = lacking & evaluation.undefined[node]
                lacking &= ~evaluation.undefined[node]
        causes[f"which have no value of {quoted(variable.label)}"] = lacking
        for cause, rows in causes.items():
            if rows.any():
                found[cause] = rows | found.get(cause, False)
    return found


def _undefined(node: Expression) -> str:
    if node.operation in _OUTSIDE:
        return f"where {node.arguments[0]} {_OUTSIDE[node.operation]} of {node.operation}()"
    return f"where {node} is undefined or infinite"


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
