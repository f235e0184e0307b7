"""Measures how nearly the sites' gradients cancel, in a way that does not depend on units."""

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.settings import Settings


def relative_stationarity(
    residual: Array, gradients: Array, x: Array, curvature: Array, settings: Settings
) -> float:
    """Return the size of the pooled gradient, `residual`, relative to the sites' own gradients.

    `gradients` is the sum of their absolute values. Each entry is divided by the root of its
    `curvature`, so that the units of the parameters `x` do not matter. A residual within `atol`
    counts as zero.
    """
    if norm(residual) <= settings.atol:
        return 0.0
    units = np.sqrt(curvature)
    # With one site and no penalty nothing cancels, so the size of the model has to set the scale.
    scale = norm(gradients / units) + 1e-3 * norm(x * units)
    return norm(residual / units) / scale if scale else np.inf
