"""Minimises a site's loss plus ADMM's penalty with the solver IPOPT, without constraints."""

import casadi as ca
import numpy as np

from sadmm_flwr.client.ipopt_interface import ACCEPTABLE_TOLERANCE, SUCCESS_STATUSES, CallbackIpopt
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import SolveError

# IPOPT may end with one of these at the rounding error of a large sum, where nothing can be gained.
_STALL_STATUSES = (
    "Search_Direction_Becomes_Too_Small",
    "Error_In_Step_Computation",
    "Restoration_Failed",
)


class UnconstrainedIpopt(CallbackIpopt):
    """Minimises a site's loss plus ADMM's penalty with the solver IPOPT, without constraints.

    It is built once and serves every round. With `dense`, IPOPT gets the exact Hessian. Without it,
    IPOPT gets only gradients.
    """

    def __init__(self, size: int, dense: bool) -> None:
        self._dense = dense
        # For a symmetric matrix, these indices give the upper triangle in CasADi's order.
        self._triangle = np.tril_indices(size if dense else 0)
        hessian_pattern = ca.Sparsity.upper(size) if dense else None
        super().__init__(size, ca.Sparsity(0, size), hessian_pattern, {})

    def solve(self, subproblem: Subproblem, start: Array, scale_each_parameter: bool) -> Array:
        """Return a local minimiser of the site's loss plus ADMM's penalty, searching from `start`.

        With `scale_each_parameter`, each parameter is scaled by its own diagonal entry of the
        loss's Hessian. Otherwise all are scaled by the mean of those entries. Raise a `SolveError`
        if the solver fails.
        """
        self._subproblem = subproblem
        self._choose_scaling(start, scale_each_parameter)
        outputs, status = self.run(start / self._variable_scales)
        x = outputs["x"] * self._variable_scales
        if status not in SUCCESS_STATUSES and not self._stalled_at_solution(x, start, status):
            raise SolveError(f"IPOPT did not solve the local problem: {status}")
        return x

    def _choose_scaling(self, start: Array, scale_each_parameter: bool) -> None:
        """Scale the variables and the objective so that the gradient and Hessian are of order one.

        IPOPT's tolerances are absolute, so its result would otherwise depend on the user's units.
        """
        subproblem = self._subproblem
        gradient = subproblem.value_and_gradient(start)[1]
        curvature = subproblem.rho
        if self._dense:
            curvature = subproblem.proximal_hessian.diagonal()
            of_loss = np.abs(subproblem.hessian(start).diagonal() - curvature)
            of_loss = np.nan_to_num(of_loss, posinf=0)
            curvature = curvature + (of_loss if scale_each_parameter else of_loss.mean())
        roots = np.sqrt(np.where(curvature > 0, curvature, curvature.max() or 1.0))
        newton_step = float(np.nan_to_num(np.abs(gradient / roots), posinf=0).max())
        shortest_step = (1e-2 if self._dense else 1e-6) * float(np.abs(start * roots).max())
        step = max(newton_step, shortest_step) or 1
        # The scales are powers of two, so that scaling causes no rounding error.
        self._variable_scales = np.exp2(np.rint(np.log2(step / roots)))
        self._objective_scale = step**2

    def _objective_and_gradient(self, scaled: Array) -> tuple[float, Array]:
        scales = self._variable_scales
        value, gradient = self._subproblem.value_and_gradient(scaled * scales)
        return value / self._objective_scale, gradient * scales / self._objective_scale

    def _lagrangian_hessian(
        self, scaled: Array, objective_weight: Array, multipliers: Array
    ) -> tuple[Array]:
        scales = self._variable_scales
        weight = objective_weight[0] / self._objective_scale
        hessian = weight * self._subproblem.hessian(scaled * scales)
        return ((hessian * scales * scales[:, None])[self._triangle],)

    def _stalled_at_solution(self, x: Array, start: Array, status: str) -> bool:
        """Return whether IPOPT gave up at an `x` whose gradient is small enough to accept it."""
        if status not in _STALL_STATUSES:
            return False
        subproblem = self._subproblem
        initial_error = norm(subproblem.value_and_gradient(start)[1])
        scale = max(initial_error, subproblem.proximal_gradient_bound(x))
        return norm(subproblem.value_and_gradient(x)[1]) <= ACCEPTABLE_TOLERANCE * scale
