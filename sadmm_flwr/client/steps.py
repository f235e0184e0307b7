"""Defines what a site's Newton steps with and without constraints have in common.

That is a point with its loss and gradient, a limit on the steps, and the error for a failure.
"""

from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array

MOST_CORRECTORS = 8  # If this many correctors are not enough, the site solves exactly instead.


@dataclass
class SiteIterate:
    """Holds a site's variables `x`, together with its loss J_i and the gradient ∇J_i there."""

    x: Array
    loss: float
    gradient: Array
    # Under constraints, these are the Lagrange multipliers of the constraints and then the bounds.
    multipliers: Array | None = None


class FallbackError(Exception):
    """A site's cheap Newton steps cannot reach a minimum, so it must fall back on a full solver.

    The message gives the cause, such as a Hessian that is not finite.
    """
