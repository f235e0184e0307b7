"""Which of a formula's columns are text, where their cells alone would pass for numbers."""

from collections.abc import Iterator
from dataclasses import replace

from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.formula.tree import Expression, Formula, Parsed
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES
from sadmm_flwr.studies.tables.table import Table

_FEW_LEVELS = 12


def _compared_with_text(expressions: list[Expression]) -> Iterator[str]:
    for node in (node for expression in expressions for node in expression.nodes()):
        if node.operation in ("==", "!=", "%in%", "factor"):
            items = [item for a in node.arguments[:2] for item in (a, *a.arguments)]
            if any(i.operation == "text" and not _is_plain_number(str(i.value)) for i in items):
                yield from filter(None, (a.category_of for a in node.arguments[:2]))


def _is_plain_number(word: str) -> bool:
    value = cells.number(word, ".")
    return value is not None and cells.spell(value) == word


def trained_as_text(formula: Formula, labels: list[str] | None) -> set[str]:
    """The keys of the columns that a table for predictions must read as text too."""
    found = set(_compared_with_text([variable.expression for variable in formula.everything]))
    target = replace(formula.roles["target"], levels=tuple(labels) if labels else None)
    for variable in (*formula.variables, target):
        name = variable.expression.category_of
        if name and not all(map(_is_plain_number, variable.levels or ())):
            found.add(name)
    return set(map(cells.name_key, found))


def mixed_categories(parsed: Parsed, as_text: Table) -> set[int]:
    """The places of columns such as 0, 1, 2, 3+, which R takes for categories.

    A column of many or fractional numbers with some text in it has a fault instead.
    """
    named = set(_compared_with_text(parsed.expressions))
    if formula := parsed.formula:
        wrapped = [v for v in formula.variables if v.expression.operation != "column"]
        named |= set(filter(None, (v.expression.category_of for v in [*wrapped, *formula.strata])))
    found, keys = set(), set(map(cells.name_key, named))
    for place, column in as_text.columns.items():
        values = {word: cells.number(word, ".") for word in column.words or ()}
        texts = [word for word, value in values.items() if value is None]
        whole = not any(value and value % 1 > 0 for value in values.values())
        few = whole and len(values) <= min(_FEW_LEVELS, as_text.rows / 3)
        meant = cells.name_key(as_text.names[place]) in keys and len(values) <= MOST_CATEGORIES
        if texts and len(texts) < len(values) and (few or meant):
            found.add(place)
    return found
