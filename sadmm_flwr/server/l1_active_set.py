"""Minimises a convex quadratic plus a weighted ℓ1 norm, by an active-set method.

It guesses the sign of each parameter, solves the smooth problem that those signs give, and corrects
the guess. That is the feature-sign search of Lee, Battle, Raina and Ng, "Efficient sparse coding
algorithms" (2006), except that many parameters may enter at once. Since each solve is direct, bad
conditioning costs no iterations.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.linear_systems import SubsetSolver

_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.06, 0.015)  # The line search tries these in turn.


def minimize_with_l1(hessian: SubsetSolver, center: Array, gradient: Array, l1: Array) -> Array:
    """Return the x that minimises Σ_j l1_j |x_j| + gradientᵀ d + ½ dᵀ hessian d, d = x − center.

    It stops early after about `hessian.most_solves` linear solves. Every step lowers that
    objective, so the result is then still an improvement on `center`.
    """
    if not l1.any():
        return center - hessian.solve(l1 == 0, gradient)
    x = center.copy()
    solves = 0
    optimal_for_signs = False  # whether x is the minimum among the points with its signs
    while solves < hessian.most_solves:
        entering = (x == 0) & (l1 > 0) & (np.abs(gradient) > l1 * (1 + 1e-12))
        if solves and not optimal_for_signs:
            entering[:] = False  # They would mostly leave again, and cost a new factorisation.
        if optimal_for_signs and not entering.any():
            break
        signs = np.where(entering, -np.sign(gradient), np.sign(x))
        active = (signs != 0) | (l1 == 0)
        while True:
            step = -hessian.solve(active, gradient + l1 * signs)
            solves += 1
            wrong_way = entering & (step * signs < 0)
            if not wrong_way.any():
                break
            active &= ~wrong_way
        if optimal_for_signs and not step[entering].any():
            break
        crossing = (l1 > 0) & ((x + step) * signs < 0)
        optimal_for_signs = not crossing.any()
        x, gradient = _line_search(hessian, gradient, l1, x, step, crossing)
    return x


def _line_search(
    hessian: SubsetSolver, gradient: Array, l1: Array, x: Array, step: Array, crossing: Array
) -> tuple[Array, Array]:
    """Return the best of a few points along `step` from `x`, and the quadratic's gradient there.

    The best has the lowest value of the quadratic (`hessian`, with `gradient` at `x`) plus the ℓ1
    penalty. The parameters in the mask `crossing` would change their sign on the way, and stop at
    zero.
    """
    length_to_zero = np.full(x.size, np.inf)
    length_to_zero[crossing] = -x[crossing] / step[crossing]
    first_crossing = min(float(length_to_zero.min()), 1.0)
    # The step to the first crossing always descends. A longer one drops many parameters at once.
    lengths = [length for length in _STEP_LENGTHS if length > first_crossing] + [first_crossing]
    best = x, gradient
    lowest = np.inf
    for length in lengths:
        point = np.where(length_to_zero <= length, 0.0, x + length * step)
        change = hessian @ (point - x)
        value = (point - x) @ (gradient + 0.5 * change) + l1 @ (np.abs(point) - np.abs(x))
        if value < lowest:
            best = point, gradient + change
            lowest = value
        elif lowest < 0:
            break
    return best
