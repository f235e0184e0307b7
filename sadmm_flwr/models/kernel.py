"""Runs CasADi's scalar expressions over whole arrays.

CasADi derives the expressions. Its own interpreter would visit the samples one by one, so each
instruction is replayed here as one vectorised NumPy call.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.arrays import Array


def _erf(values: Array) -> Array:
    from scipy.special import erf  # a slow import that only GELU needs

    return np.asarray(erf(values))


_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda values: 2.0 * values,
    ca.OP_INV: np.reciprocal,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_TANH: np.tanh,
    ca.OP_FMAX: np.maximum,
    ca.OP_ERF: _erf,
}


class Kernel:
    """A function from one array per scalar input to one array per scalar output."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        function = ca.Function("kernel", [inputs], [ca.cse(ca.densify(outputs))])
        self._count = outputs.numel()
        self._slots = function.sz_w()
        self._program: list[tuple[int, Any, int, list[int]]] = []
        for index in range(function.n_instructions()):
            code = function.instruction_id(index)
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if code == ca.OP_CONST:
                self._program.append((code, function.instruction_constant(index), writes[0], []))
            elif code == ca.OP_INPUT:
                self._program.append((code, reads[1], writes[0], []))
            elif code == ca.OP_OUTPUT:
                self._program.append((code, None, writes[1], reads))
            else:
                self._program.append((-1, _OPERATIONS[code], writes[0], reads))

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        work: list[Any] = [None] * self._slots
        outputs: list[Any] = [None] * self._count
        for code, payload, target, reads in self._program:
            if code < 0:
                work[target] = payload(*[work[slot] for slot in reads])
            elif code == ca.OP_CONST:
                work[target] = payload
            elif code == ca.OP_INPUT:
                work[target] = inputs[payload]
            else:
                value = work[reads[0]]
                constant = not isinstance(value, np.ndarray)
                outputs[target] = np.full(inputs[0].shape, value) if constant else value
        return outputs
