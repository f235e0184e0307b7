"""Defines the constants and types that the steps with and without constraints have in common."""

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
    """A sensitivity step failed, so the site must solve exactly. The message gives the cause."""
