"""A site's side of Algorithm 1: the switch between exact and sensitivity steps."""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.errors import InputError, SolveError
from sadmm_flwr.exchange import EXACT, IDENTIFY, LINEARIZED, MODEL, SENSITIVITY, Reply, Request
from sadmm_flwr.local.active_set import ActiveSetPredictor
from sadmm_flwr.local.curvature import DenseCurvature
from sadmm_flwr.local.ipopt import Ipopt
from sadmm_flwr.local.linearized import LinearizedStep
from sadmm_flwr.local.predictor import Predictor
from sadmm_flwr.local.steps import FallbackError, Point, Work
from sadmm_flwr.local.subproblem import Subproblem
from sadmm_flwr.models.problem import Problem, require_dense_fits
from sadmm_flwr.scaling import CONVEXITY_MARGIN, START_SCALE, metric

_POLISH = 1e-3


class LocalSolver:
    """The proximal operator of one problem. All that it keeps between rounds is a cache."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._mapped = problem.output_map is not None
        self._size = problem.size if problem.output_map is None else problem.output_map.shape[1]
        self._dense_by_default = self._size <= problem.dense_up_to
        self._predictor = Predictor(problem, self._dense_by_default)
        self._linearized = LinearizedStep(problem)
        self._constrained = None
        if problem.constraints:
            require_dense_fits(self._size, "a problem with constraints", "use fewer variables")
            self._constrained = ActiveSetPredictor(problem, problem.constraints)
        self._point: Point | None = None
        self._fingerprint: float | None = None
        self._ipopt: Ipopt | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalSolver, (self.problem,)  # a simulation's worker builds its own IPOPT

    def require_supported(self, method: str) -> None:
        if self._constrained and method in ("newton", "ladmm"):
            raise InputError(f"{method} cannot honour constraints; use sadmm, ssadmm or admm")

    def answer(self, request: Request) -> Reply:
        started = time.perf_counter()
        self.require_supported({MODEL: "newton", LINEARIZED: "ladmm"}.get(request.step, "sadmm"))
        self._prepare(request)
        with np.errstate(all="ignore"):  # a step that overflows is caught by its residual
            if request.step == IDENTIFY:
                reply = Reply(request.anchor, step=IDENTIFY)
            elif request.step == MODEL:
                reply = self._model(request)
            else:
                reply = self._proximal(request)
            reply.fingerprint = self._identify_data()
        reply.rows, reply.round = self.problem.rows, request.round
        reply.quadratic, reply.private = self.problem.quadratic, self._mapped
        reply.constrained = self._constrained is not None
        reply.seconds = time.perf_counter() - started
        return reply

    def _prepare(self, request: Request) -> None:
        dense = self._dense_by_default if request.dense is None else request.dense
        if dense:
            require_dense_fits(self._size, "hessian='dense'", "leave hessian at 'auto'")
        if dense != self._predictor.dense:
            self._predictor, self._ipopt = Predictor(self.problem, dense), None
        if request.round == 1:  # a new run owes nothing to an earlier one
            self._clear()

    def _clear(self) -> None:
        self._point = self._predictor.kept = self._predictor.secant = self._linearized.slope = None

    def _identify_data(self) -> float | None:
        if self._fingerprint is None:
            probe = 0.5 + 0.25 * np.sin(np.arange(self._size))
            self._fingerprint = self.problem.loss(probe)
            if self.problem.output_map is not None:
                self._fingerprint += norm(self.problem.output_map @ probe)
        return self._fingerprint if math.isfinite(self._fingerprint) else None

    def _model(self, request: Request) -> Reply:
        require_dense_fits(self._size, "newton", "use the method sadmm")
        loss, gradient, hessian = self.problem.hessian(request.anchor)
        reply = Reply(request.anchor, step=MODEL)
        ceiling = math.inf if request.ceiling is None else request.ceiling
        if -math.inf < loss < ceiling and np.isfinite(gradient + hessian).all():
            reply.loss, reply.gradient = loss, gradient
            reply.hessian = hessian[np.triu_indices(self._size)]
        return reply

    def _proximal(self, request: Request) -> Reply:
        rho = self._first_rho(request) if request.rho is None else request.rho
        subproblem, work = Subproblem(self.problem, request.anchor, rho), Work()
        point, step, fallback = self._step(subproblem, request, work)
        self._point = point
        reply = Reply(subproblem.output(point.x), step=step, loss=point.loss, fallback=fallback)
        reply.correctors, reply.qp_solves = work.correctors, work.qp_solves
        reply.rho = rho if request.rho is None else None
        if request.release and self._mapped:
            reply.released = self.problem.released(point.x)
        if self._constrained:
            reply.epsilon = self._constrained.epsilon(point, subproblem)
        else:
            reply.epsilon = norm(point.gradient + subproblem.pull(point.x))
        if request.adaptive and not self._mapped:
            self._report_curvature(reply, point, rho)
        if not self._mapped:
            self._report_consensus(reply, request)
        return reply

    def _step(
        self, subproblem: Subproblem, request: Request, work: Work
    ) -> tuple[Point, str, str | None]:
        if request.step == LINEARIZED:
            start = self._evaluated(self._start(request))
            return self._linearized.take(start, subproblem, request), LINEARIZED, None
        fallback = None
        direct = self.problem.quadratic and self._predictor.dense and not self._constrained
        try:
            if request.step == SENSITIVITY and self._point is not None:
                tracker = self._constrained or self._predictor
                return tracker.track(self._point, subproblem, request, work), SENSITIVITY, None
            fallback = "lost cache" if request.step == SENSITIVITY else None
            if direct:  # one Newton step from anywhere is the exact solve
                start = self._evaluated(self._start(request))
                exact = Request(request.anchor, tolerance=0.0)
                return self._predictor.track(start, subproblem, exact, Work()), EXACT, fallback
        except FallbackError as reason:
            fallback = str(reason)
        return self._solve_exactly(subproblem, request), EXACT, fallback

    def _solve_exactly(self, subproblem: Subproblem, request: Request) -> Point:
        if self._ipopt is None:
            dense = self._predictor.dense or self._constrained is not None
            self._ipopt = Ipopt(self.problem, self._size, dense)
        x, multipliers = self._ipopt.solve(subproblem, self._start(request))
        self._predictor.forget()
        if self._constrained:
            return self._constrained.identify(x, multipliers, subproblem)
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
        if self._point is not None:
            return self._point.x
        x = request.anchor if request.consensus is None else request.consensus
        if self._mapped or not math.isfinite(self.problem.loss(x)):
            return self.problem.start()
        return x

    def _evaluated(self, x: Array) -> Point:
        if self._point is not None and np.array_equal(self._point.x, x):
            return self._point
        return Point(x, *self.problem.gradient(x))

    def _first_rho(self, request: Request) -> Array:
        if not self._mapped:
            with suppress(FallbackError):
                curvature = self._predictor.curvature(self._start(request), fresh=True)
                rho = START_SCALE * metric(curvature.diagonal(), convex=True)
                if not curvature.concavity(rho):
                    return rho
                shape = metric(curvature.diagonal(), convex=False)
                return shape * max(START_SCALE, CONVEXITY_MARGIN * curvature.concavity(shape))
        return np.ones(request.anchor.size)

    def _report_curvature(self, reply: Reply, point: Point, rho: Array) -> None:
        try:
            curvature = self._predictor.curvature(point.x, fresh=self._constrained is not None)
        except FallbackError as reason:
            raise SolveError(f"{reason} at the local solution") from None
        reply.curvature, reply.concavity = curvature.diagonal(), curvature.concavity(rho)
        if not self._constrained:
            reply.gradient = point.gradient

    def _report_consensus(self, reply: Reply, request: Request) -> None:
        consensus = request.anchor if request.consensus is None else request.consensus
        if request.certify and not self._constrained:
            loss, gradient = self.problem.gradient(consensus)
            reply.consensus_gradient = gradient if np.isfinite(gradient).all() else None
        else:
            loss = self.problem.loss(consensus)
        reply.consensus_loss = loss if math.isfinite(loss) else None

    def export_cache(self) -> dict[str, Array]:
        """The cache as plain arrays, for a client that lives for one message."""
        cache: dict[str, Any] = {"fingerprint": self._fingerprint, "slope": self._linearized.slope}
        if self._point is not None:
            cache |= vars(self._point)
        if isinstance(kept := self._predictor.kept, DenseCurvature):
            cache["hessian"], cache["secant"] = kept.hessian, self._predictor.secant
            cache |= dict(zip(("rho", "values", "vectors"), kept.factors or (), strict=False))
        return {name: np.atleast_1d(value) for name, value in cache.items() if value is not None}

    def restore_cache(self, cache: dict[str, Array]) -> None:
        """Take back `export_cache`'s arrays; a cache of another problem is ignored."""
        self._clear()
        if "x" not in cache or cache["x"].size != self._size:
            return
        loss, multipliers = cache["loss"].item(), cache.get("multipliers")
        self._point = Point(cache["x"], loss, cache["gradient"], multipliers)
        self._fingerprint = cache["fingerprint"].item()
        if "slope" in cache:
            self._linearized.slope = cache["slope"].item()
        if "hessian" in cache:
            factors = (cache["rho"], cache["values"], cache["vectors"]) if "rho" in cache else None
            self._predictor = Predictor(self.problem, dense=True)
            self._predictor.kept = DenseCurvature(cache["hessian"], factors)
            self._predictor.secant = cache.get("secant")
