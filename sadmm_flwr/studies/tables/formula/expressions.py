"""From the syntax of an expression to closed operations.

R's conveniences become plain operations here: `scale(x)` is `(x - mean(x)) / sd(x)`, and the knots
of `ns(x, df = 3)` are quantiles.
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

_TRUE, _FALSE, _NONE = Expression("truth", (), 1.0), Expression("truth", (), 0.0), call("c")
# A column of the same name comes first.
_CONSTANTS = {
    **dict.fromkeys(("TRUE", "True", "T"), _TRUE),
    **dict.fromkeys(("FALSE", "False", "F"), _FALSE),
    **dict.fromkeys(("Inf", "np.inf"), number(math.inf)),
    "NA": number(math.nan),
    "pi": number(math.pi),
}
_RESERVED = ("TRUE", "FALSE", "NA", "Inf")
_ALIASES = {
    **{f"np.{name}": name for name in tree.FUNCTIONS},
    "np.minimum": "pmin",
    "np.maximum": "pmax",
    "np.where": "ifelse",
    "as.factor": "factor",
    "ordered": "factor",
}
_INSTEAD = {
    **dict.fromkeys(("bs", "rcs", "s", "cr", "pspline"), "ns(x, df = 3) is a natural spline"),
    "poly": "write x + I(x^2), which gives the same fit",
    "cluster": "name the column in --cluster",
    "frailty": "strata(g) gives each group a baseline hazard of its own",
    "interaction": "write a:b",
    **dict.fromkeys(("offset", "strata"), "it can only be a term of its own, added with +"),
    **dict.fromkeys(("Surv", "cbind"), "it can only be all of the left side"),
}
_MOST_IN_SEQUENCE = 1000


def bind(node: Syntax, *parameters: str, needed: int = 1) -> dict[str, Syntax]:
    """A call's arguments by parameter, matched as in R: by name or its start, then by position."""
    found: dict[str, Syntax] = {}
    for part in node.parts:
        if part.kind != "keyword":
            continue
        names = [name for name in parameters if name == part.text]
        names = names or [name for name in parameters if name.startswith(part.text)]
        if len(names) != 1:
            close = nearest(part.text, parameters)
            hint = f"did you mean {close}?" if close else f"it has {', '.join(parameters)}"
            raise Mistake.at(part, f"{node.text}() has no argument {quoted(part.text)}; {hint}")
        if names[0] in found:
            raise Mistake.at(part, f"{names[0]} is given twice")
        found[names[0]] = part.parts[0]
    free = [name for name in parameters if name not in found]
    for part in (part for part in node.parts if part.kind != "keyword"):
        if not free:
            raise Mistake.at(part, f"{node.text}() has too many arguments")
        found[free.pop(0)] = part
    if lacking := [name for name in parameters[:needed] if name not in found]:
        raise Mistake.at(node, f"{node.text}() lacks its argument {lacking[0]}")
    return found


class Translator:
    """`columns` are the names that an expression may use."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = {cells.name_key(name): name for name in columns}
        self._depth = 0
        self._calls: dict[str, Callable[[Syntax], Expression]] = {
            **dict.fromkeys((*tree.FUNCTIONS, "is.na", "as.numeric"), self._function),
            **dict.fromkeys(("pmin", "pmax"), self._extreme),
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
        if node.kind == "number":
            return number(float(node.text))
        if node.kind == "text":
            return Expression("text", (), cells.word(node.text))
        if node.kind == "name":
            reserved = node.text in _RESERVED and node.end - node.start == len(node.text)  # no `
            is_column = cells.name_key(node.text) in self._columns and not reserved
            if node.text in _CONSTANTS and not is_column:
                return _CONSTANTS[node.text]
            return self._column(node)
        if node.kind == "keyword" or node.text == "~":
            raise InputError(f"{quoted(node.text)} is not expected here")
        parts = [self.translate(part) for part in node.parts]
        if len(parts) == 1:
            sign = {"-": "negative", "!": "!"}.get(node.text)
            return call(sign, *parts) if sign else parts[0]
        if node.text == ":":
            first, last = map(_known, parts)
            return _sequence(first, last, 1 if first <= last else -1)
        if node.text == "%in%":
            return call("%in%", parts[0], _as_list(parts[1]))
        if node.text in ("==", "!=") and any(part.operation == "missing" for part in parts):
            raise InputError("a comparison with NA is never true; use is.na()")
        return call("|" if node.text == "||" else node.text, *parts)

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
        bound = bind(node, *parameters, needed=needed)
        return {name: self.translate(part) for name, part in bound.items()}

    def _function(self, node: Syntax) -> Expression:
        return call(_ALIASES.get(node.text, node.text), self._arguments(node, "x")["x"])

    def _log(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "base")
        natural = call("log", given["x"])
        return call("/", natural, call("log", given["base"])) if "base" in given else natural

    def _extreme(self, node: Syntax) -> Expression:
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
        return _sequence(*(_known(given.get(name, number(1))) for name in ("from", "to", "by")))

    def _statistic(self, node: Syntax) -> Expression:
        if sum(part.kind != "keyword" for part in node.parts) > 1:
            raise InputError(f"{node.text}() takes one column; pmin() and pmax() go row by row")
        values = self._arguments(node, "x", "na.rm")["x"]
        share = {"min": 0.0, "median": 0.5, "max": 1.0}.get(node.text)
        return call(node.text, values) if share is None else _quantile(values, share)

    def _quantile(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "probs", "na.rm")
        shares = _as_list(given.get("probs", _sequence(0, 1, 0.25))).arguments
        found = [_quantile(given["x"], _known(share)) for share in shares]
        return found[0] if len(found) == 1 else call("c", *found)

    def _scale(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "center", "scale")
        values, center, scale = given["x"], given.get("center", _TRUE), given.get("scale", _TRUE)
        if scale == _TRUE and center != _TRUE:
            raise InputError("scale() with another center needs a number as its scale")
        if center != _FALSE:
            values = call("-", values, call("mean", values) if center == _TRUE else center)
        if scale != _FALSE:
            values = call("/", values, call("sd", given["x"]) if scale == _TRUE else scale)
        return values

    def _factor(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "levels", "labels", "ordered")
        levels, labels = (_as_list(given.get(name, _NONE)) for name in ("levels", "labels"))
        if len(set(levels.arguments)) < len(levels.arguments):
            raise InputError("a level is given twice")
        if labels.arguments and len(labels.arguments) != len(levels.arguments):
            raise InputError("labels need levels = c(...), with a level for each label")
        return call("factor", given["x"], levels, labels)

    def _relevel(self, node: Syntax) -> Expression:
        given = self._arguments(node, "x", "ref", needed=2)
        return call("relevel", given["x"], given["ref"])

    def _patsy_category(self, node: Syntax) -> Expression:
        given = bind(node, "data", "contrast", "levels")
        levels = _as_list(self.translate(given["levels"])) if "levels" in given else _NONE
        category = call("factor", self.translate(given["data"]), levels, _NONE)
        contrast = given.get("contrast")
        if contrast and contrast.text != "Treatment":
            raise Mistake.at(contrast, "the only contrast is Treatment(reference)")
        if not contrast or not contrast.parts:
            return category
        reference = self._arguments(contrast, "reference")["reference"]
        if reference.operation == "number":  # a level, where R's relevel would take a position
            reference = Expression("text", (), cells.spell(_known(reference)))
        return call("relevel", category, reference)

    def _cut(self, node: Syntax) -> Expression:
        parameters = "x", "breaks", "labels", "include.lowest", "right"
        given = self._arguments(node, *parameters, needed=2)
        values, breaks = given["x"], _as_list(given["breaks"]).arguments
        low, high = _quantile(values, 0), _quantile(values, 1)
        spans_all = len(breaks) < 2 or (breaks[0], breaks[-1]) == (low, high)
        if len(breaks) < 2:  # so many intervals of one width, and a little more at both ends
            count = _whole(given["breaks"], "the number of intervals", least=2)
            shares = [-0.001, *(k / count for k in range(1, count)), 1.001]
            width = call("-", high, low)
            breaks = tuple(call("+", low, call("*", width, number(share))) for share in shares)
        labels = _as_list(given.get("labels", _NONE))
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
            return call("ns", values, _as_list(given.get("knots", _NONE)), ends)
        if "Boundary.knots" in given:
            above = call(">=", values, call("pmin", *ends.arguments))
            below = call("<=", values, call("pmax", *ends.arguments))
            inside = call("ifelse", call("&", above, below), values, number(math.nan))
        count = _whole(given["df"], "df", least=1)
        knots = call("c", *(_quantile(inside, k / count) for k in range(1, count)))
        return call("ns", values, knots, ends)


def _as_list(expression: Expression) -> Expression:
    return expression if expression.operation == "c" else call("c", expression)


def _known(expression: Expression) -> float:
    if expression.constant and not expression.pending:
        value = constant_number(call("as.numeric", expression))
        if math.isfinite(value):
            return value
    raise InputError(f"{expression} stands where a plain number is needed")


def _whole(expression: Expression, what: str, least: int) -> int:
    value = _known(expression)
    if value % 1 or not least <= value < MOST_CATEGORIES:
        raise InputError(f"{what} must be a whole number from {least} to {MOST_CATEGORIES - 1}")
    return int(value)


def _sequence(first: float, last: float, step: float) -> Expression:
    if not step or not 0 <= (last - first) / step < _MOST_IN_SEQUENCE:
        raise InputError(f"a sequence must reach its end within {_MOST_IN_SEQUENCE} steps")
    count = int((last - first) / step + 1e-10) + 1
    return call("c", *(number(float(f"{first + k * step:.15g}")) for k in range(count)))


def _quantile(values: Expression, share: float) -> Expression:
    if not 0 <= share <= 1:
        raise InputError("a quantile's share must be from 0 to 1")
    return call("quantile", values, number(share))
