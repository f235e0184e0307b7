"""Tests whether the sites' solutions are feasible and optimal, or cannot be brought together.

Each parameter is held to a tolerance relative to its own size. The argument `floors` is added to
those sizes, so that a parameter whose optimum is zero has a tolerance too.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.constraint import CouplingConstraint
from sadmm_flwr.server.constrained.scaling import ProblemScales
from sadmm_flwr.server.constrained.solutions import SiteSolutions
from sadmm_flwr.server.constrained.step import AnchorStep

# A gap between the sites must be within this share of `tol`. It changes the objective in the first
# order, whereas an error along the constraints does so only in the second.
_GAP_SHARE = 1e-3
# Duals that price the gap at this many times the objective's range show that it cannot be closed.
_PROHIBITIVE_PRICE = 1e8
# If a gradient is below this share of ρ x, rounding hides a part of it that matters.
_LEAST_VISIBLE_GRADIENT = 1e-8
_LARGEST_TRUSTED_RISE = 1e6  # The allowance for rounding grows with ρ only up to this factor.


def _rounding_error(base: SiteSolutions) -> Array:
    """Estimate the rounding error of the sites' solutions, in each parameter's own units.

    The tests of convergence ignore any disagreement or step that is as small as this.
    """
    return np.asarray(1e-14 * (norm(base.points) + norm(base.gradients)) / base.sqrt_rho)


def is_feasible(
    base: SiteSolutions, constraint: CouplingConstraint, floors: Array, tol: float
) -> bool:
    """Return whether the sites' solutions fit together and their constraints hold, within `tol`.

    They fit if they are equal, or add up to the total, as `constraint` requires. That tolerance is
    relative to each parameter's size plus its entry in `floors`. The sites' own constraints are
    tested at the common model that they were sent.
    """
    sizes = constraint.largest(base.unscaled_points) + floors
    gaps = np.abs(constraint.normal(base.unscaled_points))
    is_close = (gaps <= _GAP_SHARE * tol * sizes + _rounding_error(base)).all()
    return bool(is_close and base.violation <= max(tol, 1e-9))


def is_step_negligible(
    base: SiteSolutions, constraint: CouplingConstraint, step: AnchorStep, floors: Array, tol: float
) -> bool:
    """Return whether Newton's `step` would move no parameter by more than `tol` of its size.

    `floors` is added to those sizes, for parameters near zero. A step that the trust region has
    shortened never counts, since its length says nothing about convergence.
    """
    sizes = constraint.largest(base.unscaled_points) + floors
    moves = np.abs(step.points) / base.sqrt_rho
    return step.is_full and bool((moves <= tol * sizes + 10 * _rounding_error(base)).all())


def is_stationary(
    base: SiteSolutions, constraint: CouplingConstraint, floors: Array, tol: float, first_rho: Array
) -> bool:
    """Return whether the sites' subgradients balance as at an optimum, within `tol` of their sizes.

    They must sum to zero if the sites share one model, and be equal if they share a total. A short
    step does not show this, since at a corner of the constraints the points stand still long
    before. A ρ that failed solves have driven far above `first_rho` must not widen the tolerance.
    """
    rounding = 1e-11 * norm(base.gradients)
    trusted = np.minimum(_LARGEST_TRUSTED_RISE * first_rho / base.rho, 1.0)
    rounding += 1e-14 * (10 + base.largest_curvature()) * norm(trusted * base.points)
    sizes = constraint.largest(base.gradients) + 1e-3 * trusted * floors * base.sqrt_rho
    return bool((np.abs(constraint.tangential(base.gradients)) <= tol * sizes + rounding).all())


def has_flat_slope(base: SiteSolutions, step: AnchorStep) -> bool:
    """Return whether the objective falls along a direction in which no curvature can be measured.

    The curvature is then tiny beside ρ, the weight of the sites' proximal term, so ρ should fall.
    """
    rounding = 1e-10 * norm(base.gradients) + 1e-26 * step.penalty * norm(base.points)
    return step.damping * norm(step.flat) > rounding and norm(step.flat) > 1e-3 * norm(step.points)


def rho_reduction(
    base: SiteSolutions, constraint: CouplingConstraint, scales: ProblemScales
) -> Array:
    """Return for each parameter the factor by which to lower ρ, the weight of its proximal term.

    It is 1, except for a parameter that has grown so far beyond its expected size that its gradient
    is lost in the rounding error of that term.
    """
    sizes = np.maximum(constraint.largest(base.unscaled_points), scales.parameters)
    relative_gradients = constraint.largest(base.gradients) / (sizes * base.sqrt_rho)
    visibility = np.maximum(relative_gradients, (scales.parameters / sizes) ** 2)
    return np.where(visibility < _LEAST_VISIBLE_GRADIENT, _LEAST_VISIBLE_GRADIENT, 1.0)


def is_locally_infeasible(
    base: SiteSolutions,
    constraint: CouplingConstraint,
    step: AnchorStep,
    scales: ProblemScales,
    objective_range: float,
) -> bool:
    """Return whether the sites' constraints keep their solutions from fitting together near here.

    The duals act as prices on the gap between the solutions, and grow without bound if it cannot
    close (Farkas's lemma). So the test is that `step` would hardly narrow the gap, and that the
    gap's cost at those prices dwarfs both the objective's change so far, `objective_range`, and
    what any move of a plausible length could save.
    """
    gap = constraint.normal(base.points)
    price = -float(np.vdot(base.gradients, gap))
    plausible_move = norm(base.points) + norm(scales.parameters * base.sqrt_rho)
    return bool(
        norm(gap) > 1e-13 * norm(base.points)
        and norm(gap + constraint.normal(step.points)) > 0.99 * norm(gap)
        and price > _PROHIBITIVE_PRICE * max(scales.objective, objective_range)
        and price > 100 * plausible_move * norm(constraint.tangential(base.gradients))
    )
