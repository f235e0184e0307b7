"""The minimum of a convex quadratic plus an ℓ1 norm, by an active-set method.

It solves on one orthant at a time, so bad conditioning costs it no iterations.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.systems import System


def minimize_with_l1(system: System, center: Array, slope: Array, l1: Array) -> Array:
    """argmin l1·|x| + slope·d + ½ dᵀ system d with d = x − center. Every step descends."""
    if not l1.any():
        return center - system.solve(l1 == 0, slope)
    x, solves = center.copy(), 0
    settled = False  # x minimises the model on its own orthant
    while solves < system.most_solves:
        entering = (x == 0) & (l1 > 0) & (np.abs(slope) > l1 * (1 + 1e-12))
        if solves and not settled:
            entering[:] = False  # they would mostly leave again, and cost a new factor
        if settled and not entering.any():
            break
        signs = np.where(entering, -np.sign(slope), np.sign(x))
        active = (signs != 0) | (l1 == 0)
        while True:
            step, solves = -system.solve(active, slope + l1 * signs), solves + 1
            contrary = entering & (step * signs < 0)
            if not contrary.any():
                break
            active &= ~contrary
        if settled and not step[entering].any():
            break
        crossing = (l1 > 0) & ((x + step) * signs < 0)
        settled = not crossing.any()
        x, slope = _advance(system, slope, l1, x, step, crossing)
    return x


def _advance(
    system: System, slope: Array, l1: Array, x: Array, step: Array, crossing: Array
) -> tuple[Array, Array]:
    """Go along `step`, leaving at zero whatever would cross it. Returns the new slope too."""
    reach = np.full(x.size, np.inf)
    reach[crossing] = -x[crossing] / step[crossing]
    first = min(float(reach.min()), 1.0)
    # The first crossing always descends; going further drops many coordinates at once.
    lengths = [length for length in (1.0, 0.5, 0.25, 0.06, 0.015) if length > first] + [first]
    best, lowest = (x, slope), np.inf
    for length in lengths:
        point = np.where(reach <= length, 0.0, x + length * step)
        change = system @ (point - x)
        value = (point - x) @ (slope + 0.5 * change) + l1 @ (np.abs(point) - np.abs(x))
        if value < lowest:
            best, lowest = (point, slope + change), value
        elif lowest < 0:
            break
    return best
