"""Turns the text of a formula or a filter into its tree, and expands the formula's terms.

Operators such as `*`, `:` and `^` have the meaning that they have in R, which follows Wilkinson and
Rogers, "Symbolic description of factorial models for analysis of variance" (1973).
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain
from operator import or_

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.formula import tree
from sadmm_flwr.studies.tables.formula.expressions import Translator, bind
from sadmm_flwr.studies.tables.formula.syntax import (
    Mistake,
    Syntax,
    blaming,
    parse,
    showing,
    written,
)
from sadmm_flwr.studies.tables.formula.tree import (
    Expression,
    Formula,
    FormulaVariable,
    call,
    number,
)

_MOST_STEPS = 500_000  # the terms that expanding a formula may go through, so that none takes long
_OPERATORS = ("*", ":", "/", "%in%")


def parse_formula(text: str, columns: Sequence[str], reserved: Collection[str] = ()) -> Formula:
    """Return the tree of a model formula, or raise a `FormulaError` that marks the mistake.

    `columns` are the names in the table. A dot stands for those that are neither `reserved` nor
    part of the response.
    """
    with showing("--formula", text):
        node = parse(text)
        if not node.matches("binary", "~"):
            raise Mistake.at(node, "write the outcome, a ~ and the terms, as in y ~ age + sex")
        with blaming(node):
            return _TermAlgebra(columns, reserved).formula(node.parts[0], node.parts[1], text)


def parse_filter(text: str, columns: Sequence[str]) -> Expression:
    """Return the tree of a condition on rows, or raise a `FormulaError` that marks the mistake."""
    with showing("--where", text):
        node = parse(text)
        condition = Translator(columns).translate(node)
        if condition.pending:
            raise Mistake.at(node, "a filter cannot use a statistic of the rows; give its value")
        if condition.constant or not (condition.logical or condition.operation == "column"):
            raise Mistake.at(node, "this is no condition on the columns, such as age >= 18")
        return condition


def _as_event(event: FormulaVariable) -> FormulaVariable:
    """Return the event indicator of `Surv(time, event)`, recoded to 0 (censored) and 1 (event).

    R also allows the codes 1 and 2. One site may have only 1s, so the returned expression subtracts
    1 if the mean over all sites exceeds 1.
    """
    if event.expression.logical:
        return event
    has_twos = call(">", call("mean", event.expression), number(1))
    return FormulaVariable(event.label, call("-", event.expression, has_twos))


@dataclass
class _Terms:
    """Holds the terms that a part of a formula expands to, as `a * b` does to `a`, `b` and `a:b`.

    Each term is a set of variables, stored as an integer with one bit for each variable.
    `intercept` says whether the part adds or removes the intercept, as `+ 1` and `- 1` do.
    """

    sets: list[int] = field(default_factory=list)
    intercept: bool | None = None  # None if this part of the formula says nothing about it


class _TermAlgebra:
    """Expands an R model formula into its terms, as `a * b` into `a`, `b` and `a:b`.

    It also collects the outcome, and any offset, strata and random intercept.
    """

    def __init__(self, columns: Sequence[str], reserved: Collection[str]) -> None:
        self._columns = columns
        self._reserved = reserved
        self._translator = Translator(columns)
        # Each variable met so far with its bit, by its expression and whether I() encloses it.
        self._variables: dict[tuple[Expression, bool], tuple[int, FormulaVariable]] = {}
        self._roles: dict[str, FormulaVariable] = {}
        self._strata: list[FormulaVariable] = []
        self._group = ""
        self._dot: list[int] | None = None
        self._in_response: list[str] = []
        self._steps = 0

    def formula(self, left: Syntax, right: Syntax, text: str) -> Formula:
        """Return the model that a formula describes, with its outcome and its expanded terms.

        `left` and `right` are the parsed sides of its ~, and `text` is kept for display. As in R,
        main effects come before interactions.
        """
        self._response(left)
        self._in_response = tree.columns_of(list(self._roles.values()))
        expanded = self._terms(right, depth=0, outermost=True)
        used = reduce(or_, expanded.sets, 0)
        kept = [(bit, variable) for bit, variable in self._variables.values() if bit & used]
        if any(variable.expression == self._roles["target"].expression for _, variable in kept):
            raise Mistake.at(left, "the outcome is also among the terms")
        terms = tuple(
            tuple(index for index, (bit, _) in enumerate(kept) if bit & term)
            for term in sorted(expanded.sets, key=int.bit_count)
        )
        return Formula(
            self._roles,
            variables=tuple(variable for _, variable in kept),
            terms=terms,
            intercept=expanded.intercept is not False,
            strata=tuple(self._strata),
            text=" ".join(text.split()),
            group=self._group,
        )

    def _variable(self, node: Syntax) -> FormulaVariable:
        expression = self._translator.translate(node)
        if expression.constant:
            raise Mistake.at(node, "this is the same in every row; a column's name has no quotes")
        with blaming(node):
            return FormulaVariable(str(node), expression)

    def _response(self, node: Syntax) -> None:
        """Record the outcome that the left side of the formula's ~ describes.

        `Surv(...)` gives a time, an event indicator and perhaps a start time.
        `cbind(events, failures)` gives a proportion and its number of trials. Anything else is the
        target itself.
        """
        if node.matches("call", "Surv"):
            given = bind(node, "time", "time2", "event", "type")
            parts = [given[name] for name in ("time", "time2", "event") if name in given]
            if len(parts) < 2:
                raise Mistake.at(node, "write Surv(time, event) or Surv(start, stop, event)")
            implied = "right" if len(parts) == 2 else "counting"
            if "type" in given and not given["type"].matches("text", implied):
                raise Mistake.at(given["type"], f"the only type for these times is '{implied}'")
            roles = ("start", "target", "event")[-len(parts) :]
            self._roles = dict(zip(roles, map(self._variable, parts), strict=True))
            self._roles["event"] = _as_event(self._roles["event"])
        elif node.matches("call", "cbind"):
            given = bind(node, "events", "failures", needed=2)
            events, failures = self._variable(given["events"]), self._variable(given["failures"])
            trials = call("+", events.expression, failures.expression)
            self._roles["target"] = FormulaVariable(str(node), call("/", events.expression, trials))
            self._roles["trials"] = FormulaVariable(f"{events.label} + {failures.label}", trials)
        else:
            target = self._variable(node)
            name = target.expression.category_of or target.label  # This heads the predictions.
            self._roles["target"] = FormulaVariable(name, target.expression)

    def _terms(self, node: Syntax, depth: int, outermost: bool = False) -> _Terms:
        """Return the model terms that a part of a formula's right side, such as `a * b`, gives.

        `outermost` says that the part is added at the top level. Only there may an offset, strata
        or a random intercept stand, which are recorded and give no term.
        """
        if depth > tree.MOST_DEPTH:
            cause = f"this is nested too deeply; the limit is {tree.MOST_DEPTH} levels"
            raise Mistake.at(node, cause)
        with blaming(node):
            if outermost and self._take_if_special(node):
                return _Terms()
            if node.kind == "group":
                return self._terms(node.parts[0], depth + 1, outermost)
            if node.kind in ("binary", "prefix") and node.text in ("+", "-"):
                return self._sum(node, depth + 1, outermost)
            if node.matches("binary", "^"):
                return self._power(self._terms(node.parts[0], depth + 1), node.parts[1])
            if node.matches("binary", *_OPERATORS):
                left, right = (self._terms(part, depth + 1) for part in node.parts)
                return self._product(node.text, left, right)
            return self._single_term(node)

    def _sum(self, node: Syntax, depth: int, outermost: bool) -> _Terms:
        """Return the terms of a chain of + and -, which add and remove them from left to right."""
        signed: list[tuple[str, Syntax]] = []  # A loop collects them, as a long sum is a deep tree.
        while node.matches("binary", "+", "-"):
            signed.append((node.text, node.parts[1]))
            node = node.parts[0]
        leading = node.matches("prefix", "+", "-")
        signed.append((node.text, node.parts[0]) if leading else ("+", node))
        sets: dict[int, None] = {}
        intercept = None
        for sign, part in reversed(signed):
            operand = self._terms(part, depth, outermost and sign == "+")
            for term in self._distinct(operand.sets):
                if sign == "+":
                    sets[term] = None
                else:
                    sets.pop(term, None)
            if operand.intercept is not None:
                intercept = operand.intercept == (sign == "+")
        return _Terms(self._distinct(sets), intercept)

    def _product(self, operator: str, left: _Terms, right: _Terms) -> _Terms:
        """Return the model terms that R's operator `*`, `:`, `/` or `%in%` makes of its two sides.

        `a:b` and `a %in% b` give the interaction, `a * b` is `a + b + a:b`, and `a / b` is
        `a + a:b`.
        """
        if not (left.sets and right.sets):
            raise InputError(f"{operator} needs terms on both sides; arithmetic goes inside I()")
        pairs = (a | b for a in left.sets for b in right.sets)
        all_left, all_right = reduce(or_, left.sets), reduce(or_, right.sets)
        sets = {
            ":": pairs,
            "*": chain(left.sets, right.sets, pairs),
            "/": chain(left.sets, (all_left | b for b in right.sets)),
            "%in%": (a | all_right for a in left.sets),
        }[operator]
        intercept = left.intercept if right.intercept is None else right.intercept
        return _Terms(self._distinct(sets), intercept)

    def _power(self, base: _Terms, exponent: Syntax) -> _Terms:
        """Return the terms of `(a + b + c)^n`, which are all interactions of up to n of them."""
        if exponent.kind != "number" or not exponent.text.isdigit() or float(exponent.text) < 1:
            raise Mistake.at(exponent, "this must be a whole number; arithmetic goes inside I()")
        if len(base.sets) == 1:  # R would silently take x^2 for x.
            raise InputError("^ crosses several terms; for a power, write I(x^2)")
        sets = base.sets
        for _ in range(int(min(float(exponent.text), len(sets))) - 1):
            sets = self._distinct(a | b for a in base.sets for b in sets)
        return _Terms(sets, base.intercept)

    def _distinct(self, sets: Iterable[int]) -> list[int]:
        """Return the terms without repeats. Raises an `InputError` if there are too many."""
        distinct: dict[int, None] = {}
        for term in sets:
            distinct[term] = None
            self._steps += 1
            if len(distinct) > tree.MOST_TERMS or self._steps > _MOST_STEPS:
                raise InputError(f"this makes too many terms; the limit is {tree.MOST_TERMS:,}")
        return list(distinct)

    def _single_term(self, node: Syntax) -> _Terms:
        """Return the model terms that one item on a formula's right side stands for.

        A variable gives one term, and `.` one for each remaining column. 0 and 1 give none, but
        turn the intercept off and on.
        """
        if node.kind == "number":
            if float(node.text) not in (0, 1):
                raise InputError("only 0 and 1 can be terms; arithmetic goes inside I()")
            return _Terms([], float(node.text) == 1)
        if node.matches("name", "."):
            return _Terms(self._dot_terms())
        if node.matches("binary", "|", "||"):
            raise InputError("a random term is added on its own, in brackets: + (1 | group)")
        if node.kind == "call" and (
            node.text == "ordered" or any(part.matches("keyword", "ordered") for part in node.parts)
        ):
            raise InputError("R gives an ordered term polynomial contrasts; use a plain factor()")
        return _Terms([self._bit(self._variable(node))])

    def _dot_terms(self) -> list[int]:
        """Return a term for each column that the `.` in a formula such as `y ~ .` stands for.

        Those are all columns but the outcome's and the ones reserved for another use.
        """
        if self._dot is None:
            taken = set(map(cells.name_key, (*self._reserved, *self._in_response)))
            self._dot = [
                self._bit(FormulaVariable(written(name), Expression("column", (), name)))
                for name in self._columns
                if cells.name_key(name) not in taken
            ]
        return self._dot

    def _bit(self, variable: FormulaVariable) -> int:
        """Return the power of two that identifies a variable, and assign one if it is new.

        A term is stored as the bitwise OR of its variables. As in R, `I(x)` is another variable
        than `x`, so that `x:I(x)` is a square.
        """
        key = variable.expression, variable.label.startswith("I(")
        return self._variables.setdefault(key, (1 << len(self._variables), variable))[0]

    def _take_if_special(self, node: Syntax) -> bool:
        """Record `node` if it is an offset, strata or a random intercept, and say whether it was.

        Those are written like terms, but have no coefficients.
        """
        if node.matches("call", "offset"):
            offset = self._variable(bind(node, "object")["object"])
            if earlier := self._roles.get("offset"):
                total = call("+", earlier.expression, offset.expression)
                offset = FormulaVariable(f"{earlier.label} + {offset.label}", total)
            self._roles["offset"] = offset
        elif node.matches("call", "strata") and node.parts:
            self._strata += map(self._variable, node.parts)
        elif node.kind == "group" and node.parts[0].matches("binary", "|", "||"):
            self._random_term(*node.parts[0].parts)
        else:
            return False
        return True

    def _random_term(self, effect: Syntax, group: Syntax) -> None:
        only = "the only random term is one intercept, (1 | COLUMN)"
        if not effect.matches("number", "1"):
            raise Mistake.at(effect, f"random slopes are not supported; {only}")
        if group.kind != "name":
            raise Mistake.at(group, f"nested or computed groups are not supported; {only}")
        if self._group:
            raise InputError(f"a second random intercept is not supported; {only}")
        is_site = cells.name_key(group.text) == "site"  # The site needs no column.
        self._group = "site" if is_site else str(self._variable(group).expression.value)
