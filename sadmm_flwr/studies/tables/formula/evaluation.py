"""Evaluates an expression in each row of a table, with R's rules for missing values."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells, spellings
from sadmm_flwr.studies.tables.formula.tree import COMPARISONS, Expression
from sadmm_flwr.studies.tables.table import Column, Table

TRUTH_LEVELS = ("FALSE", "TRUE")

_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "negative": np.negative,
    "as.numeric": np.asarray,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "floor": np.floor,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
}
_ORDERINGS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


class Evaluation:
    """Evaluates expressions on one table, and records the problems that it meets.

    TRUE, FALSE and NA are represented as 1, 0 and NaN. Afterwards, `undefined` has for each
    operation the mask of the rows that were outside its domain, as in `log(0)`. `unmatched` has for
    each column the texts that it was compared with but never holds.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self._columns = {cells.name_key(table.names[p]): c for p, c in table.columns.items()}
        self.undefined: dict[Expression, Array] = {}
        self.unmatched: dict[Expression, list[str]] = {}

    def can_evaluate(self, expression: Expression) -> bool:
        """Return whether the table has every column that the expression reads."""
        return all(cells.name_key(name) in self._columns for name in expression.columns)

    def column(self, expression: Expression) -> Column:
        """Return the expression's value in each row, as numbers or as categories."""
        column = self._evaluate(expression)
        if len(column.values) == self._table.rows:
            return column
        return Column(np.repeat(column.values, self._table.rows), column.words)

    def words(self, expression: Expression) -> Column:
        """Return the expression's value in each row as a category, even if it is a number."""
        return _as_words(self.column(expression), expression)

    def numbers(self, expression: Expression) -> Array:
        """Return the expression's value in each row as a number. Text raises an `InputError`."""
        return self._as_numbers(self.column(expression), expression)

    def constants(self, items: Expression) -> Array:
        """Return the numbers in a list of constants, such as `c(1, 2)`."""
        return np.array([self._numeric(item)[0] for item in items.arguments])

    def texts(self, items: Sequence[Expression]) -> list[str]:
        """Return a formula's constants `items`, such as 2 or 'low', as texts; NA is left out."""
        columns = [_as_words(self._evaluate(item), item) for item in items]
        return [column.words[column.values[0]] for column in columns if column.words]

    def _numeric(self, expression: Expression) -> Array:
        """Evaluate an expression as numbers: one for each row, or a single one for a constant."""
        return self._as_numbers(self._evaluate(expression), expression)

    def _as_numbers(self, column: Column, expression: Expression) -> Array:
        """Return a column as numbers. Numerals count as their values, and no and yes as 0 and 1."""
        if (numbers := column.as_numbers()) is not None:
            return numbers
        assert column.words is not None
        values = [cells.parse_number(word, ".") for word in column.words]
        if None in values and spellings.are_yes_and_no([*column.words, "true", "false"]):
            values = [cells.YES_NO_VALUES.get(word.casefold()) for word in column.words]
        if None in values:
            raise InputError(
                f"{self._table.label}: {quoted(str(expression))} holds text where numbers are "
                f"needed; compare it, as in {expression} == 'a', or give it numbers with --recode"
            )
        return np.array([*values, np.nan], dtype=float)[column.values]

    def _evaluate(self, node: Expression) -> Column:
        """Compute an expression's value in each row of the table, as numbers or as categories.

        A constant gets a single value, which NumPy broadcasts.
        """
        operation, arguments = node.operation, node.arguments
        if operation == "column":
            if (column := self._columns.get(cells.name_key(str(node.value)))) is None:
                raise InputError(f"{self._table.label} lacks the column {quoted(str(node.value))}")
            return column
        if operation == "text":
            return Column(np.zeros(1, dtype=int), [str(node.value)])
        if operation in ("number", "truth", "missing"):
            return Column(np.array([node.value], dtype=float))
        if operation in _ELEMENTWISE:
            return Column(self._elementwise(node))
        if operation in (*COMPARISONS, "&", "|", "!", "is.na", "%in%"):
            return Column(self._logical(node))
        if operation == "ifelse":
            return self._ifelse(*arguments)
        if operation == "relevel":  # The coordinator orders the levels, once it knows all.
            return _as_words(self._evaluate(arguments[0]), arguments[0])
        if operation in ("factor", "cut"):
            return self._factor(node) if operation == "factor" else self._cut(node)
        raise InputError(f"{node} has no value for a single row")

    def _elementwise(self, node: Expression) -> Array:
        inputs = [self._numeric(argument) for argument in node.arguments]
        with np.errstate(all="ignore"):
            values = _ELEMENTWISE[node.operation](*inputs)
        if not (finite := np.isfinite(values)).all():
            outside = ~finite
            for given in inputs:
                outside &= np.isfinite(given)
            self._note_undefined(node, outside)
        return values

    def _note_undefined(self, node: Expression, outside: Array) -> None:
        if outside.any():
            self.undefined[node] = outside

    def _logical(self, node: Expression) -> Array:
        operation, arguments = node.operation, node.arguments
        if operation == "is.na":
            return 1.0 - self._evaluate(arguments[0]).present
        if operation == "%in%":
            column = self._evaluate(arguments[0])
            items = arguments[1].arguments
            matches = self._match(column, arguments[0], items) >= 0
            with_missing = any(item.operation == "missing" for item in items)
            return np.where(column.present, matches, float(with_missing))
        if operation in ("==", "!="):
            equal = self._equal(*sorted(arguments, key=lambda side: side.constant))
            return equal if operation == "==" else 1 - equal
        first, *rest = map(self._numeric, arguments)
        if operation == "!":
            return np.where(np.isnan(first), np.nan, first == 0)
        unknown = np.isnan(first) | np.isnan(rest[0])
        if operation in _ORDERINGS:
            return np.where(unknown, np.nan, _ORDERINGS[operation](first, rest[0]))
        # One side of & or | can settle the result, even if the other side is NA.
        if operation == "&":
            return np.where((first == 0) | (rest[0] == 0), 0.0, np.where(unknown, np.nan, 1.0))
        return np.where((abs(first) > 0) | (abs(rest[0]) > 0), 1.0, np.where(unknown, np.nan, 0.0))

    def _equal(self, left: Expression, right: Expression) -> Array:
        """Return 1 where both sides are equal, 0 where not, and NaN where either is missing."""
        first, second = self._evaluate(left), self._evaluate(right)
        if first.words is None and second.words is None:
            equal = first.values == second.values
        elif right.constant:
            equal = self._match(first, left, [right]) >= 0
        else:
            second = _as_words(second, right)
            equal = _positions(_as_words(first, left), second.words or []) == second.values
        return np.where(first.present & second.present, equal, np.nan)

    def _match(self, column: Column, source: Expression, items: Sequence[Expression]) -> Array:
        """Return the index among the constants `items` of each row's value, or negative if none.

        This serves `==`, `%in%` and `factor`. `column` has the values of the expression `source`.
        Texts that match no row are recorded in `unmatched`, to warn of a misspelling.
        """
        literals = [self._evaluate(item) for item in items]
        numbers = column.as_numbers()
        if numbers is not None and all(literal.words is None for literal in literals):
            wanted = np.array([*(literal.values[0] for literal in literals), np.nan])
            order = np.argsort(wanted, kind="stable")
            near = order[np.searchsorted(wanted[order], numbers)]
            return np.where(wanted[near] == numbers, near, -1)
        texts = [(self.texts([item]) or [""])[0] for item in items]
        indices = _positions(*_with_numerals_normalized(_as_words(column, source), texts))
        seen = np.bincount(indices[indices >= 0], minlength=len(texts))
        if absent := [text for text, rows in zip(texts, seen, strict=True) if text and not rows]:
            self.unmatched[source] = absent
        return indices

    def _ifelse(self, test: Expression, yes: Expression, no: Expression) -> Column:
        holds = self._numeric(test)
        first, second = self._evaluate(yes), self._evaluate(no)
        if first.words is None and second.words is None:
            chosen = np.where(holds != 0, first.values, second.values)
            return Column(np.where(np.isnan(holds), np.nan, chosen))
        first, second = _as_words(first, yes), _as_words(second, no)
        words = list(dict.fromkeys([*(first.words or ()), *(second.words or ())]))
        chosen = np.where(holds != 0, first.positions(words), second.positions(words))
        return Column(np.where(np.isnan(holds), -1, chosen), words)

    def _factor(self, node: Expression) -> Column:
        source, levels, _ = node.arguments
        column = self._evaluate(source)
        if not levels.arguments:
            return _as_words(column, source)
        if any(level.operation == "missing" for level in levels.arguments):
            raise InputError("NA cannot be a level; use ifelse(is.na(x), 'unknown', x)")
        indices = self._match(column, source, levels.arguments)
        self._note_undefined(node, (indices < 0) & column.present)
        return _labelled(indices, self.declared_levels(node))

    def _cut(self, node: Expression) -> Column:
        values = self._numeric(node.arguments[0])
        breaks, right, lowest = self._intervals(node)
        if self._numeric(node.arguments[5])[0]:  # A site's rules may have blurred the extremes.
            values = np.clip(values, breaks[0], breaks[-1])
        indices = np.searchsorted(breaks, values, side="left" if right else "right") - 1
        if lowest:
            indices[values == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
        indices[indices == len(breaks) - 1] = -1
        self._note_undefined(node, (indices < 0) & ~np.isnan(values))
        return _labelled(indices, self.declared_levels(node))

    def _intervals(self, node: Expression) -> tuple[Array, bool, bool]:
        """Return the sorted break points of a call of R's `cut`, which bins numbers, and two flags.

        They say whether the intervals are closed on the right (`right`), and whether the outermost
        open end is closed too (`include.lowest`).
        """
        breaks = np.sort(self.constants(node.arguments[1]))
        if len(breaks) < 2 or not (breaks[1:] > breaks[:-1]).all():
            raise InputError(f"the breaks of {node} must be different numbers; give them yourself")
        right, lowest = (bool(self._numeric(flag)[0]) for flag in node.arguments[3:5])
        return breaks, right, lowest

    def declared_levels(self, node: Expression) -> list[str]:
        """Return the labels of the categories that a call of R's `factor` or `cut` defines.

        Several may share a label, which merges them.
        """
        if node.operation == "factor":
            names = self.texts(node.arguments[1].arguments)
            count = len(node.arguments[1].arguments)
        else:
            names = _interval_names(*self._intervals(node))
            count = len(names)
        names = self.texts(node.arguments[2].arguments) or names
        if len(names) != count:
            raise InputError(f"{node} needs a label for each level")
        return names


def constants_evaluation() -> Evaluation:
    """Return an evaluator for a formula's constant expressions, such as `1/3`, without any data."""
    return Evaluation(Table("the formula", [], True, {}, rows=1))


def constant_number(expression: Expression) -> float:
    """Return the value of a numeric expression that reads no column."""
    return float(constants_evaluation().numbers(expression)[0])


def _as_words(column: Column, source: Expression) -> Column:
    """Return `column`, the values of the expression `source`, as categories.

    A condition, whose values are 0 and 1, gets the categories FALSE and TRUE.
    """
    if source.logical:
        return Column(np.nan_to_num(column.values, nan=-1).astype(int), list(TRUTH_LEVELS))
    return column.as_words()


def _with_numerals_normalized(column: Column, texts: list[str]) -> tuple[Column, list[str]]:
    """Respell the numbers among a column's categories and in `texts`, so that 01 matches 1.

    `texts` are the constants that a formula compares the column with. Reading a file turns the cell
    01 into 1, and `x == '01'` must still find it. Both are returned unchanged unless all the
    categories are numbers.
    """

    def normalized(word: str) -> str:
        value = cells.parse_number(word, ".") if cells.is_numeral(word) else None
        return word if value is None else cells.number_as_text(value)

    if not all(map(cells.is_numeral, words := column.words or [])):
        return column, texts
    return Column(column.values, list(map(normalized, words))), list(map(normalized, texts))


def _positions(column: Column, known: list[str]) -> Array:
    """Return the index in `known` of each row's level, or a negative number if it has none.

    Other spellings of a level match too, except among genotypes such as Aa and aa.
    """
    genotypes = all(len(word) == 2 and len(set(word.casefold())) == 1 for word in known)
    return column.positions(known, unified=not genotypes)


def _labelled(indices: Array, names: list[str]) -> Column:
    """Return a categorical column whose rows have the labels `names[indices]`.

    A negative index gives a missing value, and equal names become one category.
    """
    words = list(dict.fromkeys(names))
    return Column(
        np.array([*map(words.index, names), -1])[np.maximum(indices, -1)], words, order=words
    )


def _interval_names(breaks: Array, right: bool, lowest: bool) -> list[str]:
    """Return R's names for the intervals between `breaks`, such as "(18,65]"."""
    for digits in range(3, 18):
        shown = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in breaks.tolist()]
        if len(set(shown)) == len(shown):
            break
    if (shown[0], shown[-1]) == ("-Inf", "Inf"):  # R pads these two to the same width.
        shown[-1] = " Inf"
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(shown)]
    if lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names
