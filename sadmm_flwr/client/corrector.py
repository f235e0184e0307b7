"""The corrector: lines 12 to 14 of Algorithm 1."""

from collections.abc import Callable

from sadmm_flwr.client.steps import Point
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array


def corrector(predicted: Point, subproblem: Subproblem, solve: Callable[[Array], Array]) -> Array:
    """Improve a predicted solution by one Newton step, equations (13) and (14) of the paper:

        x̃_i ← x̃_i − M_i⁻¹ ∇L_i(x̃_i, p)

    `solve` multiplies by M_i⁻¹. `sensitivity_step` repeats this while ‖∇L_i‖ > D.
    """
    return predicted.x - solve(subproblem.residual(predicted))
