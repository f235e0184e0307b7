"""Builds CasADi functions from expressions, inspects them, and evaluates them on NumPy arrays."""

import weakref
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError

# Making a workspace takes longer than a small model's evaluation. These are by the function's id.
_IDLE_WORKSPACES: dict[int, list["_Workspace"]] = {}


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


class _Workspace:
    """Holds the memory in which a CasADi function runs, and the sizes of its outputs."""

    def __init__(self, function: ca.Function) -> None:
        # The copy keeps the workspace from holding on to the caller's object.
        self.buffer, self.run = ca.Function(function).buffer()
        self.sizes = [function.nnz_out(index) for index in range(function.n_out())]


def _idle_workspaces(function: ca.Function) -> list[_Workspace]:
    """Return the function's workspaces that no thread is using, which last as long as it does."""
    if (key := id(function)) not in _IDLE_WORKSPACES:
        _IDLE_WORKSPACES[key] = []
        weakref.finalize(function, _IDLE_WORKSPACES.pop, key, None)
    return _IDLE_WORKSPACES[key]


def evaluate(function: ca.Function, *arguments: Array) -> list[Array]:
    """Call a CasADi function with dense outputs, and return each output as a flat array.

    The function reads and writes NumPy's memory, which avoids CasADi's slow conversions. If the
    evaluation fails, all outputs are NaN.
    """
    idle = _idle_workspaces(function)
    try:
        workspace = idle.pop()
    except IndexError:
        workspace = _Workspace(function)
    buffer = workspace.buffer
    inputs = [np.ascontiguousarray(argument, dtype=np.float64) for argument in arguments]
    outputs = [np.empty(size) for size in workspace.sizes]
    for index, values in enumerate(inputs):
        buffer.set_arg(index, values.data)
    for index, values in enumerate(outputs):
        buffer.set_res(index, values.data)
    try:
        workspace.run()
        has_failed = bool(buffer.ret())
    except RuntimeError as error:  # An integrator or a root finder raises this when it fails.
        if "KeyboardInterrupt" in str(error):  # CasADi reports Ctrl-C in the same way.
            raise KeyboardInterrupt from None
        has_failed = True
    if has_failed:
        return [np.full_like(values, np.nan) for values in outputs]
    idle.append(workspace)
    return outputs


def symbolic_form(function: ca.Function) -> tuple[list[Any], Any]:
    """Return symbols for a CasADi function's inputs, and its first output in terms of them."""
    inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    always_inline = True
    return inputs, function.call(inputs, always_inline)[0]


def scalar_form(function: ca.Function) -> ca.Function | None:
    """Return a CasADi function as one of SX, or None if it has an operation that only MX has."""
    try:
        return function.expand()
    except RuntimeError:
        return None


def nonzeros(matrix: Any) -> Any:
    """Return the entries that a sparse CasADi matrix stores, column by column, as one column."""
    return ca.vec(matrix.nz[:]) if matrix.nnz() else ca.DM(0, 1)


def depends_on(expression: Any, symbols: Any) -> bool:
    """Return whether any of the symbols appears in an expression, even if only in a comparison."""
    wanted = {hash(symbol) for symbol in ca.symvar(symbols)}
    return any(hash(symbol) in wanted for symbol in ca.symvar(expression))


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
