"""A site's replies that come from its KKT system."""

import math
from dataclasses import replace

import numpy as np

from sadmm_flwr.client.cache import Cache
from sadmm_flwr.client.constrained import reports
from sadmm_flwr.client.constrained.kkt import Model
from sadmm_flwr.client.constrained.switch import ConstrainedSolver
from sadmm_flwr.client.curvature import DenseCurvature
from sadmm_flwr.client.steps import Point, Work
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InfeasibleError, SolveError
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.exchange import EXACT, PROBE, RESPONSE, SURVEY, Reply, Request
from sadmm_flwr.protocol.scaling import CONVEXITY_MARGIN

_STIFFNESS = 1e5  # of the springs that stand for the constraints in an inspection


class ConstrainedSite:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.program = problem, problem.program
        self._mapped, shared = problem.output_map is not None, self.program.start.size
        shared -= self.program.private
        require_dense_fits(shared, "a problem with constraints", "share fewer variables")
        self._solver = ConstrainedSolver(self.program)
        self._kkt = self._solver.kkt

    @property
    def relaxable(self) -> bool:
        """Whether the loss alone may well have a minimum that meets the constraints."""
        return not (self._mapped or self.program.private or self._kkt.equal.any())

    def violation(self, x: Array) -> float:
        return reports.violation(self._kkt, x)

    def answer(self, request: Request, cache: Cache) -> Reply:
        if request.step == SURVEY and self._mapped:
            return Reply(request.anchor, step=SURVEY)
        if request.step == SURVEY:
            start = self._solver.start(None, request, mapped=False)
            return reports.survey(self._kkt, start, request.size, request.lengths)
        if request.step == PROBE:
            return self._probe(request, cache)
        try:
            return self._proximal(request, cache)
        except SolveError as error:
            if isinstance(error, InfeasibleError) or not request.responses:
                raise
            # A larger rho may well give the subproblem a minimum.
            return Reply(request.anchor, step=EXACT, fallback=str(error))

    def _solve(self, request: Request, rho: Array, cache: Cache) -> tuple[Model, Reply]:
        subproblem, work = Subproblem(self.problem, request.anchor, rho), Work()
        model, step, fallback = self._solver.step(subproblem, cache.point, request, work)
        cache.point = Point(model.u, model.here.loss, model.here.gradient, model.multipliers)
        reply = Reply(
            subproblem.output(model.u), step=step, loss=model.here.loss, fallback=fallback
        )
        reply.correctors, reply.qp_solves = work.correctors, work.qp_solves
        reply.epsilon = self._kkt.epsilon(model)
        return model, reply

    def _proximal(self, request: Request, cache: Cache) -> Reply:
        rho = self._first_rho(request) if request.rho is None else request.rho
        model, reply = self._solve(request, rho, cache)
        reply.rho = rho if request.rho is None else None
        if self._mapped:
            reply.released = self.problem.released(model.u) if request.release else None
            return reply
        # The consensus, with the private variables of the site's own solution.
        at_consensus = np.concatenate([request.center, model.u[request.size :]])
        if request.consensus is not None:
            rounding = model.size * model.units
            rounding[: request.size] += 0.0 if request.lengths is None else request.lengths
            reply.violation = reports.violation(self._kkt, at_consensus, rounding)
        if request.responses:
            reports.add_sensitivities(reply, self._kkt, model, request)
            return reply
        loss = self.program.linearize(at_consensus).loss
        reply.consensus_loss = loss if math.isfinite(loss) else None
        if request.adaptive:
            reply.curvature = reports.natural_curvature(self._kkt, model.u, request.size)
            reply.concavity = self._concavity(model.u, rho)
        return reply

    def _first_rho(self, request: Request) -> Array:
        if self._mapped:
            return np.ones(request.size)
        start = self._solver.start(None, request, mapped=False)
        rho = reports.first_rho(self._kkt, start, request.size)
        return rho * max(1.0, CONVEXITY_MARGIN * self._concavity(start, rho))

    def _concavity(self, u: Array, rho: Array) -> float:
        if self.problem.convex or self.program.private:
            return 0.0
        hessian = self.problem.hessian(u)[2]
        return DenseCurvature(hessian).concavity(rho) if np.isfinite(hessian).all() else 0.0

    def _probe(self, request: Request, cache: Cache) -> Reply:
        """For ADMM's inspection: the loss, with stiff springs in place of the constraints."""
        assert request.rho is not None
        again = replace(request, anchor=request.center, step=RESPONSE, consensus=request.anchor)
        model = self._solve(again, request.rho, cache)[0]
        curvature = reports.natural_curvature(self._kkt, model.u, request.size)
        reply = Reply(request.anchor, step=PROBE, loss=model.here.loss)
        reply.gradient = reports.subgradient(self._kkt, model, request.size)
        reply.curvature = curvature if request.adaptive else None
        if request.probes is not None:
            stiff = _STIFFNESS * (curvature + request.rho)
            springs = Subproblem(self.problem, request.anchor, stiff)
            model = self._kkt.model(springs, model.u, model.multipliers)
            probes = request.probes.reshape(-1, request.size)
            reply.products = (stiff * (probes - self._kkt.responses(model, stiff * probes))).ravel()
        return reply
