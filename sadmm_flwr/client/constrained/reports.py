"""Computes the scales, curvatures, gradients and violations that a constrained site reports.

None of them gives the value or the multiplier of any single constraint, which stay at the site.
"""

import numpy as np

from sadmm_flwr.client.constrained.kkt import KktSystem, LocalQp
from sadmm_flwr.client.constrained.scaling_factors import loss_hessian_diagonal, typical_scales
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.replies import ScalingReply
from sadmm_flwr.protocol.scaling import FIRST_RHO_FRACTION


def scaling_reply(
    kkt: KktSystem, u: Array, shared_count: int, shared_scales: Array | None
) -> ScalingReply:
    """Report the orders of magnitude of the variables, the loss and its derivatives at `u`.

    The server chooses its first weights for ADMM's penalty from them. Only the first `shared_count`
    variables are covered, since the rest are private. `shared_scales` are their orders of magnitude
    as far as the server knows them from all sites.
    """
    program = kkt.program
    if shared_scales is None and np.array_equal(u, program.start):
        typical = kkt.typical
    else:
        typical = typical_scales(program, u, shared_scales)
    return ScalingReply(
        u[:shared_count],
        scales=typical.variables[:shared_count],
        loss_scale=typical.loss,
        slopes=_finite_magnitudes(program.linearize(u).gradient[:shared_count]),
        curvature=_finite_magnitudes(loss_hessian_diagonal(program, u)[:shared_count]),
        convex_set=program.convex_set,
    )


def typical_curvature(kkt: KktSystem, u: Array, shared_count: int) -> Array:
    """Return a curvature for each of the first `shared_count` variables, which the server sees.

    The variable's weight ρ in ADMM's penalty is chosen from it. It is the absolute value of the
    loss's second derivative at `u`. Where that is zero, as for a linear cost, it is estimated from
    the orders of magnitude of the loss and of the variable.
    """
    curvature = _finite_magnitudes(loss_hessian_diagonal(kkt.program, u)[:shared_count])
    if curvature.all():
        return curvature
    from_scales = kkt.typical.loss / kkt.typical.variables[:shared_count] ** 2
    return np.where(curvature > 0, curvature, _finite_magnitudes(from_scales) / FIRST_RHO_FRACTION)


def relative_violation(kkt: KktSystem, u: Array, extra_scales: Array | float = 0.0) -> float:
    """Return the worst violation of a constraint or bound at `u`, as a number from 0 to 1.

    Each violation is measured against the size of that constraint's terms. So that this size does
    not vanish at zero, each variable is enlarged by a millionth of its estimated order of magnitude
    and of its `extra_scales`.
    """
    at_u = kkt.linearize(u)
    violations = np.where(
        kkt.is_equality_row, np.abs(at_u.constraint_values), np.maximum(at_u.constraint_values, 0.0)
    )
    if not violations.any():
        return 0.0
    magnitudes = np.abs(u) + 1e-6 * (extra_scales + kkt.typical.variables)
    terms = kkt.jacobian_pattern.times(np.abs(at_u.jacobian), magnitudes)
    fractions = np.nan_to_num(violations / (terms + violations), nan=1.0)
    return float(fractions[violations != 0].max())


def subgradient(kkt: KktSystem, solution: LocalQp, shared_count: int) -> Array:
    """Return the gradient of the loss plus the constraints' gradients times their multipliers.

    At `solution` this is a subgradient of the loss restricted to the constraints, which the server
    uses in place of a gradient. It covers the first `shared_count` variables, since the rest are
    private. It also equals minus the gradient of ADMM's penalty, but that would lose digits.
    """
    unscaled = solution.unscaled
    of_constraints = kkt.jacobian_pattern.transposed_times(unscaled.jacobian, solution.multipliers)
    return np.asarray((unscaled.gradient + of_constraints)[:shared_count])


def _finite_magnitudes(values: Array) -> Array:
    """Return the absolute values, with zero in place of NaN and infinity."""
    return np.nan_to_num(np.abs(values), posinf=0.0)
