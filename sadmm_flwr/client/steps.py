"""What the unconstrained and the constrained sensitivity steps have in common."""

from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array

MOST_CORRECTORS = 8
# The automatic D, as a share of the residual before the step. It tightens as the run converges.
FORCING = 0.02
ROUNDING = 1e-13


@dataclass
class Point:
    """An iterate, with J_i and ∇J_i there; they are the next round's starting residual."""

    x: Array
    loss: float
    gradient: Array
    multipliers: Array | None = None  # of the constraints, then of the bounds


class FallbackError(Exception):
    """A sensitivity step that cannot be trusted; the message says why."""
