"""The tangential predictor and its correctors, for a site without constraints."""

import math

import numpy as np

from sadmm_flwr.client.cache import Cache
from sadmm_flwr.client.curvature import (
    Curvature,
    DenseCurvature,
    IndefiniteError,
    MatrixFreeCurvature,
)
from sadmm_flwr.client.steps import FORCING, MOST_CORRECTORS, ROUNDING, FallbackError, Point, Work
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.exchange import Request

# A kept Hessian is replaced if, at its rate, it would need more correctors than this.
_CORRECTORS_PER_HESSIAN = 3
# Plain ADMM moves slowly and carries ε into the next step, so its automatic D can be looser.
_PLAIN_FORCING = 0.3


class Predictor:
    """Keeps one factorisation for as long as it keeps ε within D."""

    def __init__(self, problem: Problem, cache: Cache, dense: bool) -> None:
        self.problem, self.cache, self.dense = problem, cache, dense
        if isinstance(cache.curvature, DenseCurvature) != dense:
            cache.curvature = None

    def curvature(self, x: Array, fresh: bool = False) -> Curvature:
        kept = self.cache.curvature
        if kept is None or ((fresh or not self.dense) and not self._is_current(x)):
            self.cache.curvature = kept = None  # frees the old sweeps before the new ones are made
            return self.measure(x)[1]
        return kept

    def measure(self, x: Array) -> tuple[Point, Curvature]:
        """The loss, the gradient and the curvature at `x`."""
        cache, problem = self.cache, self.problem
        if self.dense and not (problem.quadratic and cache.curvature):
            loss, gradient, hessian = problem.hessian(x)
            if not np.isfinite(hessian).all():
                raise FallbackError("the Hessian is not finite")
            cache.curvature = DenseCurvature(hessian)
        else:
            loss, gradient = problem.gradient(x)
        if cache.curvature is None or not (self.dense or problem.quadratic):
            cache.curvature = None
            multiply, diagonal = problem.hessian_operator(x), problem.hessian_diagonal(x)
            cache.curvature = MatrixFreeCurvature(multiply, x.size, diagonal)
        cache.taken_at = x
        return Point(x, loss, gradient), cache.curvature

    def _is_current(self, x: Array) -> bool:
        return self.problem.quadratic or self.cache.taken_at is x

    def forget(self) -> None:
        """Drop the Hessian after a jump, unless it is the same everywhere."""
        self.cache.secant = None
        if not self.problem.quadratic:
            self.cache.curvature = None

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
                if self.cache.secant is None or self._is_current(point.x):
                    x = point.x - curvature.solve(residual, rho, accuracy)
                else:
                    x = point.x - _secant_solve(curvature, self.cache.secant, residual, rho)
            except IndefiniteError:
                if self._is_current(point.x):
                    raise FallbackError("indefinite matrix") from None
                continue
            moved = Point(x, *self.problem.gradient(x))
            if creeping:
                self.cache.secant = np.array([x - point.x, moved.gradient - point.gradient])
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
        if isinstance(self.cache.curvature, DenseCurvature):
            diagonal = self.cache.curvature.diagonal()
            size += norm(diagonal * point.x) + math.sqrt(abs(point.loss) * diagonal.sum())
        return ROUNDING * size if math.isfinite(size) else 0.0


def _secant_solve(curvature: Curvature, secant: Array, right: Array, rho: Array) -> Array:
    """Solve with an old Hessian, after one BFGS update that makes it right along the last step."""
    step, change = secant[0], secant[1] + rho * secant[0]
    step_curvature = step @ change
    if not 0 < step_curvature < math.inf:
        return curvature.solve(right, rho, 0.0)
    along = step @ right / step_curvature
    rest = curvature.solve(right - along * change, rho, 0.0)
    return rest + (along - change @ rest / step_curvature) * step
