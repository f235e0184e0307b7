"""Measures how nearly the sites' gradients cancel, as they do at an optimum, free of any units."""

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.settings import Settings


def relative_stationarity(
    residual: Array, gradients: Array, x: Array, curvature: Array, settings: Settings
) -> float:
    """Return how far the pooled gradient, `residual`, is from zero, as a figure without units.

    The figure is ‖residual/√curvature‖ / (‖gradients/√curvature‖ + 1e-3·‖x·√curvature‖).
    `gradients` is the sum of the absolute values of the sites' gradients, `x` holds the parameters,
    and `curvature` is the Hessian's diagonal. A residual within `atol` counts as zero.
    """
    if norm(residual) <= settings.atol:
        return 0.0
    units = np.sqrt(curvature)
    # With one site and no penalty nothing cancels, so the size of the model has to set the scale.
    scale = norm(gradients / units) + 1e-3 * norm(x * units)
    return norm(residual / units) / scale if scale else np.inf
