"""Defines the problem of a site whose objective and constraints are written in CasADi."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array, as_vector, finite_array, float_array, unflatten
from sadmm_flwr.common.errors import InputError, require_count
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.program import NonlinearProgram
from sadmm_flwr.problems.symbolic.comparisons import translated
from sadmm_flwr.problems.symbolic.functions import (
    build_function,
    evaluate,
    has_nonfinite_constant,
)
from sadmm_flwr.problems.symbolic.model import SymbolicModel, UserSymbols
from sadmm_flwr.problems.symbolic.objective import SymbolicObjective
from sadmm_flwr.problems.symbolic.parameters import ParameterValues
from sadmm_flwr.problems.symbolic.program import SymbolicProgram
from sadmm_flwr.problems.symbolic.symbols import (
    StartAndBounds,
    Symbols,
    read_symbols,
    require_symbols,
)

Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


class CasadiProblem(Problem):
    """A site's objective and its private constraints, written as CasADi SX or MX expressions.

    The expressions, the multipliers and the `local` variables never leave the site. To sum a loss
    over the rows of a table, use `CasadiProblem.from_samples`. For a model that exists already,
    use `from_opti` or `from_nlp`.

    Parameters
    ----------
    x : casadi.SX or casadi.MX, or dict of str to them
        The variables that the site shares. In a dictionary they may have any shape, and are matched
        with the other sites' by name, so that each site lists only those that it uses. A column of
        symbols, such as `SX.sym("x", 3)`, is matched by position.
    objective : expression
        The scalar to minimise, in `x` and `local`. It must be twice differentiable, so write
        `sumsqr(e)` and not `norm_2(e)**2`, whose gradient is NaN at zero.
    constraints : expression or iterable of expressions, optional
        Comparisons, such as `x <= 1` or `a == b`, as in Opti. Each entry of any other expression
        must be zero or negative at the solution.
    equalities : expression or iterable of expressions, optional
        Expressions whose entries must be zero at the solution.
    lower, upper : float, array-like or dict, optional
        The bounds on `x`, as one number for all entries, one for each, or a dictionary by name. A
        matrix for a column of symbols is read column by column. The default is no bound.
    start : float, array-like or dict, default 0
        The value of `x` that the site offers if the server has no initial parameters. It is moved
        within the bounds.
    local : casadi.SX or casadi.MX, or dict of str to them, optional
        Symbols of the same type as `x`: the site's private variables. After a run,
        `SADMMClient.local_solution` gives their values. A site that has some cannot take part in
        federated evaluation, because it has no loss in `x` alone.
    local_start : float, array-like or dict, default 0
        The starting value of `local`. It is moved within the bounds.
    local_lower, local_upper : float, array-like or dict, optional
        The bounds on `local`, in the same forms as those on `x`. The default is no bound.
    parameters : dict of str to casadi.SX or casadi.MX, optional
        Symbols for numbers that change from run to run, such as a measured state. Give their values
        with `set_parameters`. They never leave the site.
    rows : int, default 1
        The number of samples behind the objective, which the site reports to the server.

    Attributes
    ----------
    shapes : list of tuple of int
        This is `[(n,)]` for the n entries of `x`, or the shapes of named variables in the
        alphabetical order of their names.
    rows : int
        The number of samples behind the objective.

    Raises
    ------
    InputError
        If an expression has a symbol that is not in `x`, `local` or `parameters`, if the objective
        is no scalar or holds NaN or infinity, or if the bounds have the wrong size or cross.

    Examples
    --------
    This site looks for the point of the unit disc that is nearest to (2, 0).

    >>> import casadi as ca
    >>> x = ca.SX.sym("x", 2)
    >>> problem = CasadiProblem(x, ca.sumsqr(x - [2, 0]), constraints=ca.sumsqr(x) <= 1)
    >>> problem.loss([1, 0])
    1.0
    """

    def __init__(
        self,
        x: Any,
        objective: Any,
        constraints: Any = None,
        *,
        equalities: Any = None,
        lower: Values = -np.inf,
        upper: Values = np.inf,
        start: Values = 0.0,
        local: Any = None,
        local_start: Values = 0.0,
        local_lower: Values = -np.inf,
        local_upper: Values = np.inf,
        parameters: Mapping[str, Any] | None = None,
        rows: int = 1,
    ) -> None:
        symbols = _ModelSymbols(x, local, parameters)
        shared, private = symbols.shared.layout, symbols.private.layout
        self._variable_count = shared.size + private.size
        self.shapes = list(shared.shapes)
        self.rows = plain(rows)
        require_count("rows", self.rows)

        loss = symbols.function("objective", objective)
        if loss.numel_out(0) != 1:
            raise InputError(f"the objective must be a scalar, not {loss.size_out(0)}")
        if has_nonfinite_constant(loss):
            raise InputError("the objective contains NaN or infinity; check the data in it")
        if local is None:
            _require_no_local_settings(local_start, local_lower, local_upper)
        if not isinstance(start, Mapping):
            start = finite_array("start", start)
        boxes = (
            shared.start_and_bounds("", start, lower, upper),
            private.start_and_bounds("local_", local_start, local_lower, local_upper),
        )
        inequalities, equalities = translated(constraints, equalities)
        column = ca.vertcat(inequalities, equalities)
        starts = shared.vector("start", start, 0.0)
        has_start = [np.full(part.size, part.any()) for part in unflatten(starts, shared.shapes)]
        self.symbolic = SymbolicModel(
            loss,
            symbols.function("constraints", column),
            is_equality=np.arange(column.numel()) >= inequalities.numel(),
            shared=shared,
            private=private,
            box=StartAndBounds(*np.hstack(boxes)),
            has_start=np.concatenate(has_start),
            parameters=ParameterValues(symbols.parameters.layout),
            symbol_names=[symbol.name() for symbol in ca.symvar(symbols.shared.column)],
            user_symbols=symbols.as_written,
        )
        self._objective = SymbolicObjective(loss, self.symbolic.parameters.in_use)

    def set_parameters(self, values: Mapping[str, Any] | None = None, /, **by_name: Any) -> None:
        """Give some or all of the `parameters` new values, which count from the next run on.

        Parameters
        ----------
        values : dict of str to array-like, optional
            The values by name, for names that are no Python identifiers.
        **by_name : array-like
            The values by name, as in `set_parameters(limit=3.0)`.

        Raises
        ------
        InputError
            If a name is unknown, or a value has the wrong shape or holds NaN.
        """
        if not isinstance(values, Mapping | None):
            raise InputError("set_parameters takes values by name, as in set_parameters(p=1.0)")
        self.symbolic.parameters.set({**(values or {}), **by_name})

    @classmethod
    def from_samples(
        cls, x: Any, sample: Any, loss: Any, data: ArrayLike, **options: Any
    ) -> "CasadiProblem":
        """Return the problem whose objective is the sum of `loss` over the rows of `data`.

        Parameters
        ----------
        x : casadi.SX or casadi.MX
            A column of symbols: the variables that the site shares.
        sample : casadi.SX or casadi.MX
            A column of symbols of the same type, which stands for one row of `data`.
        loss : expression
            The scalar loss of one row, in `x`, `sample` and any `local` variables.
        data : array-like of shape (rows, entries of `sample`)
            The site's rows. If `sample` has one entry, the shape may be (rows,).
        **options
            The arguments of `CasadiProblem` from `constraints` on, such as `lower`, `start` or
            `local`, except for `rows`.

        Raises
        ------
        InputError
            If `data` has the wrong shape or holds NaN or infinity, or as for `CasadiProblem`.
        """
        symbols = _ModelSymbols(x, options.get("local"), options.get("parameters"))
        require_symbols("sample", sample, is_column=True)
        table = finite_array("data", data)
        if table.ndim == 1:
            table = table[:, None]
        if table.ndim != 2 or table.shape[1] != sample.numel() or not len(table):
            raise InputError(
                f"data must have the shape (rows, {sample.numel()}), not {table.shape}"
            )
        term = symbols.function("loss", loss, sample)
        if term.numel_out(0) != 1 or has_nonfinite_constant(term):
            raise InputError("the loss must be a scalar without NaN or infinity in it")

        # The constructor checks the options. Its objective of zero is then replaced by the sum.
        problem = cls(x, 0, rows=len(table), **options)
        problem._objective = SymbolicObjective(term, problem.symbolic.parameters.in_use, table)
        inputs = [ca.MX.sym(term.name_in(index), term.numel_in(index)) for index in (0, 1)]
        total = problem._objective.summed_over_rows(term)(*inputs, table.T)
        problem.symbolic.loss = ca.Function("objective", inputs, [total])
        return problem

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        """This is true if the objective's Hessian is the same for all variables and parameters."""
        return self._objective.quadratic

    @cached_property
    def convex(self) -> bool:  # type: ignore[override]
        """This is true if the objective is a convex quadratic and all constraints are linear.

        The test takes a factorisation, so an unconstrained problem that is too large for the site
        to factorise does not count as convex.
        """
        if not self.quadratic or (not self.constrained and self.size > self.dense_up_to):
            return False
        if not self.program.has_linear_constraints:
            return False
        return self.program.is_convex_at_start(np.zeros(self.program.is_equality.size), weight=1.0)

    @property
    def constrained(self) -> bool:
        model = self.symbolic
        has_bounds = np.isfinite(model.box.lower).any() or np.isfinite(model.box.upper).any()
        return bool(model.private.size or model.is_equality.size or has_bounds)

    @cached_property
    def program(self) -> NonlinearProgram:
        """This is the objective, constraints and bounds in one object, with sparse derivatives.

        The solver for problems with constraints works on this form.
        """
        return SymbolicProgram(self._objective, self.symbolic)

    def start(self) -> Array:
        """Return the starting value of `x`, which lies within its bounds."""
        return self.symbolic.box.start[: self.size].copy()

    def loss(self, x: Array) -> float:
        if self.symbolic.private.size:
            raise InputError("a site with local variables has no loss in x alone")
        point = as_vector("x", x, self._variable_count)
        return float(evaluate(self.symbolic.loss, point, self.symbolic.parameters.in_use)[0][0])

    def gradient(self, x: Array) -> tuple[float, Array]:
        return self._objective.gradient(as_vector("x", x, self._variable_count))

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        return self._objective.hessian(as_vector("x", x, self._variable_count))

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        point = as_vector("x", x, self._variable_count).copy()

        def multiply(vector: Array) -> Array:
            vector = as_vector("the vector", vector, point.size)
            return self._objective.hessian_product(point, vector)

        return multiply


def symbolic_model_of(problem: Problem) -> SymbolicModel | None:
    """Return the variables and parameters of a `CasadiProblem`, or None for another problem."""
    return problem.symbolic if isinstance(problem, CasadiProblem) else None


class _ModelSymbols:
    """Checks a model's shared variables, private variables and parameters, and joins them."""

    def __init__(self, x: Any, local: Any, parameters: Any) -> None:
        if x is None:
            require_symbols("x", x)
        if not isinstance(parameters, Mapping | None):
            raise InputError("parameters must be a dictionary from names to CasADi symbols")
        self.shared: Symbols = read_symbols("x", x)
        kind = type(self.shared.column)
        self.private = read_symbols("local", local, kind)
        self.parameters = read_symbols("parameters", parameters, kind)
        variables = ca.vertcat(self.shared.column, self.private.column)
        if self.private.layout.size and ca.depends_on(self.private.column, self.shared.column):
            raise InputError("a symbol is both in x and in local")
        everything = ca.vertcat(variables, self.parameters.column)
        if sum(symbol.numel() for symbol in ca.symvar(everything)) < everything.numel():
            raise InputError("a symbol stands twice among x, local and parameters")
        indices = np.r_[self.shared.indices, self.shared.layout.size + self.private.indices]
        self.as_written = UserSymbols(
            variables, indices, self.parameters.column, self.parameters.indices
        )

    def function(self, name: str, expression: Any, *more: Any) -> ca.Function:
        """Return the expression as a function of the two flat vectors, and of any `more` symbols.

        The vectors hold the variables and the parameters.
        """
        variables, variable_indices, parameters, parameter_indices = self.as_written
        function = build_function(name, [variables, parameters, *more], [expression])
        orders = variable_indices, parameter_indices
        if all((np.diff(order) > 0).all() for order in orders):
            return function
        vectors = [type(variables).sym("flat", order.size) for order in orders]
        reordered = [v[order.tolist(), :] for v, order in zip(vectors, orders, strict=True)]
        return build_function(name, [*vectors, *more], function.call([*reordered, *more], True))


def _require_no_local_settings(start: Any, lower: Any, upper: Any) -> None:
    """Raise an `InputError` if the user gave `local_start`, `local_lower` or `local_upper`.

    This is called for a problem without `local` variables, where they would have no effect.
    """
    has_start = float_array("local_start", start).any()
    has_lower = (float_array("local_lower", lower) != -np.inf).any()
    has_upper = (float_array("local_upper", upper) != np.inf).any()
    if has_start or has_lower or has_upper:
        raise InputError("local_start, local_lower and local_upper need the symbols `local`")
