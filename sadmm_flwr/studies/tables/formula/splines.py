"""Natural cubic splines, in the basis that R's `ns` uses."""

import numpy as np

from sadmm_flwr.common.arrays import Array


def natural_spline(values: Array, knots: Array, ends: Array) -> Array:
    """Of shape (len(knots) + 1, rows). Beyond the `ends` it is a straight line."""
    from scipy.interpolate import BSpline

    padded = np.concatenate([np.repeat(ends[0], 4), knots, np.repeat(ends[1], 4)])
    without_first = np.eye(len(knots) + 4)[:, 1:]
    curvatures = BSpline(padded, without_first, 3)(ends, nu=2) + 0.0
    straight_ended = np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:]
    spline = BSpline(padded, without_first @ straight_ended, 3)
    inside = np.clip(values, *ends)
    basis = spline(inside)
    for slopes, beyond in zip(
        spline(ends, nu=1), (values < ends[0], values > ends[1]), strict=True
    ):
        basis[beyond] += np.outer(values[beyond] - inside[beyond], slopes)
    return basis.T
