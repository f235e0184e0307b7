"""Works out an expression for each row of a table, with R's rules for missing values."""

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
    """TRUE, FALSE and NA are 1, 0 and NaN. A constant has one value, which NumPy repeats.

    `undefined` has, for each operation, the rows whose values were outside its domain. `unmatched`
    has the texts that a column was compared with and does not hold.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self._columns = {cells.name_key(table.names[p]): c for p, c in table.columns.items()}
        self.undefined: dict[Expression, Array] = {}
        self.unmatched: dict[Expression, list[str]] = {}

    def can_evaluate(self, expression: Expression) -> bool:
        return all(cells.name_key(name) in self._columns for name in expression.columns)

    def column(self, expression: Expression) -> Column:
        """With a value for each row."""
        found = self._evaluate(expression)
        if len(found.values) == self._table.rows:
            return found
        return Column(np.repeat(found.values, self._table.rows), found.words)

    def words(self, expression: Expression) -> Column:
        return _as_words(self.column(expression), expression)

    def numbers(self, expression: Expression) -> Array:
        return self._as_numbers(self.column(expression), expression)

    def constants(self, items: Expression) -> Array:
        return np.array([self._amounts(item)[0] for item in items.arguments])

    def texts(self, items: Sequence[Expression]) -> list[str]:
        columns = [_as_words(self._evaluate(item), item) for item in items]
        return [column.words[column.values[0]] for column in columns if column.words]

    def _amounts(self, expression: Expression) -> Array:
        return self._as_numbers(self._evaluate(expression), expression)

    def _as_numbers(self, column: Column, expression: Expression) -> Array:
        if (numbers := column.as_numbers()) is not None:
            return numbers
        assert column.words is not None
        values = [cells.number(word, ".") for word in column.words]
        if None in values and spellings.are_truths([*column.words, "true", "false"]):
            values = [cells.TRUTHS.get(word.casefold()) for word in column.words]
        if None in values:
            raise InputError(
                f"{self._table.label}: {quoted(str(expression))} holds text where numbers are "
                f"needed; compare it, as in {expression} == 'a', or give it numbers with --recode"
            )
        return np.array([*values, np.nan], dtype=float)[column.values]

    def _evaluate(self, node: Expression) -> Column:
        operation, arguments = node.operation, node.arguments
        if operation == "column":
            if (found := self._columns.get(cells.name_key(str(node.value)))) is None:
                raise InputError(f"{self._table.label} lacks the column {quoted(str(node.value))}")
            return found
        if operation == "text":
            return Column(np.zeros(1, dtype=int), [str(node.value)])
        if operation in ("number", "truth", "missing"):
            return Column(np.array([node.value], dtype=float))
        if operation in _ELEMENTWISE:
            return Column(self._elementwise(node))
        if operation in (*COMPARISONS, "&", "|", "!", "is.na", "%in%"):
            return Column(self._logical(node))
        if operation == "ifelse":
            return self._choose(*arguments)
        if operation == "relevel":  # the order of the levels is settled over all sites
            return _as_words(self._evaluate(arguments[0]), arguments[0])
        if operation in ("factor", "cut"):
            return self._factor(node) if operation == "factor" else self._cut(node)
        raise InputError(f"{node} has no value for a single row")

    def _elementwise(self, node: Expression) -> Array:
        inputs = [self._amounts(argument) for argument in node.arguments]
        with np.errstate(all="ignore"):
            values = _ELEMENTWISE[node.operation](*inputs)
        if not (finite := np.isfinite(values)).all():
            outside = ~finite
            for given in inputs:
                outside &= np.isfinite(given)
            self._mark(node, outside)
        return values

    def _mark(self, node: Expression, outside: Array) -> None:
        if outside.any():
            self.undefined[node] = outside

    def _logical(self, node: Expression) -> Array:
        operation, arguments = node.operation, node.arguments
        if operation == "is.na":
            return 1.0 - self._evaluate(arguments[0]).present
        if operation == "%in%":
            column, items = self._evaluate(arguments[0]), arguments[1].arguments
            found = self._places(column, arguments[0], items) >= 0
            with_missing = any(item.operation == "missing" for item in items)
            return np.where(column.present, found, float(with_missing))
        if operation in ("==", "!="):
            equal = self._equal(*sorted(arguments, key=lambda side: side.constant))
            return equal if operation == "==" else 1 - equal
        first, *rest = map(self._amounts, arguments)
        if operation == "!":
            return np.where(np.isnan(first), np.nan, first == 0)
        unknown = np.isnan(first) | np.isnan(rest[0])
        if operation in _ORDERINGS:
            return np.where(unknown, np.nan, _ORDERINGS[operation](first, rest[0]))
        # One side can settle it, whatever the other is.
        if operation == "&":
            return np.where((first == 0) | (rest[0] == 0), 0.0, np.where(unknown, np.nan, 1.0))
        return np.where((abs(first) > 0) | (abs(rest[0]) > 0), 1.0, np.where(unknown, np.nan, 0.0))

    def _equal(self, left: Expression, right: Expression) -> Array:
        first, second = self._evaluate(left), self._evaluate(right)
        if first.words is None and second.words is None:
            equal = first.values == second.values
        elif right.constant:
            equal = self._places(first, left, [right]) >= 0
        else:
            second = _as_words(second, right)
            equal = _positions(_as_words(first, left), second.words or []) == second.values
        return np.where(first.present & second.present, equal, np.nan)

    def _places(self, column: Column, source: Expression, items: Sequence[Expression]) -> Array:
        """Each row's place among the constants; negative if it has none."""
        literals = [self._evaluate(item) for item in items]
        numbers = column.as_numbers()
        if numbers is not None and all(literal.words is None for literal in literals):
            wanted = np.array([*(literal.values[0] for literal in literals), np.nan])
            order = np.argsort(wanted, kind="stable")
            near = order[np.searchsorted(wanted[order], numbers)]
            return np.where(wanted[near] == numbers, near, -1)
        texts = [(self.texts([item]) or [""])[0] for item in items]
        places = _positions(*_by_value(_as_words(column, source), texts))
        seen = np.bincount(places[places >= 0], minlength=len(texts))
        if absent := [text for text, rows in zip(texts, seen, strict=True) if text and not rows]:
            self.unmatched[source] = absent
        return places

    def _choose(self, test: Expression, yes: Expression, no: Expression) -> Column:
        holds, first, second = self._amounts(test), self._evaluate(yes), self._evaluate(no)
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
        places = self._places(column, source, levels.arguments)
        self._mark(node, (places < 0) & column.present)
        return _labelled(places, self.declared_levels(node))

    def _cut(self, node: Expression) -> Column:
        values, (breaks, right, lowest) = self._amounts(node.arguments[0]), self._intervals(node)
        if self._amounts(node.arguments[5])[0]:  # a site's rules may have hidden the true extremes
            values = np.clip(values, breaks[0], breaks[-1])
        places = np.searchsorted(breaks, values, side="left" if right else "right") - 1
        if lowest:
            places[values == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
        places[places == len(breaks) - 1] = -1
        self._mark(node, (places < 0) & ~np.isnan(values))
        return _labelled(places, self.declared_levels(node))

    def _intervals(self, node: Expression) -> tuple[Array, bool, bool]:
        breaks = np.sort(self.constants(node.arguments[1]))
        if len(breaks) < 2 or not (breaks[1:] > breaks[:-1]).all():
            raise InputError(f"the breaks of {node} must be different numbers; give them yourself")
        right, lowest = (bool(self._amounts(flag)[0]) for flag in node.arguments[3:5])
        return breaks, right, lowest

    def declared_levels(self, node: Expression) -> list[str]:
        """The name of each level or interval of `factor` or `cut`. Labels may repeat."""
        if node.operation == "factor":
            names, count = self.texts(node.arguments[1].arguments), len(node.arguments[1].arguments)
        else:
            names = _interval_names(*self._intervals(node))
            count = len(names)
        names = self.texts(node.arguments[2].arguments) or names
        if len(names) != count:
            raise InputError(f"{node} needs a label for each level")
        return names


def of_constants() -> Evaluation:
    return Evaluation(Table("the formula", [], True, {}, rows=1))


def constant_number(expression: Expression) -> float:
    return float(of_constants().numbers(expression)[0])


def _as_words(column: Column, source: Expression) -> Column:
    if source.logical:
        return Column(np.nan_to_num(column.values, nan=-1).astype(int), list(TRUTH_LEVELS))
    return column.as_words()


def _by_value(column: Column, texts: list[str]) -> tuple[Column, list[str]]:
    """A column of numerals is read as numbers, so '01' must find the 1 that its cell became."""

    def plain(word: str) -> str:
        value = cells.number(word, ".") if cells.is_numeral(word) else None
        return word if value is None else cells.spell(value)

    if not all(map(cells.is_numeral, words := column.words or [])):
        return column, texts
    return Column(column.values, list(map(plain, words))), list(map(plain, texts))


def _positions(column: Column, known: list[str]) -> Array:
    """Other spellings count, as among levels; but in a genotype, the case is the meaning."""
    genotypes = all(len(word) == 2 and len(set(word.casefold())) == 1 for word in known)
    return column.positions(known, unified=not genotypes)


def _labelled(places: Array, names: list[str]) -> Column:
    words = list(dict.fromkeys(names))
    return Column(
        np.array([*map(words.index, names), -1])[np.maximum(places, -1)], words, order=words
    )


def _interval_names(breaks: Array, right: bool, lowest: bool) -> list[str]:
    for digits in range(3, 18):
        shown = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in breaks.tolist()]
        if len(set(shown)) == len(shown):
            break
    if (shown[0], shown[-1]) == ("-Inf", "Inf"):  # R pads the two to one width
        shown[-1] = " Inf"
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(shown)]
    if lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names
