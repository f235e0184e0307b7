"""Any smooth model written in CasADi, differentiated as a whole."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.arrays import Array, finite_array, norm, symmetric
from sadmm_flwr.errors import InputError, require_count
from sadmm_flwr.models.problem import Constraints, Problem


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


def _column(expressions: Any) -> Any:
    if expressions is None:
        return ca.DM(0, 1)
    return ca.veccat(*expressions) if isinstance(expressions, Sequence) else ca.vec(expressions)


def _vector(name: str, values: ArrayLike, size: int) -> Array:
    array = np.asarray(values, dtype=np.float64).ravel()
    if array.size not in (1, size) or np.isnan(array).any():
        raise InputError(f"{name} must be one number or {size} numbers, none of them NaN")
    return np.broadcast_to(array, size).copy()


def _require_symbol(name: str, symbol: Any) -> None:
    if not (isinstance(symbol, ca.SX | ca.MX) and symbol.is_valid_input() and symbol.is_column()):
        raise InputError(f"{name} must be a column of CasADi symbols, such as SX.sym('{name}', 3)")


def _independent(x: Any, equalities: Any, start: Array) -> Any:
    """Without the equalities that are sums of others, on which IPOPT and the predictor fail."""
    if equalities.numel() < 2:
        return equalities
    values = _function("constraints", [x], [equalities])(x)
    linear = _function("constraints", [x], [values, ca.jacobian(values, x).T])
    generator, samples = np.random.default_rng(0), []
    for _ in range(3):
        point = generator.uniform(0.5, 1.5, start.size) * np.where(start == 0, 1.0, start)
        value, jacobian = _call(linear, point)
        samples += [value[:, None], jacobian.reshape(-1, start.size)]
    rows = np.hstack(samples)
    if not np.isfinite(rows).all():
        return equalities
    # Each column counts alike, so that the units of x do not matter.
    rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    rows /= np.maximum(np.abs(rows).max(axis=0), 1e-300)
    kept: list[int] = []
    for index, row in enumerate(rows):
        weights = np.linalg.lstsq(rows[kept].T, row)[0]
        if norm(row - weights @ rows[kept]) > 1e-13 * norm(row):
            kept.append(index)
    return equalities[kept] if kept else ca.DM(0, 1)


class _SymbolicConstraints(Constraints):
    def __init__(self, x: Any, values: Any, lower: Array, upper: Array, equal: Array) -> None:
        super().__init__(lower, upper, equal)
        values = _function("constraints", [x], [values])(x)
        weights = type(x).sym("multipliers", len(equal))
        self._linear = _function("constraints", [x], [values, ca.jacobian(values, x).T])
        bend = ca.hessian(ca.dot(weights, values), x)[0]
        self._curvature = _function("constraints", [x, weights], [bend])

    def linearize(self, x: Array) -> tuple[Array, Array]:
        values, jacobian = _call(self._linear, x)
        return values, jacobian.reshape(-1, x.size)

    def curvature(self, x: Array, multipliers: Array) -> Array:
        return _call(self._curvature, x, multipliers)[0].reshape(x.size, x.size)


class CasadiProblem(Problem):
    """A site's objective, and its private constraints, as CasADi SX or MX expressions.

    Parameters
    ----------
    x : column of CasADi symbols
    objective : scalar expression in x, twice differentiable
    constraints : expressions g(x) ≤ 0
    equalities : expressions that must be 0
    lower, upper : bounds on x; one number, or one for each entry
    start : the point that `get_parameters` offers; zero by default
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
        rows: int = 1,
    ) -> None:
        _require_symbol("x", x)
        require_count("rows", rows)
        size = x.numel()
        self.shapes, self.rows = [(size,)], rows
        # Only functions are kept: unlike symbols, they can travel to a simulation's workers.
        self._loss = _function("objective", [x], [objective])
        if self._loss.numel_out(0) != 1:
            raise InputError(f"the objective must be a scalar, not {self._loss.size_out(0)}")
        self._term, self._data = self._loss, list[Array]()  # the loss is Σ term(x, a row of data)
        self.quadratic = bool(ca.is_quadratic(type(x)(objective), x))
        low, high = _vector("lower", lower, size), _vector("upper", upper, size)
        if (low > high).any():
            raise InputError(f"lower exceeds upper at index {int(np.argmax(low > high))}")
        self._start = np.clip(_vector("start", finite_array("start", start), size), low, high)
        below, zero = _column(constraints), _column(equalities)
        zero = _independent(x, zero, self._start)
        equal = np.arange(below.numel() + zero.numel()) >= below.numel()
        self._constraints: Constraints | None = None
        if equal.size:
            self._constraints = _SymbolicConstraints(x, ca.vertcat(below, zero), low, high, equal)
        elif np.isfinite([low, high]).any():
            self._constraints = Constraints(low, high)
        if _holds_nan(self._loss):
            raise InputError("the objective contains NaN or infinity; check the data in it")
        self._flat_constraints = not equal.size or ca.is_linear(type(x)(ca.vertcat(below, zero)), x)

    @classmethod
    def from_samples(
        cls, x: Any, sample: Any, loss: Any, data: ArrayLike, **options: Any
    ) -> "CasadiProblem":
        """Sum `loss`, an expression in `x` and the symbols `sample`, over the rows of `data`.

        `options` are the constructor's, such as `constraints` or `lower`.
        """
        _require_symbol("x", x)
        _require_symbol("sample", sample)
        table = finite_array("data", data)
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or table.shape[1] != sample.numel() or not len(table):
            raise InputError(f"data must be (rows, {sample.numel()}), not {table.shape}")
        term = _function("loss", [x, sample], [loss])
        if term.numel_out(0) != 1 or _holds_nan(term):
            raise InputError("the loss must be a scalar without NaN or infinity in it")
        problem, whole = cls(x, 0, rows=len(table), **options), ca.MX.sym("x", x.numel())
        problem._term, problem._data = term, [np.ascontiguousarray(table)]
        problem._loss = ca.Function("objective", [whole], [problem._summed(term)(whole, table.T)])
        problem.quadratic = bool(ca.is_quadratic(type(x)(loss), x))
        return problem

    @cached_property
    def convex(self) -> bool:  # type: ignore[override]
        if not (self.quadratic and self._flat_constraints and self.size <= self.dense_up_to):
            return False
        hessian = self.hessian(self._start)[2]
        units = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1e-100))
        return bool(np.linalg.eigvalsh(hessian / units / units[:, None])[0] > -1e-13 * self.size)

    @property
    def constraints(self) -> Constraints | None:
        return self._constraints

    def start(self) -> Array:
        return self._start.copy()

    def _symbols(self) -> tuple[list[Any], Any]:
        """The term's inputs, x first, and its value."""
        term = self._term
        inputs = term.sx_in() if term.is_a("SXFunction") else term.mx_in()
        return inputs, term.call(inputs, True)[0]

    def _summed(self, function: ca.Function) -> ca.Function:
        """Sum over the rows, which are the last input.

        One sample is differentiated and then summed, since the derivative of a map is far slower.
        """
        if not self._data:
            return function
        shared, outputs = list(range(function.n_in() - 1)), list(range(function.n_out()))
        return function.map("summed", "serial", self.rows, shared, outputs)

    @cached_property
    def _gradient(self) -> ca.Function:
        inputs, loss = self._symbols()
        return self._summed(_function("gradient", inputs, [loss, ca.gradient(loss, inputs[0])]))

    @cached_property
    def _hessian(self) -> ca.Function:
        inputs, loss = self._symbols()
        hessian, gradient = ca.hessian(loss, inputs[0])
        upper = ca.densify(hessian).T[ca.Sparsity.lower(self.size)].nz[:]
        return self._summed(_function("hessian", inputs, [loss, gradient, upper]))

    @cached_property
    def _product(self) -> ca.Function:
        (x, *sample), loss = self._symbols()
        along = type(x).sym("along", self.size)
        product = ca.jtimes(ca.gradient(loss, x), x, along)
        return self._summed(_function("product", [x, along, *sample], [product]))

    def loss(self, x: Array) -> float:
        return float(_call(self._loss, x)[0][0])

    def gradient(self, x: Array) -> tuple[float, Array]:
        loss, gradient = _call(self._gradient, x, *self._data)
        return float(loss[0]), gradient

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        loss, gradient, upper = _call(self._hessian, x, *self._data)
        return float(loss[0]), gradient, symmetric(upper, x.size)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        at = x.copy()
        return lambda vector: _call(self._product, at, vector, *self._data)[0]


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
