"""From a formula's terms to the model's columns, with categories coded as R codes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.tables.formula.evaluation import Evaluation, of_constants
from sadmm_flwr.tables.formula.splines import natural_spline
from sadmm_flwr.tables.formula.tree import Expression, Formula, Variable
from sadmm_flwr.tables.options import MOST_INPUTS
from sadmm_flwr.text import quoted


@dataclass(frozen=True)
class BuiltColumn:
    """The product of one piece of each of a term's variables: a level, or a spline's column."""

    name: str  # as in R
    term: tuple[int, ...]
    pieces: tuple[int, ...]


def lay_out(formula: Formula) -> list[BuiltColumn]:
    """The formula's categories must have their levels."""
    names, columns = [_piece_names(v) for v in formula.variables], list[BuiltColumn]()
    for term, contrasted in zip(formula.terms, _contrasts(formula), strict=True):
        ranges = [range(place in contrasted, len(names[place])) for place in term]
        if len(columns) + math.prod(map(len, ranges)) > MOST_INPUTS:
            raise InputError(
                f"with {quoted(formula.term_label(term))}, the formula has more than "
                f"{MOST_INPUTS:,} columns, the limit"
            )
        for backwards in product(*reversed(ranges)):  # the first variable changes fastest
            pieces = backwards[::-1]
            name = ":".join(names[place][piece] for place, piece in zip(term, pieces, strict=True))
            columns.append(BuiltColumn(name, term, pieces))
    return columns


def _piece_names(variable: Variable) -> list[str]:
    if variable.levels is not None:
        return [variable.label + level for level in variable.levels]
    if variable.expression.operation != "ns" or not variable.expression.arguments[1].arguments:
        return [variable.label]
    count = len(variable.expression.arguments[1].arguments) + 1
    return [f"{variable.label}{k + 1}" for k in range(count)]


def _contrasts(formula: Formula) -> list[set[int]]:
    """For each term, the categories whose first level gets no column.

    That is so if the term without the category lies within an earlier term. Without an intercept,
    the first category of all takes its place, and keeps every level.
    """
    found, earlier, lacking_intercept = [], [0], not formula.intercept
    for term in formula.terms:
        bits = sum(1 << place for place in term)
        categories = [place for place in term if formula.variables[place].levels is not None]
        if lacking_intercept and categories:
            categories, lacking_intercept = categories[1:], False
        rests = {place: bits & ~(1 << place) for place in categories}
        found.append({p for p, rest in rests.items() if any(e & rest == rest for e in earlier)})
        earlier.append(bits)
    return found


def spline_knots(spline: Expression) -> tuple[Array, Array]:
    """The inner ones and the two ends."""
    knots, ends = (np.sort(of_constants().constants(items)) for items in spline.arguments[1:])
    if len(ends) != 2 or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise InputError(f"the boundary knots of {spline} must be two different numbers")
    if not (np.diff([ends[0], *knots, ends[1]]) > 0).all():
        shown = ", ".join(f"{knot:g}" for knot in knots)
        raise InputError(
            f"the knots of {spline} ({shown}) must differ, and lie between {ends[0]:g} and "
            f"{ends[1]:g}; give other knots, or a lower df"
        )
    return knots, ends


class _Indicators(Sequence[Array]):
    """Made when they are needed, since a category may have many levels."""

    def __init__(self, positions: Array, count: int) -> None:
        self._positions, self._count = np.where(positions < 0, np.nan, positions), count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, level: int) -> Array:  # type: ignore[override]
        return 1 - np.minimum(np.abs(self._positions - level), 1)


def _pieces(variable: Variable, evaluation: Evaluation) -> Sequence[Array] | Array:
    expression = variable.expression
    if variable.levels is not None:
        positions = evaluation.words(expression).positions(variable.levels, unified=True)
        return _Indicators(positions, len(variable.levels))
    if expression.operation == "ns":
        return natural_spline(
            evaluation.numbers(expression.arguments[0]), *spline_knots(expression)
        )
    return [evaluation.numbers(expression)]


def build(formula: Formula, evaluation: Evaluation, rows: int) -> Array:
    """Of shape (columns, rows). What is missing, undefined or of an unknown level is not finite."""
    columns = lay_out(formula)
    with np.errstate(all="ignore"):
        pieces = [_pieces(variable, evaluation) for variable in formula.variables]
        built = np.ones((len(columns), rows))
        for values, column in zip(built, columns, strict=True):
            for place, piece in zip(column.term, column.pieces, strict=True):
                values *= pieces[place][piece]
    return built
