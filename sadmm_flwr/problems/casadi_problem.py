"""Defines the problem of a site whose objective and constraints are written in CasADi."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array, as_vector, finite_array, float_array
from sadmm_flwr.common.errors import InputError, require_count
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.program import NonlinearProgram
from sadmm_flwr.problems.symbolic.functions import (
    build_function,
    evaluate,
    has_nonfinite_constant,
)
from sadmm_flwr.problems.symbolic.objective import SymbolicObjective
from sadmm_flwr.problems.symbolic.program import StartAndBounds, SymbolicProgram


class CasadiProblem(Problem):
    """A site's objective and its private constraints, written as CasADi SX or MX expressions.

    The expressions, the multipliers and the `local` variables never leave the site. To sum a loss
    over the rows of a table, use `CasadiProblem.from_samples`.

    Parameters
    ----------
    x : casadi.SX or casadi.MX
        A column of symbols, such as `SX.sym("x", 3)`: the variables that the site shares.
    objective : expression
        The scalar to minimise, in `x` and `local`. It must be twice differentiable, so write
        `sumsqr(e)` and not `norm_2(e)**2`, whose gradient is NaN at zero.
    constraints : expression or iterable of expressions, optional
        The inequalities. Each entry must be zero or negative at the solution.
    equalities : expression or iterable of expressions, optional
        The equalities. Each entry must be zero at the solution.
    lower, upper : float or array-like, optional
        The bounds on `x`, as one number for all entries or one for each. The default is no bound.
    start : float or array-like, default 0
        The value of `x` that the site offers if the server has no initial parameters. It is moved
        within the bounds.
    local : casadi.SX or casadi.MX, optional
        A column of symbols of the same type as `x`: the site's private variables. After a run,
        `SADMMClient.local_solution` gives their values. A site that has some cannot take part in
        federated evaluation, because it has no loss in `x` alone.
    local_start : float or array-like, default 0
        The starting value of `local`. It is moved within the bounds.
    local_lower, local_upper : float or array-like, optional
        The bounds on `local`, as one number for all entries or one for each. The default is no
        bound.
    rows : int, default 1
        The number of samples behind the objective, which the site reports to the server.

    Attributes
    ----------
    shapes : list of tuple of int
        This is `[(n,)]` for the n entries of `x`.
    rows : int
        The number of samples behind the objective.

    Raises
    ------
    InputError
        If an expression has a symbol that is neither in `x` nor in `local`, if the objective is
        no scalar or holds NaN or infinity, or if the bounds have the wrong size or cross.

    Examples
    --------
    This site looks for the point of the unit disc that is nearest to (2, 0).

    >>> import casadi as ca
    >>> x = ca.SX.sym("x", 2)
    >>> problem = CasadiProblem(x, ca.sumsqr(x - [2, 0]), constraints=ca.sumsqr(x) - 1)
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
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        start: ArrayLike = 0.0,
        local: Any = None,
        local_start: ArrayLike = 0.0,
        local_lower: ArrayLike = -np.inf,
        local_upper: ArrayLike = np.inf,
        rows: int = 1,
    ) -> None:
        symbols = _all_symbols(x, local)
        self._variable_count: int = symbols.numel()
        self._private_count = symbols.numel() - x.numel()
        self.shapes = [(x.numel(),)]
        self.rows = plain(rows)
        require_count("rows", self.rows)

        self._loss = build_function("objective", [symbols], [objective])
        if self._loss.numel_out(0) != 1:
            raise InputError(f"the objective must be a scalar, not {self._loss.size_out(0)}")
        if has_nonfinite_constant(self._loss):
            raise InputError("the objective contains NaN or infinity; check the data in it")
        self._objective = SymbolicObjective(self._loss)

        shared = _start_and_bounds("", x.numel(), start, lower, upper)
        if local is None:
            _require_no_local_settings(local_start, local_lower, local_upper)
            self._variables = shared
        else:
            private = _start_and_bounds(
                "local_", local.numel(), local_start, local_lower, local_upper
            )
            self._variables = StartAndBounds(*np.hstack([shared, private]))

        inequality_column = _as_column("constraints", constraints)
        equality_column = _as_column("equalities", equalities)
        column = _as_column("constraints and equalities", [inequality_column, equality_column])
        self._is_equality = np.arange(column.numel()) >= inequality_column.numel()
        self._constraints = build_function("constraints", [symbols], [column])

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
        symbols = _all_symbols(x, options.get("local"))
        _require_symbols("sample", sample)
        table = finite_array("data", data)
        if table.ndim == 1:
            table = table[:, None]
        if table.ndim != 2 or table.shape[1] != sample.numel() or not len(table):
            raise InputError(
                f"data must have the shape (rows, {sample.numel()}), not {table.shape}"
            )
        term = build_function("loss", [symbols, sample], [loss])
        if term.numel_out(0) != 1 or has_nonfinite_constant(term):
            raise InputError("the loss must be a scalar without NaN or infinity in it")

        # The constructor checks the options. Its objective of zero is then replaced by the sum.
        problem = cls(x, 0, rows=len(table), **options)
        problem._objective = SymbolicObjective(term, table)
        variables = ca.MX.sym("x", symbols.numel())
        total = problem._objective.summed_over_rows(term)(variables, table.T)
        problem._loss = ca.Function("objective", [variables], [total])
        return problem

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        """This is true if the objective is a polynomial of degree two or less."""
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
        return self.program.is_convex_at_start(np.zeros(self._is_equality.size), weight=1.0)

    @property
    def constrained(self) -> bool:
        return bool(
            self._private_count
            or self._is_equality.size
            or np.isfinite(self._variables.lower).any()
            or np.isfinite(self._variables.upper).any()
        )

    @cached_property
    def program(self) -> NonlinearProgram:
        """This is the objective, constraints and bounds in one object, with sparse derivatives.

        The solver for problems with constraints works on this form.
        """
        return SymbolicProgram(
            self._objective,
            self._constraints,
            self._is_equality,
            self._variables,
            self._private_count,
        )

    def start(self) -> Array:
        """Return the starting value of `x`, which lies within its bounds."""
        return self._variables.start[: self.size].copy()

    def loss(self, x: Array) -> float:
        if self._private_count:
            raise InputError("a site with local variables has no loss in x alone")
        return float(evaluate(self._loss, as_vector("x", x, self._variable_count))[0][0])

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


def _all_symbols(x: Any, local: Any) -> Any:
    """Check that `x` and `local` are columns of distinct CasADi symbols, and stack them.

    `x` are the variables that the site shares with the server, and `local` are any that it keeps
    private.
    """
    _require_symbols("x", x)
    if local is None:
        return x
    _require_symbols("local", local)
    if type(local) is not type(x):
        raise InputError(f"local must be {type(x).__name__} symbols, like x")
    if local.numel() and ca.depends_on(local, x):
        raise InputError("a symbol is both in x and in local")
    return ca.vertcat(x, local)


def _require_symbols(name: str, value: Any) -> None:
    """Raise an `InputError` unless the argument called `name` is a column of CasADi symbols."""
    if not (isinstance(value, ca.SX | ca.MX) and value.is_valid_input() and value.is_column()):
        raise InputError(f"{name} must be a column of CasADi symbols, such as SX.sym('{name}', 3)")


def _as_column(name: str, expressions: Any) -> Any:
    """Stack the entries of one CasADi expression, or of several, in a column, empty for None."""
    if expressions is None:
        return ca.DM(0, 1)
    if isinstance(expressions, np.ndarray) and expressions.dtype == object:
        expressions = list(expressions.ravel(order="F"))  # CasADi takes no such array of MX.
    is_matrix = isinstance(expressions, ca.SX | ca.MX | ca.DM | np.ndarray)
    try:
        if isinstance(expressions, Iterable) and not is_matrix:
            return ca.veccat(*expressions)
        return ca.vec(expressions)
    except NotImplementedError:  # CasADi raises this for arguments of the wrong type.
        raise InputError(
            f"{name} must be a CasADi expression or a list of them, all SX or all MX"
        ) from None


def _require_no_local_settings(start: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
    """Raise an `InputError` if the user gave `local_start`, `local_lower` or `local_upper`.

    This is called for a problem without `local` variables, where they would have no effect.
    """
    has_start = float_array("local_start", start).any()
    has_lower = (float_array("local_lower", lower) != -np.inf).any()
    has_upper = (float_array("local_upper", upper) != np.inf).any()
    if has_start or has_lower or has_upper:
        raise InputError("local_start, local_lower and local_upper need the symbols `local`")


def _start_and_bounds(
    prefix: str, size: int, start: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> StartAndBounds:
    """Check the start and the bounds of `size` variables, and move the start within the bounds.

    Messages put `prefix` before the names of the arguments, as in "local_lower".
    """
    lower = _one_for_each_variable(f"{prefix}lower", lower, size)
    upper = _one_for_each_variable(f"{prefix}upper", upper, size)
    has_no_value = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if has_no_value.any():
        index = int(np.argmax(has_no_value))
        raise InputError(f"{prefix}lower exceeds {prefix}upper at index {index}")
    start = _one_for_each_variable(f"{prefix}start", finite_array(f"{prefix}start", start), size)
    return StartAndBounds(np.clip(start, lower, upper), lower, upper)


def _one_for_each_variable(name: str, values: ArrayLike, size: int) -> Array:
    """Return the argument called `name` as `size` numbers, by repeating it if it is only one."""
    array = float_array(name, values).ravel()
    if array.size not in (1, size) or np.isnan(array).any():
        raise InputError(f"{name} must be one number or {size} numbers, none of them NaN")
    return np.broadcast_to(array, size).copy()
