"""Describes a CasADi model: its functions, its variables and parameters, and its identity."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.symbolic.functions import build_function, evaluate
from sadmm_flwr.problems.symbolic.parameters import ParameterValues
from sadmm_flwr.problems.symbolic.symbols import StartAndBounds, VectorLayout, shape_of


class UserSymbols(NamedTuple):
    """Holds the symbols in which the user has written a model, to evaluate expressions in them."""

    variables: Any
    variable_indices: Array  # This gives for each of them its index in the solver's vector.
    parameters: Any
    parameter_indices: Array


@dataclass
class SymbolicModel:
    """Holds a CasADi model's functions, variables and parameters.

    The functions take the shared and then the private variables as one vector, and the parameters
    as another.
    """

    loss: ca.Function
    constraints: ca.Function  # This gives the inequalities g ≤ 0, and then the equalities h = 0.
    is_equality: Array
    shared: VectorLayout
    private: VectorLayout
    box: StartAndBounds
    has_start: Array  # This says for each shared variable whether the user has given it a start.
    parameters: ParameterValues
    symbol_names: list[str]  # These are CasADi's names of the shared symbols, in their order.
    user_symbols: UserSymbols | None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the symbols behind when a simulation's worker is sent this, as they cannot go."""
        return vars(self) | {"user_symbols": None}

    @cached_property
    def used(self) -> Array:
        """These are the indices of the shared variables in the loss, a constraint or a bound."""
        is_used = np.isfinite(self.box.lower) | np.isfinite(self.box.upper)
        for function in (self.loss, self.constraints):
            is_used[function.jac_sparsity(0, 0).get_col()] = True
        return np.flatnonzero(is_used[: self.shared.size])

    @cached_property
    def digest(self) -> str:
        """This text changes with the loss, a constraint or a bound, but not with the parameters.

        It comes from the expressions, and from their values at one point, which cover callbacks.
        """
        point = 0.5 + 0.25 * np.sin(np.arange(self.box.start.size))
        parameters = 0.6 + 0.2 * np.cos(np.arange(self.parameters.layout.size))
        values = [self.box.lower, self.box.upper, self.is_equality]
        digest = hashlib.sha256()
        for function in (self.constraints, self.loss):
            values += evaluate(function, point, parameters)
            digest.update(_without_names(function).serialize().encode())
        digest.update(digest_of(np.concatenate(values)).encode())
        return digest.hexdigest()[:16]

    def value(self, expression: Any, u: Array, parameters: Array) -> Array:
        """Evaluate a user's expression, for the variables `u` and the values of the parameters."""
        if (symbols := self.user_symbols) is None:
            raise InputError("the model's symbols are not in this process, so use names instead")
        function = build_function("value", [symbols.variables, symbols.parameters], [expression])
        arguments = u[symbols.variable_indices], parameters[symbols.parameter_indices]
        shape = shape_of(type(symbols.variables)(expression))
        return evaluate(function, *arguments)[0].reshape(shape, order="F")


def _without_names(function: ca.Function) -> ca.Function:
    """Return a copy of a CasADi function that does not depend on what its symbols are called."""
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    inputs = [kind.sym("input", function.sparsity_in(index)) for index in range(function.n_in())]
    always_inline = True
    return ca.Function("model", inputs, function.call(inputs, always_inline))


def digest_of(values: Array) -> str:
    """Return a short hash of numbers, which ignores the last digits, where processors differ."""
    with np.errstate(invalid="ignore"):
        mantissas, exponents = np.frexp(np.nan_to_num(values, nan=np.pi) + 0.0)
    rounded = np.ldexp(np.round(mantissas * 2**36), exponents - 37)
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
