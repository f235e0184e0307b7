"""Takes the corrector step, which is lines 12 to 14 of Algorithm 1."""

from collections.abc import Callable

from sadmm_flwr.client.steps import SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array


def corrector(
    predicted: SiteIterate, subproblem: Subproblem, solve: Callable[[Array], Array]
) -> Array:
    """Improve a predicted solution by one Newton step, equations (13) and (14) of the paper:

        x̃_i ← x̃_i − M_i⁻¹ ∇L_i(x̃_i, p)

    L_i is the subproblem's objective, p = (x_0, λ_i), M_i = ∇²L_i, and `solve` multiplies by M_i⁻¹.
    `sensitivity_step` repeats this while ‖∇L_i‖ > D.
    """
    return predicted.x - solve(subproblem.residual(predicted))
