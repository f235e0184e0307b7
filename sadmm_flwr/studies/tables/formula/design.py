"""From a formula's terms to the model's columns, with categories coded as R codes them."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.formula.evaluation import of_constants
from sadmm_flwr.studies.tables.formula.splines import natural_spline
from sadmm_flwr.studies.tables.formula.tree import Expression, Formula, Variable
from sadmm_flwr.studies.tables.options import MOST_BUILT_COLUMNS
from sadmm_flwr.studies.tables.table import Column


@dataclass(frozen=True)
class BuiltColumn:
    """The product of one piece of each of a term's variables: a level, or a spline's column."""

    name: str  # as in R
    term: tuple[int, ...]
    pieces: tuple[int, ...]


def lay_out(formula: Formula) -> list[BuiltColumn]:
    """The formula's categories must have their levels."""
    names, columns = _distinct_names(formula.variables), list[BuiltColumn]()
    for term, contrasted in zip(formula.terms, _contrasts(formula), strict=True):
        ranges = [range(place in contrasted, len(names[place])) for place in term]
        if len(columns) + math.prod(map(len, ranges)) > MOST_BUILT_COLUMNS:
            raise InputError(
                f"with {quoted(formula.term_label(term))}, the formula has more than "
                f"{MOST_BUILT_COLUMNS:,} columns, the limit"
            )
        for backwards in product(*reversed(ranges)):  # the first variable changes fastest
            pieces = backwards[::-1]
            name = ":".join(names[place][piece] for place, piece in zip(term, pieces, strict=True))
            columns.append(BuiltColumn(name, term, pieces))
    return columns


def _distinct_names(variables: Sequence[Variable]) -> list[list[str]]:
    """R calls both the level 2 of x and a column x2 "x2". Here such levels read "x = 2"."""
    names = list(map(_piece_names, variables))
    uses = Counter(name for own in names for name in own)
    return [
        _piece_names(variable, " = ") if any(uses[name] > 1 for name in own) else own
        for variable, own in zip(variables, names, strict=True)
    ]


def _piece_names(variable: Variable, between: str = "") -> list[str]:
    if variable.levels is not None:
        return [variable.label + between + level for level in variable.levels]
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
        self._positions, self._count = positions, count
        self._gaps = np.where(positions < 0, np.nan, 0.0)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, level: int) -> Array:  # type: ignore[override]
        return (self._positions == level) + self._gaps


def _pieces(variable: Variable, column: Column) -> Sequence[Array] | Array:
    if variable.levels is not None:
        return _Indicators(column.positions(variable.levels, unified=True), len(variable.levels))
    if (values := column.as_numbers()) is None:
        raise InputError(f"{quoted(variable.label)} holds text, not numbers")
    if variable.expression.operation == "ns":
        return natural_spline(values, *spline_knots(variable.expression))
    return [values]


def build(formula: Formula, variables: list[Column], means: Sequence[float], built: Array) -> int:
    """From the frame's inputs, fill the first rows of `built`, and return how many they are.

    `means` are the built columns' pooled ones. A variable that is missing or of an unknown level
    takes its own mean, also in a product. If they do not tell that, the product takes its mean.
    """
    columns = lay_out(formula)
    pieces = [_pieces(*pair) for pair in zip(formula.variables, variables, strict=True)]
    stand_ins = {
        place: _piece_means(formula, place, dict(zip(columns, means, strict=False)))
        for place, own in enumerate(pieces)
        if np.isnan(own[0]).any()
    }
    for values, column, mean in zip(built, columns, means, strict=False):
        values[:] = 1
        unknown = np.zeros(len(values), dtype=bool)
        for place, piece in zip(column.term, column.pieces, strict=True):
            factor = pieces[place][piece]
            if place in stand_ins:
                factor = np.where(np.isnan(factor), stand_ins[place][piece], factor)
                unknown |= np.isnan(factor)
                factor[np.isnan(factor)] = 1
            values *= factor
        if unknown.any():
            values[unknown & (values != 0)] = mean
    return len(columns)


def _piece_means(formula: Formula, place: int, means: dict[BuiltColumn, float]) -> Array:
    """From a term that has the variable alone, or within every level of categories; else NaN."""
    count = len(_piece_names(formula.variables[place]))
    for term in (term for term in formula.terms if place in term):
        own, position = [column for column in means if column.term == term], term.index(place)
        others = [k for k in range(len(term)) if k != position]
        if own and all(formula.variables[term[k]].levels and not own[0].pieces[k] for k in others):
            pieces = [column.pieces[position] for column in own]
            found = np.bincount(pieces, [means[column] for column in own], minlength=count)
            if pieces[0]:  # the reference has no column
                found[0] = 1 - found.sum()
            return found
    return np.full(count, np.nan)
