"""The replies of a site with constraints or private variables, which come from its KKT system."""

import math

import numpy as np

from sadmm_flwr.client.cache import Cache
from sadmm_flwr.client.constrained import reports
from sadmm_flwr.client.constrained.kkt import Model
from sadmm_flwr.client.constrained.switch import ConstrainedSolver
from sadmm_flwr.client.curvature import DenseCurvature
from sadmm_flwr.client.steps import Point
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InfeasibleError, SolveError
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.replies import Reply, Work
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind, SubproblemRequest
from sadmm_flwr.protocol.scaling import CONVEXITY_MARGIN

# In the second-order check, an active constraint acts as a penalty with this many times the
# curvature of the loss.
_CONSTRAINT_PENALTY = 1e5


class ConstrainedSite:
    """Answers the requests that take a problem's constraints into account."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.program = problem, problem.program
        self._split_features = problem.output_map is not None
        shared = self.program.start.size - self.program.private
        require_dense_fits(shared, "a problem with constraints", "share fewer variables")
        self._solver = ConstrainedSolver(self.program)
        self._kkt = self._solver.kkt

    @property
    def relaxable(self) -> bool:
        """Whether the loss alone may well have a minimum that meets the constraints."""
        return not (self._split_features or self.program.private or self._kkt.equal.any())

    def violation(self, x: Array) -> float:
        """Return the largest share of its own terms by which `x` breaks a constraint."""
        return reports.violation(self._kkt, x)

    def scaling_reply(self, request: requests.ScalingRequest) -> Reply:
        """Report the orders of magnitude of the shared variables and of the loss."""
        if self._split_features:
            return replies.UnsuitableReply(request.point)
        start = self._solver.start(None, request.point)
        return reports.scaling(self._kkt, start, request.size, request.scales)

    def proximal_reply(self, request: ProximalRequest, cache: Cache) -> Reply:
        """Take the site's step of Algorithm 1 within its constraints."""
        rho = self._first_rho(request) if request.rho is None else request.rho
        subproblem = Subproblem(self.problem, request.anchor, rho)
        model, work = self._solve(subproblem, request, cache)
        solution, epsilon = subproblem.output(model.u), self._kkt.epsilon(model)
        reply = replies.ProximalReply(solution, model.here.loss, epsilon, work)
        if request.rho is None:
            reply.rho = rho
        if self._split_features:
            if request.wants_coefficients:
                reply.coefficients = self.problem.released(model.u)
            return reply
        reply.violation = self._violation_at_consensus(model, request)
        loss = self.program.linearize(_at_consensus(model, request)).loss
        reply.consensus_loss = loss if math.isfinite(loss) else None
        if request.options.adaptive:
            reply.curvature = reports.natural_curvature(self._kkt, model.u, request.size)
            reply.concavity = self._concavity(model.u, rho)
        return reply

    def sensitivity_reply(self, request: requests.SensitivityRequest, cache: Cache) -> Reply:
        """Solve the subproblem, and report how its solution moves with the anchor."""
        if request.rho is None:
            raise SolveError("the sensitivities need a given rho")
        kkt, rho, shared = self._kkt, request.rho, request.size
        subproblem = Subproblem(self.problem, request.anchor, rho)
        try:
            model, work = self._solve(subproblem, request, cache, request.barrier)
        except InfeasibleError:
            raise
        except SolveError as error:
            return replies.NoSolutionReply(request.anchor, str(error))
        solution, roots = subproblem.output(model.u), np.sqrt(rho)
        matrix = kkt.responses(model, np.diag(roots)) * roots
        subgradient = reports.subgradient(kkt, model, shared)
        imbalance = norm(subgradient + rho * (solution - request.anchor))
        reply = replies.SensitivityReply(
            solution,
            loss=model.here.loss,
            epsilon=max(kkt.epsilon(model), imbalance),
            work=work,
            subgradient=subgradient,
            sensitivities=replies.requested_entries((matrix + matrix.T) / 2, request),
            violation=self._violation_at_consensus(model, request, request.scales),
        )
        if model.barrier:
            slacks = (model.duals.slacks * model.row_units)[~kkt.equal]
            reply.barrier_term = -model.barrier * float(np.log(slacks).sum())
            reply.barrier_sensitivity = kkt.drift(model)[:shared]
        return reply

    def curvature_reply(self, request: requests.ConstrainedCurvatureRequest, cache: Cache) -> Reply:
        """Report the loss, its subgradient and its curvature at the site's own solution."""
        model = self._last_solution(request, cache)
        subgradient = reports.subgradient(self._kkt, model, request.size)
        curvature = reports.natural_curvature(self._kkt, model.u, request.size)
        return replies.CurvatureReply(request.point, model.here.loss, subgradient, curvature)

    def products_reply(self, request: requests.ConstrainedProductsRequest, cache: Cache) -> Reply:
        """Report Hessian products there, with a steep penalty in place of the constraints."""
        kkt, model = self._kkt, self._last_solution(request, cache)
        curvature = reports.natural_curvature(kkt, model.u, request.size)
        steep = _CONSTRAINT_PENALTY * (curvature + request.rho)
        held = kkt.model(Subproblem(self.problem, request.point, steep), model.u, model.multipliers)
        vectors = request.vectors.reshape(-1, request.size)
        products = steep * (vectors - kkt.responses(held, steep * vectors))
        subgradient = reports.subgradient(kkt, model, request.size)
        return replies.ProductsReply(request.point, model.here.loss, subgradient, products.ravel())

    def _last_solution(self, request: requests.ConstrainedCurvatureRequest, cache: Cache) -> Model:
        """Return the solution that the request is about, which a lost cache makes it find again."""
        again = ProximalRequest(
            request.anchor, StepKind.UNCHANGED, request.rho, consensus=request.point
        )
        return self._solve(Subproblem(self.problem, request.anchor, request.rho), again, cache)[0]

    def _solve(
        self, subproblem: Subproblem, request: SubproblemRequest, cache: Cache, barrier: float = 0.0
    ) -> tuple[Model, Work]:
        model, work = self._solver.step(subproblem, cache.point, request, barrier)
        cache.point = Point(model.u, model.here.loss, model.here.gradient, model.multipliers)
        return model, work

    def _violation_at_consensus(
        self, model: Model, request: SubproblemRequest, scales: Array | None = None
    ) -> float | None:
        if request.consensus is None:
            return None
        rounding = model.size * model.units
        if scales is not None:
            rounding[: request.size] += scales
        return reports.violation(self._kkt, _at_consensus(model, request), rounding)

    def _first_rho(self, request: ProximalRequest) -> Array:
        if self._split_features:
            return np.ones(request.size)
        start = self._solver.start(None, request.center if request.start is None else request.start)
        rho = reports.first_rho(self._kkt, start, request.size)
        return rho * max(1.0, CONVEXITY_MARGIN * self._concavity(start, rho))

    def _concavity(self, u: Array, rho: Array) -> float:
        if self.problem.convex or self.program.private:
            return 0.0
        hessian = self.problem.hessian(u)[2]
        return DenseCurvature(hessian).concavity(rho) if np.isfinite(hessian).all() else 0.0


def _at_consensus(model: Model, request: SubproblemRequest) -> Array:
    """Return x_0, followed by the private variables of the site's own solution."""
    return np.concatenate([request.center, model.u[request.size :]])
