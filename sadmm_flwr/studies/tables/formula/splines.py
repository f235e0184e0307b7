"""Computes natural cubic splines, in the basis that R's `ns` uses."""

import numpy as np

from sadmm_flwr.common.arrays import Array


def natural_spline(values: Array, knots: Array, ends: Array) -> Array:
    """Return the basis of a natural cubic spline at `values`, with a row for each function.

    There are `len(knots) + 1` functions, and each is a straight line beyond the boundary knots
    `ends`. As in R, they are the cubic B-splines without the first, combined by a QR decomposition
    so that their second derivatives vanish at both ends.
    """
    from scipy.interpolate import BSpline

    padded = np.concatenate([np.repeat(ends[0], 4), knots, np.repeat(ends[1], 4)])
    without_first = np.eye(len(knots) + 4)[:, 1:]
    second_derivatives = BSpline(padded, without_first, 3)(ends, nu=2) + 0.0
    straight_ended = np.linalg.qr(second_derivatives.T, mode="complete")[0][:, 2:]
    spline = BSpline(padded, without_first @ straight_ended, 3)
    inside = np.clip(values, *ends)
    basis = spline(inside)
    below_and_above = values < ends[0], values > ends[1]
    for slopes, beyond in zip(spline(ends, nu=1), below_and_above, strict=True):
        basis[beyond] += np.outer(values[beyond] - inside[beyond], slopes)
    return basis.T
