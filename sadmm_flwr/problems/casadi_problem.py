"""Any smooth model written in CasADi, differentiated as a whole."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array, finite_array, symmetric
from sadmm_flwr.common.errors import InputError, require_count
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.program import Linearization, Pattern, Program

_MOST_QUADRICS = 100  # that are tested for convexity one by one


def _call(function: ca.Function, *arguments: Array) -> list[Array]:
    """Evaluate a function with dense outputs, without CasADi's slow conversions."""
    buffer, evaluate = function.buffer()
    inputs = [np.ascontiguousarray(argument, dtype=np.float64) for argument in arguments]
    outputs = [np.empty(function.nnz_out(index)) for index in range(function.n_out())]
    for index, values in enumerate(inputs):
        buffer.set_arg(index, values.data)
    for index, values in enumerate(outputs):
        buffer.set_res(index, values.data)
    evaluate()
    if buffer.ret():
        return [np.full_like(values, np.nan) for values in outputs]
    return outputs


def _function(what: str, inputs: list[Any], outputs: list[Any]) -> ca.Function:
    kind = type(inputs[0])
    try:
        dense = [ca.densify(kind(output)) for output in outputs]
        function = ca.Function(what, inputs, dense, {"allow_free": True})
    except (NotImplementedError, RuntimeError):
        raise InputError(f"{what} must be {kind.__name__} expressions, like x") from None
    if function.has_free():
        raise InputError(f"unknown symbols in {what}: {', '.join(function.get_free())}")
    return function


def _symbols(function: ca.Function) -> tuple[list[Any], Any]:
    """A function's inputs and its value."""
    inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    return inputs, function.call(inputs, True)[0]


def _entries(matrix: Any) -> Any:
    return ca.vec(matrix.nz[:]) if matrix.nnz() else ca.DM(0, 1)


def _column(expressions: Any) -> Any:
    if expressions is None:
        return ca.DM(0, 1)
    return ca.veccat(*expressions) if isinstance(expressions, Sequence) else ca.vec(expressions)


def _vector(name: str, values: ArrayLike, size: int) -> Array:
    array = np.asarray(values, dtype=np.float64).ravel()
    if array.size not in (1, size) or np.isnan(array).any():
        raise InputError(f"{name} must be one number or {size} numbers, none of them NaN")
    return np.broadcast_to(array, size).copy()


def _box(prefix: str, size: int, start: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The start, moved within its bounds, and the bounds, as three rows."""
    low, high = _vector(f"{prefix}lower", lower, size), _vector(f"{prefix}upper", upper, size)
    if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        raise InputError(f"{prefix}lower exceeds {prefix}upper at index {int(np.argmax(empty))}")
    first = _vector(f"{prefix}start", finite_array(f"{prefix}start", start), size)
    return np.array([np.clip(first, low, high), low, high])


def _joined(x: Any, local: Any) -> Any:
    """The shared symbols, and then the private ones."""
    _require_symbol("x", x)
    if local is None:
        return x
    _require_symbol("local", local)
    if type(local) is not type(x):
        raise InputError(f"local must be {type(x).__name__} symbols, like x")
    if local.numel() and ca.depends_on(local, x):
        raise InputError("a symbol is both in x and in local")
    return ca.vertcat(x, local)


def _require_symbol(name: str, symbol: Any) -> None:
    if not (isinstance(symbol, ca.SX | ca.MX) and symbol.is_valid_input() and symbol.is_column()):
        raise InputError(f"{name} must be a column of CasADi symbols, such as SX.sym('{name}', 3)")


class _Objective:
    """Σ term(u, a row of data), or the term alone, with its derivatives.

    Only functions are kept: unlike symbols, they can travel to a simulation's workers.
    """

    def __init__(self, term: ca.Function, data: Array | None = None) -> None:
        self.term, self.data = term, [] if data is None else [np.ascontiguousarray(data)]
        inputs, value = _symbols(term)
        self.quadratic = bool(ca.is_quadratic(value, inputs[0]))
        self._entries: Array | None = None

    def summed(self, function: ca.Function) -> ca.Function:
        """Sum over the rows, which are the last input.

        One sample is differentiated and then summed, since the derivative of a map is far slower.
        """
        if not self.data:
            return function
        shared, outputs = list(range(function.n_in() - 1)), list(range(function.n_out()))
        return function.map("summed", "serial", len(self.data[0]), shared, outputs)

    @cached_property
    def gradient(self) -> ca.Function:
        inputs, loss = _symbols(self.term)
        return self.summed(_function("gradient", inputs, [loss, ca.gradient(loss, inputs[0])]))

    @cached_property
    def hessian(self) -> ca.Function:
        inputs, loss = _symbols(self.term)
        hessian, gradient = ca.hessian(loss, inputs[0])
        upper = ca.densify(hessian).T[ca.Sparsity.lower(hessian.size1())].nz[:]
        return self.summed(_function("hessian", inputs, [loss, gradient, upper]))

    @cached_property
    def sparse_hessian(self) -> tuple[ca.Function, Any]:
        """The function of its entries, and their rows and columns."""
        inputs, loss = _symbols(self.term)
        hessian = ca.hessian(loss, inputs[0])[0]
        function = self.summed(_function("hessian", inputs, [_entries(hessian)]))
        return function, hessian.sparsity().get_triplet()

    def hessian_entries(self, u: Array) -> Array:
        if self._entries is None or not self.quadratic:
            self._entries = _call(self.sparse_hessian[0], u, *self.data)[0]
        return self._entries

    @cached_property
    def product(self) -> ca.Function:
        (x, *sample), loss = _symbols(self.term)
        along = type(x).sym("along", x.numel())
        product = ca.jtimes(ca.gradient(loss, x), x, along)
        return self.summed(_function("product", [x, along, *sample], [product]))


class _SymbolicProgram(Program):
    def __init__(
        self,
        objective: _Objective,
        constraints: ca.Function,
        equal: Array,
        box: Array,
        private: int,
    ) -> None:
        self.objective, self.equal, self.private = objective, equal, private
        self.start, self.lower, self.upper = box
        (u,), values = _symbols(constraints)
        jacobian, weights = ca.jacobian(values, u), type(u).sym("multipliers", equal.size)
        self._nonlinear = np.flatnonzero(ca.which_depends(values, u, 2, True) if equal.size else [])
        self.linear = not self._nonlinear.size
        self._quadratic = self.linear or bool(ca.is_linear(_entries(jacobian), u))
        self._linear = _function("constraints", [u], [values, _entries(jacobian)])
        rows, columns = jacobian.sparsity().get_triplet()
        self._jacobian = Pattern.of(rows, columns, (equal.size, u.numel()))
        curvature = ca.hessian(ca.dot(weights, values), u)[0]
        self._curvature = _function("constraints", [u, weights], [_entries(curvature)])
        self._curved = curvature.sparsity().get_triplet()

    @cached_property
    def convex_set(self) -> bool:
        rows, every = self._nonlinear, np.arange(self.equal.size)
        if not self._quadratic or self.equal[rows].any() or rows.size > _MOST_QUADRICS:
            return False
        return all(self.is_convex((every == row) * 1.0, 0.0) for row in rows)

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._jacobian

    @cached_property
    def hessian_pattern(self) -> Pattern:
        size, own = self.start.size, self.objective.sparse_hessian[1]
        rows, columns = ([*own[k], *self._curved[k], *range(size)] for k in (0, 1))
        return Pattern.of(rows, columns, (size, size))

    @cached_property
    def _places(self) -> list[Array]:
        parts = self.objective.sparse_hessian[1], self._curved
        return [self.hessian_pattern.places(*part) for part in parts]

    def linearize(self, u: Array) -> Linearization:
        loss, gradient = _call(self.objective.gradient, u, *self.objective.data)
        values, jacobian = _call(self._linear, u) if self.equal.size else np.zeros((2, 0))
        return Linearization(float(loss[0]), gradient, values, jacobian)

    def hessian(self, u: Array, multipliers: Array, weight: float = 1.0) -> Array:
        values, objective = np.zeros(self.hessian_pattern.rows.size), self.objective
        of_loss, of_constraints = self._places
        if weight and of_loss.size:
            values[of_loss] = weight * objective.hessian_entries(u)
        if of_constraints.size and multipliers.any():
            values[of_constraints] += _call(self._curvature, u, multipliers)[0]
        return values


class CasadiProblem(Problem):
    """A site's objective, and its private constraints, as CasADi SX or MX expressions.

    Parameters
    ----------
    x : column of CasADi symbols
    objective : scalar expression in x and `local`, twice differentiable
    constraints : expressions g ≤ 0
    equalities : expressions that must be 0
    lower, upper : bounds on x; one number, or one for each entry
    start : the point that `get_parameters` offers; zero by default
    local : column of CasADi symbols
        The site's own variables. They never leave it; `SADMMClient.local_solution` gives them.
    local_start, local_lower, local_upper : as `start`, `lower` and `upper`, for `local`
    rows : the number of samples behind the objective, for reports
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
        u = _joined(x, local)
        require_count("rows", rows)
        self.shapes, self.rows = [(x.numel(),)], rows
        self._loss = _function("objective", [u], [objective])
        if self._loss.numel_out(0) != 1:
            raise InputError(f"the objective must be a scalar, not {self._loss.size_out(0)}")
        if _holds_nan(self._loss):
            raise InputError("the objective contains NaN or infinity; check the data in it")
        self._objective = _Objective(self._loss)
        self._private = u.numel() - x.numel()
        if local is None and (
            np.any(local_start) or np.isfinite(np.r_[local_lower, local_upper]).any()
        ):
            raise InputError("local_start, local_lower and local_upper need the symbols `local`")
        own = _box("local_", self._private, local_start, local_lower, local_upper)
        self._box = np.hstack([_box("", x.numel(), start, lower, upper), own])
        below, zero = _column(constraints), _column(equalities)
        self._equal = np.arange(below.numel() + zero.numel()) >= below.numel()
        self._constraints = _function("constraints", [u], [_column([below, zero])])

    @classmethod
    def from_samples(
        cls, x: Any, sample: Any, loss: Any, data: ArrayLike, **options: Any
    ) -> "CasadiProblem":
        """Sum `loss`, an expression in `x` and the symbols `sample`, over the rows of `data`.

        `options` are the constructor's, such as `constraints`, `lower` or `local`.
        """
        u = _joined(x, options.get("local"))
        _require_symbol("sample", sample)
        table = finite_array("data", data)
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or table.shape[1] != sample.numel() or not len(table):
            raise InputError(f"data must be (rows, {sample.numel()}), not {table.shape}")
        term = _function("loss", [u, sample], [loss])
        if term.numel_out(0) != 1 or _holds_nan(term):
            raise InputError("the loss must be a scalar without NaN or infinity in it")
        problem, whole = cls(x, 0, rows=len(table), **options), ca.MX.sym("x", u.numel())
        problem._objective = _Objective(term, table)
        total = problem._objective.summed(term)(whole, table.T)
        problem._loss = ca.Function("objective", [whole], [total])
        return problem

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self._objective.quadratic

    @cached_property
    def convex(self) -> bool:  # type: ignore[override]
        if not self.quadratic or (not self.constrained and self.size > self.dense_up_to):
            return False
        return self.program.linear and self.program.is_convex(np.zeros(self._equal.size), 1.0)

    @property
    def constrained(self) -> bool:
        return bool(self._private or self._equal.size or np.isfinite(self._box[1:]).any())

    @cached_property
    def program(self) -> Program:
        return _SymbolicProgram(
            self._objective, self._constraints, self._equal, self._box, self._private
        )

    def start(self) -> Array:
        return self._box[0, : self.size].copy()

    def loss(self, x: Array) -> float:
        if self._private:
            raise InputError("a site with local variables has no loss in x alone")
        return float(_call(self._loss, x)[0][0])

    def gradient(self, x: Array) -> tuple[float, Array]:
        loss, gradient = _call(self._objective.gradient, x, *self._objective.data)
        return float(loss[0]), gradient

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        loss, gradient, upper = _call(self._objective.hessian, x, *self._objective.data)
        return float(loss[0]), gradient, symmetric(upper, x.size)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        at, objective = x.copy(), self._objective
        return lambda vector: _call(objective.product, at, vector, *objective.data)[0]


def _holds_nan(function: ca.Function) -> bool:
    """Whether a constant in the expression, which is where its data are, is not finite."""
    symbolic = function.is_a("SXFunction")
    for index in range(function.n_instructions()):
        if function.instruction_id(index) == ca.OP_CONST:
            read = function.instruction_constant if symbolic else function.instruction_MX
            constant = read(index) if symbolic else read(index).to_DM().nonzeros()
            if not np.isfinite(constant).all():
                return True
    return False
