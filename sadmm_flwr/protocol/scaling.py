"""How a site's curvature becomes its rho. Sites use it in their first round, the server after."""

import numpy as np

from sadmm_flwr.common.arrays import Array

START_SCALE = 0.1
# At 1 the subproblem is barely convex; the margin covers the curvature's change within a step.
CONVEXITY_MARGIN = 2.5


def metric(diagonal: Array, convex: bool) -> Array:
    """The shape of rho for each row of Hessian diagonals.

    A convex loss gets the diagonal itself, which makes the method blind to the parameters' units.
    Elsewhere the diagonal is a poor guide (an idle hidden unit has none), so it is flattened.
    """
    positive = diagonal > 1e-45 * diagonal.max(axis=-1, keepdims=True)
    logarithms = np.log(np.where(positive, diagonal, 1.0))
    counts = np.maximum(positive.sum(axis=-1, keepdims=True), 1)
    typical = np.exp(logarithms.sum(axis=-1, keepdims=True) / counts)
    if convex:
        return np.asarray(np.where(positive, diagonal, typical))
    mean = np.maximum(diagonal.mean(axis=-1, keepdims=True), 1e-3 * typical)
    return np.asarray(mean * (diagonal / mean + 0.01) ** 0.25)
