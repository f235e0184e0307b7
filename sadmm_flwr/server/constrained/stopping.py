"""The tests behind `converged` and `infeasible`. Each parameter is held to its own size."""

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.solutions import Solutions, Ties
from sadmm_flwr.server.constrained.step import Step
from sadmm_flwr.server.constrained.survey import Scales

_FEASIBILITY = 1e-3  # of tol; a gap costs F in the first order, and a short step only in the second
_PROHIBITIVE = 1e8  # times all that the objective has been seen to change by
_OUTGROWN = 1e-8  # a force over ρ x, below which rounding hides a part of it that matters


def _rounding(base: Solutions) -> Array:
    return np.asarray(1e-14 * (norm(base.points) + norm(base.gradients)) / base.roots)


def is_feasible(base: Solutions, ties: Ties, floors: Array, tol: float) -> bool:
    """`floors` are the sizes of parameters that end at zero."""
    sizes = np.abs(base.answers).max(axis=0) + floors
    gaps = np.abs(ties.across(base.answers))
    close = (gaps <= _FEASIBILITY * tol * sizes + _rounding(base)).all()
    return bool(close and base.violation <= max(tol, 1e-9))


def is_short(base: Solutions, step: Step, floors: Array, tol: float) -> bool:
    """Whether a full Newton step would move no parameter by more than `tol` of its size."""
    sizes = np.abs(base.answers).max(axis=0) + floors
    moves = np.abs(step.points) / base.roots
    return step.free and bool((moves <= tol * sizes + 10 * _rounding(base)).all())


def is_balanced(base: Solutions, ties: Ties, floors: Array, tol: float) -> bool:
    """Whether the subgradients cancel. At a vertex the points stand still long before they do."""
    rounding = 1e-11 * norm(base.gradients) + 1e-14 * (10 + base.stiffest()) * norm(base.points)
    sizes = np.abs(base.gradients).max(axis=0) + 1e-3 * floors * base.roots
    return bool((np.abs(ties.along(base.gradients)) <= tol * sizes + rounding).all())


def has_flat_slope(base: Solutions, step: Step) -> bool:
    """Whether the objective still falls along a direction whose curvature is lost beside ρ."""
    rounding = 1e-10 * norm(base.gradients) + 1e-26 * step.penalty * norm(base.points)
    return step.damping * norm(step.flat) > rounding and norm(step.flat) > 1e-3 * norm(step.points)


def outgrown_rho(base: Solutions, scales: Scales) -> Array:
    """The factor on ρ for parameters far beyond their first lengths, and one for the others."""
    sizes = np.maximum(np.abs(base.answers).max(axis=0), scales.lengths)
    visible = np.abs(base.gradients).max(axis=0) / (sizes * base.roots)
    return np.where(np.maximum(visible, (scales.lengths / sizes) ** 2) < _OUTGROWN, _OUTGROWN, 1.0)


def is_stuck_apart(base: Solutions, ties: Ties, step: Step, scales: Scales, span: float) -> bool:
    """Whether the duals are a certificate, as Farkas's, that the sites cannot meet near here.

    They price the gap far above anything in the objective, whose range so far is `span`, and no
    move of a natural length changes that.
    """
    gap = ties.across(base.points)
    price = -float(np.vdot(base.gradients, gap))
    reach = norm(base.points) + norm(scales.lengths * base.roots)
    return bool(
        norm(gap) > 1e-13 * norm(base.points)
        and norm(gap + ties.across(step.points)) > 0.99 * norm(gap)
        and price > _PROHIBITIVE * max(scales.energy, span)
        and price > 100 * reach * norm(ties.along(base.gradients))
    )
