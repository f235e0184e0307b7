"""Takes the corrector, a Newton step that improves a site's approximate solution.

It is lines 13 and 14 of the paper's Algorithm 1. The loop around it, and the Hessian of line 12,
are in `sensitivity_step.py`.
"""

from collections.abc import Callable

from sadmm_flwr.client.steps import SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array


def corrector(
    predicted: SiteIterate, subproblem: Subproblem, solve: Callable[[Array], Array]
) -> Array:
    """Improve a predicted solution by one Newton step, equations (13) and (14) of the paper:

        x̃_i ← x̃_i − M_i⁻¹ ∇L_i(x̃_i, p)

    L_i is the site's loss plus ADMM's penalty, and p stands for the server's model and the site's
    dual variable. M_i is the Hessian of L_i, and `solve` multiplies by M_i⁻¹. `sensitivity_step`
    repeats this while ‖∇L_i‖ is above the tolerance D.
    """
    return predicted.x - solve(subproblem.residual(predicted))
