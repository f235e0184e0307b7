"""Chooses how hard the sites are first pulled together, from the typical sizes that they report.

That strength is ρ, the weight of their proximal term. Curvature alone could not set it, since a
linear cost has none.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import ScalingReply
from sadmm_flwr.server.constrained.constraint import CouplingConstraint

RHO_OVER_CURVATURE = 10.0  # The first ρ is this many times the problem's typical curvature.
# A parameter's scale is at most this many times the smallest that a site reports. Otherwise bounds
# of 1e15, which stand for none, would make a real demand look like zero.
_WIDEST_SCALE_RATIO = 1e8
_PADDING_SCALE = 1e-30  # The padding of a short row is always zero, but is divided by its scale.


@dataclass
class ProblemScales:
    """Holds how far each parameter may have to move, and how much that changes the objective.

    These orders of magnitude set the first trust regions and some tolerances. It also has the
    weight ρ that they suggest for the term that pulls the sites together.
    """

    parameters: Array  # how far each parameter may have to move
    objective: float  # how much the objective changes over such a move
    rho: Array


def median_scales(replies: list[ScalingReply]) -> Array:
    """Return each parameter's typical size, as the median of the sizes that the sites report.

    The median is taken of the logarithms. It is zero for a parameter whose size no site knows.
    """
    reported = np.ma.masked_equal(np.array([reply.scales for reply in replies]), 0.0)
    return np.asarray(np.ma.exp(np.ma.median(np.ma.log(reported), axis=0)).filled(0.0))


def problem_scales(replies: list[ScalingReply], constraint: CouplingConstraint) -> ProblemScales:
    """Combine the sites' reports into typical sizes of the parameters and of the objective.

    The result also has the first ρ, the weight of the term that pulls the sites together. It is a
    multiple of the curvature that those sizes imply.
    """
    by_site = np.array([reply.scales for reply in replies])
    scales = median_scales(replies)
    is_known = scales > 0
    smallest = by_site.min(axis=0, where=by_site > 0, initial=np.inf)
    reduction = np.minimum(_WIDEST_SCALE_RATIO * smallest / np.where(is_known, scales, 1.0), 1.0)
    scales = reduction * scales

    slopes = np.abs(np.array([reply.slopes for reply in replies])).sum(axis=0)
    curvature = np.array([reply.curvature for reply in replies]).sum(axis=0)
    reported_change = float(reduction.max()) * sum(reply.loss_scale for reply in replies)
    taylor_change = float(np.mean(slopes * scales + curvature * scales**2))
    objective = max(reported_change, taylor_change) or 1.0

    # A parameter without a scale gets the distance over which it changes the objective that much.
    typical = np.exp(np.log(scales[is_known]).mean()) if is_known.any() else 1.0
    with np.errstate(divide="ignore"):
        guesses = np.minimum(np.sqrt(objective / curvature), objective / slopes)
    scales = np.where(is_known, scales, np.where(np.isfinite(guesses), guesses, typical))

    of_sites = np.maximum(curvature, slopes / scales)
    if constraint.indices is not None:  # Only the sites that hold a variable share its curvature.
        of_sites = of_sites * len(replies) / constraint.holders
    rho = RHO_OVER_CURVATURE * np.maximum(of_sites, objective / scales**2) / len(replies)
    return ProblemScales(
        constraint.spread(scales, _PADDING_SCALE), objective, constraint.spread(rho, 1.0)
    )
