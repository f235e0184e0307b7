"""Defines `SADMMClient`, the Flower client of one site."""

from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any, TypeVar

import numpy as np
from flwr.app import Array as FlowerArray
from flwr.app import (
    ArrayRecord,
    Context,
    Message,
    MessageType,
    MetricRecord,
    RecordDict,
)
from flwr.client import Client, NumPyClient
from flwr.common import NDArrays, Scalar

from sadmm_flwr.client.kronecker.network_pass import can_train_by_batches, gains_by_batches
from sadmm_flwr.client.solution import Solution
from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.common.arguments import as_list, plain, site_name
from sadmm_flwr.common.arrays import Array, Shape, as_vector, flatten, unflatten
from sadmm_flwr.common.errors import InfeasibleError, InputError, SADMMError
from sadmm_flwr.flower import kronecker_wire, message_records, wire
from sadmm_flwr.flower.conversion import as_model_arrays
from sadmm_flwr.flower.declarations import (
    ASKING_KEY,
    DECLARATION_KEY,
    DECLARED_KEY,
    Declaration,
    names_digest,
)
from sadmm_flwr.flower.global_model import FROZEN_KEY
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.problems.casadi_problem import symbolic_model_of
from sadmm_flwr.problems.frozen import FrozenArrays
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.protocol.blocks import Structure
from sadmm_flwr.protocol.replies import KroneckerReply, Refusal, Reply
from sadmm_flwr.protocol.requests import (
    ClosingRequest,
    IdentityRequest,
    KroneckerRequest,
    ProximalRequest,
    Request,
    StepKind,
)

Item = TypeVar("Item")

_CACHE_KEY = wire.PREFIX + "cache"  # The site's cache has this key in `context.state`.


class SADMMClient(NumPyClient):
    """Answers the requests of `SADMM` or `MessageSADMM` for one site, from the site's own problem.

    The client needs no learning rate and no training loop. In Algorithm 1 of the paper [1]_ it
    minimises its loss plus a proximal term, either exactly with IPOPT or by the predictor and
    corrector steps. Under the default quasi-Newton method it reports its gradient and one predictor
    step. The strategy decides which, so all settings of the method are the strategy's.

    Return `client.to_client()` from a `client_fn`, or `client.handle(message)` from an
    `@app.train()` function, or pass a list of clients to `simulate`.

    Parameters
    ----------
    problem : Problem
        The site's loss and data: a `NetworkProblem`, a `CasadiProblem`, a `FeatureBlock`, the
        result of `from_torch`, or a subclass of `Problem`.
    context : flwr.app.Context, optional
        The context that `client_fn` or the `@app.train()` function received. Flower makes a new
        client for every message, so the last solution and its factorisation are kept in
        `context.state`. Without them, each round of Algorithm 1 costs an exact solve. `simulate`
        needs no context.
    site : str or int, optional
        The site's name, by which the server recognises it after a restart. The default is the
        "site" in the context's node config, or else its "partition-id".
    on_finish : callable, optional
        A function `(status, solution)` that is called at the site when a run has ended. `status` is
        as in `Result`. `solution` meets the site's own constraints, or is None if nothing does. It
        gives a named variable as `solution["flow"]` and any expression as `solution.value(u)`, and
        `solution.gap` says how far the sites are apart.

    Attributes
    ----------
    problem : Problem
        The site's problem.
    site : str or None
        The site's name.

    Raises
    ------
    InputError
        If an argument has the wrong type.

    References
    ----------
    .. [1] D. Krishnamoorthy and V. Kungurtsev, "Sensitivity Assisted Alternating Directions Method
       of Multipliers for Distributed Statistical Learning".

    Examples
    --------
    >>> def client_fn(context):
    ...     features, targets = load_my_data(context.node_config["partition-id"])
    ...     return SADMMClient(NetworkProblem(features, targets), context=context).to_client()
    >>> app = ClientApp(client_fn)
    """

    def __init__(
        self,
        problem: Problem,
        *,
        context: Context | None = None,
        site: str | int | None = None,
        on_finish: Callable[[str, Solution | None], None] | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"SADMMClient needs a problem, not a {type(problem).__name__}")
        if not (on_finish is None or callable(on_finish)):
            raise InputError(f"on_finish must be a function, not a {type(on_finish).__name__}")
        if on_finish is not None and problem.output_map is not None:
            raise InputError("on_finish does not serve split features; see Result.coefficients")
        self.problem = problem
        self._on_finish = on_finish
        model = symbolic_model_of(problem)
        self._declaration = None if model is None else Declaration.of(model)
        shapes = self._declaration and self._declaration.shapes
        self._names_digest = names_digest(shapes) if shapes else None
        self.site = None if site is None else site_name(site)
        self._solver = LocalSolver(problem)
        self._frozen: FrozenArrays = getattr(problem, "frozen", FrozenArrays())
        self._context: Context | None = None
        self._answers_flower = False  # What `fit` returns goes straight into a message.
        if context is not None:
            self.attach(context)

    def attach(self, context: Context) -> None:
        """Give the client Flower's `context`, as passing it to the constructor does.

        Flower makes a new client for every message. So the site's last solution and its matrix
        factorisation, which make the next solve cheap, are kept in the context between rounds.

        Parameters
        ----------
        context : flwr.app.Context
            The node's context. If the client has no name yet, it takes one from the node config.
        """
        if not hasattr(context, "node_config"):
            raise InputError(f"context must be Flower's Context, not a {type(context).__name__}")
        self._context = context
        name = context.node_config.get("site", context.node_config.get("partition-id"))
        if self.site is None and name is not None:
            self.site = str(name)

    def to_client(self) -> Client:
        """Return the client in the form that a `client_fn` must return."""
        self._answers_flower = True
        return super().to_client()

    def get_parameters(self, config: dict[str, Scalar]) -> NDArrays:
        """Return the site's initial model, which Flower asks for if the strategy was given none.

        Parameters
        ----------
        config : dict
            Flower's config for this call, which is not used.

        Returns
        -------
        list of ndarray
            All of the model's arrays, including any frozen ones. A site with named variables offers
            none, since the model is then made of all the sites' variables.
        """
        if self._names_digest is not None:
            return []
        start = self.problem.start()
        if self.problem.output_map is not None:
            start = self.problem.output_map @ start
        return self._frozen.insert(unflatten(start, self.problem.shapes))

    def handle(self, message: Message) -> Message:
        """Answer a message that an `@app.train()` or `@app.evaluate()` function has received.

        Parameters
        ----------
        message : flwr.app.Message
            The message from the server.

        Returns
        -------
        flwr.app.Message
            The reply, which that function should return. You may first add values of your own to
            its MetricRecord, `reply.content["metrics"]`.
        """
        if not isinstance(message, Message):
            raise InputError(f"message must be Flower's Message, not a {type(message).__name__}")
        self._answers_flower = True
        content = message.content
        # The first message to a node also has the records for a `NumPyClient`, which come second.
        received = next(iter(content.array_records.values()), ArrayRecord())
        if message.metadata.message_type.partition(".")[0] == MessageType.EVALUATE:
            loss, rows, scores = self.evaluate(received.to_numpy_ndarrays(), {})
            values: dict[str, Any] = {"loss": loss, **scores, message_records.EXAMPLES_KEY: rows}
            return Message(RecordDict({"metrics": MetricRecord(values)}), reply_to=message)
        config = message_records.config_in(content)
        arrays, rows, metrics = self.fit(received.to_numpy_ndarrays(), config)
        names = list(received)
        if kronecker_wire.is_kronecker_reply(metrics) or self._names_digest:  # These are no model.
            names = list(map(str, range(len(arrays))))
        elif not self._is_whole_model(arrays):
            names = self._without_frozen(names)
        # A refusal has no arrays, so there may be fewer of them than names.
        named = zip(names, arrays, strict=False)
        return message_records.training_reply(message, named, rows, metrics, own_metrics={})

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        """Answer one request of the strategy. Flower calls this in every round.

        Under Flower's own FedProx, the client minimises its mean loss plus μ/2 ‖x − parameters‖².

        Parameters
        ----------
        parameters : list of array_like
            The arrays that the server sent, with or without the frozen ones. In Algorithm 1 they
            are the centre of the proximal term, x_0 − λ_i/ρ, and not the server's model x_0.
        config : dict
            The request from `SADMM` or `MessageSADMM`, or else FedProx's "proximal_mu".

        Returns
        -------
        arrays : list of ndarray
            The site's solution, or the given point if the request asks only for derivatives. Under
            the algorithm "kronecker", Flower itself gets packed sums instead, to save bytes.
        rows : int
            The site's number of examples.
        metrics : dict
            The rest of the reply, encoded for the strategy. If the site cannot answer, this holds
            the cause, and there are no arrays.

        Raises
        ------
        InputError
            If the strategy is neither of those two nor FedProx with a positive μ, or if the client
            runs under Flower's secure aggregation or differential privacy.
        """
        parameters = as_model_arrays("parameters", parameters)
        if not wire.is_sadmm_message(config):
            return self._fit_for_fedprox(parameters, config), int(self.problem.rows), {}
        refuse_privacy_wrappers()
        try:
            arrays, rows, metrics = self._fit_for_sadmm(parameters, config)
        except SADMMError as error:
            is_infeasible = isinstance(error, InfeasibleError)
            arrays, rows, metrics = refusal(str(error), self.site, is_infeasible)
        if self._on_finish is not None:
            metrics[wire.WANTS_CLOSING] = True
        return arrays, rows, metrics

    def _fit_for_sadmm(
        self, parameters: NDArrays, config: Mapping[str, Any]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        """Answer a request of this package's strategies, or raise a `SADMMError`."""
        if self._names_digest is not None:
            return self._fit_named_variables(parameters, config)
        if (
            self._is_whole_model(parameters)
            and config.get(FROZEN_KEY, "") != self._frozen.indices_as_text
        ):
            cause = "its model trains other arrays than the other sites' do"
            arrays, rows, metrics = refusal(cause, self.site)
            return arrays, rows, metrics | {FROZEN_KEY: self._frozen.indices_as_text}
        if self._trains_by_batches(config):
            return self._fit_by_batches(parameters, config)
        if config.get(wire.REQUEST) == KroneckerRequest.name:
            cause = "its loss or its data do not suit training by batches"
            arrays, rows, metrics = refusal(cause, self.site)
            return arrays, rows, metrics | {kronecker_wire.DECLINED_KEY: True}
        request = wire.decode_request(self._trained_vector(parameters), config)
        reply = self._answer(request)
        metrics = wire.encode_reply(reply)
        if self._declaration is not None and config.get(ASKING_KEY):
            metrics[DECLARATION_KEY] = self._declaration.to_text()
        arrays = unflatten(request.with_fixed_parameters(reply.point), self.problem.shapes)
        return arrays, int(reply.sender.rows), metrics

    def _fit_named_variables(
        self, parameters: NDArrays, config: Mapping[str, Any]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        """Answer about the site's own named variables, or declare them if the server lacks them."""
        assert self._declaration is not None
        if config.get(DECLARED_KEY) == self._names_digest:
            point = as_vector("the site's variables", flatten(parameters), self.problem.size)
            reply = self._answer(wire.decode_request(point, config))
            return [reply.point], int(reply.sender.rows), wire.encode_reply(reply)
        header = {key: value for key, value in config.items() if not wire.is_request_field(key)}
        header[wire.REQUEST] = IdentityRequest.name
        asked = wire.decode_request(self.problem.start(), header)
        asked.first_contact = True
        reply = self._answer(asked)
        declaration = {DECLARATION_KEY: self._declaration.to_text()}
        return [], int(reply.sender.rows), wire.encode_reply(reply) | declaration

    def _trains_by_batches(self, config: Mapping[str, Any]) -> bool:
        """Return whether to answer as a `SiteOptimizer` does.

        The site takes up the server's offer only if it gains by it. Beside sites that have no other
        way, it follows them if it can.
        """
        if not config.get(kronecker_wire.OFFER_KEY):
            return False
        is_required = config[kronecker_wire.OFFER_KEY] == kronecker_wire.REQUIRED
        return (can_train_by_batches if is_required else gains_by_batches)(self.problem)

    def _fit_by_batches(
        self, parameters: NDArrays, config: Mapping[str, Any]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        """Train the site's ReLU network for one round, and answer as a `SiteOptimizer` does."""
        request = kronecker_wire.decode_request(config)
        request.point = self._trained_vector(parameters)
        reply = self._answer(request)
        assert isinstance(reply, KroneckerReply)
        indices = self._without_frozen(range(len(parameters)))
        reply.structure = Structure.from_text(reply.structure).at_indices(indices).to_text()
        arrays, metrics = kronecker_wire.encode_reply(reply, buffers=[])
        metrics[kronecker_wire.ROWS_KEY] = int(reply.sender.rows)
        # A user's subclass or wrapper may take the arrays for a model.
        if not self._answers_flower or type(self).fit is not SADMMClient.fit:
            metrics |= kronecker_wire.as_metrics(arrays)
            arrays = unflatten(request.point, self.problem.shapes)
        return arrays, int(reply.sender.rows), metrics

    def _fit_for_fedprox(self, parameters: NDArrays, config: Mapping[str, Any]) -> NDArrays:
        """Answer Flower's FedProx, by minimising the site's mean loss plus μ/2 ‖x − parameters‖².

        Return the solution as the model's arrays, with the frozen (untrained) ones only if the
        server sent those too. Raise an `InputError` unless `config` has a positive μ.
        """
        if self._names_digest is not None:
            raise InputError("named variables need the strategy SADMM or MessageSADMM")
        anchor = self._trained_vector(parameters)
        mu = plain(config.get("proximal_mu", config.get("proximal-mu", 0)))
        if not (isinstance(mu, int | float) and mu > 0):
            raise InputError(
                "SADMMClient needs the strategy SADMM or MessageSADMM, or FedProx with "
                "proximal_mu > 0"
            )
        rho = np.full(anchor.size, mu * self.problem.rows, dtype=float)
        solution = self._answer(ProximalRequest(anchor, StepKind.EXACT, rho)).point
        arrays = unflatten(solution, self.problem.shapes)
        return self._frozen.insert(arrays) if self._is_whole_model(parameters) else arrays

    def evaluate(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[float, int, dict[str, Scalar]]:
        """Evaluate a model on the site's rows, which are the ones that it trains on.

        Parameters
        ----------
        parameters : list of array_like
            The model's arrays, with or without the frozen ones.
        config : dict
            Flower's config for this call, which is not used.

        Returns
        -------
        loss : float
            The mean loss, so that Flower's weighted average is the mean over all sites' rows.
        rows : int
            The site's number of examples.
        metrics : dict
            The problem's own metrics, such as "accuracy" or "mse".

        Raises
        ------
        InputError
            If the arrays do not fit the problem, or the site holds only some of the features.
        """
        problem = self.problem
        x = self._trained_vector(as_model_arrays("parameters", parameters))
        if problem.output_map is not None:
            raise InputError("a site with only some of the features cannot evaluate the model")
        return float(problem.loss(x) / problem.rows), int(problem.rows), plain(problem.metrics(x))

    def local_solution(self) -> Array:
        """Return the values of the site's private variables in its last solution.

        Those are the `local` variables of a `CasadiProblem`, which never leave the site.

        Raises
        ------
        SADMMError
            If the problem has no such variables, or the site has not solved for them yet.
        """
        self._restore_cache()
        return self._solver.local_solution()

    def require_shapes(self, shapes: list[Shape]) -> None:
        """Raise an `InputError` unless a model with arrays of these shapes fits the site's problem.

        Parameters
        ----------
        shapes : list of tuple of int
            The shape of each of the model's arrays, with or without the frozen ones.
        """
        shapes = as_list("shapes", shapes, of="tuples")
        self._check_shapes([tuple(as_list("a shape", plain(each), of="sizes")) for each in shapes])

    def _check_shapes(self, shapes: list[Shape]) -> None:
        """Raise an `InputError` unless a model with arrays of these shapes fits the site's problem.

        The list may include the shapes of frozen arrays, which are not trained and are not
        compared.
        """
        if self._without_frozen(shapes) != self.problem.shapes:
            raise InputError(
                f"the model's arrays have the shapes {shapes}, "
                f"but the site's problem has {self.problem.shapes}"
            )

    def _is_whole_model(self, items: Sized) -> bool:
        """Return whether a list has an item for every array of the model, even the untrained ones.

        A user's Flower app may send its whole model, or leave out the frozen arrays, which training
        does not change. The length of the list tells which.
        """
        return len(items) == len(self.problem.shapes) + len(self._frozen.arrays)

    def _without_frozen(self, items: Sequence[Item]) -> list[Item]:
        """Return those items, such as names or shapes, that belong to the model's trained arrays.

        `items` has one for each of the model's arrays. If it already lacks those of the frozen
        arrays, which training does not change, nothing is removed.
        """
        return self._frozen.remove(items) if self._is_whole_model(items) else list(items)

    def _trained_vector(self, parameters: NDArrays) -> Array:
        """Flatten the arrays that the server sent into one vector of the trained parameters.

        Frozen arrays, which training does not change, are left out. Raise an `InputError` if one of
        those differs from the site's own copy, or if the shapes do not fit the site's problem.
        """
        self._check_shapes([array.shape for array in parameters])
        if self._is_whole_model(parameters):
            for index, at_site in self._frozen.arrays.items():
                from_server = parameters[index].astype(at_site.dtype)
                if not np.array_equal(from_server.ravel(), at_site.ravel()):
                    raise InputError(
                        f"the frozen array {index} of its model is not the server's; load the "
                        "server's arrays into the model before from_torch"
                    )
        return flatten(self._without_frozen(parameters))

    def _restore_cache(self) -> None:
        """Give the solver the site's last solution and factorisation from Flower's context.

        Flower makes a new client for every message, so only the context lasts between rounds.
        """
        if self._context is not None:
            stored = self._context.state.array_records.get(_CACHE_KEY, ArrayRecord())
            self._solver.restore_cache({name: array.numpy() for name, array in stored.items()})

    def _answer(self, request: Request) -> Reply:
        """Compute the site's reply to one request of the server.

        The solver's last solution and factorisation are loaded from Flower's context, if there is
        one, and saved there afterwards, since Flower makes a new client for every message.
        """
        self._restore_cache()
        if isinstance(request, ClosingRequest) and self._on_finish is not None:
            try:
                reply = self._solver.answer(request)
                solution = self._solver.finish(request)
            except SADMMError:  # A plant needs its fallback most when its model has failed.
                self._on_finish(request.status, None)
                raise
            self._save_cache()
            self._on_finish(request.status, solution)
        else:
            reply = self._solver.answer(request)
            self._save_cache()
        reply.sender.site = self.site
        return reply

    def _save_cache(self) -> None:
        """Store the solver's last solution and factorisation in Flower's context, if it has one."""
        if self._context is not None:
            cache = self._solver.export_cache()
            record = ArrayRecord({name: FlowerArray(array) for name, array in cache.items()})
            self._context.state[_CACHE_KEY] = record


def refusal(
    cause: str, site: str | None, infeasible: bool = False
) -> tuple[NDArrays, int, dict[str, Scalar]]:
    """Return a result for `NumPyClient.fit` that tells the server why the site cannot answer.

    `infeasible` says that no point meets the site's constraints, which ends the run.
    """
    return [], 0, wire.encode_reply(Refusal.because(cause, site, infeasible))
