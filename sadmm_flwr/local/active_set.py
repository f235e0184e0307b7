"""The sensitivity step of a site with constraints.

Constraints and bounds are stacked as lower ≤ rows(x) ≤ upper. A multiplier is positive on an
upper limit and negative on a lower one, as in CasADi.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import Request
from sadmm_flwr.local.steps import FORCING, MOST_CORRECTORS, ROUNDING, FallbackError, Point, Work
from sadmm_flwr.local.subproblem import Subproblem
from sadmm_flwr.models.problem import Constraints, Problem

_SLACK = 1e-10
_SINGULAR = 1e-13
_STIFFNESS = 1e5


class ActiveSetPredictor:
    """Solves the KKT system of the active set, or the predictor-corrector QP if that changes."""

    def __init__(self, problem: Problem, constraints: Constraints) -> None:
        self._problem, self._constraints = problem, constraints
        self._count = len(constraints.equal)
        self._lower = np.concatenate([np.where(constraints.equal, 0, -np.inf), constraints.lower])
        self._upper = np.concatenate([np.zeros(self._count), constraints.upper])
        self._fixed = self._lower == self._upper

    def _rows(self, x: Array) -> tuple[Array, Array]:
        values, jacobian = self._constraints.linearize(x)
        return np.concatenate([values, x]), np.concatenate([jacobian, np.eye(x.size)])

    def _slack(self, values: Array, multipliers: Array) -> Array:
        """The distance to the limit that each multiplier belongs to."""
        limits = np.where(multipliers > 0, self._upper, self._lower)
        return np.asarray(np.where(multipliers == 0, values, limits) - values)

    def epsilon(self, point: Point, subproblem: Subproblem) -> float:
        """The KKT error: stationarity, feasibility and complementarity together."""
        assert point.multipliers is not None
        values, jacobian = self._rows(point.x)
        stationarity = point.gradient + subproblem.pull(point.x) + point.multipliers @ jacobian
        violation = values - np.clip(values, self._lower, self._upper)
        gaps = np.abs(violation) + np.abs(self._slack(values, point.multipliers))
        # A gap counts as the force that would close it, so that all three have one unit.
        stiffness = np.sqrt(jacobian**2 @ subproblem.stiffness.diagonal() ** 2)
        closing = gaps * stiffness / np.maximum((jacobian**2).sum(axis=1), 1e-300)
        pushing = np.abs(point.multipliers) * np.linalg.norm(jacobian, axis=1)
        loose = np.where(violation != 0, closing, np.minimum(closing, pushing))
        return norm(np.concatenate([stationarity, loose]))

    def identify(self, x: Array, multipliers: Array, subproblem: Subproblem) -> Point:
        """Read the active set off an interior-point solution, whose multipliers are never zero."""
        values, jacobian = self._rows(x)
        stiffness = (jacobian**2) @ subproblem.stiffness.diagonal()
        pressure = np.abs(multipliers) * (jacobian**2).sum(axis=1) ** 2
        active = self._fixed | (pressure > stiffness * np.abs(self._slack(values, multipliers)))
        return self._point(x, np.where(active, multipliers, 0.0), subproblem)

    def face_hessian(self, x: Array, multipliers: Array | None, rho: Array) -> Array:
        """The Lagrangian's Hessian, made stiff against any move off the active constraints."""
        values, jacobian = self._rows(x)
        hessian = self._problem.hessian(x)[2]
        if multipliers is None:  # the cache is lost
            slack = np.minimum(values - self._lower, self._upper - values)
            active = slack <= 1e-8 * np.abs(jacobian) @ np.abs(x)
        else:
            active = self._fixed | (multipliers != 0)
            if self._count:
                hessian = hessian + self._constraints.curvature(x, multipliers[: self._count])
        normals = jacobian[active]
        softness = np.maximum(normals**2 @ (1 / (np.abs(hessian.diagonal()) + rho)), 1e-300)
        return hessian + _STIFFNESS * (normals.T / softness) @ normals

    def _point(self, x: Array, multipliers: Array, subproblem: Subproblem) -> Point:
        """The iterate, put exactly on the bounds that are active."""
        lower, upper = self._constraints.lower, self._constraints.upper
        bounds = multipliers[self._count :]
        x = np.where(bounds > 0, upper, np.where(bounds < 0, lower, np.clip(x, lower, upper)))
        return Point(x, *subproblem.loss_and_gradient(x), multipliers)

    def track(self, point: Point, subproblem: Subproblem, request: Request, work: Work) -> Point:
        error = self.epsilon(point, subproblem)
        # The dual update takes this site's solution as exact, so the default D is tighter here.
        target = 0.1 * FORCING * error if request.tolerance is None else request.tolerance
        for attempt in range(1 + MOST_CORRECTORS):
            work.correctors = attempt
            point = self._step(point, subproblem, request, work)
            previous, error = error, self.epsilon(point, subproblem)
            noise = ROUNDING * (norm(point.gradient) + subproblem.force(point.x))
            if error <= max(target, noise):
                return point
            # A first step may trade stationarity for feasibility along a curved constraint.
            if not np.isfinite(error) or (attempt and error > previous):
                raise FallbackError("growing residual")
        raise FallbackError("too many correctors")

    def _step(self, point: Point, subproblem: Subproblem, request: Request, work: Work) -> Point:
        assert point.multipliers is not None
        hessian = subproblem.hessian(point.x)
        if self._count:
            hessian += self._constraints.curvature(point.x, point.multipliers[: self._count])
        gradient = point.gradient + subproblem.pull(point.x)
        model = hessian, gradient, *self._rows(point.x)
        if not all(np.isfinite(part).all() for part in model):
            raise FallbackError("the derivatives are not finite")
        found = self._solve_kkt(*model, np.sign(point.multipliers))
        if found is None:
            if request.exact_on_active_change:
                raise FallbackError("active set changed")
            work.qp_solves += 1
            found = self._solve_kkt(*model, self._active_set_by_qp(*model))
        if found is None:
            raise FallbackError("degenerate constraints")
        return self._point(point.x + found[0], found[1], subproblem)

    def _solve_kkt(
        self, hessian: Array, gradient: Array, values: Array, jacobian: Array, sides: Array
    ) -> tuple[Array, Array] | None:
        """The step and multipliers with `sides` active, or None if that is not the active set."""
        size, active = gradient.size, (sides != 0) | self._fixed
        units = np.maximum(np.abs(hessian.diagonal()), 1e-300) ** -0.5
        normals = jacobian[active] * units
        lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        matrix = np.zeros((size + len(normals),) * 2)
        matrix[:size, :size] = hessian * units * units[:, None]
        matrix[size:, :size] = normals / lengths[:, None]
        spectrum, vectors = np.linalg.eigh(matrix, UPLO="L")
        if np.abs(spectrum).min() <= _SINGULAR * np.abs(spectrum).max():
            raise FallbackError("degenerate constraints")
        if (spectrum > 0).sum() != size:
            raise FallbackError("indefinite matrix")
        gaps = (np.where(sides > 0, self._upper, self._lower) - values)[active]
        right = np.concatenate([-gradient * units, gaps / lengths])
        solution = vectors @ (right @ vectors / spectrum)
        step, multipliers = solution[:size] * units, np.zeros(values.size)
        multipliers[active] = solution[size:] / lengths

        pulling = (solution[size:] * sides[active] < -_SLACK * norm(right)) & ~self._fixed[active]
        reached = values + jacobian @ step
        overshoot = np.abs(reached - np.clip(reached, self._lower, self._upper))
        allowed = _SLACK * (np.abs(values) + np.abs(jacobian) @ np.abs(step))
        if pulling.any() or (overshoot > allowed)[~active].any():
            return None
        return step, np.where((multipliers * sides < 0) & ~self._fixed, 0.0, multipliers)

    @cached_property
    def _qp(self) -> ca.Function:
        size = self._constraints.lower.size
        shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(self._count, size)}
        tolerances = {"primal_tol": 1e-12, "dual_tol": 1e-14}
        return ca.conic("predictor", "daqp", shapes, {"error_on_fail": False, "daqp": tolerances})

    def _active_set_by_qp(
        self, hessian: Array, gradient: Array, values: Array, jacobian: Array
    ) -> Array:
        # The QP only names the active set, which `_solve_kkt` checks, so it may be made convex.
        # It is scaled to order one, since its tolerances are absolute.
        units = np.maximum(np.abs(hessian.diagonal()), 1e-300) ** -0.5
        spectrum, vectors = np.linalg.eigh(hessian * units * units[:, None])
        convex = (
            vectors * np.maximum(np.abs(spectrum), 1e-10 * np.abs(spectrum).max())
        ) @ vectors.T
        lengths = np.maximum(np.linalg.norm(jacobian * units, axis=1), 1e-300)
        lower, upper = (self._lower - values) / lengths, (self._upper - values) / lengths
        size, count = max(norm(gradient * units), lower.max(), -upper.min()) or 1.0, self._count
        found = self._qp(
            h=convex,
            g=gradient * units / size,
            a=jacobian[:count] * units / lengths[:count, None],
            lba=lower[:count] / size,
            uba=upper[:count] / size,
            lbx=lower[count:] / size,
            ubx=upper[count:] / size,
        )
        if not self._qp.stats()["success"]:
            raise FallbackError("infeasible QP")
        return np.sign(np.concatenate([found["lam_a"].full(), found["lam_x"].full()]).ravel())
