"""Evaluates CasADi's scalar expressions on whole arrays, entry by entry.

CasADi derives the expressions. Its own interpreter would visit the samples one by one, so each
instruction is replayed here as one vectorised NumPy call.
"""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError

# An instruction is a NumPy function, a function that fetches its arguments from the list of all
# values, and the index in that list at which its result is stored.
_Instruction: TypeAlias = tuple[Callable[..., Any], Callable[[list[Any]], Any], int]


def _scipy_special(name: str) -> Callable[..., Array]:
    """Return the function `name` of `scipy.special`, without importing SciPy until it is called."""

    def operation(values: Array, out: Array | None = None) -> Array:
        from scipy import special  # It is slow to import, and few expressions need it.

        return getattr(special, name)(values, out)

    return operation


def _as_number(test: np.ufunc) -> Callable[..., Array]:
    """Wrap a NumPy comparison or logical function so that it gives 0.0 or 1.0, as CasADi's do."""
    return lambda *operands: test(*operands[: test.nin]).astype(np.float64)


# This maps CasADi's codes to NumPy's functions. After its operands, each function may be given an
# array that it is free to overwrite with the result.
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
    ca.OP_ERF: _scipy_special("erf"),
    ca.OP_ERFINV: _scipy_special("erfinv"),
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
# CasADi has operations of its own for 2 · x and 1 / x. Here they get a constant first operand.
_WITH_CONSTANT = {ca.OP_TWICE: (np.multiply, 2.0), ca.OP_INV: (np.divide, 1.0)}


def _numpy_operation(code: int) -> Callable[..., Any]:
    """Return the NumPy function for the code of a CasADi operation, or raise an `InputError`."""
    if code not in _OPERATIONS:
        names = {getattr(ca, name): name for name in dir(ca) if name.startswith("OP_")}
        raise InputError(
            f"CasADi's operation {names[code]} cannot run over arrays; write the expression with "
            "arithmetic, elementary functions, comparisons and if_else"
        )
    return _OPERATIONS[code]


class ElementwiseKernel:
    """Evaluates the CasADi expressions `outputs` of the symbols `inputs` for many samples at once.

    Call it with one array for each input symbol, all of the same shape. It returns one array of
    that shape for each output.
    """

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        function = ca.Function("kernel", [inputs], [ca.cse(ca.densify(outputs))])
        # Every value has an index of its own in this list: first the inputs, and then constants
        # and results as they come. Only the constants are known before the kernel is called.
        self._values: list[Any] = [None] * inputs.numel()
        # This maps the index of each result to its NumPy function and its operands' indices.
        self._calls: dict[int, tuple[Callable[..., Any], list[int]]] = {}
        self._output_indices = [0] * outputs.numel()
        self._read_instructions(function)
        self._instructions = self._schedule()
        self._has_branches = any(
            operation is _OPERATIONS[ca.OP_IF_ELSE_ZERO] for operation, _, _ in self._instructions
        )

    def _read_instructions(self, function: ca.Function) -> None:
        """Translate each instruction of the CasADi function into constants and NumPy calls."""
        index_in_slot: dict[int, int] = {}  # CasADi reuses each slot of its memory for many values.
        for step in range(function.n_instructions()):
            code = function.instruction_id(step)
            reads = function.instruction_input(step)
            writes = function.instruction_output(step)
            if code == ca.OP_CONST:
                index_in_slot[writes[0]] = self._add_value(function.instruction_constant(step))
            elif code == ca.OP_INPUT:
                index_in_slot[writes[0]] = reads[1]
            elif code == ca.OP_OUTPUT:
                self._output_indices[writes[1]] = index_in_slot[reads[0]]
            else:
                operands = [index_in_slot[slot] for slot in reads]
                index_in_slot[writes[0]] = self._translate(code, operands)

    def _add_value(self, constant: float | None = None) -> int:
        """Give a constant, or a result yet to be computed, a slot in the list of working values.

        Return the slot's index, by which the recorded NumPy calls refer to that value.
        """
        self._values.append(constant)
        return len(self._values) - 1

    def _add_call(self, operation: Callable[..., Any], *operands: int) -> int:
        """Add one NumPy call to the sequence that evaluates the expressions, without running it.

        The inputs, constants and results are numbered. `operands` are the numbers of the call's
        arguments, and the number of its result is returned.
        """
        result = self._add_value()
        self._calls[result] = operation, list(operands)
        return result

    def _translate(self, code: int, operands: list[int]) -> int:
        """Add the NumPy calls that do the work of one CasADi operation, without running them.

        The inputs, constants and results are numbered. `operands` are the numbers of the
        operation's arguments, and the number of its result is returned.
        """
        if code in _WITH_CONSTANT:
            operation, constant = _WITH_CONSTANT[code]
            return self._add_call(operation, self._add_value(constant), *operands)
        if code != ca.OP_EXP:
            return self._add_call(_numpy_operation(code), *operands)
        # exp is most of a gradient's cost, and exp(z) = exp2(z · log2(e)) is faster. For exp(−z),
        # the factor also takes over the sign, which saves the negation.
        factor = math.log2(math.e)
        producer = self._calls.get(operands[0])
        if producer and producer[0] is np.negative:
            factor = -factor
            operands = producer[1]
        exponent = self._add_call(np.multiply, self._add_value(factor), *operands)
        return self._add_call(np.exp2, exponent)

    def _schedule(self) -> list[_Instruction]:
        """Return the NumPy calls that evaluate the expressions, in order and without needless ones.

        To save allocations, a call writes its result over an intermediate array that it is the last
        to read, if there is one.
        """
        instructions = []
        needed = set(self._output_indices)
        for result, (operation, operands) in reversed(self._calls.items()):
            if result in needed:
                reusable = [
                    index for index in operands if index in self._calls and index not in needed
                ]
                needed.update(operands)
                instructions.append((operation, _getter([*operands, *reusable[:1]]), result))
        return instructions[::-1]

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        if self._has_branches:  # Both sides of if_else are computed, even where one is undefined.
            with np.errstate(all="ignore"):
                return self._run(inputs)
        return self._run(inputs)

    def _run(self, inputs: Sequence[Array]) -> list[Array]:
        """Evaluate the expressions on the arrays `inputs`, by running their NumPy translation.

        Return one array for each expression, also for one that is a constant.
        """
        values = self._values.copy()
        values[: len(inputs)] = inputs
        for operation, get_arguments, result in self._instructions:
            values[result] = operation(*get_arguments(values))
        return [
            np.full(inputs[0].shape, values[index])
            if type(values[index]) is float
            else values[index]
            for index in self._output_indices
        ]


def _getter(indices: list[int]) -> Callable[[list[Any]], Any]:
    """Return a function that fetches a list's items at `indices`, always as a sequence."""
    if len(indices) > 1:
        return itemgetter(*indices)
    return itemgetter(slice(indices[0], indices[0] + 1))
