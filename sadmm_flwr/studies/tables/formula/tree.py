"""Represents a formula as a tree of permitted operations, which is what a site receives.

Every node checks itself when it is made, so a site can evaluate a tree without trusting its sender.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.studies.tables.options import MOST_CATEGORIES

# These limits bound the work that a formula can cause at a site.
MOST_DEPTH = 100
MOST_NODES = 20_000
MOST_TERMS = 2000

ARITHMETIC = ("+", "-", "*", "/", "^", "%%", "%/%")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
FUNCTIONS = ("log", "log1p", "log2", "log10", "sqrt", "exp", "abs", "floor", "ceiling")
# These are computed over all sites, and their values are put into the tree before the fit.
STATISTICS = ("mean", "sd", "quantile")
CATEGORIES = ("factor", "relevel", "cut")  # the operations whose result is a category
_LOGICAL = (*COMPARISONS, "&", "|", "!", "%in%", "is.na", "truth")
# The operations without arguments, each with the type of its `value`.
_LEAVES = {"column": str, "text": str, "number": float, "truth": float, "missing": type(None)}

# The kinds of argument, in the words that an error message uses for them.
_ANY = "a value"
_NUMBER = "a number"
_CONSTANT = "a constant"
_LIST = "a list such as c(1, 2)"
# For each operation, the kinds of its arguments. The list `c` takes any number of constants.
_SIGNATURES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_LEAVES, ()),
    **dict.fromkeys((*ARITHMETIC, "<", "<=", ">", ">=", "&", "|"), (_NUMBER, _NUMBER)),
    **dict.fromkeys(("pmin", "pmax"), (_NUMBER, _NUMBER)),
    **dict.fromkeys((*FUNCTIONS, "negative", "as.numeric", "!", "mean", "sd"), (_NUMBER,)),
    **dict.fromkeys(("==", "!="), (_ANY, _ANY)),
    "is.na": (_ANY,),
    "%in%": (_ANY, _LIST),
    "ifelse": (_NUMBER, _ANY, _ANY),
    "quantile": (_NUMBER, _CONSTANT),
    "factor": (_ANY, _LIST, _LIST),  # x, levels, labels
    "relevel": (_ANY, _CONSTANT),
    # x, breaks, labels, right, include.lowest, and whether the outer breaks are x's extremes
    "cut": (_NUMBER, _LIST, _LIST, _CONSTANT, _CONSTANT, _CONSTANT),
    "ns": (_NUMBER, _LIST, _LIST),  # x, inner knots, boundary knots
}

# What a variable can be in a formula, other than a part of its terms or its strata.
ROLES = ("target", "event", "start", "trials", "offset", "weights", "exposure")


@dataclass(frozen=True)
class Expression:
    """Represents one operation with its arguments, such as `log(age)`, or a column or a literal."""

    operation: str
    arguments: tuple["Expression", ...] = ()
    value: float | str | None = None  # Only a leaf has one: a column's name, or a literal.

    def __post_init__(self) -> None:
        operation = self.operation
        count = len(self.arguments)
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
        """Raise an `InputError` unless this expression may stand where `kind` is needed.

        `kind` is the type of argument that an operation takes, such as "a number" or "a constant".
        """
        if self.operation == "ns":
            raise InputError("ns() gives several columns, so it can only be a term of its own")
        fits = (self.operation == "c") == (kind == _LIST)
        if kind == _CONSTANT:
            fits &= self.constant
        if kind == _NUMBER:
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
        """Return the number of levels of the tree, which is 1 for a column or a literal."""
        return 1 + max((argument.depth for argument in self.arguments), default=0)

    @cached_property
    def size(self) -> int:
        """Return the number of nodes in the tree."""
        return 1 + sum(argument.size for argument in self.arguments)

    @cached_property
    def constant(self) -> bool:
        """Return whether the expression has the same value in every row."""
        if self.operation == "column":
            return False
        if self.operation in STATISTICS:
            return True
        return all(argument.constant for argument in self.arguments)

    @cached_property
    def pending(self) -> bool:
        """Return whether the expression has a statistic, such as `mean(x)`, still to be computed.

        Such a statistic is over all sites' rows, so a site cannot evaluate it alone.
        """
        return self.operation in STATISTICS or any(a.pending for a in self.arguments)

    @property
    def logical(self) -> bool:
        """Return whether its values are TRUE and FALSE, as those of a comparison are."""
        if self.operation == "ifelse":
            known = [branch for branch in self.arguments[1:] if branch.operation != "missing"]
            return bool(known) and all(branch.logical for branch in known)
        return self.operation in _LOGICAL

    def nodes(self) -> Iterator["Expression"]:
        """Yield this node and all nodes below it, each before its own arguments."""
        yield self
        for argument in self.arguments:
            yield from argument.nodes()

    @property
    def columns(self) -> list[str]:
        """Return the names of the columns that the expression reads, each once."""
        if self.operation == "column":
            return [str(self.value)]
        names = (str(node.value) for node in self.nodes() if node.operation == "column")
        return list(dict.fromkeys(names))

    @property
    def category_of(self) -> str | None:
        """Return the name of the column whose values the expression passes on, if there is one.

        That is "x" for `x`, for `factor(x)` and for `relevel(x, ...)`, and None for `log(x)`.
        """
        if self.operation in ("factor", "relevel"):
            return self.arguments[0].category_of
        return str(self.value) if self.operation == "column" else None

    def substituted(self, numbers: Mapping["Expression", float]) -> "Expression":
        """Return the expression with statistics such as `mean(x)` replaced by their `numbers`."""
        if not self.pending:
            return self
        if self.operation in STATISTICS and self in numbers:
            return number(numbers[self])
        return replace(self, arguments=tuple(a.substituted(numbers) for a in self.arguments))

    def __str__(self) -> str:
        """Return the expression as short text for messages, such as "log(age) + 1".

        A call such as `cut(age, breaks)` or `ns(age, knots)` shows only its first argument.
        """
        operation = self.operation
        infix = (*ARITHMETIC, *COMPARISONS, "&", "|", "%in%")
        if isinstance(self.value, str):
            return printable(self.value, 60) if operation == "column" else quoted(self.value)
        if operation in _LEAVES:
            return "NA" if self.value is None else f"{self.value:.6g}"
        if operation in (*infix, "negative", "!"):
            parts = [f"({a})" if a.operation in infix else str(a) for a in self.arguments]
            sign = "-" if operation == "negative" else operation
            return printable(f" {sign} ".join(parts) if len(parts) > 1 else sign + parts[0], 200)
        shown = self.arguments[:1] if operation in (*CATEGORIES, "ns") else self.arguments
        return printable(f"{operation}({', '.join(map(str, shown))})", 200)


def number(value: float) -> Expression:
    """Return the expression for a literal number, or for NA if `value` is NaN."""
    return Expression("missing") if math.isnan(value) else Expression("number", (), float(value))


def call(operation: str, *arguments: Expression) -> Expression:
    """Return the expression that applies an operation, such as "+" or "log", to `arguments`."""
    return Expression(operation, arguments)


@dataclass(frozen=True)
class FormulaVariable:
    """Holds one variable of a model formula, such as `log(age)`, with its name and any levels.

    It may be a predictor, the outcome, or another part of the model such as an offset.
    """

    label: str  # the name that R would give it
    expression: Expression
    levels: tuple[str, ...] | None = None  # a category's, over all sites, reference first

    def __post_init__(self) -> None:
        if self.expression.operation != "ns":
            self.expression.require(_ANY)
        elif self.levels is not None:
            raise InputError("a spline has no levels")
        if self.levels is not None and not 0 < len(set(self.levels)) == len(self.levels):
            raise InputError(f"the levels of {quoted(self.label)} must differ, and be one or more")

    @classmethod
    def of_column(cls, name: str, levels: Iterable[str] | None = None) -> "FormulaVariable":
        """Return the variable that is a column as it stands, with `levels` if it is a category."""
        return cls(name, Expression("column", (), name), None if levels is None else tuple(levels))


@dataclass(frozen=True)
class Formula:
    """Represents a parsed model formula: its response, its variables, and its terms.

    A term is one variable, or the product of several in an interaction.
    """

    # The target, the offset and the like, by their name in `ROLES`.
    roles: dict[str, FormulaVariable]
    variables: tuple[FormulaVariable, ...] = ()
    # Each term has the indices of the `variables` that it multiplies. Main effects come first.
    terms: tuple[tuple[int, ...], ...] = ()
    intercept: bool = True
    strata: tuple[FormulaVariable, ...] = ()
    text: str = field(default="", compare=False)  # for display; it is never evaluated
    group: str = ""  # the column with the groups of a random intercept, or "site"

    def __post_init__(self) -> None:
        if "target" not in self.roles or not self.roles.keys() <= set(ROLES):
            raise InputError(f"a formula needs a target, and knows the roles {', '.join(ROLES)}")
        for variable in (*self.roles.values(), *self.strata):
            variable.expression.require(_ANY)
        indices = set(range(len(self.variables)))
        if not all(term and list(term) == sorted(set(term) & indices) for term in self.terms):
            raise InputError("a term of the formula does not fit its variables")
        size = sum(variable.expression.size for variable in self.all_variables)
        if len(self.terms) > MOST_TERMS or size + sum(map(len, self.terms)) > 2 * MOST_NODES:
            raise InputError("the formula is too large")

    @property
    def all_variables(self) -> list[FormulaVariable]:
        """Return all variables: the target, weights and such, the strata, and the predictors."""
        return [*self.roles.values(), *self.strata, *self.variables]

    @property
    def columns(self) -> list[str]:
        """Return the names of all columns of the table that the formula reads."""
        return columns_of(self.all_variables)

    @property
    def statistics(self) -> list[Expression]:
        """Return the formula's statistics over all sites, such as `mean(x)`, to compute next.

        They are those without a value yet. One that contains another such statistic has to wait.
        """
        nodes = (node for variable in self.all_variables for node in variable.expression.nodes())
        ready = (
            node
            for node in nodes
            if node.operation in STATISTICS and not any(a.pending for a in node.arguments)
        )
        return list(dict.fromkeys(ready))

    def term_label(self, term: tuple[int, ...]) -> str:
        """Return R's name for a term, such as "age:sex", from the indices of its variables."""
        return ":".join(self.variables[index].label for index in term)

    def mapped(self, change: Callable[[FormulaVariable], FormulaVariable]) -> "Formula":
        """Return the formula with `change` applied to each of its variables."""
        return replace(
            self,
            roles={role: change(variable) for role, variable in self.roles.items()},
            variables=tuple(map(change, self.variables)),
            strata=tuple(map(change, self.strata)),
        )

    def substituted(self, numbers: Mapping[Expression, float]) -> "Formula":
        """Return the formula with statistics such as `mean(x)` replaced by their `numbers`."""
        return self.mapped(lambda v: replace(v, expression=v.expression.substituted(numbers)))


@dataclass(frozen=True)
class ParsedTrees:
    """Holds the parsed model formula and row filter, which a site evaluates in place of the texts.

    The values of statistics over all sites, such as `mean(x)`, are kept apart from the formula. The
    usable rows are chosen without them, and so stay the same throughout a run.
    """

    formula: Formula | None = None
    where: Expression | None = None
    statistics: tuple[float, ...] = ()  # the values known so far, in the order of their asking

    def __post_init__(self) -> None:
        if self.where:
            self.where.require(_NUMBER)

    @cached_property
    def _substituted(self) -> tuple[Formula | None, dict[Expression, float]]:
        """Put the values computed so far in place of the formula's statistics, such as `mean(x)`.

        Returns the resulting formula, and each statistic's value by its expression.
        """
        formula, values = self.formula, self.statistics
        numbers: dict[Expression, float] = {}
        while values:
            ready = formula.statistics if formula else []
            if not (formula and 0 < len(ready) <= len(values)):
                raise InputError("the statistics do not fit the formula")
            numbers |= dict(zip(ready, values, strict=False))
            formula = formula.substituted(numbers)
            values = values[len(ready) :]
        return formula, numbers

    @property
    def resolved(self) -> Formula | None:
        """Return the formula with the known values of statistics such as `mean(x)` filled in."""
        return self._substituted[0]

    @property
    def numbers(self) -> dict[Expression, float]:
        """Return the value of each statistic over all sites, such as `mean(x)`, computed so far."""
        return self._substituted[1]

    @property
    def expressions(self) -> list[Expression]:
        """Return the expressions of all the formula's variables, and that of the filter."""
        variables = self.formula.all_variables if self.formula else []
        expressions = [variable.expression for variable in variables]
        return [*expressions, self.where] if self.where else expressions

    @property
    def columns(self) -> list[str]:
        """Return the names of all columns that the formula or the filter reads."""
        return list(dict.fromkeys(name for each in self.expressions for name in each.columns))


def columns_of(variables: Iterable[FormulaVariable]) -> list[str]:
    """Return the names of the columns that any of the variables reads, each once."""
    return list(dict.fromkeys(name for each in variables for name in each.expression.columns))
