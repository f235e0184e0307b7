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
    """Describes one column of the model frame: its name, its role, and what it is computed from."""

    name: str
    role: str
    variables: tuple[FormulaVariable, ...]  # Only the column of the strata combines several.

    @property
    def expression(self) -> Expression:
        """Return the expression that the column holds, or the first of several strata."""
        return self.variables[0].expression


def slots(formula: Formula) -> list[Slot]:
    """Return the columns of a formula's model frame, in order and with distinct names.

    While some pooled statistics lack their values, the frame has their arguments in place of the
    variables, so that the sites' summaries of it give those values.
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
    """Return the name in the model frame of each variable of the formula's terms."""
    return [slot.name for slot in slots(formula) if slot.role == INPUT]


def role_positions(formula: Formula) -> dict[str, int]:
    """Return the position in the model frame of each column with a role, such as the target."""
    roles = [slot.role for slot in slots(formula)]
    return {role: position for position, role in enumerate(roles) if role not in (INPUT, ARGUMENT)}


def columns_of(formula: Formula, table: Table, amounts: bool) -> dict[int, Column]:
    """Return the columns of the model frame by position, with missing values where undefined.

    With `amounts`, the target is read as numbers and not as classes. A role, such as the target, is
    left out if the table lacks its columns, as a table for predictions may.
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
    """Return the model frame of the usable rows of a table.

    Raises an `InputError` if a value is still undefined or too large. With `amounts`, the target is
    read as numbers and not as classes.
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
    """Return the values of one column of the model frame. For a spline they are its argument's."""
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
