"""Lets IPOPT, which CasADi bundles, minimise functions that are computed with NumPy.

IPOPT is the interior-point solver of Wächter and Biegler (2006), "On the implementation of an
interior-point filter line-search algorithm for large-scale nonlinear programming".
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array

SUCCESS_STATUSES = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
ACCEPTABLE_TOLERANCE = 1e-7  # A solve that cannot reach the full tolerance still counts at this.

_LOCK = threading.Lock()  # IPOPT is not thread-safe.
# Without a Hessian IPOPT gains digits slowly. It then only reduces the gradient to this fraction,
# and correctors do the rest.
_LIMITED_MEMORY_TOLERANCE = 1e-2
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # This suppresses IPOPT's banner.
    "tol": 1e-10,
    "acceptable_tol": ACCEPTABLE_TOLERANCE,
    "max_iter": 1000,
    "bound_relax_factor": 0.0,
    "option_file_name": "",  # Otherwise IPOPT would obey an ipopt.opt in the working directory.
}


class _NumpyCallback(ca.Callback):  # type: ignore[misc]
    """Wraps a Python function of NumPy vectors so that CasADi can call it.

    CasADi would swallow an exception, even Ctrl-C. So any exception is appended to the list
    `exceptions`, and from then on the outputs are NaN, which makes IPOPT give up.
    """

    def __init__(
        self,
        function: Callable[..., tuple[Any, ...]],
        input_sizes: list[int],
        output_patterns: list[ca.Sparsity],
        exceptions: list[BaseException],
    ) -> None:
        super().__init__()
        self._function = function
        self._input_sizes = input_sizes
        self._output_patterns = output_patterns
        self._exceptions = exceptions
        self.construct("numpy", {})

    def get_n_in(self) -> int:
        return len(self._input_sizes)

    def get_n_out(self) -> int:
        return len(self._output_patterns)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._input_sizes[index])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._output_patterns[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        """Call the function on CasADi's input buffers, and write its outputs into `results`."""
        values: Any = [np.nan] * len(results)
        try:
            if not self._exceptions:
                inputs = [np.frombuffer(buffer or b"").copy() for buffer in arguments]
                values = self._function(*inputs)
        except BaseException as error:
            self._exceptions.append(error)
        for buffer, value in zip(results, values, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = value
        return 0


class CallbackIpopt(ABC):
    """Runs IPOPT on the objective, constraints and derivatives that a subclass computes.

    The problem has `size` variables, and a constraint for each row of `jacobian_pattern`. Without a
    `hessian_pattern`, IPOPT approximates the Hessian by L-BFGS.
    """

    def __init__(
        self,
        size: int,
        jacobian_pattern: ca.Sparsity,
        hessian_pattern: ca.Sparsity | None,
        ipopt_options: dict[str, Any],
    ) -> None:
        self._exceptions: list[BaseException] = []
        self._callbacks: list[_NumpyCallback] = []  # CasADi does not keep them alive.
        x = ca.MX.sym("x", size)
        p = ca.MX.sym("p", 0)  # CasADi's signatures have parameters, and this problem has none.
        value, gradient = self._symbolic_call(
            self._objective_and_gradient, [x], ca.Sparsity.dense(1), ca.Sparsity.dense(size)
        )
        nlp = {"x": x, "f": value}
        options = {
            "ipopt": _OPTIONS | ipopt_options,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "grad_f": ca.Function("grad_f", [x, p], [value, gradient]),
        }
        constraint_count = jacobian_pattern.size1()
        if constraint_count:
            column = ca.Sparsity.dense(constraint_count)
            nlp["g"], jacobian = self._symbolic_call(
                self._constraints_and_jacobian, [x], column, jacobian_pattern
            )
            options["jac_g"] = ca.Function("jac_g", [x, p], [nlp["g"], jacobian])
        if hessian_pattern is not None:
            weights = [ca.MX.sym("objective"), ca.MX.sym("multipliers", constraint_count)]
            hessian = self._symbolic_call(self._lagrangian_hessian, [x, *weights], hessian_pattern)
            options["hess_lag"] = ca.Function("hess_lag", [x, p, *weights], hessian)
        else:
            options["ipopt"]["hessian_approximation"] = "limited-memory"
            options["ipopt"]["tol"] = _LIMITED_MEMORY_TOLERANCE
        with _LOCK:
            self._solver = ca.nlpsol("exact", "ipopt", nlp, options)

    def _symbolic_call(
        self, function: Callable[..., tuple[Any, ...]], inputs: list[ca.MX], *outputs: ca.Sparsity
    ) -> list[ca.MX]:
        """Wrap a Python function so that CasADi can call it, and return its outputs as expressions.

        `inputs` are the symbols that it is applied to, and `outputs` are its results' sparsity
        patterns.
        """
        sizes = [symbol.numel() for symbol in inputs]
        callback = _NumpyCallback(function, sizes, list(outputs), self._exceptions)
        self._callbacks.append(callback)
        return list(callback.call(inputs))

    @abstractmethod
    def _objective_and_gradient(self, scaled: Array) -> tuple[float, Array]:
        """Return the objective and its gradient, in the rescaled units that the solver works in.

        `scaled` is the point in those units.
        """

    @abstractmethod
    def _lagrangian_hessian(
        self, scaled: Array, objective_weight: Array, multipliers: Array
    ) -> tuple[Array]:
        """Return the Hessian of objective_weight · objective + multipliers · constraints.

        The result holds the entries of its upper triangle, column by column.
        """

    def _constraints_and_jacobian(self, scaled: Array) -> tuple[Array, Array]:
        """Return the constraints' values and their Jacobian's entries. The default has none."""
        return np.zeros(0), np.zeros(0)

    def run(self, start: Array, **bounds: Array) -> tuple[dict[str, Array], str]:
        """Run IPOPT from `start`, and return the solver's outputs by name and its status.

        The bounds and the outputs have CasADi's names, such as `lbx`, `x` and `lam_g`. An exception
        that occurred in one of the subclass's functions is raised here.
        """
        with _LOCK:
            outputs = self._solver(x0=start, **bounds)
            status = self._solver.stats()["return_status"]
        if self._exceptions:
            raise self._exceptions.pop()
        return {name: values.full().ravel() for name, values in outputs.items()}, status
