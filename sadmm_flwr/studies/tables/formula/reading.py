"""Decides which of a formula's columns are read as text, although they look like numbers."""

from collections.abc import Iterator
from dataclasses import replace

from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.formula.tree import Expression, Formula, ParsedTrees
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES
from sadmm_flwr.studies.tables.table import Table

_FEW_LEVELS = 12  # Up to so many different whole numbers and texts are taken for a category.


def _compared_with_text(expressions: list[Expression]) -> Iterator[str]:
    """Yield the names of the columns that the expressions compare with a text, as in x == 'a'.

    '007' counts as a text, but '7' does not, since a column that is read as numbers matches it.
    """
    for node in (node for expression in expressions for node in expression.nodes()):
        if node.operation in ("==", "!=", "%in%", "factor"):
            items = [item for a in node.arguments[:2] for item in (a, *a.arguments)]
            if any(i.operation == "text" and not _is_plain_number(str(i.value)) for i in items):
                yield from filter(None, (a.category_of for a in node.arguments[:2]))


def _is_plain_number(word: str) -> bool:
    """Return whether a text is a number that keeps its spelling when read, as 7 but not 007."""
    value = cells.parse_number(word, ".")
    return value is not None and cells.number_as_text(value) == word


def trained_as_text(formula: Formula, labels: list[str] | None) -> set[str]:
    """Return the columns that were text in training, and must be read as text for predictions.

    Otherwise a category such as 007 would become the number 7. The names are returned without case
    or padding. `labels` are the target's classes, if it has any.
    """
    names = set(_compared_with_text([variable.expression for variable in formula.all_variables]))
    target = replace(formula.roles["target"], levels=tuple(labels) if labels else None)
    for variable in (*formula.variables, target):
        name = variable.expression.category_of
        if name and not all(map(_is_plain_number, variable.levels or ())):
            names.add(name)
    return set(map(cells.name_key, names))


def mixed_categories(parsed: ParsedTrees, as_text: Table) -> set[int]:
    """Return the positions of the columns that mix numbers and text and are really categories.

    An example is 0, 1, 2, 3+. Such a column has a few whole numbers, or the formula or the row
    filter treats it as a category. In any other, the text is taken for a faulty cell. `as_text` is
    the table with every cell read as text.
    """
    declared = set(map(cells.name_key, _treated_as_categories(parsed)))
    mixed = set()
    for position, column in as_text.columns.items():
        values = [cells.parse_number(word, ".") for word in column.words or ()]
        if not 0 < values.count(None) < len(values):
            continue
        are_whole = not any(value and value % 1 > 0 for value in values)
        are_few = are_whole and len(values) <= min(_FEW_LEVELS, as_text.rows / 3)
        is_declared = cells.name_key(as_text.names[position]) in declared
        if are_few or (is_declared and len(values) <= MOST_CATEGORIES):
            mixed.add(position)
    return mixed


def _treated_as_categories(parsed: ParsedTrees) -> set[str]:
    """Return the names of the columns that the formula or the row filter uses as categories.

    They are compared with a text, or stand inside `factor`, `relevel` or `strata`.
    """
    names = set(_compared_with_text(parsed.expressions))
    if formula := parsed.formula:
        wrapped = [v for v in formula.variables if v.expression.operation != "column"]
        for variable in (*wrapped, *formula.strata):
            if name := variable.expression.category_of:
                names.add(name)
    return names
