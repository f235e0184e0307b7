"""The model frame: a table with a column for each part of the response and each variable."""

from dataclasses import dataclass, replace

import numpy as np

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.formula.evaluation import Evaluation
from sadmm_flwr.studies.tables.formula.tree import CATEGORIES, Expression, Formula, Variable, number
from sadmm_flwr.studies.tables.read.column_reader import LARGEST
from sadmm_flwr.studies.tables.table import Column, Table

INPUT, ARGUMENT, STRATA = "input", "argument", "strata"


@dataclass(frozen=True)
class Slot:
    """One column of the frame."""

    name: str
    role: str  # one of the formula's, `STRATA`, `INPUT`, or the `ARGUMENT` of a statistic
    variables: tuple[Variable, ...]  # only strata have several

    @property
    def expression(self) -> Expression:
        return self.variables[0].expression


def slots(formula: Formula) -> list[Slot]:
    """While the formula awaits statistics, their arguments stand in for its variables."""
    if formula.statistics:
        target = formula.roles["target"]
        target = replace(target, expression=number(0)) if target.expression.pending else target
        arguments = dict.fromkeys(node.arguments[0] for node in formula.statistics)
        found = [Slot(target.label, "target", (target,))]
        found += [Slot(str(each), ARGUMENT, (Variable(str(each), each),)) for each in arguments]
    else:
        found = [Slot(v.label, role, (v,)) for role, v in formula.roles.items()]
        found += [Slot(v.label, INPUT, (v,)) for v in formula.variables]
        if formula.strata:
            found.append(Slot(", ".join(v.label for v in formula.strata), STRATA, formula.strata))
    taken: set[str] = set()
    for place, slot in enumerate(found):  # one column may have two roles
        while cells.name_key(slot.name) in taken:
            slot = found[place] = replace(slot, name=f"{slot.name} (again)")
        taken.add(cells.name_key(slot.name))
    return found


def input_names(formula: Formula) -> list[str]:
    return [slot.name for slot in slots(formula) if slot.role == INPUT]


def role_positions(formula: Formula) -> dict[str, int]:
    """Return the position in the model frame of each column with a role, such as the target."""
    roles = [slot.role for slot in slots(formula)]
    return {role: position for position, role in enumerate(roles) if role not in (INPUT, ARGUMENT)}


def columns_of(formula: Formula, table: Table, amounts: bool) -> dict[int, Column]:
    """By slot, with missing values where there is none. With `amounts`, the target is numbers.

    A role is left out if the table lacks its columns, as one for predictions may.
    """
    evaluation, columns = Evaluation(table), {}
    for place, slot in enumerate(slots(formula)):
        if slot.role == INPUT or all(evaluation.can_evaluate(v.expression) for v in slot.variables):
            column = _column(slot, evaluation, amounts)
            if column.words is None and np.isinf(column.values).any():
                column = Column(np.where(np.isinf(column.values), np.nan, column.values))
            columns[place] = column
    return columns


def model_frame(formula: Formula, table: Table, amounts: bool) -> Table:
    """Of rows that were found usable."""
    own, columns = slots(formula), columns_of(formula, table, amounts)
    for place, column in columns.items():
        faulty = abs(column.values) > LARGEST
        if own[place].role != ARGUMENT:
            faulty |= ~column.present
        if rows := int(faulty.sum()):
            cause = f"{table.label}: {quoted(own[place].name)} is undefined or out of range"
            way_on = "change it, or leave those rows out with --where"
            raise InputError(f"{cause} in {rows} rows; {way_on}", f"{cause} in some rows; {way_on}")
    return replace(table, names=[slot.name for slot in own], named=True, columns=columns)


def _column(slot: Slot, evaluation: Evaluation, amounts: bool) -> Column:
    expression = slot.expression
    if slot.role == STRATA:
        return _crossed([evaluation.words(variable.expression) for variable in slot.variables])
    if expression.operation == "ns":
        return Column(evaluation.numbers(expression.arguments[0]))
    if slot.role == INPUT and expression.logical:
        return evaluation.words(expression)
    if slot.role == INPUT or slot.role == "target" and not amounts:
        return evaluation.column(expression)
    if expression.operation in CATEGORIES:
        raise InputError(f"the {slot.role} {quoted(slot.name)} must be numbers, not categories")
    return Column(evaluation.numbers(expression))


def _crossed(columns: list[Column]) -> Column:
    """A level for each combination that occurs."""
    codes, words = np.zeros(len(columns[0].values), dtype=np.int64), [""]
    for column in columns:
        levels = list(dict.fromkeys(spellings.unify([column.words or []]).values()))
        positions, size = column.positions(levels, unified=True), max(len(levels), 1)
        known = (codes >= 0) & (positions >= 0)
        pairs, codes[known] = np.unique((codes * size + positions)[known], return_inverse=True)
        codes[~known] = -1
        words = [f"{words[k // size]}, {levels[k % size]}" for k in pairs.tolist()]
    return Column(codes, [word.removeprefix(", ") for word in words])
