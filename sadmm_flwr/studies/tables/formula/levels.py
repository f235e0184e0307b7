"""Puts the levels of a formula's category in R's order, in which the first is the reference."""

from collections.abc import Collection, Sequence

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.formula.evaluation import constants_evaluation
from sadmm_flwr.studies.tables.formula.tree import Expression


def arranged(
    expression: Expression, occurring: Collection[str], order: Sequence[str] = ()
) -> list[str]:
    """Return the levels of a formula's categorical variable in order, with the baseline first.

    `occurring` are the levels that some site has. They follow the order that `factor` or `cut`
    declares in the variable's `expression`, or else the `order` that the files declare, and the
    rest are sorted. A `relevel` then moves the level that it names to the front.
    """
    if expression.operation == "relevel":
        return _with_reference(arranged(expression.arguments[0], occurring, order), expression)
    if expression.operation == "factor" and not expression.arguments[1].arguments:
        return arranged(expression.arguments[0], occurring, order)
    if expression.operation in ("factor", "cut"):
        order = constants_evaluation().declared_levels(expression)
    declared = [level for level in dict.fromkeys(order) if level in occurring]
    return declared + _sorted_as_in_r(set(occurring) - set(declared))


def _sorted_as_in_r(levels: Collection[str]) -> list[str]:
    """Sort levels as R does in an English locale: signs, digits, and then letters in any case."""
    if all(cells.is_numeral(level) or level.casefold() in cells.YES_NO_VALUES for level in levels):
        return spellings.sorted_categories(levels)

    def key(level: str) -> tuple[list[tuple[bool, bool, str]], str]:
        return [(c.isalnum(), c.isalpha(), c) for c in level.casefold()], level.swapcase()

    return sorted(levels, key=key)


def _with_reference(levels: list[str], relevel: Expression) -> list[str]:
    """Return the levels with the baseline that R's `relevel(x, ref)` names moved to the front.

    `ref` is a level, or a position from 1. Raises an `InputError` if it is neither or is ambiguous.
    """
    given = relevel.arguments[1]
    wanted = "".join(constants_evaluation().texts([given]))
    index = spellings.indices_in([wanted], levels, unified=True)[0]
    if given.operation == "number" and wanted in map(str, range(1, len(levels) + 1)):
        # R takes a number for a position counted from 1, but the user may have meant a level.
        if index not in (None, int(wanted) - 1):
            raise InputError(
                f"the reference {wanted} of {relevel.arguments[0]} could be a level or a position; "
                f"write '{wanted}' or {quoted(levels[int(wanted) - 1])}"
            )
        index = int(wanted) - 1
    if index is None:
        raise InputError(
            f"{relevel.arguments[0]} has no level {quoted(wanted)} to take as the reference; "
            f"it has {listed(levels, 20)}"
        )
    return [levels[index], *levels[:index], *levels[index + 1 :]]
