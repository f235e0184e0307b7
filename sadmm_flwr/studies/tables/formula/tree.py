"""A formula as a tree of closed operations. Every node checks itself when it is made."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES

MOST_DEPTH = 100
MOST_NODES = 20_000
MOST_TERMS = 2000

ARITHMETIC = ("+", "-", "*", "/", "^", "%%", "%/%")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
FUNCTIONS = ("log", "log1p", "log2", "log10", "sqrt", "exp", "abs", "floor", "ceiling")
STATISTICS = ("mean", "sd", "quantile")  # over all sites; numbers take their place before a fit
CATEGORIES = ("factor", "relevel", "cut")
_LOGICAL = (*COMPARISONS, "&", "|", "!", "%in%", "is.na", "truth")
_LEAVES = {"column": str, "text": str, "number": float, "truth": float, "missing": type(None)}

# What an argument must be.
_ANY, _AMOUNT, _CONSTANT, _LIST = "a value", "a number", "a constant", "a list such as c(1, 2)"
_SIGNATURES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_LEAVES, ()),
    **dict.fromkeys((*ARITHMETIC, "<", "<=", ">", ">=", "&", "|"), (_AMOUNT, _AMOUNT)),
    **dict.fromkeys(("pmin", "pmax"), (_AMOUNT, _AMOUNT)),
    **dict.fromkeys((*FUNCTIONS, "negative", "as.numeric", "!", "mean", "sd"), (_AMOUNT,)),
    **dict.fromkeys(("==", "!="), (_ANY, _ANY)),
    "is.na": (_ANY,),
    "%in%": (_ANY, _LIST),
    "ifelse": (_AMOUNT, _ANY, _ANY),
    "quantile": (_AMOUNT, _CONSTANT),
    "factor": (_ANY, _LIST, _LIST),  # levels, labels
    "relevel": (_ANY, _CONSTANT),
    # Breaks, labels, right, include.lowest, and whether the outer breaks stand for the extremes.
    "cut": (_AMOUNT, _LIST, _LIST, _CONSTANT, _CONSTANT, _CONSTANT),
    "ns": (_AMOUNT, _LIST, _LIST),  # inner knots, boundary knots
}

ROLES = ("target", "event", "start", "trials", "offset", "weights", "exposure")


@dataclass(frozen=True)
class Expression:
    operation: str
    arguments: tuple["Expression", ...] = ()
    value: float | str | None = None  # of a leaf: a column's name, or a literal

    def __post_init__(self) -> None:
        operation, count = self.operation, len(self.arguments)
        wanted = (_CONSTANT,) * count if operation == "c" else _SIGNATURES.get(operation)
        if wanted is None or len(wanted) != count:
            raise InputError(f"there is no operation {quoted(operation)} of {count} arguments")
        if not isinstance(self.value, _LEAVES.get(operation, type(None))):
            raise InputError(f"the operation {quoted(operation)} has an unsuitable value")
        if not self.arguments:  # A wide table has a leaf for every column, so a leaf must be cheap.
            return
        if self.depth > MOST_DEPTH:
            raise InputError(f"this is nested too deeply; the limit is {MOST_DEPTH} levels")
        if self.size > MOST_NODES:
            raise InputError(f"this is too large; the limit is {MOST_NODES:,} operations")
        for argument, kind in zip(self.arguments, wanted, strict=True):
            argument.require(kind)
            if kind == _LIST and operation != "%in%" and len(argument.arguments) > MOST_CATEGORIES:
                raise InputError(f"{operation}() takes lists of up to {MOST_CATEGORIES} values")

    def require(self, kind: str) -> None:
        if self.operation == "ns":
            raise InputError("ns() gives several columns, so it can only be a term of its own")
        fits = (self.operation == "c") == (kind == _LIST)
        if kind == _CONSTANT:
            fits &= self.constant
        if kind == _AMOUNT:
            fits &= self.operation not in (*CATEGORIES, "text")
        if not fits:
            raise InputError(f"{self} stands where {kind} is needed")

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.operation, self.arguments, self.value))

    @cached_property
    def depth(self) -> int:
        return 1 + max((argument.depth for argument in self.arguments), default=0)

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.arguments)

    @cached_property
    def constant(self) -> bool:
        """Whether it is the same in every row."""
        if self.operation in ("column", *STATISTICS):
            return self.operation != "column"
        return all(argument.constant for argument in self.arguments)

    @cached_property
    def pending(self) -> bool:
        """Whether it still needs a statistic of all sites."""
        return self.operation in STATISTICS or any(a.pending for a in self.arguments)

    @property
    def logical(self) -> bool:
        if self.operation == "ifelse":
            known = [branch for branch in self.arguments[1:] if branch.operation != "missing"]
            return bool(known) and all(branch.logical for branch in known)
        return self.operation in _LOGICAL

    def nodes(self) -> Iterator["Expression"]:
        yield self
        for argument in self.arguments:
            yield from argument.nodes()

    @property
    def columns(self) -> list[str]:
        if self.operation == "column":
            return [str(self.value)]
        return list({str(node.value): 0 for node in self.nodes() if node.operation == "column"})

    @property
    def category_of(self) -> str | None:
        """The column that it is, or whose own values are its levels."""
        if self.operation in ("factor", "relevel"):
            return self.arguments[0].category_of
        return str(self.value) if self.operation == "column" else None

    def substituted(self, numbers: Mapping["Expression", float]) -> "Expression":
        """With `numbers` in place of those statistics."""
        if not self.pending:
            return self
        if self.operation in STATISTICS and self in numbers:
            return number(numbers[self])
        return replace(self, arguments=tuple(a.substituted(numbers) for a in self.arguments))

    def __str__(self) -> str:
        """For messages. It leaves out the settings of categories and splines."""
        operation, infix = self.operation, (*ARITHMETIC, *COMPARISONS, "&", "|", "%in%")
        if isinstance(self.value, str):
            return printable(self.value, 60) if operation == "column" else quoted(self.value)
        if operation in _LEAVES:
            return "NA" if self.value is None else f"{self.value:.6g}"
        if operation in (*infix, "negative", "!"):
            parts = [f"({a})" if a.operation in infix else str(a) for a in self.arguments]
            sign = "-" if operation == "negative" else operation
            return printable(f" {sign} ".join(parts) if parts[1:] else sign + parts[0], 200)
        shown = self.arguments[:1] if operation in (*CATEGORIES, "ns") else self.arguments
        return printable(f"{operation}({', '.join(map(str, shown))})", 200)


def number(value: float) -> Expression:
    return Expression("missing") if math.isnan(value) else Expression("number", (), float(value))


def call(operation: str, *arguments: Expression) -> Expression:
    return Expression(operation, arguments)


@dataclass(frozen=True)
class Variable:
    label: str  # as R writes it
    expression: Expression
    levels: tuple[str, ...] | None = None  # of a category, over all sites; the reference is first

    def __post_init__(self) -> None:
        if self.expression.operation != "ns":
            self.expression.require(_ANY)
        elif self.levels is not None:
            raise InputError("a spline has no levels")
        if self.levels is not None and not 0 < len(set(self.levels)) == len(self.levels):
            raise InputError(f"the levels of {quoted(self.label)} must differ, and be one or more")

    @classmethod
    def of_column(cls, name: str, levels: Iterable[str] | None = None) -> "Variable":
        """Return the variable that is a column as it stands, with `levels` if it is a category."""
        return cls(name, Expression("column", (), name), None if levels is None else tuple(levels))


@dataclass(frozen=True)
class Formula:
    """`terms` has the places in `variables` of each term's factors, with main effects first."""

    roles: dict[str, Variable]  # the response's parts and the like; see `ROLES`
    variables: tuple[Variable, ...] = ()
    terms: tuple[tuple[int, ...], ...] = ()
    intercept: bool = True
    strata: tuple[Variable, ...] = ()
    text: str = field(default="", compare=False)  # only ever shown
    group: str = ""  # the column of a random intercept, or "site"

    def __post_init__(self) -> None:
        if "target" not in self.roles or not self.roles.keys() <= set(ROLES):
            raise InputError(f"a formula needs a target, and knows the roles {', '.join(ROLES)}")
        for variable in (*self.roles.values(), *self.strata):
            variable.expression.require(_ANY)
        places = set(range(len(self.variables)))
        if not all(term and list(term) == sorted(set(term) & places) for term in self.terms):
            raise InputError("a term of the formula does not fit its variables")
        size = sum(variable.expression.size for variable in self.everything)
        if len(self.terms) > MOST_TERMS or size + sum(map(len, self.terms)) > 2 * MOST_NODES:
            raise InputError("the formula is too large")

    @property
    def everything(self) -> list[Variable]:
        return [*self.roles.values(), *self.strata, *self.variables]

    @property
    def columns(self) -> list[str]:
        return columns_of(self.everything)

    @property
    def statistics(self) -> list[Expression]:
        """Those that can be worked out now, since their arguments need no others."""
        nodes = (node for variable in self.everything for node in variable.expression.nodes())
        ready = (
            node
            for node in nodes
            if node.operation in STATISTICS and not any(a.pending for a in node.arguments)
        )
        return list(dict.fromkeys(ready))

    def term_label(self, term: tuple[int, ...]) -> str:
        return ":".join(self.variables[place].label for place in term)

    def mapped(self, change: Callable[[Variable], Variable]) -> "Formula":
        return replace(
            self,
            roles={role: change(variable) for role, variable in self.roles.items()},
            variables=tuple(map(change, self.variables)),
            strata=tuple(map(change, self.strata)),
        )

    def substituted(self, numbers: Mapping[Expression, float]) -> "Formula":
        return self.mapped(lambda v: replace(v, expression=v.expression.substituted(numbers)))


@dataclass(frozen=True)
class Parsed:
    """All that a site goes by of `--formula` and `--where`.

    The statistics stay apart from the formula, so that they cannot change which rows are used.
    """

    formula: Formula | None = None
    where: Expression | None = None
    statistics: tuple[float, ...] = ()  # as far as they are known, in the order that they came up

    def __post_init__(self) -> None:
        if self.where:
            self.where.require(_AMOUNT)

    @cached_property
    def _substituted(self) -> tuple[Formula | None, dict[Expression, float]]:
        formula, values, numbers = self.formula, self.statistics, dict[Expression, float]()
        while values:
            if not (formula and 0 < len(ready := formula.statistics) <= len(values)):
                raise InputError("the statistics do not fit the formula")
            numbers |= dict(zip(ready, values, strict=False))
            formula, values = formula.substituted(numbers), values[len(ready) :]
        return formula, numbers

    @property
    def resolved(self) -> Formula | None:
        return self._substituted[0]

    @property
    def numbers(self) -> dict[Expression, float]:
        return self._substituted[1]

    @property
    def expressions(self) -> list[Expression]:
        variables = self.formula.everything if self.formula else []
        return [*(variable.expression for variable in variables), *filter(None, [self.where])]

    @property
    def columns(self) -> list[str]:
        return list({name: None for each in self.expressions for name in each.columns})


def columns_of(variables: Iterable[Variable]) -> list[str]:
    return list({name: None for variable in variables for name in variable.expression.columns})
