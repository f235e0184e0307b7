"""Computes a formula's model frame.

As in R, the model frame is a table with a column for each part of the response and for each
variable of the terms, such as `log(age)`. Categories are not expanded into indicators yet.
"""

from dataclasses import dataclass, replace

import numpy as np

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.formula.evaluation import Evaluation
from sadmm_flwr.studies.tables.formula.tree import (
    CATEGORIES,
    Expression,
    Formula,
    FormulaVariable,
    number,
)
from sadmm_flwr.studies.tables.read.column_reader import LARGEST_NUMBER
from sadmm_flwr.studies.tables.table import Column, Table

# The roles that a column of the frame can have besides those in `tree.ROLES`.
INPUT = "input"  # a variable of the terms
ARGUMENT = "argument"  # the argument of a pooled statistic that has no value yet
STRATA = "strata"


@dataclass(frozen=True)
class Slot:
    """Describes one column in the table of a formula's evaluated variables (R's model frame).

    It has a name, a role such as "target" or "input", and the variables that it is computed from.
    """

    name: str
    role: str
    variables: tuple[FormulaVariable, ...]  # Only the column of the strata combines several.

    @property
    def expression(self) -> Expression:
        """Return the formula's expression, such as `log(age)`, whose values this column holds.

        The column of a survival model's strata may combine several, and then this is the first.
        """
        return self.variables[0].expression


def slots(formula: Formula) -> list[Slot]:
    """Describe the columns of the table of a formula's evaluated variables (R's model frame).

    They come in order, with distinct names. While a statistic over all sites, such as `mean(x)`, is
    unknown, the table has only the target and the statistics' arguments (here x), so that the
    statistics can be computed first.
    """
    if formula.statistics:
        target = formula.roles["target"]
        if target.expression.pending:  # A summary needs a target, by which it counts the rows.
            target = replace(target, expression=number(0))
        arguments = dict.fromkeys(node.arguments[0] for node in formula.statistics)
        frame_slots = [Slot(target.label, "target", (target,))]
        frame_slots += [
            Slot(str(each), ARGUMENT, (FormulaVariable(str(each), each),)) for each in arguments
        ]
    else:
        frame_slots = [Slot(v.label, role, (v,)) for role, v in formula.roles.items()]
        frame_slots += [Slot(v.label, INPUT, (v,)) for v in formula.variables]
        if formula.strata:
            frame_slots.append(
                Slot(", ".join(v.label for v in formula.strata), STRATA, formula.strata)
            )
    taken: set[str] = set()
    for position, slot in enumerate(frame_slots):  # One column may have two roles.
        while cells.name_key(slot.name) in taken:
            slot = frame_slots[position] = replace(slot, name=f"{slot.name} (again)")
        taken.add(cells.name_key(slot.name))
    return frame_slots


def input_names(formula: Formula) -> list[str]:
    """Return the names of a formula's predictors in the table of its evaluated variables."""
    return [slot.name for slot in slots(formula) if slot.role == INPUT]


def role_positions(formula: Formula) -> dict[str, int]:
    """Return where the target, the weights and such are among a formula's evaluated variables.

    The result maps each role to a column's position, as in {"target": 0}.
    """
    roles = [slot.role for slot in slots(formula)]
    return {role: position for position, role in enumerate(roles) if role not in (INPUT, ARGUMENT)}


def columns_of(formula: Formula, table: Table, amounts: bool) -> dict[int, Column]:
    """Evaluate a formula's variables, such as `log(age)`, on a table; return them by position.

    An undefined or infinite value becomes missing. With `amounts`, the target is read as numbers
    and not as classes. A variable other than a predictor, such as the target, is left out if the
    table lacks its columns, as a table for predictions may.
    """
    evaluation = Evaluation(table)
    columns = {}
    for position, slot in enumerate(slots(formula)):
        if slot.role == INPUT or all(evaluation.can_evaluate(v.expression) for v in slot.variables):
            column = _column(slot, evaluation, amounts)
            if column.words is None and np.isinf(column.values).any():
                column = Column(np.where(np.isinf(column.values), np.nan, column.values))
            columns[position] = column
    return columns


def model_frame(formula: Formula, table: Table, amounts: bool) -> Table:
    """Return a table with a column for each of a formula's variables, such as `log(age)`.

    Incomplete rows must have been removed from `table`: a value that is missing, undefined or too
    large raises an `InputError`. With `amounts`, the target is read as numbers and not as classes.
    """
    frame_slots = slots(formula)
    columns = columns_of(formula, table, amounts)
    for position, column in columns.items():
        faulty = abs(column.values) > LARGEST_NUMBER
        if frame_slots[position].role != ARGUMENT:
            faulty |= ~column.present
        if rows := int(faulty.sum()):
            cause = (
                f"{table.label}: {quoted(frame_slots[position].name)} is undefined or out of range"
            )
            remedy = "change it, or leave those rows out with --where"
            raise InputError(f"{cause} in {rows} rows; {remedy}", f"{cause} in some rows; {remedy}")
    return replace(table, names=[slot.name for slot in frame_slots], named=True, columns=columns)


def _column(slot: Slot, evaluation: Evaluation, amounts: bool) -> Column:
    """Evaluate the formula's variable that `slot` describes, in each row of a table.

    A spline gives its argument, which is expanded later, and several strata give one category for
    each combination. With `amounts`, the target is read as numbers and not as classes.
    """
    expression = slot.expression
    if slot.role == STRATA:
        return _crossed([evaluation.words(variable.expression) for variable in slot.variables])
    if expression.operation == "ns":
        return Column(evaluation.numbers(expression.arguments[0]))
    if slot.role == INPUT and expression.logical:
        return evaluation.words(expression)
    if slot.role == INPUT or (slot.role == "target" and not amounts):
        return evaluation.column(expression)
    if expression.operation in CATEGORIES:
        raise InputError(f"the {slot.role} {quoted(slot.name)} must be numbers, not categories")
    return Column(evaluation.numbers(expression))


def _crossed(columns: list[Column]) -> Column:
    """Return a category with a level for each combination of levels that occurs in `columns`."""
    codes = np.zeros(len(columns[0].values), dtype=np.int64)
    words = [""]
    for column in columns:
        levels = list(dict.fromkeys(spellings.common_spellings([column.words or []]).values()))
        positions = column.positions(levels, unified=True)
        size = max(len(levels), 1)
        known = (codes >= 0) & (positions >= 0)
        pairs, codes[known] = np.unique((codes * size + positions)[known], return_inverse=True)
        codes[~known] = -1
        words = [f"{words[k // size]}, {levels[k % size]}" for k in pairs.tolist()]
    return Column(codes, [word.removeprefix(", ") for word in words])
