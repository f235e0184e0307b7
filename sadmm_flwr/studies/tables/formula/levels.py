"""The order of a category's levels, which decides its reference."""

from collections.abc import Collection, Sequence

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.formula.evaluation import of_constants
from sadmm_flwr.studies.tables.formula.tree import Expression


def arranged(
    expression: Expression, found: Collection[str], order: Sequence[str] = ()
) -> list[str]:
    """`found` are the levels that some site has, and `order` is what the files declare."""
    if expression.operation == "relevel":
        return _with_reference(arranged(expression.arguments[0], found, order), expression)
    if expression.operation == "factor" and not expression.arguments[1].arguments:
        return arranged(expression.arguments[0], found, order)
    if expression.operation in ("factor", "cut"):
        order = of_constants().declared_levels(expression)
    declared = [level for level in dict.fromkeys(order) if level in found]
    return declared + _sorted(set(found) - set(declared))


def _sorted(levels: Collection[str]) -> list[str]:
    """As R sorts in an English locale: signs, digits, then letters whatever their case."""
    if all(cells.is_numeral(level) or level.casefold() in cells.TRUTHS for level in levels):
        return spellings.ordered(levels)

    def key(level: str) -> tuple[list[tuple[bool, bool, str]], str]:
        return [(c.isalnum(), c.isalpha(), c) for c in level.casefold()], level.swapcase()

    return sorted(levels, key=key)


def _with_reference(levels: list[str], relevel: Expression) -> list[str]:
    given = relevel.arguments[1]
    wanted = "".join(of_constants().texts([given]))
    place = spellings.places([wanted], levels, unified=True)[0]
    if given.operation == "number" and wanted in map(str, range(1, len(levels) + 1)):
        # R takes a number for a position from 1, which is easily mistaken for a level.
        if place not in (None, int(wanted) - 1):
            raise InputError(
                f"the reference {wanted} of {relevel.arguments[0]} could be a level or a position; "
                f"write '{wanted}' or {quoted(levels[int(wanted) - 1])}"
            )
        place = int(wanted) - 1
    if place is None:
        raise InputError(
            f"{relevel.arguments[0]} has no level {quoted(wanted)} to take as the reference; "
            f"it has {listed(levels, 20)}"
        )
    return [levels[place], *levels[:place], *levels[place + 1 :]]
