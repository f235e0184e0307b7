"""Derives ADMM's weight ρ for each parameter from the diagonal of a site's Hessian.

A site uses this to choose its ρ in the first round, and the server uses it from then on.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array

FIRST_RHO_FRACTION = 0.1  # The first ρ is this fraction of the Hessian's diagonal.
# For a nonconvex loss, ρ is this many times the least value that makes the subproblem convex. The
# margin allows for the change of the curvature within a step.
CONVEXITY_MARGIN = 2.5


def rho_weights(diagonal: Array, convex: bool) -> Array:
    """Return a positive weight for each parameter, of which its ρ is to be a multiple.

    `diagonal` has the absolute values of a Hessian's diagonal, or a row of them for each site. For
    a `convex` loss the weights are those values, so that the parameters' units do not matter, with
    their geometric mean in place of zeros. For another loss the diagonal is a poor guide, since an
    idle hidden unit has no curvature at all. The weights are then pulled towards their mean.
    """
    is_positive = diagonal > 1e-45 * diagonal.max(axis=-1, keepdims=True)
    logarithms = np.log(np.where(is_positive, diagonal, 1.0))
    counts = np.maximum(is_positive.sum(axis=-1, keepdims=True), 1)
    geometric_mean = np.exp(logarithms.sum(axis=-1, keepdims=True) / counts)
    if convex:
        return np.asarray(np.where(is_positive, diagonal, geometric_mean))
    mean = np.maximum(diagonal.mean(axis=-1, keepdims=True), 1e-3 * geometric_mean)
    return np.asarray(mean * (diagonal / mean + 0.01) ** 0.25)
