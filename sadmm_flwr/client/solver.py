"""A site's side of Algorithm 1: the switch between exact and sensitivity steps."""

import math
import time
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from sadmm_flwr.client import measurements
from sadmm_flwr.client.cache import Cache
from sadmm_flwr.client.constrained.site import ConstrainedSite
from sadmm_flwr.client.curvature import Curvature
from sadmm_flwr.client.ipopt import Ipopt
from sadmm_flwr.client.linearized import linearized_step
from sadmm_flwr.client.predictor import Predictor
from sadmm_flwr.client.restricted import RestrictedProblem
from sadmm_flwr.client.steps import FallbackError, Point, Work
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InputError, SADMMError, SolveError
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.exchange import (
    APPROXIMATE,
    EXACT,
    IDENTIFY,
    LINEARIZED,
    MODEL,
    PROBE,
    SENSITIVITY,
    SURVEY,
    TRAITS,
    Reply,
    Request,
)
from sadmm_flwr.protocol.precision import SINGLE, rounded
from sadmm_flwr.protocol.scaling import CONVEXITY_MARGIN, START_SCALE, metric

_POLISH = 1e-3
_SINGLE_ERROR, _DOUBLE_ERROR = 1e-7, 1e-14  # relative, of an implied change of the gradient


class LocalSolver:
    """The proximal operator of one problem. All that it keeps between rounds is its `cache`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cache = problem, Cache()
        self._size = problem.program.start.size if problem.constrained else problem.size
        self._private = self._constrained.program.private if problem.constrained else 0
        self._predictor: Predictor
        self._ipopt: dict[bool, Ipopt] = {}  # by whether it gets Hessians
        self._working_set: _WorkingSet | None = None

    @cached_property
    def _constrained(self) -> ConstrainedSite:
        """A site without constraints needs it too, if another one has some."""
        return ConstrainedSite(self.problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalSolver, (self.problem,)  # a simulation's worker builds its own IPOPT

    def answer(self, request: Request) -> Reply:
        started, problem = time.perf_counter(), self.problem
        require_supported(problem, "ladmm" if request.step == LINEARIZED else "")
        with np.errstate(all="ignore"):  # a step that overflows is caught by its residual
            self._check_cache(request)
            reply = self._dispatch(request)
        for name in TRAITS:
            setattr(reply, name, bool(getattr(problem, name)))
        reply.rows, reply.round = problem.rows, request.round
        reply.fingerprint, reply.private = self.cache.fingerprint, problem.output_map is not None
        reply.constrained = problem.constrained
        reply.seconds = time.perf_counter() - started
        return reply

    def local_solution(self) -> Array:
        """The private variables that go with the site's last answer."""
        if not self._private:
            raise InputError("the problem has no local variables; declare them with local=")
        if self.cache.point is None:
            raise SADMMError("the site has not solved for its local variables yet")
        return self.cache.point.x[-self._private :].copy()

    def _dispatch(self, request: Request) -> Reply:
        if request.step == IDENTIFY:
            return Reply(request.anchor, step=IDENTIFY)
        # The trust-region methods ask for the loss alone, as long as they keep within constraints.
        relaxed = request.secant or request.step == MODEL
        relaxed |= request.step == PROBE and request.rho is None
        constrained = self.problem.constrained
        if request.step == SURVEY or request.responses or (constrained and not relaxed):
            return self._constrained.answer(request, self.cache)
        if constrained and not self._constrained.relaxable:
            return Reply(request.anchor, step=SURVEY)
        if request.subset is None:
            reply = self._reply(request)
        else:
            reply = self._reply_on_subset(request, request.subset)
        if constrained:
            reply.violation = self._constrained.violation(request.whole_center)
        return reply

    def _check_cache(self, request: Request) -> None:
        if request.run != self.cache.run or self.cache.fingerprint is None:
            kept = self.cache if request.run == self.cache.run else Cache(request.run)
            self.cache, kept.fingerprint = kept, self._fingerprint()
        elif request.step == PROBE:
            self._require_own(self.cache)

    def _reply(self, request: Request) -> Reply:
        dense = self._size <= self.problem.dense_up_to if request.dense is None else request.dense
        if dense:
            require_dense_fits(self._size, "hessian='dense'", "leave hessian at 'auto'")
        self._predictor = Predictor(self.problem, self.cache, dense)
        if request.step == MODEL:
            return measurements.model(self.problem, request)
        if request.step == PROBE:
            return self._probe(request)
        if request.secant:
            return self._secant_step(request)
        return self._proximal(request)

    def _reply_on_subset(self, request: Request, subset: Array) -> Reply:
        """The working set has a solver of its own, which lasts while the set and the data do."""
        kept = self._working_set
        if kept is None or kept.cache is not self.cache or not kept.is_for(request.anchor, subset):
            kept = self._working_set = _WorkingSet(self.problem, request.anchor, subset, self.cache)
        inner = request.restricted()
        reply = kept.solver._reply(inner)
        reply.solution = kept.embed(reply.solution)
        if request.full_gradient and (reply.loss, reply.consensus_loss) != (None, None):
            reply.full_gradient = self.problem.gradient(kept.embed(inner.center))[1]
        return reply

    def _fingerprint(self) -> float | None:
        probe = 0.5 + 0.25 * np.sin(np.arange(self._size))
        with np.errstate(all="ignore"):
            if self._private:
                program = self.problem.program
                parts = [program.linearize(at) for at in (probe, program.start)]
                sums = [part.loss + float(part.values.sum()) for part in parts]
                return next((value for value in sums if abs(value) < 1e100), None)
            value = self.problem.loss(probe)
            if self.problem.output_map is not None:
                value += norm(self.problem.output_map @ probe)
            if not abs(value) < 1e100:
                value = self.problem.loss(self.problem.start())
        return value if abs(value) < 1e100 else None

    def _require_own(self, cache: Cache) -> None:
        """Keep `cache` only if the data are still those that it was made from."""
        fingerprint = self._fingerprint()
        fits = cache.point is None or cache.point.x.size == self._size
        same = fits and fingerprint == cache.fingerprint
        self.cache = cache if same else Cache(cache.run, fingerprint)

    def export_cache(self) -> dict[str, Array]:
        return self.cache.to_arrays()

    def restore_cache(self, arrays: dict[str, Array]) -> None:
        self._require_own(Cache.from_arrays(arrays))

    def _probe(self, request: Request) -> Reply:
        x = request.anchor
        if request.probes is None and not request.adaptive:
            point = Point(x, *self.problem.gradient(x))
            return measurements.first_order(self.problem, point, request)
        try:
            return measurements.probe(self.problem, *self._predictor.measure(x), request)
        except FallbackError:
            return Reply(x, step=PROBE)

    def _secant_step(self, request: Request) -> Reply:
        """The predictor from x_0, with the change of the gradient along it."""
        x = request.center
        reply, work = Reply(x, step=SENSITIVITY), Work()
        try:
            point, curvature = self._predictor.measure(x)
        except FallbackError:
            return reply
        if not measurements.is_usable(point, request):
            return reply
        rho = request.rho
        if rho is None:
            rho = reply.rho = _first_rho(curvature)
        subproblem = Subproblem(self.problem, request.anchor, rho)
        reply.consensus_loss, reply.consensus_gradient = point.loss, point.gradient
        reply.curvature, reply.products = (
            curvature.diagonal(),
            measurements.products(curvature, request),
        )
        once = self.problem.convex and not self.problem.quadratic
        reply.solution = x - curvature.predict(point.gradient + subproblem.pull(x), rho, once)
        reply.gradient_change = curvature.multiply(reply.solution - x)
        if request.step == EXACT or request.tolerance not in (None, math.inf):
            self.cache.point = point
            with suppress(SolveError):  # so small a rho may leave the subproblem without a minimum
                solved, reply.step, reply.fallback = self._step(subproblem, request, work)
                reply.solution, reply.gradient_change = solved.x, solved.gradient - point.gradient
                reply.epsilon = norm(solved.gradient + subproblem.pull(solved.x))
            reply.correctors = work.correctors
        elif self.problem.quadratic:
            reply.epsilon = norm(
                point.gradient + reply.gradient_change + subproblem.pull(reply.solution)
            )
        if request.rho is None:  # the other sites may need the plain collector, which takes this
            reply.gradient, reply.concavity = (
                point.gradient + reply.gradient_change,
                curvature.concavity(rho),
            )
        else:
            _shorten(reply, request)
        self.cache.point = None
        self._predictor.forget()
        return reply

    def _proximal(self, request: Request) -> Reply:
        rho = self._first_rho(request) if request.rho is None else request.rho
        subproblem, work = Subproblem(self.problem, request.anchor, rho), Work()
        point, step, fallback = self._step(subproblem, request, work)
        self.cache.point = point
        reply = Reply(point.x, step=step, loss=point.loss, fallback=fallback)
        reply.correctors, reply.qp_solves = work.correctors, work.qp_solves
        reply.rho = rho if request.rho is None else None
        reply.epsilon = norm(point.gradient + subproblem.pull(point.x))
        if request.adaptive:
            self._report_curvature(reply, point, rho)
        self._report_consensus(reply, request)
        return reply

    def _step(
        self, subproblem: Subproblem, request: Request, work: Work
    ) -> tuple[Point, str, str | None]:
        if request.step == LINEARIZED:
            start = self._evaluated(self._start(request))
            return linearized_step(start, subproblem, request, self.cache), LINEARIZED, None
        fallback = None
        direct = self.problem.quadratic and self._predictor.dense
        try:
            if request.step == SENSITIVITY and self.cache.point is not None:
                point = self._predictor.track(self.cache.point, subproblem, request, work)
                return point, SENSITIVITY, None
            fallback = "lost cache" if request.step == SENSITIVITY and not request.secant else None
            if direct:  # one Newton step from anywhere is the exact solve
                start = self._evaluated(self._start(request))
                exact = Request(request.anchor, tolerance=0.0)
                return self._predictor.track(start, subproblem, exact, Work()), EXACT, fallback
        except FallbackError as reason:
            fallback = str(reason)
        return self._solve_exactly(subproblem, request), EXACT, fallback

    def _solve_exactly(self, subproblem: Subproblem, request: Request) -> Point:
        dense = self._predictor.dense
        if dense not in self._ipopt:
            self._ipopt[dense] = Ipopt(self._size, dense)
        x = self._ipopt[dense].solve(subproblem, self._start(request), request.adaptive)
        self._predictor.forget()
        point = Point(x, *subproblem.loss_and_gradient(x))
        if not self._predictor.dense:
            error = norm(point.gradient + subproblem.pull(x))
            tolerance = min(request.tolerance or math.inf, _POLISH * error)
            with suppress(FallbackError):  # IPOPT's answer stands, and ε says how good it is
                polish = Request(request.anchor, tolerance=tolerance)
                return self._predictor.track(point, subproblem, polish, Work())
        return point

    def _start(self, request: Request) -> Array:
        if request.start is not None:
            return request.start
        if self.cache.point is not None:
            return self.cache.point.x
        x = request.center
        if not math.isfinite(self.problem.loss(x)):
            return self.problem.start()
        return x

    def _evaluated(self, x: Array) -> Point:
        if self.cache.point is not None and np.array_equal(self.cache.point.x, x):
            return self.cache.point
        return Point(x, *self.problem.gradient(x))

    def _first_rho(self, request: Request) -> Array:
        with suppress(FallbackError):
            return _first_rho(self._predictor.curvature(self._start(request), fresh=True))
        return np.ones(request.anchor.size)

    def _report_curvature(self, reply: Reply, point: Point, rho: Array) -> None:
        try:
            curvature = self._predictor.curvature(point.x)
        except FallbackError as reason:
            raise SolveError(f"{reason} at the local solution") from None
        reply.curvature, reply.concavity = curvature.diagonal(), curvature.concavity(rho)
        reply.gradient = point.gradient

    def _report_consensus(self, reply: Reply, request: Request) -> None:
        consensus = request.center
        if request.certify:
            loss, gradient = self.problem.gradient(consensus)
            reply.consensus_gradient = gradient if np.isfinite(gradient).all() else None
        else:
            loss = self.problem.loss(consensus)
        reply.consensus_loss = loss if math.isfinite(loss) else None


class _WorkingSet(RestrictedProblem):
    def __init__(self, whole: Problem, x: Array, places: Array, cache: Cache) -> None:
        super().__init__(whole, x, places)
        self.cache = cache  # the whole problem's, which is replaced when the run or the data change
        self.solver = LocalSolver(whole.restricted(x, places) or self)


def _shorten(reply: Reply, request: Request) -> None:
    """Leave out of a secant step's reply what the server can work out, and round the rest."""
    if reply.gradient_change is not None and request.rho is not None:
        # Rounding error spoils the implied change of a very short step, so it is checked.
        units, change = np.sqrt(request.rho), reply.gradient_change
        error = norm((reply.implied_change(request) - change) / units)
        allowed = _SINGLE_ERROR if request.single_precision else _DOUBLE_ERROR
        if error <= allowed * norm(change / units):
            reply.gradient_change = None
    for name in APPROXIMATE if request.single_precision else ():
        if (values := getattr(reply, name)) is not None:
            setattr(reply, name, rounded(values, SINGLE))


def require_supported(problem: Problem, method: str) -> None:
    if problem.constrained and method == "ladmm":
        raise InputError(f"{method} cannot honour constraints; use sadmm, newton, ssadmm or admm")


def _first_rho(curvature: Curvature) -> Array:
    rho = START_SCALE * metric(curvature.diagonal(), convex=True)
    if not curvature.concavity(rho):
        return rho
    shape = metric(curvature.diagonal(), convex=False)
    return shape * max(START_SCALE, CONVEXITY_MARGIN * curvature.concavity(shape))
