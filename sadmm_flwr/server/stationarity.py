"""Measures how nearly the sites' gradients cancel, as they do at an optimum, free of any units."""

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.settings import Settings


def relative_stationarity(
    residual: Array, gradients: Array, x: Array, curvature: Array, settings: Settings
) -> float:
    """Return how far the pooled gradient, `residual`, is from zero, as a figure without units.

    At an optimum the sites' gradients cancel, so it is compared with `gradients`, the sum of their
    absolute values. A small term for the size of the parameters `x` is added, for a run in which
    nothing cancels, as with one site. Each entry is scaled by the root of `curvature`, the
    Hessian's diagonal, to remove its units. A residual within `atol` counts as zero.
    """
    if norm(residual) <= settings.atol:
        return 0.0
    units = np.sqrt(curvature)
    # With one site and no penalty nothing cancels, so the size of the model has to set the scale.
    scale = norm(gradients / units) + 1e-3 * norm(x * units)
    return norm(residual / units) / scale if scale else np.inf
