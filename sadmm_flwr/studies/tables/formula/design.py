"""The design matrix: which columns a model's terms give, and their values in a table's rows.

A formula's categories are coded as R codes them, by treatment contrasts.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.formula.evaluation import constants_evaluation
from sadmm_flwr.studies.tables.formula.splines import natural_spline
from sadmm_flwr.studies.tables.formula.tree import Expression, Formula, FormulaVariable
from sadmm_flwr.studies.tables.options import MOST_BUILT_COLUMNS
from sadmm_flwr.studies.tables.table import Column

# A term is given by the indices of the variables that it multiplies.
TermIndices = tuple[int, ...]


class BuiltColumn(NamedTuple):
    """Describes one column of the design matrix, such as "age:sexM" of the term `age:sex`.

    It is the product of one "piece" of each variable in the term. The pieces of a category are its
    levels' 0/1 indicators, those of a spline are its basis functions, and a number is its own only
    piece.
    """

    name: str
    term: TermIndices
    pieces: tuple[int, ...]  # for each variable of the term, the index of its piece


class Imputed(NamedTuple):
    """Counts the rows in which a variable was filled in with its mean, by the cause.

    Either the value was missing, or it was a category that the training data did not have.
    """

    missing: int
    unknown_level: int


@dataclass(frozen=True)
class Design:
    """Holds a model's variables, and the columns of the design matrix that are built from them.

    The columns of one term are adjacent. The intercept is not among them.
    """

    variables: Sequence[FormulaVariable]
    columns: Sequence[BuiltColumn]

    @cached_property
    def spans(self) -> dict[TermIndices, slice]:
        """Return, for each of the model's terms, the slice of the design matrix's columns it fills.

        A term, such as `age:sex`, is given by the indices of the variables that it multiplies.
        """
        spans, start = {}, 0
        for term, columns in groupby(column.term for column in self.columns):
            end = start + len(list(columns))
            spans[term] = slice(start, end)
            start = end
        return spans

    def term_label(self, term: TermIndices) -> str:
        """Return the name of a term, such as "age:sex"."""
        return ":".join(self.variables[index].label for index in term)

    def build(
        self, values: Sequence[Column], means: Array, out: Array, any_spelling: bool = True
    ) -> dict[int, Imputed]:
        """Write the design matrix into `out`, which has the shape (columns, rows).

        `values` has a column for each variable, and `means` each matrix column's mean over all
        sites. A value that is missing or of an unknown level is filled in with its variable's mean,
        also inside an interaction. If that mean cannot be derived from `means`, the interaction's
        column takes its own mean instead. With `any_spelling`, "Yes" counts as the level "yes".

        Returns, by the index of each variable that was filled in, the numbers of such rows.
        """
        imputed: dict[int, Imputed] = {}

        def pieces_of(index: int) -> _VariablePieces:
            pieces = _VariablePieces(self.variables[index], values[index], any_spelling)
            if pieces.lacking is not None:
                pieces.means = self._piece_means(index, means)
                imputed[index] = pieces.imputed
            return pieces

        # Only the variables of interactions are needed twice, so only they stay in memory.
        interacting = {index for term in self.spans if len(term) > 1 for index in term}
        kept = {index: pieces_of(index) for index in sorted(interacting)}
        for term, span in self.spans.items():
            factors = [kept.get(index) or pieces_of(index) for index in term]
            for k in range(span.start, span.stop):
                _multiply(factors, self.columns[k].pieces, means[k], out[k])
        return dict(sorted(imputed.items()))

    @cached_property
    def _terms_by_variable(self) -> dict[int, list[TermIndices]]:
        terms: dict[int, list[TermIndices]] = {}
        for term in self.spans:
            for index in term:
                terms.setdefault(index, []).append(term)
        return terms

    def _piece_means(self, index: int, means: Array) -> Array:
        """Return the mean of the variable at `index`, or of each of its dummies or spline columns.

        They fill in missing values, and are derived from the `means` of the design matrix's
        columns. A term of x alone gives them directly. So does `x:g` if it has a column for every
        level of g, since those columns add up to x. Without such a term they are NaN.
        """
        count = len(_piece_names(self.variables[index]))
        for term in self._terms_by_variable[index]:
            columns = self.columns[self.spans[term]]
            first_pieces = dict(zip(term, columns[0].pieces, strict=True))
            others = [other for other in term if other != index]
            if all(self.variables[other].levels and not first_pieces[other] for other in others):
                pieces = [column.pieces[term.index(index)] for column in columns]
                piece_means = np.bincount(pieces, means[self.spans[term]], minlength=count)
                if pieces[0]:  # The reference level has no column.
                    piece_means[0] = 1 - piece_means.sum()
                return piece_means
        return np.full(count, np.nan)


class _VariablePieces:
    """Gives the numeric columns ("pieces") that one variable of a model expands to, by index.

    They are a category's 0/1 indicators, a spline's basis functions, or the number itself.
    `lacking` marks the rows with a missing value or an unknown level, and is None if there are
    none. In those rows a piece has its entry of `means`.
    """

    means: Array

    def __init__(self, variable: FormulaVariable, column: Column, any_spelling: bool) -> None:
        self._column = column
        self._levels: Array | None = None  # each row's index among a category's levels
        self._numbers: Sequence[Array] | Array = []
        if variable.levels is not None:
            self._levels = column.positions(variable.levels, any_spelling)
            lacking = self._levels < 0
        else:
            self._numbers = _numeric_pieces(variable, column)
            lacking = np.isnan(self._numbers[0])
        self.lacking = lacking if lacking.any() else None

    def __getitem__(self, piece: int) -> Array:
        # An indicator is made when it is needed, since a category may have many levels.
        values = self._numbers[piece] if self._levels is None else self._levels == piece
        if self.lacking is None:
            return values
        return np.where(self.lacking, self.means[piece], values)

    @property
    def imputed(self) -> Imputed:
        unknown = 0 if self._levels is None else np.count_nonzero(self._levels == -2)
        return Imputed(int(np.count_nonzero(~self._column.present)), int(unknown))


def _numeric_pieces(variable: FormulaVariable, column: Column) -> Sequence[Array] | Array:
    numbers = column.as_numbers()
    if numbers is None:
        raise InputError(f"column {quoted(variable.label)} holds text, not numbers")
    if variable.expression.operation == "ns":
        return natural_spline(numbers, *spline_knots(variable.expression))
    return [numbers]


def _multiply(
    factors: list[_VariablePieces], pieces: tuple[int, ...], mean: float, out: Array
) -> None:
    """Write one column of the design matrix into `out`, as a product of its variables' columns.

    `pieces` picks a column of each of the `factors`, such as the dummy of one level. NaN there is a
    missing value that could not be filled in. In an interaction such a row gets `mean`, the mean of
    the column being written, unless another factor is 0 and so makes the product 0.
    """
    if len(factors) == 1:
        out[:] = factors[0][pieces[0]]
        return
    out[:] = 1
    unknown = np.zeros(len(out), dtype=bool)
    for factor, piece in zip(factors, pieces, strict=True):
        values = factor[piece]
        if factor.lacking is not None:
            unknown |= np.isnan(values)
            values = np.nan_to_num(values, nan=1.0)
        out *= values
    if unknown.any():
        out[unknown & (out != 0)] = mean


def lay_out(formula: Formula) -> list[BuiltColumn]:
    """List the columns of the design matrix that a formula gives, with R's names and in R's order.

    The levels of the formula's categories must be known.
    """
    names = _distinct_names(formula.variables)
    columns: list[BuiltColumn] = []
    for term, contrasted in zip(formula.terms, _contrasts(formula), strict=True):
        ranges = [range(1 if index in contrasted else 0, len(names[index])) for index in term]
        if len(columns) + math.prod(map(len, ranges)) > MOST_BUILT_COLUMNS:
            raise InputError(
                f"with {quoted(formula.term_label(term))}, the formula has more than "
                f"{MOST_BUILT_COLUMNS:,} columns, the limit"
            )
        for backwards in product(*reversed(ranges)):  # The first variable changes fastest.
            pieces = backwards[::-1]
            name = ":".join(names[index][piece] for index, piece in zip(term, pieces, strict=True))
            columns.append(BuiltColumn(name, term, pieces))
    return columns


def _distinct_names(variables: Sequence[FormulaVariable]) -> list[list[str]]:
    """Return, for each variable, the names of the columns it expands to, such as "sexF", "sexM".

    R calls both the level 2 of x and a column x2 "x2". To avoid such a clash, the level is then
    named "x = 2".
    """
    names = [_piece_names(variable) for variable in variables]
    uses = Counter(name for piece_names in names for name in piece_names)
    for index, variable in enumerate(variables):
        if any(uses[name] > 1 for name in names[index]):
            names[index] = _piece_names(variable, separator=" = ")
    return names


def _piece_names(variable: FormulaVariable, separator: str = "") -> list[str]:
    if variable.levels is not None:
        return [variable.label + separator + level for level in variable.levels]
    if variable.expression.operation != "ns" or not variable.expression.arguments[1].arguments:
        return [variable.label]
    count = len(variable.expression.arguments[1].arguments) + 1
    return [f"{variable.label}{k + 1}" for k in range(count)]


def _contrasts(formula: Formula) -> list[set[int]]:
    """Return, for each term, the indices of its categorical variables that have a baseline level.

    A baseline gets no dummy column, which would be redundant. As in R, a variable has one if the
    term without that variable is empty or part of an earlier term. In a formula without an
    intercept, the very first categorical variable stands in for it and keeps every level.
    """
    contrasts = []
    earlier_terms: list[set[int]] = [set()]
    lacks_intercept = not formula.intercept
    for term in formula.terms:
        categories = [index for index in term if formula.variables[index].levels is not None]
        if lacks_intercept and categories:
            categories = categories[1:]
            lacks_intercept = False
        contrasted = set()
        for index in categories:
            rest = set(term) - {index}
            if any(rest <= earlier for earlier in earlier_terms):
                contrasted.add(index)
        contrasts.append(contrasted)
        earlier_terms.append(set(term))
    return contrasts


def spline_knots(spline: Expression) -> tuple[Array, Array]:
    """Return the inner knots and the two boundary knots of a natural spline `ns(...)`, sorted.

    Raises an `InputError` unless they all differ and the inner ones lie between the other two.
    """
    knots, ends = (
        np.sort(constants_evaluation().constants(items)) for items in spline.arguments[1:]
    )
    if len(ends) != 2 or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise InputError(f"the boundary knots of {spline} must be two different numbers")
    if not (np.diff([ends[0], *knots, ends[1]]) > 0).all():
        shown = ", ".join(f"{knot:g}" for knot in knots)
        raise InputError(
            f"the knots of {spline} ({shown}) must differ, and lie between {ends[0]:g} and "
            f"{ends[1]:g}; give other knots, or a lower df"
        )
    return knots, ends
