"""Translates the syntax of an expression into the few operations that a site evaluates.

R's conveniences become plain operations here. For example, `scale(x)` becomes `(x - mean(x)) /
sd(x)`, and the knots of `ns(x, df = 3)` become quantiles of x.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.formula import tree
from sadmm_flwr.studies.tables.formula.evaluation import constant_number
from sadmm_flwr.studies.tables.formula.syntax import Mistake, Syntax, blaming, nearest, written
from sadmm_flwr.studies.tables.formula.tree import Expression, call, number
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES

_TRUE = Expression("truth", (), 1.0)
_FALSE = Expression("truth", (), 0.0)
_EMPTY_LIST = call("c")
# A column with one of these names hides the constant, unless the name is reserved.
_CONSTANTS = {
    **dict.fromkeys(("TRUE", "True", "T"), _TRUE),
    **dict.fromkeys(("FALSE", "False", "F"), _FALSE),
    **dict.fromkeys(("Inf", "np.inf"), number(math.inf)),
    "NA": number(math.nan),
    "pi": number(math.pi),
}
_RESERVED = ("TRUE", "FALSE", "NA", "Inf")  # These mean a column only inside backticks.
# Other names for the functions, from NumPy and from R.
_ALIASES = {
    **{f"np.{name}": name for name in tree.FUNCTIONS},
    "np.minimum": "pmin",
    "np.maximum": "pmax",
    "np.where": "ifelse",
    "as.factor": "factor",
    "ordered": "factor",
}
# For functions that people are likely to try and that are not offered, what to write instead.
_INSTEAD = {
    **dict.fromkeys(("bs", "rcs", "s", "cr", "pspline"), "ns(x, df = 3) is a natural spline"),
    "poly": "write x + I(x^2), which gives the same fit",
    "cluster": "name the column in --cluster",
    "frailty": "strata(g) gives each group a baseline hazard of its own",
    "interaction": "write a:b",
    **dict.fromkeys(("offset", "strata"), "it can only be a term of its own, added with +"),
    **dict.fromkeys(("Surv", "cbind"), "it can only be all of the left side"),
}
_MOST_IN_SEQUENCE = 1000  # the numbers that `a:b` or `seq()` may give


def bind(node: Syntax, *parameters: str, needed: int = 1) -> dict[str, Syntax]:
    """Return the arguments of a function call, by the names of the function's `parameters`.

    As in R, they are matched by name or by the start of a name, and then by position. The first
    `needed` parameters must be given.
    """
    arguments: dict[str, Syntax] = {}
    for part in node.parts:
        if part.kind == "keyword":
            name = _parameter_meant(part, parameters, node.text)
            if name in arguments:
                raise Mistake.at(part, f"{name} is given twice")
            arguments[name] = part.parts[0]
    free = [name for name in parameters if name not in arguments]
    for part in (part for part in node.parts if part.kind != "keyword"):
        if not free:
            raise Mistake.at(part, f"{node.text}() has too many arguments")
        arguments[free.pop(0)] = part
    if lacking := [name for name in parameters[:needed] if name not in arguments]:
        raise Mistake.at(node, f"{node.text}() lacks its argument {lacking[0]}")
    return arguments


def _parameter_meant(keyword: Syntax, parameters: Sequence[str], function: str) -> str:
    """Return the parameter that a keyword argument names, in full or by an unambiguous start."""
    if keyword.text in parameters:
        return keyword.text
    names = [name for name in parameters if name.startswith(keyword.text)]
    if len(names) == 1:
        return names[0]
    close = nearest(keyword.text, parameters)
    hint = f"did you mean {close}?" if close else f"it has {', '.join(parameters)}"
    raise Mistake.at(keyword, f"{function}() has no argument {quoted(keyword.text)}; {hint}")


class Translator:
    """Checks the parsed text of a formula or a filter, and turns it into what a site can compute.

    The parser accepts any name and any call. The result, an expression, has only known functions
    with valid arguments, and only the names in `columns`.
    """

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = {cells.name_key(name): name for name in columns}
        self._depth = 0
        self._calls: dict[str, Callable[[Syntax], Expression]] = {
            **dict.fromkeys((*tree.FUNCTIONS, "is.na", "as.numeric"), self._function),
            **dict.fromkeys(("pmin", "pmax"), self._rowwise_extreme),
            **dict.fromkeys(("mean", "sd", "median", "min", "max"), self._statistic),
            "I": lambda node: self.translate(bind(node, "x")["x"]),
            "Q": lambda node: self._column(bind(node, "name")["name"]),
            "log": self._log,
            "ifelse": self._ifelse,
            "c": self._list,
            "seq": self._seq,
            "quantile": self._quantile,
            "scale": self._scale,
            "factor": self._factor,
            "relevel": self._relevel,
            "C": self._patsy_category,
            "cut": self._cut,
            "ns": self._spline,
        }

    def translate(self, node: Syntax) -> Expression:
        """Turn a parsed part of a formula into an expression that a site can evaluate.

        Raises a `Mistake`, which locates the fault in the text, for an unknown column, a function
        that is not offered, or unsuitable arguments.
        """
        if self._depth >= tree.MOST_DEPTH:
            cause = f"this is nested too deeply; the limit is {tree.MOST_DEPTH} levels"
            raise Mistake.at(node, cause)
        self._depth += 1
        try:
            with blaming(node):
                return self._call(node) if node.kind == "call" else self._operation(node)
        finally:
            self._depth -= 1

    def _operation(self, node: Syntax) -> Expression:
        """Turn a formula's literal, name or operator into an expression for a site to evaluate."""
        if node.kind == "number":
            return number(float(node.text))
        if node.kind == "text":
            return Expression("text", (), cells.category_name(node.text))
        if node.kind == "name":
            return self._constant_or_column(node)
        if node.kind == "keyword" or node.text == "~":
            raise InputError(f"{quoted(node.text)} is not expected here")
        parts = [self.translate(part) for part in node.parts]
        if len(parts) == 1:
            sign = {"-": "negative", "!": "!"}.get(node.text)
            return call(sign, *parts) if sign else parts[0]
        if node.text == ":":
            first, last = map(_constant_value, parts)
            return _sequence(first, last, 1 if first <= last else -1)
        if node.text == "%in%":
            return call("%in%", parts[0], _as_list(parts[1]))
        if node.text in ("==", "!=") and any(part.operation == "missing" for part in parts):
            raise InputError("a comparison with NA is never true; use is.na()")
        return call("|" if node.text == "||" else node.text, *parts)

    def _constant_or_column(self, node: Syntax) -> Expression:
        in_backticks = node.end - node.start != len(node.text)
        is_reserved = node.text in _RESERVED and not in_backticks
        is_column = cells.name_key(node.text) in self._columns and not is_reserved
        if node.text in _CONSTANTS and not is_column:
            return _CONSTANTS[node.text]
        return self._column(node)

    def _column(self, node: Syntax) -> Expression:
        if (name := self._columns.get(cells.name_key(node.text))) is not None:
            return Expression("column", (), name)
        close = nearest(node.text, self._columns.values())
        known = f"the columns are {listed(list(self._columns.values()), 20)}"
        hint = f"did you mean {written(close)}?" if close else known
        raise Mistake.at(node, f"there is no column {quoted(node.text)}; {hint}")

    def _call(self, node: Syntax) -> Expression:
        name = _ALIASES.get(node.text, node.text)
        if name in self._calls:
            return self._calls[name](node)
        known = [*self._calls, "Surv", "cbind", "offset", "strata"]
        close = nearest(name, [*known, *_ALIASES])
        hint = f"did you mean {close}()?" if close else f"there are {', '.join(sorted(known))}"
        cause = f"{name}() cannot be used here; {_INSTEAD.get(name, hint)}"
        raise Mistake(cause, node.start, node.start + len(node.text))

    def _arguments(self, node: Syntax, *parameters: str, needed: int = 1) -> dict[str, Expression]:
        """Return a function call's arguments as expressions, by the names of its `parameters`.

        They are matched as in R, by name and then by position. The first `needed` must be given.
        """
        bound = bind(node, *parameters, needed=needed)
        return {name: self.translate(part) for name, part in bound.items()}

    def _function(self, node: Syntax) -> Expression:
        return call(_ALIASES.get(node.text, node.text), self._arguments(node, "x")["x"])

    def _log(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "base")
        natural = call("log", given["x"])
        return call("/", natural, call("log", given["base"])) if "base" in given else natural

    def _rowwise_extreme(self, node: Syntax) -> Expression:
        if len(node.parts) < 2:
            raise InputError(f"{node.text}() needs two arguments or more")
        name = _ALIASES.get(node.text, node.text)
        return reduce(lambda a, b: call(name, a, b), map(self.translate, node.parts))

    def _ifelse(self, node: Syntax) -> Expression:
        given = self._arguments(node, "test", "yes", "no", needed=3)
        return call("ifelse", given["test"], given["yes"], given["no"])

    def _list(self, node: Syntax) -> Expression:
        lists = [_as_list(self.translate(part)) for part in node.parts]
        return call("c", *(item for items in lists for item in items.arguments))

    def _seq(self, node: Syntax) -> Expression:
        given = self._arguments(node, "from", "to", "by", needed=2)
        return _sequence(
            *(_constant_value(given.get(name, number(1))) for name in ("from", "to", "by"))
        )

    def _statistic(self, node: Syntax) -> Expression:
        if sum(part.kind != "keyword" for part in node.parts) > 1:
            raise InputError(f"{node.text}() takes one column; pmin() and pmax() go row by row")
        values = self._arguments(node, "x", "na.rm")["x"]
        probability = {"min": 0.0, "median": 0.5, "max": 1.0}.get(node.text)
        return call(node.text, values) if probability is None else _quantile(values, probability)

    def _quantile(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "probs", "na.rm")
        probabilities = _as_list(given.get("probs", _sequence(0, 1, 0.25))).arguments
        quantiles = [
            _quantile(given["x"], _constant_value(probability)) for probability in probabilities
        ]
        return quantiles[0] if len(quantiles) == 1 else call("c", *quantiles)

    def _scale(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "center", "scale")
        values = given["x"]
        center = given.get("center", _TRUE)
        scale = given.get("scale", _TRUE)
        if scale == _TRUE and center != _TRUE:
            raise InputError("scale() with another center needs a number as its scale")
        if center != _FALSE:
            values = call("-", values, call("mean", values) if center == _TRUE else center)
        if scale != _FALSE:
            values = call("/", values, call("sd", given["x"]) if scale == _TRUE else scale)
        return values

    def _factor(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "levels", "labels", "ordered")
        levels, labels = (_as_list(given.get(name, _EMPTY_LIST)) for name in ("levels", "labels"))
        if len(set(levels.arguments)) < len(levels.arguments):
            raise InputError("a level is given twice")
        if labels.arguments and len(labels.arguments) != len(levels.arguments):
            raise InputError("labels need levels = c(...), with a level for each label")
        return call("factor", given["x"], levels, labels)

    def _relevel(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "ref", needed=2)
        return call("relevel", given["x"], given["ref"])

    def _patsy_category(self, node: Syntax) -> Expression:
        """Translate patsy's `C(x, Treatment(reference))` into R's `factor` and `relevel`."""
        given = bind(node, "data", "contrast", "levels")
        levels = _as_list(self.translate(given["levels"])) if "levels" in given else _EMPTY_LIST
        category = call("factor", self.translate(given["data"]), levels, _EMPTY_LIST)
        contrast = given.get("contrast")
        if contrast and contrast.text != "Treatment":
            raise Mistake.at(contrast, "the only contrast is Treatment(reference)")
        if not contrast or not contrast.parts:
            return category
        reference = self._arguments(contrast, "reference")["reference"]
        if reference.operation == "number":  # It is a level here, but a position in R's relevel.
            reference = Expression("text", (), cells.number_as_text(_constant_value(reference)))
        return call("relevel", category, reference)

    def _cut(self, node: Syntax) -> Expression:
        parameters = "x", "breaks", "labels", "include.lowest", "right"
        given = self._arguments(node, *parameters, needed=2)
        values = given["x"]
        breaks = _as_list(given["breaks"]).arguments
        low, high = _quantile(values, 0), _quantile(values, 1)
        spans_all = len(breaks) < 2 or (breaks[0], breaks[-1]) == (low, high)
        if len(breaks) < 2:  # As in R, these are intervals of one width, stretched at both ends.
            count = _whole_number(given["breaks"], "the number of intervals", least=2)
            shares = [-0.001, *(k / count for k in range(1, count)), 1.001]
            width = call("-", high, low)
            breaks = tuple(call("+", low, call("*", width, number(share))) for share in shares)
        labels = _as_list(given.get("labels", _EMPTY_LIST))
        if labels.arguments and len(labels.arguments) != len(breaks) - 1:
            raise InputError(f"labels must name each of the {len(breaks) - 1} intervals")
        closed = given.get("right", _TRUE), given.get("include.lowest", _FALSE)
        return call(
            "cut", values, call("c", *breaks), labels, *closed, _TRUE if spans_all else _FALSE
        )

    def _spline(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "df", "knots", "Boundary.knots")
        values = inside = given["x"]
        ends = given.get("Boundary.knots") or call("c", _quantile(values, 0), _quantile(values, 1))
        if len(_as_list(ends).arguments) != 2:
            raise InputError("Boundary.knots must be two numbers, such as c(30, 70)")
        if "knots" in given or "df" not in given:
            return call("ns", values, _as_list(given.get("knots", _EMPTY_LIST)), ends)
        if "Boundary.knots" in given:  # As in R, only the values between them decide the knots.
            above = call(">=", values, call("pmin", *ends.arguments))
            below = call("<=", values, call("pmax", *ends.arguments))
            inside = call("ifelse", call("&", above, below), values, number(math.nan))
        count = _whole_number(given["df"], "df", least=1)
        knots = call("c", *(_quantile(inside, k / count) for k in range(1, count)))
        return call("ns", values, knots, ends)


def _as_list(expression: Expression) -> Expression:
    return expression if expression.operation == "c" else call("c", expression)


def _constant_value(expression: Expression) -> float:
    """Return the value of an expression that must be a finite number known in advance."""
    if expression.constant and not expression.pending:
        value = constant_number(call("as.numeric", expression))
        if math.isfinite(value):
            return value
    raise InputError(f"{expression} stands where a plain number is needed")


def _whole_number(expression: Expression, what: str, least: int) -> int:
    """Return the value of an expression that must be a count. Errors call it `what`."""
    value = _constant_value(expression)
    if value % 1 or not least <= value < MOST_CATEGORIES:
        raise InputError(f"{what} must be a whole number from {least} to {MOST_CATEGORIES - 1}")
    return int(value)


def _sequence(first: float, last: float, step: float) -> Expression:
    """Return the list of the numbers from `first` to `last` in steps of `step`."""
    if not step or not 0 <= (last - first) / step < _MOST_IN_SEQUENCE:
        raise InputError(f"a sequence must reach its end within {_MOST_IN_SEQUENCE} steps")
    count = int((last - first) / step + 1e-10) + 1
    return call("c", *(number(float(f"{first + k * step:.15g}")) for k in range(count)))


def _quantile(values: Expression, probability: float) -> Expression:
    if not 0 <= probability <= 1:
        raise InputError("a quantile's probability must be from 0 to 1")
    return call("quantile", values, number(probability))
