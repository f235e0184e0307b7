"""Predicts how a constrained site's last solution moves when its model's parameters change.

This is the paper's tangential predictor, with the parameters in place of the server's anchor. It
reuses the last solution's factorisation, so it costs one evaluation and one back-solve.
"""

from dataclasses import replace

import numpy as np

from sadmm_flwr.client.constrained.kkt import KktSystem, LocalQp
from sadmm_flwr.client.steps import FallbackError
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array


def predicted_solution(kkt: KktSystem, last: LocalQp, subproblem: Subproblem) -> Array:
    """Return the variables that solve the `subproblem`, to first order in the change since `last`.

    `last` approximates the problem at an earlier solution, with the same weights ρ. The same
    constraints are taken to stay active, as they are in the sensitivities with which the server
    goes on from here. Raise a `FallbackError` if there is no finite prediction.
    """
    now = kkt.linearize(last.u)
    # The matrix keeps the old Jacobian, so the change of the Jacobian goes into the gradient.
    jacobian_change = now.jacobian - last.unscaled.jacobian
    gradient = now.gradient + subproblem.proximal_gradient(last.u)
    gradient += kkt.jacobian_pattern.transposed_times(jacobian_change, last.multipliers)
    changed = replace(
        last,
        gradient=gradient * last.variable_scales,
        values=now.constraint_values / last.row_scales,
    )
    step, _ = kkt.newton_step(changed, last.duals, kkt.residual(changed, last.duals))
    if not np.isfinite(step).all():
        raise FallbackError("the derivatives are not finite")
    return last.u + step * last.variable_scales
