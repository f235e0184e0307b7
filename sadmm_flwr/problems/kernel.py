"""Runs CasADi's scalar expressions over whole arrays.

CasADi derives the expressions. Its own interpreter would visit the samples one by one, so each
instruction is replayed here as one vectorised NumPy call.
"""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError


def _special(name: str) -> Callable[..., Array]:
    def operation(values: Array, out: Array | None = None) -> Array:
        from scipy import special  # a slow import that few expressions need

        return getattr(special, name)(values, out)

    return operation


def _as_number(test: np.ufunc) -> Callable[..., Array]:
    """CasADi's truth values are 0.0 and 1.0, and take part in arithmetic."""
    return lambda *operands: test(*operands[: test.nin]).astype(np.float64)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ASSIGN: np.positive,
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_HYPOT: np.hypot,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_LOG1P: np.log1p,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TAN: np.tan,
    ca.OP_ASIN: np.arcsin,
    ca.OP_ACOS: np.arccos,
    ca.OP_ATAN: np.arctan,
    ca.OP_ATAN2: np.arctan2,
    ca.OP_SINH: np.sinh,
    ca.OP_COSH: np.cosh,
    ca.OP_TANH: np.tanh,
    ca.OP_ASINH: np.arcsinh,
    ca.OP_ACOSH: np.arccosh,
    ca.OP_ATANH: np.arctanh,
    ca.OP_ERF: _special("erf"),
    ca.OP_ERFINV: _special("erfinv"),
    ca.OP_FABS: np.fabs,
    ca.OP_SIGN: np.sign,
    ca.OP_COPYSIGN: np.copysign,
    ca.OP_FLOOR: np.floor,
    ca.OP_CEIL: np.ceil,
    ca.OP_FMOD: np.fmod,
    ca.OP_REMAINDER: lambda first, second, out=None: first - second * np.rint(first / second),
    ca.OP_FMAX: lambda first, second, out=None: np.maximum(first, second, out=out),
    ca.OP_FMIN: lambda first, second, out=None: np.minimum(first, second, out=out),
    ca.OP_LT: _as_number(np.less),
    ca.OP_LE: _as_number(np.less_equal),
    ca.OP_EQ: _as_number(np.equal),
    ca.OP_NE: _as_number(np.not_equal),
    ca.OP_NOT: _as_number(np.logical_not),
    ca.OP_AND: _as_number(np.logical_and),
    ca.OP_OR: _as_number(np.logical_or),
    ca.OP_IF_ELSE_ZERO: lambda condition, value, out=None: np.where(condition, value, 0.0),
}
# Operations that are a binary one with a constant first operand.
_WITH_CONSTANT = {ca.OP_TWICE: (np.multiply, 2.0), ca.OP_INV: (np.divide, 1.0)}


def _operation(code: int) -> Callable[..., Any]:
    if code not in _OPERATIONS:
        name = next(name for name in dir(ca) if name[:3] == "OP_" and getattr(ca, name) == code)
        raise InputError(
            f"CasADi's operation {name} cannot run over arrays; write the expression with "
            "arithmetic, elementary functions, comparisons and if_else"
        )
    return _OPERATIONS[code]


class Kernel:
    """A function from one array per scalar input to one array per scalar output."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        function = ca.Function("kernel", [inputs], [ca.cse(ca.densify(outputs))])
        # Every value has a place of its own: the inputs, then constants and results as they come.
        self._values: list[Any] = [None] * inputs.numel()
        self._calls: dict[int, tuple[Callable[..., Any], list[int]]] = {}
        self._outputs = [0] * outputs.numel()
        places: dict[int, int] = {}  # by CasADi's work slot, which it reuses
        for index in range(function.n_instructions()):
            code = function.instruction_id(index)
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if code == ca.OP_CONST:
                places[writes[0]] = self._add(function.instruction_constant(index))
            elif code == ca.OP_INPUT:
                places[writes[0]] = reads[1]
            elif code == ca.OP_OUTPUT:
                self._outputs[writes[1]] = places[reads[0]]
            else:
                places[writes[0]] = self._translate(code, [places[slot] for slot in reads])
        self._program = self._schedule()
        self._branches = any(
            operation is _OPERATIONS[ca.OP_IF_ELSE_ZERO] for operation, _, _ in self._program
        )

    def _add(self, constant: float | None = None) -> int:
        self._values.append(constant)
        return len(self._values) - 1

    def _call(self, operation: Callable[..., Any], *operands: int) -> int:
        self._calls[self._add()] = operation, list(operands)
        return len(self._values) - 1

    def _translate(self, code: int, operands: list[int]) -> int:
        if code in _WITH_CONSTANT:
            operation, constant = _WITH_CONSTANT[code]
            return self._call(operation, self._add(constant), *operands)
        if code != ca.OP_EXP:
            return self._call(_operation(code), *operands)
        # exp is most of a gradient's cost. exp2 is faster, and its factor can take in a sign.
        factor, source = math.log2(math.e), self._calls.get(operands[0])
        if source and source[0] is np.negative:
            factor, operands = -factor, source[1]
        return self._call(np.exp2, self._call(np.multiply, self._add(factor), *operands))

    def _schedule(self) -> list[tuple[Callable[..., Any], Callable[[list[Any]], Any], int]]:
        """Drop unused calls, and let each overwrite an operand that nothing reads after it."""
        program, needed = [], set(self._outputs)
        for target, (operation, operands) in reversed(self._calls.items()):
            if target in needed:
                spent = [
                    place for place in operands if place in self._calls and place not in needed
                ]
                needed.update(operands)
                program.append((operation, _picker([*operands, *spent[:1]]), target))
        return program[::-1]

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        if self._branches:  # both sides of if_else are computed, even where one is undefined
            with np.errstate(all="ignore"):
                return self._run(inputs)
        return self._run(inputs)

    def _run(self, inputs: Sequence[Array]) -> list[Array]:
        values = self._values.copy()
        values[: len(inputs)] = inputs
        for operation, operands, target in self._program:
            values[target] = operation(*operands(values))
        return [
            np.full(inputs[0].shape, values[place])
            if type(values[place]) is float
            else values[place]
            for place in self._outputs
        ]


def _picker(places: list[int]) -> Callable[[list[Any]], Any]:
    return itemgetter(*places) if len(places) > 1 else itemgetter(slice(places[0], places[0] + 1))
