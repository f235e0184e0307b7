"""What a site with constraints says of itself: nothing here names a constraint or a multiplier."""

import numpy as np

from sadmm_flwr.client.constrained.kkt import Kkt, Model
from sadmm_flwr.client.constrained.units import natural_lengths
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import ScalingReply
from sadmm_flwr.protocol.scaling import START_SCALE, metric


def scaling(kkt: Kkt, u: Array, shared: int, known: Array | None = None) -> ScalingReply:
    """The orders of magnitude of the shared variables and of the loss, at `u`."""
    program = kkt.program
    usual = known is None and np.array_equal(u, program.start)
    lengths, energy = kkt.natural if usual else natural_lengths(program, u, known)
    curvature = program.hessian(u, np.zeros(program.equal.size))[program.hessian_pattern.diagonal]
    forces, curvature = (
        np.nan_to_num(np.abs(part[:shared]), posinf=0.0)
        for part in (program.linearize(u).gradient, curvature)
    )
    return ScalingReply(u[:shared], lengths[:shared], energy, forces, curvature, program.convex_set)


def natural_curvature(kkt: Kkt, u: Array, shared: int) -> Array:
    """The Hessian's diagonal. Where that is zero, what the loss and the constraints suggest."""
    program = kkt.program
    diagonal = program.hessian(u, np.zeros(program.equal.size))[program.hessian_pattern.diagonal]
    curvature = np.nan_to_num(np.abs(diagonal[:shared]), posinf=0.0)
    if curvature.all():
        return curvature
    lengths, energy = kkt.natural
    natural = np.nan_to_num(energy / lengths[:shared] ** 2, posinf=0.0) / START_SCALE
    return np.where(curvature > 0, curvature, natural)


def first_rho(kkt: Kkt, u: Array, shared: int) -> Array:
    return START_SCALE * metric(natural_curvature(kkt, u, shared), convex=True)


def violation(kkt: Kkt, u: Array, rounding: Array | float = 0.0) -> float:
    """The largest share of its own terms by which a constraint or a bound is broken, up to 1."""
    here = kkt.linearize(u)
    excess = np.where(kkt.equal, np.abs(here.values), np.maximum(here.values, 0.0))
    if not excess.any():
        return 0.0
    terms = kkt.jacobians.times(np.abs(here.jacobian), np.abs(u) + 1e-6 * (rounding + kkt.lengths))
    return float(np.nan_to_num(excess / (terms + excess), nan=1.0)[excess != 0].max())


def subgradient(kkt: Kkt, model: Model, shared: int) -> Array:
    """ρ (anchor − x), without the digits that this difference would lose."""
    forces = kkt.jacobians.transposed_times(model.here.jacobian, model.multipliers)
    return np.asarray((model.here.gradient + forces)[:shared])
