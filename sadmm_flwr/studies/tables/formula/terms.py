"""From the text of a formula or a filter to its tree: the response, and R's algebra of terms."""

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
from sadmm_flwr.studies.tables.formula.tree import Expression, Formula, Variable, call, number

_MOST_STEPS = 500_000  # of the algebra, so that no text takes long
_OPERATORS = ("*", ":", "/", "%in%")


def parse_formula(text: str, columns: Sequence[str], reserved: Collection[str] = ()) -> Formula:
    """`columns` are the table's. A dot stands for those neither `reserved` nor in the response."""
    with showing("--formula", text):
        node = parse(text)
        if not node.matches("binary", "~"):
            raise Mistake.at(node, "write the outcome, a ~ and the terms, as in y ~ age + sex")
        with blaming(node):
            return _Algebra(columns, reserved).formula(node.parts[0], node.parts[1], text)


def parse_filter(text: str, columns: Sequence[str]) -> Expression:
    with showing("--where", text):
        node = parse(text)
        condition = Translator(columns).translate(node)
        if condition.pending:
            raise Mistake.at(node, "a filter cannot use a statistic of the rows; give its value")
        if condition.constant or not (condition.logical or condition.operation == "column"):
            raise Mistake.at(node, "this is no condition on the columns, such as age >= 18")
        return condition


def _as_event(event: Variable) -> Variable:
    """R takes 1 and 2 for 0 and 1. Only all sites together can tell, as one may have only 1s."""
    if event.expression.logical:
        return event
    has_twos = call(">", call("mean", event.expression), number(1))
    return Variable(event.label, call("-", event.expression, has_twos))


@dataclass
class _Terms:
    """Each term is a set of variables, as the bits of a number."""

    sets: list[int] = field(default_factory=list)
    intercept: bool | None = None  # None if nothing is said about it


class _Algebra:
    def __init__(self, columns: Sequence[str], reserved: Collection[str]) -> None:
        self._columns, self._reserved = columns, reserved
        self._translator = Translator(columns)
        self._variables: dict[tuple[Expression, bool], tuple[int, Variable]] = {}
        self._roles: dict[str, Variable] = {}
        self._strata: list[Variable] = []
        self._group = ""
        self._dot: list[int] | None = None
        self._in_response: list[str] = []
        self._steps = 0

    def formula(self, left: Syntax, right: Syntax, text: str) -> Formula:
        self._response(left)
        self._in_response = tree.columns_of(list(self._roles.values()))
        found = self._terms(right, depth=0, outermost=True)
        used = reduce(or_, found.sets, 0)
        kept = [(bit, variable) for bit, variable in self._variables.values() if bit & used]
        if any(variable.expression == self._roles["target"].expression for _, variable in kept):
            raise Mistake.at(left, "the outcome is also among the terms")
        terms = tuple(
            tuple(place for place, (bit, _) in enumerate(kept) if bit & term)
            for term in sorted(found.sets, key=int.bit_count)
        )
        variables, intercept = tuple(variable for _, variable in kept), found.intercept is not False
        shown = " ".join(text.split())
        strata = tuple(self._strata)
        return Formula(self._roles, variables, terms, intercept, strata, shown, self._group)

    def _variable(self, node: Syntax) -> Variable:
        expression = self._translator.translate(node)
        if expression.constant:
            raise Mistake.at(node, "this is the same in every row; a column's name has no quotes")
        with blaming(node):
            return Variable(str(node), expression)

    def _response(self, node: Syntax) -> None:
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
            self._roles["target"] = Variable(str(node), call("/", events.expression, trials))
            self._roles["trials"] = Variable(f"{events.label} + {failures.label}", trials)
        else:
            target = self._variable(node)
            name = target.expression.category_of or target.label  # as it heads the predictions
            self._roles["target"] = Variable(name, target.expression)

    def _terms(self, node: Syntax, depth: int, outermost: bool = False) -> _Terms:
        if depth > tree.MOST_DEPTH:
            cause = f"this is nested too deeply; the limit is {tree.MOST_DEPTH} levels"
            raise Mistake.at(node, cause)
        with blaming(node):
            if outermost and self._take_special(node):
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
            return self._single(node)

    def _sum(self, node: Syntax, depth: int, outermost: bool) -> _Terms:
        """A long sum is deep only on its left, which a loop can follow."""
        signed: list[tuple[str, Syntax]] = []
        while node.matches("binary", "+", "-"):
            signed.append((node.text, node.parts[1]))
            node = node.parts[0]
        leading = node.matches("prefix", "+", "-")
        signed.append((node.text, node.parts[0]) if leading else ("+", node))
        sets: dict[int, None] = {}
        intercept = None
        for sign, part in reversed(signed):
            found = self._terms(part, depth, outermost and sign == "+")
            for term in self._distinct(found.sets):
                if sign == "+":
                    sets[term] = None
                else:
                    sets.pop(term, None)
            if found.intercept is not None:
                intercept = found.intercept == (sign == "+")
        return _Terms(self._distinct(sets), intercept)

    def _product(self, operator: str, left: _Terms, right: _Terms) -> _Terms:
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
        if exponent.kind != "number" or not exponent.text.isdigit() or float(exponent.text) < 1:
            raise Mistake.at(exponent, "this must be a whole number; arithmetic goes inside I()")
        if len(base.sets) == 1:  # R would silently take x^2 for x
            raise InputError("^ crosses several terms; for a power, write I(x^2)")
        sets = base.sets
        for _ in range(int(min(float(exponent.text), len(sets))) - 1):
            sets = self._distinct(a | b for a in base.sets for b in sets)
        return _Terms(sets, base.intercept)

    def _distinct(self, sets: Iterable[int]) -> list[int]:
        found: dict[int, None] = {}
        for term in sets:
            found[term] = None
            self._steps += 1
            if len(found) > tree.MOST_TERMS or self._steps > _MOST_STEPS:
                raise InputError(f"this makes too many terms; the limit is {tree.MOST_TERMS:,}")
        return list(found)

    def _single(self, node: Syntax) -> _Terms:
        if node.kind == "number":
            if float(node.text) not in (0, 1):
                raise InputError("only 0 and 1 can be terms; arithmetic goes inside I()")
            return _Terms([], float(node.text) == 1)
        if node.matches("name", "."):
            return _Terms(self._others())
        if node.matches("binary", "|", "||"):
            raise InputError("a random term is added on its own, in brackets: + (1 | group)")
        if node.kind == "call" and (
            node.text == "ordered" or any(part.matches("keyword", "ordered") for part in node.parts)
        ):
            raise InputError("R gives an ordered term polynomial contrasts; use a plain factor()")
        return _Terms([self._bit(self._variable(node))])

    def _others(self) -> list[int]:
        if self._dot is None:
            taken = set(map(cells.name_key, (*self._reserved, *self._in_response)))
            self._dot = [
                self._bit(Variable(written(name), Expression("column", (), name)))
                for name in self._columns
                if cells.name_key(name) not in taken
            ]
        return self._dot

    def _bit(self, variable: Variable) -> int:
        """As in R, I(x) is another variable than x, so that x:I(x) is a square."""
        key = variable.expression, variable.label.startswith("I(")
        return self._variables.setdefault(key, (1 << len(self._variables), variable))[0]

    def _take_special(self, node: Syntax) -> bool:
        """Offsets, strata and random terms have no columns."""
        if node.matches("call", "offset"):
            offset = self._variable(bind(node, "object")["object"])
            if earlier := self._roles.get("offset"):
                total = call("+", earlier.expression, offset.expression)
                offset = Variable(f"{earlier.label} + {offset.label}", total)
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
        is_site = cells.name_key(group.text) == "site"  # which needs no column
        self._group = "site" if is_site else str(self._variable(group).expression.value)
