"""Takes the tangential predictor, a linear estimate of how a site's solution moves in a round.

It is lines 9 and 10 of the paper's Algorithm 1. The Hessian of line 8 comes from the caller.
"""

from collections.abc import Callable

from sadmm_flwr.client.steps import SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array


def predictor(
    previous: SiteIterate, subproblem: Subproblem, solve: Callable[[Array], Array]
) -> Array:
    """Predict this round's solution from the last round's, by equation (10) of the paper:

        x̃_i = x_i − M_i⁻¹ N_i (p_new − p_old)

    The site minimises L_i, its loss plus ADMM's penalty. The penalty depends on the server's model
    and the site's dual variable, which together are called p. M_i is the Hessian of L_i,
    N_i = ∂∇L_i/∂p, and `solve` multiplies by M_i⁻¹.

    ∇L_i is linear in p, so N_i (p_new − p_old) = ∇L_i(x_i, p_new) − ∇L_i(x_i, p_old). The second
    term is the error that the last round left, which is zero at an exact solution. This function
    leaves that term out, and so takes the Newton step −M_i⁻¹ ∇L_i(x_i, p_new), which keeps the
    errors of the rounds from adding up. The authors' own code takes the same Newton step.
    """
    return previous.x - solve(subproblem.residual(previous))
