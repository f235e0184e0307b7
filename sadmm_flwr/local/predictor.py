"""The tangential predictor and its correctors, for a site without constraints."""

import math

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import Request
from sadmm_flwr.local.curvature import (
    Curvature,
    DenseCurvature,
    IndefiniteError,
    MatrixFreeCurvature,
)
from sadmm_flwr.local.steps import FORCING, MOST_CORRECTORS, ROUNDING, FallbackError, Point, Work
from sadmm_flwr.local.subproblem import Subproblem
from sadmm_flwr.models.problem import Problem

# A kept Hessian is replaced if, at its rate, it would need more correctors than this.
_CORRECTORS_PER_HESSIAN = 3
# Plain ADMM moves slowly and carries ε into the next step, so its automatic D can be looser.
_PLAIN_FORCING = 0.3


class Predictor:
    """Keeps one factorisation for as long as it keeps ε within D."""

    def __init__(self, problem: Problem, dense: bool) -> None:
        self.problem, self.dense = problem, dense
        self.kept: Curvature | None = None
        self.secant: Array | None = None  # the last step, and the change of ∇J_i along it
        self._taken_at: Array | None = None

    def curvature(self, x: Array, fresh: bool = False) -> Curvature:
        if self.kept is None or ((fresh or not self.dense) and not self._is_current(x)):
            if self.dense:
                hessian = self.problem.hessian(x)[2]
                if not np.isfinite(hessian).all():
                    raise FallbackError("the Hessian is not finite")
                self.kept = DenseCurvature(hessian)
            else:
                self.kept = None  # frees the old sweeps before the new ones are made
                self.kept = MatrixFreeCurvature(self.problem.hessian_operator(x), x.size)
            self._taken_at = x
        return self.kept

    def _is_current(self, x: Array) -> bool:
        return self.problem.quadratic or self._taken_at is x

    def forget(self) -> None:
        """Drop the Hessian after a jump, unless it is the same everywhere."""
        self.secant = None
        if not self.problem.quadratic:
            self.kept = None

    def track(self, point: Point, subproblem: Subproblem, request: Request, work: Work) -> Point:
        """Follow the solution from `point` to the new anchor.

        The anchor enters L_i linearly, so the predictor with the leftover residual is one Newton
        step, and each corrector is another.
        """
        rho, automatic = subproblem.rho, request.tolerance is None
        # The automatic D weighs each entry by its curvature, so that units do not matter.
        weights = np.sqrt(rho.min() / rho) if automatic else 1.0
        residual = point.gradient + subproblem.pull(point.x)
        error = norm(weights * residual)
        forcing = FORCING if request.adaptive else _PLAIN_FORCING
        target = forcing * error if request.tolerance is None else request.tolerance
        fresh = request.fresh_hessian
        # Plain ADMM creeps along one direction, so the last step says how the Hessian has aged.
        creeping = automatic and not request.adaptive
        for attempt in range(1 + MOST_CORRECTORS):
            work.correctors = attempt
            curvature = self.curvature(point.x, fresh)
            fresh = True
            try:
                accuracy = 0.5 * min(target, FORCING * error)
                if self.secant is None or self._is_current(point.x):
                    x = point.x - curvature.solve(residual, rho, accuracy)
                else:
                    x = point.x - _secant_solve(curvature, self.secant, residual, rho)
            except IndefiniteError:
                if self._is_current(point.x):
                    raise FallbackError("indefinite matrix") from None
                continue
            moved = Point(x, *self.problem.gradient(x))
            if creeping:
                self.secant = np.array([x - point.x, moved.gradient - point.gradient])
            new_residual = moved.gradient + subproblem.pull(x)
            new_error = norm(weights * new_residual)
            if new_error <= min(target, error) or new_error <= self._noise(moved, subproblem):
                return moved
            # In a curved valley a good step may raise the residual; the corrector then drops it.
            descends = automatic and subproblem.value(moved) < subproblem.value(point)
            if new_error < error or descends:
                outlook = new_error * min(new_error / error, 1.0) ** _CORRECTORS_PER_HESSIAN
                fresh = request.fresh_hessian or outlook > target
                point, residual, error = moved, new_residual, new_error
            elif self._is_current(point.x):
                raise FallbackError("growing residual")
        raise FallbackError("too many correctors")

    def _noise(self, point: Point, subproblem: Subproblem) -> float:
        """The rounding error of ∇L_i, below which no corrector can help."""
        size = norm(point.gradient) + subproblem.force(point.x)
        if isinstance(self.kept, DenseCurvature):
            diagonal = self.kept.diagonal()
            size += norm(diagonal * point.x) + math.sqrt(abs(point.loss) * diagonal.sum())
        return ROUNDING * size if math.isfinite(size) else 0.0


def _secant_solve(curvature: Curvature, secant: Array, right: Array, rho: Array) -> Array:
    """Solve with an old Hessian, after one BFGS update that makes it right along the last step."""
    step, change = secant[0], secant[1] + rho * secant[0]
    bend = step @ change
    if not 0 < bend < math.inf:
        return curvature.solve(right, rho, 0.0)
    along = step @ right / bend
    rest = curvature.solve(right - along * change, rho, 0.0)
    return rest + (along - change @ rest / bend) * step
