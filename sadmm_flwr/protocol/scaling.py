"""Derives ADMM's weight ρ for each parameter from the diagonal of the Hessian of a site's loss.

ρ weighs the quadratic penalty that pulls a site's parameters towards the shared model, so it should
match the loss's curvature. Each site chooses its own ρ this way in the first round, and the server
does so in later rounds.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array

FIRST_RHO_FRACTION = 0.1  # The first ρ is this fraction of the Hessian's diagonal.
# For a nonconvex loss, ρ is this many times the least value that makes the subproblem convex. The
# margin allows for the change of the curvature within a step.
CONVEXITY_MARGIN = 2.5


def rho_weights(diagonal: Array, convex: bool) -> Array:
    """Return a positive measure of each parameter's curvature, by which ADMM's penalty ρ is scaled.

    `diagonal` has the absolute values of a Hessian's diagonal, or a row of them for each site. For
    a `convex` loss the weights are those values, so that the parameters' units do not matter, with
    the geometric mean of the positive ones in place of zeros. For another loss the diagonal is a
    poor guide, since a network's idle hidden unit has no curvature at all. The weights are then
    pulled towards their mean.
    """
    is_positive = diagonal > 1e-45 * diagonal.max(axis=-1, keepdims=True)
    logarithms = np.log(np.where(is_positive, diagonal, 1.0))
    counts = np.maximum(is_positive.sum(axis=-1, keepdims=True), 1)
    geometric_mean = np.exp(logarithms.sum(axis=-1, keepdims=True) / counts)
    if convex:
        return np.asarray(np.where(is_positive, diagonal, geometric_mean))
    mean = np.maximum(diagonal.mean(axis=-1, keepdims=True), 1e-3 * geometric_mean)
    return np.asarray(mean * (diagonal / mean + 0.01) ** 0.25)
