"""The Flower client of one site."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
from flwr.app import Array as FlowerArray
from flwr.app import (
    ArrayRecord,
    ConfigRecord,
    Context,
    Message,
    MessageType,
    MetricRecord,
    RecordDict,
)
from flwr.client import NumPyClient
from flwr.common import NDArrays, Scalar

from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.common.arrays import Array, Shape, flatten, unflatten
from sadmm_flwr.common.errors import InfeasibleError, InputError, SADMMError
from sadmm_flwr.flower import messaging, wire
from sadmm_flwr.flower.global_model import FROZEN
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.problems.frozen import Frozen
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.replies import Refusal, Reply
from sadmm_flwr.protocol.requests import ProximalRequest, Request, StepKind

_CACHE = wire.PREFIX + "cache"


class SADMMClient(NumPyClient):
    """Answers a strategy's requests with exact solves, predictor and corrector steps.

    Parameters
    ----------
    problem : a `NetworkProblem`, `CasadiProblem` or `FeatureBlock`, or what `from_torch` returns
    context : the context that `client_fn` or the `@app.train()` function received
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
        self._frozen: Frozen = getattr(problem, "frozen", Frozen())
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
        return self._whole(start if output_map is None else output_map @ start)

    def handle(self, message: Message) -> Message:
        """The reply to a message that an `@app.train()` or `@app.evaluate()` function received."""
        content = message.content
        # The first message to a node also has the records of a `NumPyClient`, after these.
        sent = next(iter(content.array_records.values()), ArrayRecord())
        arrays = sent.to_numpy_ndarrays()
        if message.metadata.message_type.partition(".")[0] == MessageType.EVALUATE:
            loss, rows, scores = self.evaluate(arrays, {})
            values: dict[str, Any] = {"loss": loss, **scores, "num-examples": rows}
            return Message(RecordDict({"metrics": MetricRecord(values)}), reply_to=message)
        config: dict[str, Any] = {}
        for record in content.config_records.values():
            config |= record
        trained, rows, metrics = self.fit(arrays, config)
        names = list(sent) if len(trained) == len(sent) else self._frozen.remove(list(sent))
        records: dict[str, Any] = {
            "arrays": ArrayRecord(dict(zip(names, map(FlowerArray, trained), strict=False))),
            "metrics": MetricRecord({"num-examples": rows}),
        }
        if metrics:
            records[messaging.OURS] = ConfigRecord({**metrics, messaging.ROWS: rows})
        return Message(RecordDict(records), reply_to=message)

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        if not wire.is_ours(config):  # another strategy gets the solution and nothing else
            arrays = self._whole(self._answer(self._request(parameters, config)).point)
            whole = len(arrays) == len(parameters)
            return arrays if whole else self._frozen.remove(arrays), int(self.problem.rows), {}
        refuse_privacy_wrappers()
        if self._is_whole(parameters) and config.get(FROZEN, "") != self._frozen.places:
            cause = "its model trains other arrays than the other sites' do"
            return [], 0, refusal(cause, self.site)[2] | {FROZEN: self._frozen.places}
        try:
            request = self._request(parameters, config)
            reply = self._answer(request)
        except SADMMError as error:
            return refusal(str(error), self.site, isinstance(error, InfeasibleError))
        reply.sender.site = self.site
        arrays = unflatten(request.whole(reply.point), self.problem.shapes)
        return arrays, int(reply.sender.rows), wire.encode_reply(reply)

    def evaluate(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[float, int, dict[str, Scalar]]:
        """The mean loss, so that Flower's weighted average is the pooled mean."""
        x, problem = self._flat(parameters), self.problem
        if problem.output_map is not None:
            raise InputError("a site with only some of the features cannot evaluate the model")
        return problem.loss(x) / problem.rows, int(problem.rows), {**problem.metrics(x)}

    def local_solution(self) -> Array:
        """The `local` variables of a `CasadiProblem` that go with the site's last answer."""
        self._restore_cache()
        return self._solver.local_solution()

    def _whole(self, x: Array) -> NDArrays:
        return self._frozen.insert(unflatten(x, self.problem.shapes))

    def _is_whole(self, arrays: Sized) -> bool:
        """A project exchanges its whole model, or only the arrays that are trained."""
        return len(arrays) == len(self.problem.shapes) + len(self._frozen.arrays)

    def require_shapes(self, shapes: list[Shape]) -> None:
        trained = self._frozen.remove(shapes) if self._is_whole(shapes) else shapes
        if trained != self.problem.shapes:
            raise InputError(
                f"the model's arrays have the shapes {shapes}, "
                f"but the site's problem has {self.problem.shapes}"
            )

    def _flat(self, parameters: NDArrays) -> Array:
        self.require_shapes([array.shape for array in parameters])
        if not self._is_whole(parameters):
            return flatten(parameters)
        for place, own in self._frozen.arrays.items():
            if not np.array_equal(parameters[place].astype(own.dtype).ravel(), own.ravel()):
                raise InputError(
                    f"the frozen array {place} of its model is not the server's; load the server's "
                    "arrays into the model before from_torch"
                )
        return flatten(self._frozen.remove(parameters))

    def _request(self, parameters: NDArrays, config: Mapping[str, Any]) -> Request:
        anchor = self._flat(parameters)
        if wire.is_ours(config):
            return wire.decode_request(anchor, config)
        mu = config.get("proximal_mu", config.get("proximal-mu", 0))
        if not mu > 0:
            raise InputError(
                "SADMMClient needs the strategy SADMM or MessageSADMM, or FedProx with "
                "proximal_mu > 0"
            )
        rho = np.full(anchor.size, mu * self.problem.rows, dtype=float)
        return ProximalRequest(anchor, StepKind.EXACT, rho)

    def _restore_cache(self) -> None:
        if self._context is not None:
            stored = self._context.state.array_records.get(_CACHE, ArrayRecord())
            self._solver.restore_cache({name: array.numpy() for name, array in stored.items()})

    def _answer(self, request: Request) -> Reply:
        self._restore_cache()
        reply = self._solver.answer(request)
        if self._context is not None:
            cache = {name: FlowerArray(a) for name, a in self._solver.export_cache().items()}
            self._context.state[_CACHE] = ArrayRecord(cache)
        return reply


def refusal(
    cause: str, site: str | None, infeasible: bool = False
) -> tuple[NDArrays, int, dict[str, Scalar]]:
    """A fit reply that carries an error in place of a solution."""
    return [], 0, wire.encode_reply(Refusal.because(cause, site, infeasible))
