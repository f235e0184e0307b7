"""The first ρ, from the sites' orders of magnitude. A linear cost has no curvature to go by."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import ScalingReply

STIFFNESS = 10.0  # ρ over the natural curvature
# Times the shortest length. Bounds of 1e15 that stand for none would make a demand look like zero.
_WIDEST = 1e8


@dataclass
class Scales:
    lengths: Array  # how far each parameter may have to move
    energy: float  # what the objective changes by on the way
    rho: Array


def known_lengths(replies: list[ScalingReply]) -> Array:
    """The median of the sites that know one, and zero where none does."""
    lengths = np.ma.masked_equal(np.array([reply.scales for reply in replies]), 0.0)
    return np.asarray(np.ma.exp(np.ma.median(np.ma.log(lengths), axis=0)).filled(0.0))


def scales(replies: list[ScalingReply]) -> Scales:
    lengths = known_lengths(replies)
    known, each = lengths > 0, np.array([reply.scales for reply in replies])
    shortest = each.min(axis=0, where=each > 0, initial=np.inf)
    kept = np.minimum(_WIDEST * shortest / np.where(known, lengths, 1.0), 1.0)
    lengths = kept * lengths
    forces = np.abs(np.array([reply.slopes for reply in replies])).sum(axis=0)
    curvature = np.array([reply.curvature for reply in replies]).sum(axis=0)
    own = float(kept.max()) * sum(reply.loss_scale for reply in replies)
    energy = max(own, float(np.mean(forces * lengths + curvature * lengths**2))) or 1.0
    typical = np.exp(np.log(lengths[known]).mean()) if known.any() else 1.0
    with np.errstate(divide="ignore"):
        guesses = np.minimum(np.sqrt(energy / curvature), energy / forces)
    lengths = np.where(known, lengths, np.where(np.isfinite(guesses), guesses, typical))
    natural = np.max([curvature, energy / lengths**2, forces / lengths], axis=0)
    return Scales(lengths, energy, STIFFNESS * natural / len(replies))
