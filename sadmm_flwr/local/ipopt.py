"""The exact solve: IPOPT through CasADi, fed by the problem's own derivatives."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.errors import InfeasibleError, SolveError
from sadmm_flwr.local.subproblem import Subproblem
from sadmm_flwr.models.problem import Problem

_LOCK = threading.Lock()  # IPOPT is not thread-safe
_TOLERANCE = 1e-10
# IPOPT may stall at the rounding level of a large sum, which is as solved as it can be.
_STALLS = ("Search_Direction_Becomes_Too_Small", "Error_In_Step_Computation", "Restoration_Failed")
_STALL_TOLERANCE = 1e-7
# Limited memory gains digits slowly, so it only cuts the gradient to this share; correctors finish.
_REDUCTION = 1e-2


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


@dataclass
class _Units:
    """IPOPT's tolerances are absolute, so it gets the problem in units that make it order one."""

    x: Array
    objective: float
    constraints: Array

    @classmethod
    def of(cls, subproblem: Subproblem, start: Array, dense: bool, by_entry: bool) -> "_Units":
        problem, gradient = subproblem.problem, subproblem.gradient(start)[1]
        curvature = subproblem.stiffness.diagonal() if dense else subproblem.rho
        if dense:
            own = np.nan_to_num(np.abs(subproblem.hessian(start).diagonal() - curvature), posinf=0)
            curvature = curvature + (own if by_entry else own.mean())
        roots = np.sqrt(np.where(curvature > 0, curvature, curvature.max() or 1.0))
        steepest = float(np.nan_to_num(np.abs(gradient / roots), posinf=0).max())
        lengths = [steepest, (1e-2 if dense else 1e-6) * float(np.abs(start * roots).max())]
        rows = np.zeros(0)
        if limits := problem.constraints:
            values, jacobian = map(np.nan_to_num, limits.linearize(start))
            rows = np.linalg.norm(jacobian / roots, axis=1)
            gaps = np.where(limits.equal, np.abs(values), np.maximum(values, 0))
            lengths += (gaps[rows > 0] / rows[rows > 0]).tolist()
            lengths.append(norm((np.clip(start, limits.lower, limits.upper) - start) * roots))
        length = max(lengths) or 1.0
        if limits:  # a constraint without a slope here is measured by its value
            rows = np.where(
                rows > 0, np.maximum(rows * length, 1e-2 * np.abs(values)), np.abs(values)
            )
        exact = np.exp2(np.rint(np.log2(length / roots)))  # so that scaling rounds nothing
        return cls(exact, length**2, np.where(rows > 0, rows, 1.0))


class Ipopt:
    """Built once for a problem, and then solves its subproblems from any start."""

    def __init__(self, problem: Problem, size: int, dense: bool) -> None:
        self._constraints = problem.constraints
        self._raised: list[BaseException] = []
        self._callbacks: list[_Callback] = []  # CasADi does not keep them alive
        self._subproblem: Subproblem
        self._dense, self._units = dense, _Units(np.ones(size), 1.0, np.zeros(0))
        count = len(self._constraints.equal) if self._constraints else 0
        if self._constraints and self._constraints.equal.sum() > size:
            raise SolveError("it has more equalities than variables; remove the redundant ones")
        x, p = ca.MX.sym("x", size), ca.MX.sym("p", 0)
        scalar, vector = ca.Sparsity.dense(1), ca.Sparsity.dense(size)
        value, gradient = self._wrap(self._gradient, [x], scalar, vector)
        nlp = {"x": x, "f": value}
        ipopt = {"print_level": 0, "sb": "yes", "tol": _TOLERANCE, "max_iter": 1000}
        ipopt["option_file_name"] = ""  # or an ipopt.opt in the working directory would be obeyed
        options = {
            "ipopt": ipopt | {"bound_relax_factor": 0.0, "acceptable_tol": _STALL_TOLERANCE},
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "grad_f": ca.Function("grad_f", [x, p], [value, gradient]),
        }
        if count:
            shapes = ca.Sparsity.dense(count), ca.Sparsity.dense(count, size)
            nlp["g"], jacobian = self._wrap(self._linearize, [x], *shapes)
            options["jac_g"] = ca.Function("jac_g", [x, p], [nlp["g"], jacobian])
        if dense:
            self._triangle = np.tril_indices(size)
            weights = [ca.MX.sym("objective"), ca.MX.sym("multipliers", count)]
            hessian = self._wrap(self._hessian, [x, *weights], ca.Sparsity.upper(size))
            options["hess_lag"] = ca.Function("hess_lag", [x, p, *weights], hessian)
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

    def _gradient(self, scaled: Array) -> tuple[float, Array]:
        units = self._units
        value, gradient = self._subproblem.gradient(scaled * units.x)
        return value / units.objective, gradient * units.x / units.objective

    def _linearize(self, scaled: Array) -> tuple[Array, Array]:
        assert self._constraints is not None
        units = self._units
        values, jacobian = self._constraints.linearize(scaled * units.x)
        jacobian = jacobian * units.x / units.constraints[:, None]
        return values / units.constraints, jacobian.ravel(order="F")

    def _hessian(self, scaled: Array, objective: Array, multipliers: Array) -> tuple[Array]:
        units = self._units
        hessian = objective[0] / units.objective * self._subproblem.hessian(scaled * units.x)
        if self._constraints and multipliers.size:
            hessian += self._constraints.curvature(
                scaled * units.x, multipliers / units.constraints
            )
        return ((hessian * units.x * units.x[:, None])[self._triangle],)

    def solve(self, subproblem: Subproblem, start: Array, by_entry: bool) -> tuple[Array, Array]:
        """The minimiser, and the multipliers of the constraints and then of the bounds.

        `by_entry` gives each parameter a unit of its own, from its curvature.
        """
        self._subproblem, limits = subproblem, {}
        units = self._units = _Units.of(subproblem, start, self._dense, by_entry)
        if constraints := self._constraints:
            limits = {"lbx": constraints.lower / units.x, "ubx": constraints.upper / units.x}
            limits |= {"lbg": np.where(constraints.equal, 0, -np.inf), "ubg": np.zeros(1)}
        with _LOCK:
            found = self._solver(x0=start / units.x, **limits)
            statistics = self._solver.stats()
        if self._raised:
            raise self._raised.pop()
        x, status = found["x"].full().ravel() * units.x, statistics["return_status"]
        if status == "Infeasible_Problem_Detected":
            raise InfeasibleError("IPOPT found no point that meets the site's constraints")
        if not statistics["success"] and not self._stalled_at_solution(x, start, status):
            raise SolveError(f"IPOPT did not solve the local problem: {status}")
        multipliers = np.concatenate([found["lam_g"].full().ravel(), found["lam_x"].full().ravel()])
        return x, multipliers * units.objective / np.concatenate([units.constraints, units.x])

    def _stalled_at_solution(self, x: Array, start: Array, status: str) -> bool:
        if self._constraints or status not in _STALLS:
            return False
        scale = max(norm(self._subproblem.gradient(start)[1]), self._subproblem.force(x))
        return norm(self._subproblem.gradient(x)[1]) <= _STALL_TOLERANCE * scale
