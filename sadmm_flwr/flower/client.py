"""The Flower client of one site."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.app import Array as FlowerArray
from flwr.app import ArrayRecord, Context
from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar

from sadmm_flwr.arrays import Array, flatten, unflatten
from sadmm_flwr.errors import InfeasibleError, InputError, SADMMError
from sadmm_flwr.exchange import EXACT, Reply, Request
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.local.solver import LocalSolver
from sadmm_flwr.models.problem import Problem

_CACHE = wire.PREFIX + "cache"


class SADMMClient(NumPyClient):
    """Answers a strategy's requests with exact solves, predictor and corrector steps.

    Parameters
    ----------
    problem : a `NetworkProblem`, `CasadiProblem` or `FeatureBlock`
    context : the context that `client_fn` received
        Flower makes a new client for every message, so the factorisation is kept in
        `context.state`. Without it, every such round costs an exact solve.
    site : a name that outlasts restarts; by default the node config's "site" or "partition-id"
    """

    def __init__(
        self, problem: Problem, *, context: Context | None = None, site: str | None = None
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"SADMMClient needs a problem, not a {type(problem).__name__}")
        self.problem, self.site = problem, site
        self._solver = LocalSolver(problem)
        self._context: Context | None = None
        if context is not None:
            self.attach(context)

    def attach(self, context: Context) -> None:
        """Keep the cache in `context`, as passing it to the constructor does."""
        self._context = context
        name = context.node_config.get("site", context.node_config.get("partition-id"))
        if self.site is None and name is not None:
            self.site = str(name)

    def get_parameters(self, config: dict[str, Scalar]) -> NDArrays:
        start, output_map = self.problem.start(), self.problem.output_map
        return unflatten(start if output_map is None else output_map @ start, self.problem.shapes)

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        if not wire.is_ours(config):  # another strategy gets the solution and nothing else
            solution = self._answer(self._request(parameters, config)).solution
            return unflatten(solution, self.problem.shapes), int(self.problem.rows), {}
        refuse_privacy_wrappers()
        try:
            reply = self._answer(self._request(parameters, config))
        except SADMMError as error:
            return refusal(str(error), self.site, isinstance(error, InfeasibleError))
        metrics = wire.encode(reply) | ({wire.SITE: self.site} if self.site else {})
        return unflatten(reply.solution, self.problem.shapes), int(reply.rows), metrics

    def evaluate(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[float, int, dict[str, Scalar]]:
        """The mean loss, so that Flower's weighted average is the pooled mean."""
        x, problem = self._flat(parameters), self.problem
        if problem.output_map is not None:
            raise InputError("a site with only some of the features cannot evaluate the model")
        return problem.loss(x) / problem.rows, int(problem.rows), {**problem.metrics(x)}

    def _flat(self, parameters: NDArrays) -> Array:
        require_shapes([array.shape for array in parameters], self.problem)
        return flatten(parameters)

    def _request(self, parameters: NDArrays, config: Mapping[str, Any]) -> Request:
        anchor = self._flat(parameters)
        if wire.is_ours(config):
            try:
                return Request(anchor, **wire.decode(Request, config))
            except ValueError as error:
                raise InputError(str(error)) from None
        if not config.get("proximal_mu", 0) > 0:
            raise InputError(
                "SADMMClient needs the strategy SADMM, or FedProx with proximal_mu > 0"
            )
        rho = np.full(anchor.size, config["proximal_mu"] * self.problem.rows, dtype=float)
        return Request(anchor, EXACT, rho=rho)

    def _answer(self, request: Request) -> Reply:
        if self._context is None:
            return self._solver.answer(request)
        state = self._context.state
        stored = state.array_records.get(_CACHE, ArrayRecord())
        self._solver.restore_cache({name: array.numpy() for name, array in stored.items()})
        reply = self._solver.answer(request)
        cache = self._solver.export_cache()
        state[_CACHE] = ArrayRecord({name: FlowerArray(array) for name, array in cache.items()})
        return reply


def refusal(
    cause: str, site: str | None, infeasible: bool = False
) -> tuple[NDArrays, int, dict[str, Scalar]]:
    """A fit reply that carries an error in place of a solution."""
    metrics = wire.encode(Reply(np.zeros(0), error=cause, infeasible=infeasible))
    return [], 0, metrics | ({wire.SITE: site} if site else {})


def require_shapes(shapes: list[tuple[int, ...]], problem: Problem) -> None:
    if shapes != problem.shapes:
        raise InputError(
            f"the model's arrays have the shapes {shapes}, "
            f"but the site's problem has {problem.shapes}"
        )
