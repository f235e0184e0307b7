"""Receives a request at a site, and hands it to the function that answers its type."""

import time
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sadmm_flwr.client import measurements
from sadmm_flwr.client.cache import SiteCache
from sadmm_flwr.client.constrained.site import ConstrainedSite
from sadmm_flwr.client.fingerprint import data_fingerprint
from sadmm_flwr.client.kronecker.network_pass import can_train_by_batches, network_reply
from sadmm_flwr.client.proximal import proximal_reply
from sadmm_flwr.client.restricted import RestrictedProblem
from sadmm_flwr.client.secant import secant_reply
from sadmm_flwr.client.solution import Solution
from sadmm_flwr.client.workspace import Workspace
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, SADMMError, SolveError
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.casadi_problem import symbolic_model_of
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.symbolic.model import digest_of
from sadmm_flwr.protocol import requests
from sadmm_flwr.protocol.replies import (
    TRAITS,
    ClosingReply,
    GradientReply,
    IdentityReply,
    LossTraits,
    Reply,
    Sender,
    UnsuitableReply,
)
from sadmm_flwr.protocol.requests import REQUEST_TYPES, Request, StepKind, WorkingSet

# The server sends these requests to verify a result. A site then checks its data for changes.
_FINAL_CHECKS = (
    requests.CurvatureRequest,
    requests.ProductsRequest,
    requests.SeparationRequest,
    requests.ConstrainedCurvatureRequest,
)
_LATE_REQUESTS = (
    requests.ProximalRequest,
    requests.SensitivityRequest,
    requests.PredictionRequest,
    requests.ClosingRequest,
)


class LocalSolver:
    """Answers the server's requests at one site, by evaluating or minimising the site's `problem`.

    Between rounds it keeps `cache`, which holds its last solution and Hessian.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.cache = SiteCache()
        self._model = symbolic_model_of(problem)
        self._has_parameters = bool(self._model and self._model.parameters.layout.size)
        self._size = problem.program.start.size if problem.constrained else problem.size
        self._private_count = (
            self._constrained_site.program.private_count if problem.constrained else 0
        )
        self._workspaces = {dense: Workspace(problem, dense) for dense in (False, True)}
        self._working_set_solver: _WorkingSetSolver | None = None

    @cached_property
    def _constrained_site(self) -> ConstrainedSite:
        """This object answers the requests of the methods that handle constraints.

        A site without constraints needs it too if another site has some, since all run one method.
        """
        return ConstrainedSite(self.problem)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy only the problem to a simulation's worker, because IPOPT cannot be serialised."""
        return LocalSolver, (self.problem,)

    def answer(self, request: Request) -> Reply:
        """Return the reply to a request. Raise a `SADMMError` if the site cannot answer it."""
        started = time.perf_counter()
        problem = self.problem
        with np.errstate(all="ignore"):  # A step that overflows is caught by its residual.
            self._check_cache(request)
            reply = self._reply(request)
        parameters = self.cache.parameters
        reply.sender = Sender(
            rows=problem.rows,
            round=request.round,
            traits=LossTraits(*(bool(getattr(problem, name)) for name in TRAITS)),
            constrained=problem.constrained,
            split_features=problem.output_map is not None,
            fingerprint=self.cache.fingerprint,
            model_digest=self.cache.model_digest,
            parameter_digest=None if parameters is None else digest_of(parameters),
            used=self._used_variables(request),
            seconds=time.perf_counter() - started,
            knows=" ".join(REQUEST_TYPES) if request.first_contact else None,
        )
        return reply

    def _used_variables(self, request: Request) -> Array | None:
        """Return the indices of the shared variables that the model uses, if they are only some.

        The server needs them only as it turns to its method for constraints.
        """
        is_early = self.problem.constrained and not isinstance(request, _LATE_REQUESTS)
        if self._model is None or not (is_early or isinstance(request, requests.ScalingRequest)):
            return None
        return self._model.used if 0 < self._model.used.size < self.problem.size else None

    def finish(self, request: requests.ClosingRequest) -> Solution | None:
        """Return the site's solution at the end of a run, or None if it has no feasible one."""
        u = request.point
        with np.errstate(all="ignore"):
            self._check_cache(request)
            if self.problem.constrained or request.working_set is not None:
                try:
                    u = self._constrained_site.final_solution(request, self.cache)
                except SolveError:
                    return None
        return Solution(self.problem, u, request.gap, request.message)

    def _reply(self, request: Request) -> Reply:
        """Pass the request to the function for its type, and return that function's reply.

        The caller adds the facts about the site that every reply has, such as its number of rows.
        """
        match request:
            case requests.IdentityRequest() | requests.TrainingRequest():
                return IdentityReply(request.point)
            case requests.ClosingRequest():
                has_loss = not self.problem.constrained and request.working_set is None
                loss = self.problem.loss(request.point) if has_loss else None
                return ClosingReply(request.point, loss)
            case requests.PredictionRequest():
                return self._constrained_site.prediction_reply(request, self.cache)
            case requests.KroneckerRequest() if can_train_by_batches(self.problem):
                return network_reply(self.problem, request)
            case requests.ScalingRequest():
                return self._constrained_site.scaling_reply(request)
            case requests.SensitivityRequest():
                return self._constrained_site.sensitivity_reply(request, self.cache)
            case requests.ConstrainedProductsRequest():
                return self._constrained_site.products_reply(request, self.cache)
            case requests.ConstrainedCurvatureRequest():
                return self._constrained_site.curvature_reply(request, self.cache)
            case requests.ProximalRequest() if self.problem.constrained:
                require_supported(self.problem, request.step == StepKind.LINEARIZED)
                return self._constrained_site.proximal_reply(request, self.cache)
            case _:
                return self._reply_ignoring_constraints(request)

    def _reply_ignoring_constraints(self, request: Request) -> Reply:
        """Answer from the loss alone, as if the problem had no constraints.

        The server tries this first even under constraints, since the minimum of the loss may meet
        them. So a site that has some also reports how far the server's model violates them. If they
        cannot be left aside, as with equalities, the site declines with an `UnsuitableReply`.
        """
        constrained = self.problem.constrained
        if constrained and not self._constrained_site.can_ignore_constraints:
            return UnsuitableReply(request.point)
        if request.working_set is None:
            reply = self._reply_for_loss(request)
        else:
            reply = self._reply_on_working_set(request, request.working_set)
        if constrained:
            reply.violation = self._constrained_site.violation(
                request.with_fixed_parameters(request.center)
            )
        return reply

    def _reply_for_loss(self, request: Request) -> Reply:
        """Answer a request to evaluate or minimise the loss, in all of this problem's parameters.

        Constraints play no part. Raise an `InputError` for a request of any other type.
        """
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
        """Return the object that evaluates the loss's derivatives, linked to the present cache.

        With `dense` it stores the Hessian as a matrix, and else only multiplies by it. None chooses
        by the number of parameters.
        """
        if dense is None:
            dense = self._size <= self.problem.dense_up_to
        if dense:
            require_dense_fits(self._size, "hessian='dense'", "leave hessian at 'auto'")
        self._workspaces[dense].use_cache(self.cache)
        return self._workspaces[dense]

    def _reply_on_working_set(self, request: Request, working_set: WorkingSet) -> Reply:
        """Answer a request in which only the parameters in `working_set` may move.

        The others are held fixed. The solver for that smaller problem is kept for later requests.
        """
        restricted = self._working_set_solver
        if restricted is None or not restricted.serves(working_set, self.cache):
            restricted = _WorkingSetSolver(self.problem, working_set, self.cache)
            self._working_set_solver = restricted
        reply = restricted.solver._reply_for_loss(request)
        if working_set.wants_full_gradient and isinstance(reply, GradientReply):
            reply.full_gradient = self.problem.gradient(working_set.embed(request.center))[1]
        return reply

    def local_solution(self) -> Array:
        """Return the last solution's private variables, those that the site does not share."""
        if not self._private_count:
            raise InputError("the problem has no local variables; declare them with local=")
        if self.cache.solution is None:
            raise SADMMError("the site has not solved for its local variables yet")
        return self.cache.solution.x[-self._private_count :].copy()

    def export_cache(self) -> dict[str, Array]:
        """Return the cache as named arrays, which Flower can keep from one message to the next."""
        return self.cache.to_arrays()

    def restore_cache(self, arrays: dict[str, Array]) -> None:
        """Adopt the arrays from `export_cache`, unless the site's data have changed since."""
        if arrays:
            self._keep_if_same_data(SiteCache.from_arrays(arrays))
        else:
            self.cache = SiteCache()

    def _check_cache(self, request: Request) -> None:
        """Discard the cached solution and Hessian if they are from another run, or from other data.

        Testing the data costs an evaluation of the loss. So it is done only for the requests with
        which the server verifies its result.
        """
        if request.run != self.cache.run or self._has_parameters_to_read(request):
            self._begin_run(request)
        elif self.cache.fingerprint is None:
            self._use_parameters(self.cache.parameters)
            self.cache.fingerprint = self._fingerprint()
            self.cache.model_digest = self._model_digest()
        elif isinstance(request, _FINAL_CHECKS):
            self._keep_if_same_data(self.cache)
        else:
            self._use_parameters(self.cache.parameters)

    def _has_parameters_to_read(self, request: Request) -> bool:
        """Return whether the parameters must be read although no other run has begun.

        A request without a run, as under FedProx or for a shared cost, always takes the latest.
        """
        if self._model is None or not self._has_parameters:
            return False
        if self.cache.parameters is None:
            return True
        latest = self._model.parameters.latest
        return request.run is None and not np.array_equal(latest(), self.cache.parameters)

    def _begin_run(self, request: Request) -> None:
        """Read the model's parameters for a new run, and keep the cache only for a warm start."""
        old, parameters = self.cache, None
        # Even without parameters, this notices that the user has changed an Opti.
        latest = None if self._model is None else self._model.parameters.latest()
        if self._has_parameters:
            parameters = latest
            self._use_parameters(parameters)
            if self.problem.constrained:
                self._constrained_site.note_new_parameters()
        cache = self.cache = SiteCache(request.run, self._fingerprint())
        cache.parameters, cache.model_digest = parameters, self._model_digest()
        if parameters is None:
            is_same_model = cache.fingerprint == old.fingerprint
        else:
            is_same_model = cache.model_digest == old.model_digest
        goes_on = request.run is None or (old.run is not None and request.follows == old.run)
        if old.solution is not None and is_same_model and goes_on:
            cache.solution, cache.hessian = old.solution, old.hessian
            if parameters is not None and not self.problem.constrained:
                # From the new gradient, the usual predictor also follows the parameters' change.
                cache.solution = replace(old.solution)
                cache.solution.loss, cache.solution.gradient = self.problem.gradient(old.solution.x)

    def _use_parameters(self, values: Array | None) -> None:
        """Evaluate the model with these parameters, whatever the user has set in the meantime."""
        if self._model is not None and values is not None:
            self._model.parameters.in_use[:] = values

    def _keep_if_same_data(self, cache: SiteCache) -> None:
        """Adopt `cache` if it was made for the site's present data, and else an empty one."""
        model_digest = self._model_digest()
        has_same_model = model_digest == cache.model_digest
        parameters = cache.parameters if has_same_model else None
        self._use_parameters(parameters)
        fingerprint = self._fingerprint()
        has_same_size = cache.solution is None or cache.solution.x.size == self._size
        if has_same_model and has_same_size and fingerprint == cache.fingerprint:
            self.cache = cache
        else:
            self.cache = SiteCache(cache.run, fingerprint)
            self.cache.parameters, self.cache.model_digest = parameters, model_digest

    def _fingerprint(self) -> float | None:
        return data_fingerprint(self.problem, self._size)

    def _model_digest(self) -> str | None:
        """Return the hash of a CasADi model in which the loss alone would not show every change."""
        if self._model is None or not (self.problem.constrained or self._has_parameters):
            return None
        return self._model.digest


class _WorkingSetSolver:
    """Holds a solver for the problem in which only a subset of the parameters may move.

    That subset is the working set. The solver is reused for as long as the set stays the same.
    """

    def __init__(self, problem: Problem, working_set: WorkingSet, full_cache: SiteCache) -> None:
        fixed, indices = working_set.fixed, working_set.indices
        self._restricted = RestrictedProblem(problem, fixed, indices)
        self._full_cache = full_cache
        self.solver = LocalSolver(problem.restricted(fixed, indices) or self._restricted)

    def serves(self, working_set: WorkingSet, full_cache: SiteCache) -> bool:
        """Return whether this solver can be reused: the same parameters may move, on the same data.

        The fixed parameters' values and the run must be the same too. `full_cache` is replaced when
        the run or the data change, so it is enough that it is still the same object.
        """
        if full_cache is not self._full_cache:
            return False
        return self._restricted.matches(working_set.fixed, working_set.indices)


def require_supported(problem: Problem, linearized: bool) -> None:
    """Raise an `InputError` if linearised ADMM is asked of a problem with constraints."""
    if problem.constrained and linearized:
        raise InputError("ladmm cannot honour constraints; use sadmm, newton, ssadmm or admm")
