"""Answers the server's requests at a site with constraints, or variables that it keeps private."""

import math

import numpy as np

from sadmm_flwr.client.cache import SiteCache
from sadmm_flwr.client.constrained import reports
from sadmm_flwr.client.constrained.exact_solve import ConstrainedExactSolver
from sadmm_flwr.client.constrained.kkt import KktSystem, LocalQp
from sadmm_flwr.client.constrained.parameter_predictor import predicted_solution
from sadmm_flwr.client.constrained.switch import take_constrained_step
from sadmm_flwr.client.hessian import DenseHessian
from sadmm_flwr.client.steps import FallbackError, SiteIterate
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InfeasibleError, SolveError
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.replies import Reply, StepReport
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind, SubproblemRequest
from sadmm_flwr.protocol.scaling import CONVEXITY_MARGIN, FIRST_RHO_FRACTION, rho_weights
from sadmm_flwr.protocol.subsets import about_all_variables

# In the server's second-order check, an active constraint acts as a quadratic penalty with this
# many times the curvature of the loss.
_CONSTRAINT_PENALTY = 1e5


class ConstrainedSite:
    """Answers the requests that take a problem's constraints into account."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.program = problem.program
        self._has_split_features = problem.output_map is not None
        shared_count = self.program.start.size - self.program.private_count
        require_dense_fits(shared_count, "a problem with constraints", "share fewer variables")
        self._kkt = KktSystem(self.program)
        self._exact_solver = ConstrainedExactSolver(self._kkt)
        # This is the last solution with its ρ. The factorisation in `_kkt` belongs to it.
        self._last: tuple[LocalQp, Array] | None = None

    def note_new_parameters(self) -> None:
        """Forget what held only for the earlier values of the model's parameters."""
        self._exact_solver.note_new_parameters()

    @property
    def can_ignore_constraints(self) -> bool:
        """This is true if the minimum of the loss alone has a chance of meeting the constraints.

        The server may then try a method for unconstrained problems first. The site must have no
        equality constraints, must share all its variables, and must hold all the features.
        """
        has_equalities = self._kkt.is_equality_row.any()
        return not (self._has_split_features or self.program.private_count or has_equalities)

    def violation(self, x: Array) -> float:
        """Return the worst relative violation of a constraint or bound at `x`, from 0 to 1."""
        return reports.relative_violation(self._kkt, x)

    def scaling_reply(self, request: requests.ScalingRequest) -> Reply:
        """Report the orders of magnitude of the loss and of the variables that the server sees.

        The server chooses its first weights for ADMM's penalty from them. A site that holds only
        some of the features replies that the request does not suit it.
        """
        if self._has_split_features:
            return replies.UnsuitableReply(request.point)
        start = self._exact_solver.starting_point(None, request.point)
        return reports.scaling_reply(self._kkt, start, request.size, request.scales)

    def proximal_reply(self, request: ProximalRequest, cache: SiteCache) -> Reply:
        """Minimise the site's loss plus ADMM's penalty within the constraints, and report on it.

        The reply has the solution and its accuracy and, where they apply, the loss and the
        violation of the constraints at the server's model. The solution is kept in `cache` for the
        next round.
        """
        rho = self._first_rho(request) if request.rho is None else request.rho
        subproblem = Subproblem(self.problem, request.anchor, rho)
        solution, work = self._solve(subproblem, request, cache)
        reply = replies.ProximalReply(
            subproblem.shared_variables(solution.u),
            loss=solution.unscaled.loss,
            epsilon=self._kkt.optimality_error(solution),
            work=work,
        )
        if request.rho is None:
            reply.rho = rho
        if self._has_split_features:
            if request.wants_coefficients:
                reply.coefficients = self.problem.released(solution.u)
            return reply
        reply.violation = self._violation_at_consensus(solution, request)
        loss = self.program.linearize(_consensus_with_private_variables(solution, request)).loss
        reply.consensus_loss = loss if math.isfinite(loss) else None
        if request.options.adaptive:
            reply.curvature = reports.typical_curvature(self._kkt, solution.u, request.size)
            reply.concavity = self._concavity(solution.u, rho)
        return reply

    def sensitivity_reply(self, request: requests.SensitivityRequest, cache: SiteCache) -> Reply:
        """Report the constrained minimiser of the loss plus ADMM's penalty, and its derivative.

        The server needs that derivative for its Newton step. It is taken with respect to the point
        that the penalty draws the solution towards. If no minimum is found, the reply says so.
        Constraints that cannot be met raise an `InfeasibleError`.
        """
        if request.rho is None:
            raise SolveError("a request for sensitivities must give rho")
        kkt, asked, request = self._kkt, request, about_all_variables(request)
        assert request.rho is not None
        held = _held(asked)
        subproblem = Subproblem(self.problem, request.anchor, request.rho)
        try:
            solution, work = self._solve(subproblem, request, cache, request.barrier)
        except InfeasibleError:
            raise
        except SolveError as error:
            return replies.NoSolutionReply(asked.anchor, str(error))
        x = subproblem.shared_variables(solution.u)
        roots = np.sqrt(request.rho)
        derivative = (kkt.sensitivities(solution, np.diag(roots)[held]) * roots)[:, held]
        subgradient = reports.subgradient(kkt, solution, request.size)
        stationarity_error = norm(subgradient + request.rho * (x - request.anchor))
        reply = replies.SensitivityReply(
            x[held],
            loss=solution.unscaled.loss,
            epsilon=max(kkt.optimality_error(solution), stationarity_error),
            work=work,
            subgradient=subgradient[held],
            sensitivities=replies.requested_entries((derivative + derivative.T) / 2, request),
            violation=self._violation_at_consensus(solution, request, request.scales),
        )
        if solution.barrier:
            slacks = (solution.duals.slacks * solution.row_scales)[~kkt.is_equality_row]
            reply.barrier_term = -solution.barrier * float(np.log(slacks).sum())
            reply.barrier_sensitivity = kkt.barrier_sensitivity(solution)[: request.size][held]
        return reply

    def prediction_reply(self, request: requests.PredictionRequest, cache: SiteCache) -> Reply:
        """Report where the last solution moves to, now that the model's parameters have changed.

        A site that cannot predict that solves the subproblem instead.
        """
        asked, request = request, about_all_variables(request)
        assert request.rho is not None
        subproblem = Subproblem(self.problem, request.anchor, request.rho)
        work = StepReport(StepKind.SENSITIVITY)
        try:
            last = self._last_qp(subproblem, cache)
            u = predicted_solution(self._kkt, last, subproblem)
        except FallbackError:
            try:
                solution, work = self._solve(subproblem, request, cache)
            except InfeasibleError:
                raise
            except SolveError as error:
                return replies.NoSolutionReply(asked.anchor, str(error))
            u = solution.u
        return replies.PredictionReply(subproblem.shared_variables(u)[_held(asked)], work)

    def _last_qp(self, subproblem: Subproblem, cache: SiteCache) -> LocalQp:
        """Return the quadratic approximation at the cached solution, with the subproblem's ρ.

        It is the one whose factorisation is at hand, unless the client has been made anew or ρ has
        changed. Raise a `FallbackError` if there is no such solution.
        """
        cached = cache.solution
        if cached is None or cached.multipliers is None:
            raise FallbackError("lost cache")
        if self._last is not None:
            qp, rho = self._last
            if np.array_equal(qp.u, cached.x) and np.array_equal(rho, subproblem.rho):
                return qp
        return self._kkt.local_qp(subproblem, cached.x, cached.multipliers)

    def final_solution(self, request: requests.ClosingRequest, cache: SiteCache) -> Array:
        """Return the variables that the site is left with at a run's end, within its constraints.

        They solve the subproblem that the request describes. If it describes none, they are the
        server's model if that is feasible, and else a solution near it. Raise a `SolveError` if
        there is none.
        """
        request = about_all_variables(request)
        may_be_feasible = request.anchor is None and self.can_ignore_constraints
        if may_be_feasible and not self.violation(request.point):
            return request.point
        anchor = request.point if request.anchor is None else request.anchor
        repeat = ProximalRequest(anchor, StepKind.UNCHANGED, request.rho, consensus=request.point)
        rho = self._first_rho(repeat) if request.rho is None else request.rho
        subproblem = Subproblem(self.problem, anchor, rho)
        return self._solve(subproblem, repeat, cache, request.barrier)[0].u

    def curvature_reply(
        self, request: requests.ConstrainedCurvatureRequest, cache: SiteCache
    ) -> Reply:
        """Report the loss, its gradient and each variable's curvature at the site's last solution.

        The gradient includes the constraints' gradients times their Lagrange multipliers. The
        server asks for this when it checks that its result is a minimum.
        """
        solution = self._last_solution(request, cache)
        subgradient = reports.subgradient(self._kkt, solution, request.size)
        curvature = reports.typical_curvature(self._kkt, solution.u, request.size)
        return replies.CurvatureReply(request.point, solution.unscaled.loss, subgradient, curvature)

    def products_reply(
        self, request: requests.ConstrainedProductsRequest, cache: SiteCache
    ) -> Reply:
        """Report Hessian-vector products of the constrained loss at the site's last solution.

        The server uses them to check for a minimum. That loss is infinite beyond a binding
        constraint, so the products are those of its Moreau envelope, a smooth function in which a
        steep quadratic penalty replaces each constraint.
        """
        kkt = self._kkt
        solution = self._last_solution(request, cache)
        curvature = reports.typical_curvature(kkt, solution.u, request.size)
        steep_rho = _CONSTRAINT_PENALTY * (curvature + request.rho)
        envelope = Subproblem(self.problem, request.point, steep_rho)
        qp = kkt.local_qp(envelope, solution.u, solution.multipliers)
        vectors = request.vectors.reshape(-1, request.size)
        products = steep_rho * (vectors - kkt.sensitivities(qp, steep_rho * vectors))
        subgradient = reports.subgradient(kkt, solution, request.size)
        loss = solution.unscaled.loss
        return replies.ProductsReply(request.point, loss, subgradient, products.ravel())

    def _last_solution(
        self, request: requests.ConstrainedCurvatureRequest, cache: SiteCache
    ) -> LocalQp:
        """Return the site's minimiser of its loss plus the ADMM penalty that the request describes.

        That is normally the last round's solution, from `cache`. If not, it is solved for again.
        """
        subproblem = Subproblem(self.problem, request.anchor, request.rho)
        repeat = ProximalRequest(
            request.anchor, StepKind.UNCHANGED, request.rho, consensus=request.point
        )
        return self._solve(subproblem, repeat, cache)[0]

    def _solve(
        self,
        subproblem: Subproblem,
        request: SubproblemRequest,
        cache: SiteCache,
        barrier: float = 0.0,
    ) -> tuple[LocalQp, StepReport]:
        """Minimise the site's loss plus ADMM's penalty within the constraints.

        `request` chooses between a full solve and a few steps from the last solution. Return the
        new solution and a record of the steps taken, and keep that solution in `cache` for the next
        round.
        """
        solution, work = take_constrained_step(
            self._exact_solver, subproblem, cache.solution, request, barrier
        )
        unscaled = solution.unscaled
        cache.solution = SiteIterate(
            solution.u, unscaled.loss, unscaled.gradient, solution.multipliers
        )
        self._last = solution, subproblem.rho
        return solution, work

    def _violation_at_consensus(
        self, solution: LocalQp, request: SubproblemRequest, shared_scales: Array | None = None
    ) -> float | None:
        """Return how far the server's model violates the site's constraints, from 0 to 1.

        Any variables that the site keeps private take their values from `solution`. The result is
        None if the request does not include the server's model.
        """
        if request.consensus is None:
            return None
        scales = solution.magnitude * solution.variable_scales
        if shared_scales is not None:
            scales[: request.size] += shared_scales
        u = _consensus_with_private_variables(solution, request)
        return reports.relative_violation(self._kkt, u, scales)

    def _first_rho(self, request: ProximalRequest) -> Array:
        """Choose the weights ρ of ADMM's penalty, for a request that leaves them to the site.

        They are a fraction of the loss's curvature at the start, and more if it is not convex
        there. A site that holds only some of the features takes ones.
        """
        if self._has_split_features:
            return np.ones(request.size)
        shared = request.center if request.start is None else request.start
        start = self._exact_solver.starting_point(None, shared)
        curvature = reports.typical_curvature(self._kkt, start, request.size)
        rho = FIRST_RHO_FRACTION * rho_weights(curvature, convex=True)
        return rho * max(1.0, CONVEXITY_MARGIN * self._concavity(start, rho))

    def _concavity(self, u: Array, rho: Array) -> float:
        """Return the least c ≥ 0 for which the loss plus c/2 Σ rho · x² is convex at `u`.

        That tells how heavy ADMM's quadratic penalty must be. The result is zero if it cannot be
        computed, as when the site keeps some variables private.
        """
        if self.problem.convex or self.program.private_count:
            return 0.0
        hessian = self.problem.hessian(u)[2]
        return DenseHessian(hessian).concavity(rho) if np.isfinite(hessian).all() else 0.0


def _held(request: requests.Request) -> Array | slice:
    """Return what selects, from all the shared variables, those that a request is about."""
    return slice(None) if request.working_set is None else request.working_set.indices


def _consensus_with_private_variables(solution: LocalQp, request: SubproblemRequest) -> Array:
    """Return the server's model, followed by the variables of `solution` that it does not cover.

    Those are private to the site. Together they make a point at which the site can evaluate its
    loss and constraints.
    """
    return np.concatenate([request.center, solution.u[request.size :]])
