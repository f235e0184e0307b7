"""Builds CasADi functions from expressions, inspects them, and evaluates them on NumPy arrays."""

from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError


def build_function(name: str, inputs: list[Any], outputs: list[Any]) -> ca.Function:
    """Return the CasADi function from the symbols `inputs` to the `outputs`, which it makes dense.

    Raise an `InputError` that mentions `name` if the outputs are not expressions in those symbols.
    """
    symbol_type = type(inputs[0])
    try:
        dense_outputs = [ca.densify(symbol_type(output)) for output in outputs]
        function = ca.Function(name, inputs, dense_outputs, {"allow_free": True})
    except (NotImplementedError, RuntimeError):
        raise InputError(f"{name} must be {symbol_type.__name__} expressions, like x") from None
    if function.has_free():
        raise InputError(f"unknown symbols in {name}: {', '.join(function.get_free())}")
    return function


def evaluate(function: ca.Function, *arguments: Array) -> list[Array]:
    """Call a CasADi function with dense outputs, and return each output as a flat array.

    The function reads and writes NumPy's memory, which avoids CasADi's slow conversions. If the
    evaluation fails, all outputs are NaN.
    """
    buffer, run = function.buffer()
    inputs = [np.ascontiguousarray(argument, dtype=np.float64) for argument in arguments]
    outputs = [np.empty(function.nnz_out(index)) for index in range(function.n_out())]
    for index, values in enumerate(inputs):
        buffer.set_arg(index, values.data)
    for index, values in enumerate(outputs):
        buffer.set_res(index, values.data)
    run()
    if buffer.ret():
        return [np.full_like(values, np.nan) for values in outputs]
    return outputs


def symbolic_form(function: ca.Function) -> tuple[list[Any], Any]:
    """Return symbols for a CasADi function's inputs, and its first output in terms of them."""
    inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    always_inline = True
    return inputs, function.call(inputs, always_inline)[0]


def nonzeros(matrix: Any) -> Any:
    """Return the entries that a sparse CasADi matrix stores, column by column, as one column."""
    return ca.vec(matrix.nz[:]) if matrix.nnz() else ca.DM(0, 1)


def has_nonfinite_constant(function: ca.Function) -> bool:
    """Return whether any constant in the function, such as a data value, is NaN or infinite."""
    is_sx = function.is_a("SXFunction")
    for index in range(function.n_instructions()):
        if function.instruction_id(index) != ca.OP_CONST:
            continue
        if is_sx:
            constant = function.instruction_constant(index)
        else:
            constant = function.instruction_MX(index).to_DM().nonzeros()
        if not np.isfinite(constant).all():
            return True
    return False
