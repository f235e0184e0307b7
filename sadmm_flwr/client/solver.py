"""Receives a request at a site, and hands it to the function that answers its type."""

import time
from functools import cached_property
from typing import Any

import numpy as np

from sadmm_flwr.client import measurements
from sadmm_flwr.client.cache import Cache
from sadmm_flwr.client.constrained.site import ConstrainedSite
from sadmm_flwr.client.proximal import proximal_reply
from sadmm_flwr.client.restricted import RestrictedProblem
from sadmm_flwr.client.secant import secant_reply
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol import requests
from sadmm_flwr.protocol.replies import (
    TRAITS,
    GradientReply,
    IdentityReply,
    Reply,
    Sender,
    Traits,
    UnsuitableReply,
)
from sadmm_flwr.protocol.requests import REQUEST_TYPES, Request, StepKind, WorkingSet

_LARGEST_FINGERPRINT = 1e100
# The requests of the last check before a run ends, for which a site makes sure of its data again.
_FINAL_CHECKS = (
    requests.CurvatureRequest,
    requests.ProductsRequest,
    requests.SeparationRequest,
    requests.ConstrainedCurvatureRequest,
)


class LocalSolver:
    """Answers the server's requests about one problem. Between rounds it keeps only `cache`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cache = problem, Cache()
        self._size = problem.program.start.size if problem.constrained else problem.size
        self._private = self._constrained.program.private if problem.constrained else 0
        self._workspaces = {dense: Workspace(problem, dense) for dense in (False, True)}
        self._working_set: _WorkingSetProblem | None = None

    @cached_property
    def _constrained(self) -> ConstrainedSite:
        """The solver under constraints. A site without any uses it too, if another has some."""
        return ConstrainedSite(self.problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalSolver, (self.problem,)  # a simulation's worker builds its own IPOPT

    def answer(self, request: Request) -> Reply:
        """Return the reply to a request. Raise a `SADMMError` if the site cannot answer it."""
        started, problem = time.perf_counter(), self.problem
        with np.errstate(all="ignore"):  # a step that overflows is caught by its residual
            self._check_cache(request)
            reply = self._reply(request)
        reply.sender = Sender(
            rows=problem.rows,
            round=request.round,
            traits=Traits(*(bool(getattr(problem, name)) for name in TRAITS)),
            constrained=problem.constrained,
            split_features=problem.output_map is not None,
            fingerprint=self.cache.fingerprint,
            seconds=time.perf_counter() - started,
            knows=" ".join(REQUEST_TYPES) if request.first_contact else None,
        )
        return reply

    def _reply(self, request: Request) -> Reply:
        match request:
            case requests.IdentityRequest() | requests.TrainingRequest():
                return IdentityReply(request.point)
            case requests.ScalingRequest():
                return self._constrained.scaling_reply(request)
            case requests.SensitivityRequest():
                return self._constrained.sensitivity_reply(request, self.cache)
            case requests.ConstrainedProductsRequest():
                return self._constrained.products_reply(request, self.cache)
            case requests.ConstrainedCurvatureRequest():
                return self._constrained.curvature_reply(request, self.cache)
            case requests.ProximalRequest() if self.problem.constrained:
                require_supported(self.problem, request.step == StepKind.LINEARIZED)
                return self._constrained.proximal_reply(request, self.cache)
            case _:
                return self._reply_ignoring_constraints(request)

    def _reply_ignoring_constraints(self, request: Request) -> Reply:
        """Answer for the loss alone. A site with constraints adds how far x_0 breaks them."""
        constrained = self.problem.constrained
        if constrained and not self._constrained.relaxable:
            return UnsuitableReply(request.point)
        if request.working_set is None:
            reply = self._reply_for_loss(request)
        else:
            reply = self._reply_on_working_set(request, request.working_set)
        if constrained:
            reply.violation = self._constrained.violation(request.whole(request.center))
        return reply

    def _reply_for_loss(self, request: Request) -> Reply:
        match request:
            case requests.ProximalRequest():
                return proximal_reply(self._workspace(request.options.dense), request)
            case requests.SecantRequest():
                return secant_reply(self._workspace(request.options.dense), request)
            case requests.GradientRequest():
                return measurements.gradient_reply(self.problem, request)
            case requests.HessianRequest():
                return measurements.hessian_reply(self.problem, request)
            case requests.SeparationRequest():
                return measurements.separation_reply(self.problem, request)
            case requests.ProductsRequest():
                return measurements.products_reply(self._workspace(), request)
            case requests.CurvatureRequest():
                return measurements.curvature_reply(self._workspace(), request)
        raise InputError(f"a SADMMClient cannot answer a {request.name} request")

    def _workspace(self, dense: bool | None = None) -> Workspace:
        if dense is None:
            dense = self._size <= self.problem.dense_up_to
        if dense:
            require_dense_fits(self._size, "hessian='dense'", "leave hessian at 'auto'")
        self._workspaces[dense].use_cache(self.cache)
        return self._workspaces[dense]

    def _reply_on_working_set(self, request: Request, working_set: WorkingSet) -> Reply:
        """Answer with a solver for the set alone, which lasts while the set and the data do."""
        part, fixed, indices = self._working_set, working_set.fixed, working_set.indices
        if part is None or part.cache is not self.cache or not part.is_for(fixed, indices):
            part = self._working_set = _WorkingSetProblem(self.problem, fixed, indices, self.cache)
        reply = part.solver._reply_for_loss(request)
        if working_set.wants_full_gradient and isinstance(reply, GradientReply):
            reply.full_gradient = self.problem.gradient(working_set.embed(request.center))[1]
        return reply

    def local_solution(self) -> Array:
        """Return the private variables that go with the site's last answer."""
        if not self._private:
            raise InputError("the problem has no local variables; declare them with local=")
        if self.cache.point is None:
            raise SADMMError("the site has not solved for its local variables yet")
        return self.cache.point.x[-self._private :].copy()

    def export_cache(self) -> dict[str, Array]:
        """Return the cache as arrays, for a client that lives for only one message."""
        return self.cache.to_arrays()

    def restore_cache(self, arrays: dict[str, Array]) -> None:
        """Take up an exported cache, unless the site's data have changed since."""
        self._keep_if_same_data(Cache.from_arrays(arrays))

    def _check_cache(self, request: Request) -> None:
        """Drop a cache that belongs to another run."""
        if request.run != self.cache.run:
            self.cache = Cache(request.run, self._fingerprint())
        elif self.cache.fingerprint is None:
            self.cache.fingerprint = self._fingerprint()
        elif isinstance(request, _FINAL_CHECKS):
            self._keep_if_same_data(self.cache)

    def _keep_if_same_data(self, cache: Cache) -> None:
        fingerprint = self._fingerprint()
        fits = cache.point is None or cache.point.x.size == self._size
        is_same = fits and fingerprint == cache.fingerprint
        self.cache = cache if is_same else Cache(cache.run, fingerprint)

    def _fingerprint(self) -> float | None:
        """Return the loss at a fixed point, a number that changes when the site's data do."""
        problem, point = self.problem, 0.5 + 0.25 * np.sin(np.arange(self._size))
        with np.errstate(all="ignore"):
            if self._private:
                parts = [problem.program.linearize(at) for at in (point, problem.program.start)]
                sums = [part.loss + float(part.values.sum()) for part in parts]
                return next((value for value in sums if abs(value) < _LARGEST_FINGERPRINT), None)
            value = problem.loss(point)
            if problem.output_map is not None:
                value += norm(problem.output_map @ point)
            if not abs(value) < _LARGEST_FINGERPRINT:
                value = problem.loss(problem.start())
        return value if abs(value) < _LARGEST_FINGERPRINT else None


class _WorkingSetProblem(RestrictedProblem):
    """The problem on a working set, with the solver that answers for it."""

    def __init__(self, whole: Problem, x: Array, indices: Array, cache: Cache) -> None:
        super().__init__(whole, x, indices)
        self.cache = cache  # the whole problem's, which is replaced when the run or the data change
        self.solver = LocalSolver(whole.restricted(x, indices) or self)


def require_supported(problem: Problem, linearized: bool) -> None:
    """Raise an `InputError` if linearised ADMM is asked of a problem with constraints."""
    if problem.constrained and linearized:
        raise InputError("ladmm cannot honour constraints; use sadmm, newton, ssadmm or admm")
