"""Takes the tangential predictor step, which is lines 8 to 10 of Algorithm 1."""

from collections.abc import Callable

from sadmm_flwr.client.steps import SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array


def predictor(
    previous: SiteIterate, subproblem: Subproblem, solve: Callable[[Array], Array]
) -> Array:
    """Predict the new subproblem's solution from the last round's, by equation (10) of the paper:

        x̃_i = x_i − M_i⁻¹ N_i (p_new − p_old)

    Here p = (x_0, λ_i), M_i = ∇²J_i + ρI, N_i = ∂∇L_i/∂p, and `solve` multiplies by M_i⁻¹.

    ∇L_i is linear in p, so N_i (p_new − p_old) = ∇L_i(x_i, p_new) − ∇L_i(x_i, p_old). The second
    term is the error that the last round left, which is zero at an exact solution. It is not
    subtracted, as in the authors' own code, so that the errors of the rounds do not add up.
    """
    return previous.x - solve(subproblem.residual(previous))
