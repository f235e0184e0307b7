"""The exact solve: IPOPT through CasADi, fed by the problem's own derivatives."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import SolveError

_LOCK = threading.Lock()  # IPOPT is not thread-safe
# IPOPT may stall at the rounding level of a large sum, which is as solved as it can be.
_STALLS = ("Search_Direction_Becomes_Too_Small", "Error_In_Step_Computation", "Restoration_Failed")
_STALL_TOLERANCE = 1e-7
# Limited memory gains digits slowly, so it only cuts the gradient to this share; correctors finish.
_REDUCTION = 1e-2
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "acceptable_tol": _STALL_TOLERANCE,
    "max_iter": 1000,
    "bound_relax_factor": 0.0,
    "option_file_name": "",  # or an ipopt.opt in the working directory would be obeyed
}


class _Callback(ca.Callback):  # type: ignore[misc]
    """A NumPy function of vectors that CasADi calls without copies."""

    def __init__(
        self,
        function: Callable[..., tuple[Any, ...]],
        inputs: list[int],
        outputs: list[ca.Sparsity],
        raised: list[BaseException],
    ) -> None:
        super().__init__()
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self._raised = raised
        self.construct("numpy", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[index])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        # CasADi would swallow an exception, Ctrl-C included, so it is raised after the solve.
        values: Any = [np.nan] * len(results)
        try:
            if not self._raised:
                inputs = [np.frombuffer(buffer or b"").copy() for buffer in arguments]
                values = self._function(*inputs)
        except BaseException as error:
            self._raised.append(error)
        for buffer, value in zip(results, values, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = value
        return 0


class CallbackIpopt(ABC):
    """IPOPT on a subclass's NumPy functions. Without a Hessian it runs with limited memory."""

    SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")

    def __init__(
        self, size: int, jacobian: ca.Sparsity, hessian: ca.Sparsity | None, ipopt: dict[str, Any]
    ) -> None:
        self._raised: list[BaseException] = []
        self._callbacks: list[_Callback] = []  # CasADi does not keep them alive
        x, p, count = ca.MX.sym("x", size), ca.MX.sym("p", 0), jacobian.size1()
        scalar, vector = ca.Sparsity.dense(1), ca.Sparsity.dense(size)
        value, gradient = self._wrap(self._gradient, [x], scalar, vector)
        nlp = {"x": x, "f": value}
        options = {
            "ipopt": _OPTIONS | ipopt,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "grad_f": ca.Function("grad_f", [x, p], [value, gradient]),
        }
        if count:
            nlp["g"], slopes = self._wrap(self._linearize, [x], ca.Sparsity.dense(count), jacobian)
            options["jac_g"] = ca.Function("jac_g", [x, p], [nlp["g"], slopes])
        if hessian is not None:
            weights = [ca.MX.sym("objective"), ca.MX.sym("multipliers", count)]
            entries = self._wrap(self._hessian, [x, *weights], hessian)
            options["hess_lag"] = ca.Function("hess_lag", [x, p, *weights], entries)
        else:
            options["ipopt"] |= {"hessian_approximation": "limited-memory", "tol": _REDUCTION}
        with _LOCK:
            self._solver = ca.nlpsol("exact", "ipopt", nlp, options)

    def _wrap(
        self, function: Callable[..., tuple[Any, ...]], inputs: list[ca.MX], *outputs: ca.Sparsity
    ) -> list[ca.MX]:
        sizes = [symbol.numel() for symbol in inputs]
        self._callbacks.append(_Callback(function, sizes, list(outputs), self._raised))
        return list(self._callbacks[-1].call(inputs))

    @abstractmethod
    def _gradient(self, scaled: Array) -> tuple[float, Array]: ...

    @abstractmethod
    def _hessian(self, scaled: Array, objective: Array, multipliers: Array) -> tuple[Array]: ...

    def _linearize(self, scaled: Array) -> tuple[Array, Array]:
        return np.zeros(0), np.zeros(0)

    def run(self, start: Array, **limits: Array) -> tuple[dict[str, Array], str]:
        """CasADi's outputs, and IPOPT's status."""
        with _LOCK:
            found = self._solver(x0=start, **limits)
            status = self._solver.stats()["return_status"]
        if self._raised:
            raise self._raised.pop()
        return {name: values.full().ravel() for name, values in found.items()}, status


class Ipopt(CallbackIpopt):
    """Built once for a problem without constraints, and then solves its subproblems."""

    def __init__(self, size: int, dense: bool) -> None:
        self._dense = dense
        self._triangle = np.tril_indices(size if dense else 0)
        super().__init__(size, ca.Sparsity(0, size), ca.Sparsity.upper(size) if dense else None, {})

    def solve(self, subproblem: Subproblem, start: Array, by_entry: bool) -> Array:
        """The minimiser. `by_entry` gives each parameter a unit of its own, from its curvature."""
        self._subproblem = subproblem
        self._choose_units(start, by_entry)
        found, status = self.run(start / self._units)
        x = found["x"] * self._units
        if status not in self.SOLVED and not self._stalled_at_solution(x, start, status):
            raise SolveError(f"IPOPT did not solve the local problem: {status}")
        return x

    def _choose_units(self, start: Array, by_entry: bool) -> None:
        """IPOPT's tolerances are absolute, so it gets the problem scaled to order one."""
        subproblem, dense = self._subproblem, self._dense
        gradient = subproblem.gradient(start)[1]
        curvature = subproblem.stiffness.diagonal() if dense else subproblem.rho
        if dense:
            own = np.nan_to_num(np.abs(subproblem.hessian(start).diagonal() - curvature), posinf=0)
            curvature = curvature + (own if by_entry else own.mean())
        roots = np.sqrt(np.where(curvature > 0, curvature, curvature.max() or 1.0))
        steepest = float(np.nan_to_num(np.abs(gradient / roots), posinf=0).max())
        length = max(steepest, (1e-2 if dense else 1e-6) * float(np.abs(start * roots).max())) or 1
        self._units = np.exp2(np.rint(np.log2(length / roots)))  # so that scaling rounds nothing
        self._energy = length**2

    def _gradient(self, scaled: Array) -> tuple[float, Array]:
        value, gradient = self._subproblem.gradient(scaled * self._units)
        return value / self._energy, gradient * self._units / self._energy

    def _hessian(self, scaled: Array, objective: Array, multipliers: Array) -> tuple[Array]:
        hessian = objective[0] / self._energy * self._subproblem.hessian(scaled * self._units)
        return ((hessian * self._units * self._units[:, None])[self._triangle],)

    def _stalled_at_solution(self, x: Array, start: Array, status: str) -> bool:
        if status not in _STALLS:
            return False
        scale = max(norm(self._subproblem.gradient(start)[1]), self._subproblem.force(x))
        return norm(self._subproblem.gradient(x)[1]) <= _STALL_TOLERANCE * scale
