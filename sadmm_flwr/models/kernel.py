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

from sadmm_flwr.arrays import Array


def _erf(values: Array, out: Array | None = None) -> Array:
    from scipy.special import erf  # a slow import that only GELU needs

    return erf(values, out)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_TANH: np.tanh,
    ca.OP_FMAX: lambda first, second, out=None: np.maximum(first, second, out=out),
    ca.OP_ERF: _erf,
}
# Operations that are a binary one with a constant first operand.
_WITH_CONSTANT = {ca.OP_TWICE: (np.multiply, 2.0), ca.OP_INV: (np.divide, 1.0)}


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
            return self._call(_OPERATIONS[code], *operands)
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
