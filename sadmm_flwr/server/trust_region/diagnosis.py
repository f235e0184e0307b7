"""Tells from the Hessian's eigenvalues whether a point is a minimum, a saddle, or neither."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.trust_region.candidate import Candidate

_FLAT = 1e-13  # An eigenvalue below this share of the largest is rounding error.
# A direction is tested for separation only if it is this long in the scaled parameters. That length
# changes one row's logit by about a tenth.
_SHORTEST_RAY = 0.05


class PointKind(StrEnum):
    """Lists what a point with a small gradient can turn out to be."""

    MINIMUM = "minimum"
    UNFINISHED = "unfinished"  # A Newton step would still lower the objective.
    SADDLE = "saddle"
    UNRESOLVED = "unresolved"  # The objective slopes where its curvature is too small to measure.
    RECEDING = "receding"  # The Newton step is long but gains nothing, as on an asymptote.
    SEPARATED = "separated"  # A direction separates the classes, so no minimum exists.


@dataclass
class Diagnosis:
    """Holds what the Hessian shows a point to be, such as a minimum or a saddle.

    It also has Newton's step from there, and any direction that may lead off a saddle or separate
    the classes.
    """

    kind: PointKind
    step: Array  # Newton's step from the point
    decrement: float  # Newton's decrement gᵀH⁻¹g, which is twice the decrease that it predicts
    escape_direction: Array | None = None  # a direction whose curvature is not clearly positive
    singular: bool = False  # The Hessian has an eigenvalue of zero.
    flat_slope: float = 0.0  # the norm of the gradient along the directions without curvature
    ray: Array | None = None  # a direction that may separate the classes, for the sites to test
    ray_tried: bool = False

    def is_far_from_minimum(self, candidate: Candidate) -> bool:
        """Return whether a Newton step would still lower the objective by a clear share of it.

        It is then too early to spend rounds on a closer look at the point.
        """
        is_large = self.decrement > 1e-6 * abs(candidate.objective)
        return self.kind == PointKind.UNFINISHED and is_large

    def is_close_enough(self, candidate: Candidate, tol: float) -> bool:
        """Return whether a Newton step would be short, and gain less than `tol` of the objective.

        This weaker test of convergence is for a run in which rounding stops all further progress.
        """
        size = norm(candidate.units * candidate.x)
        allowed = tol * min(abs(candidate.objective), size**2) + (1e-12 * size) ** 2
        weights = np.sqrt(candidate.largest_diagonal)
        is_short = norm(weights * self.step) <= math.sqrt(tol) * norm(weights * candidate.x)
        return self.decrement <= allowed and is_short

    def after_separation_test(self, gaining: int, losing: int) -> "Diagnosis":
        """Return this diagnosis, revised after the sites have tested whether the classes separate.

        Along the direction `ray`, `gaining` rows of their data fit better and `losing` rows fit
        worse. If some gain and none lose, the classes are separated and no minimum exists. If some
        do each, a supposed minimum is no longer trusted.
        """
        kind = self.kind
        if gaining and not losing:
            kind = PointKind.SEPARATED
        elif gaining and kind == PointKind.MINIMUM:  # Predictions change, and the loss does not.
            kind = PointKind.RECEDING
        return replace(self, kind=kind, ray_tried=True)


def diagnose(candidate: Candidate, basis: Array, hessian: Array, tol: float) -> Diagnosis:
    """Decide whether `candidate` is a minimum, a saddle or neither, from the Hessian on a subspace.

    The rows of `basis` are an orthonormal basis of that subspace, with the parameters scaled to a
    curvature of about 1. `hessian` is the objective's Hessian in that basis. The result also has
    Newton's step, and any direction that may lead off a saddle or separate the classes.
    """
    units, traits = candidate.units, candidate.traits
    if not len(basis):
        return Diagnosis(PointKind.MINIMUM, np.zeros(units.size), 0.0)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    directions = eigenvectors.T @ basis
    largest = max(np.abs(eigenvalues).max(), 1.0)
    flat = np.abs(eigenvalues) <= _FLAT * largest
    slopes = directions @ (candidate.residual / units)
    lengths = -slopes[~flat] / np.abs(eigenvalues[~flat])
    step = lengths @ directions[~flat] / units
    decrement = float(-lengths @ slopes[~flat])
    flat_slope = norm(slopes[flat])
    kind = _kind_by_newton_step(candidate, step, decrement, flat_slope, tol)
    diagnosis = Diagnosis(kind, step, decrement, singular=bool(flat.any()), flat_slope=flat_slope)

    if not traits.convex and eigenvalues[0] < -1e2 * _FLAT * largest:
        diagnosis.escape_direction = directions[0] / units
        if eigenvalues[0] < -math.sqrt(tol) and kind != PointKind.UNRESOLVED:
            diagnosis.kind = PointKind.SADDLE
    elif not traits.convex and flat.any() and candidate.unpenalized.all():
        diagnosis.escape_direction = directions[flat].sum(axis=0) / math.sqrt(flat.sum()) / units

    if traits.separable and not diagnosis.is_far_from_minimum(candidate):
        flat_part = (directions[flat] @ (units * candidate.x)) @ directions[flat] / units
        ray = (step + flat_part) * candidate.unpenalized
        if norm(units * ray) > _SHORTEST_RAY:
            diagnosis.ray = ray
    return diagnosis


def _kind_by_newton_step(
    candidate: Candidate, step: Array, decrement: float, flat_slope: float, tol: float
) -> PointKind:
    """Decide from its Newton step whether a point is a minimum, as if the loss were convex.

    It is not if the objective slopes where it has no curvature (`flat_slope`), if the step would
    still gain something (`decrement` is twice that gain), or if the step is long, as on an
    asymptote.
    """
    if flat_slope > candidate.negligible_slope(tol):
        return PointKind.UNRESOLVED
    if decrement > candidate.negligible_decrease(tol):
        return PointKind.UNFINISHED
    weights = np.sqrt(candidate.largest_diagonal)
    size = norm(weights * candidate.x) + norm(weights * candidate.start)
    size += norm(candidate.gradient_magnitudes / weights)
    if norm(weights * step) > math.sqrt(tol) * size:
        return PointKind.RECEDING
    return PointKind.MINIMUM
