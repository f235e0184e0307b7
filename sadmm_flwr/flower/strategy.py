"""Defines `SADMM`, the strategy for Flower's `flwr.server.strategy` API."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from flwr.common import (
    EvaluateIns,
    EvaluateRes,
    FitIns,
    FitRes,
    MetricsAggregationFn,
    NDArrays,
    Parameters,
    Scalar,
    parameters_to_ndarrays,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.server import fit_clients
from flwr.server.strategy import FedAvg
from numpy.typing import ArrayLike

from sadmm_flwr.common.arguments import as_flag
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.conversion import as_initial_arrays
from sadmm_flwr.flower.documentation import with_shared_documentation
from sadmm_flwr.flower.driver import Driver
from sadmm_flwr.flower.instructions import NodeInstruction
from sadmm_flwr.flower.npy import as_parameters
from sadmm_flwr.flower.options import as_fraction, read_client_minimums
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.flower.run_setup import InitialModel, MetricsByNode
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.admm.sharing import Sharing
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.penalties import Penalty

Config = dict[str, Scalar]


@with_shared_documentation
class SADMM(FedAvg):
    """Trains one model on all sites' data by sensitivity-assisted ADMM, as a Flower strategy.

    Use it in place of `flwr.server.strategy.FedAvg` or `FedProx`, whose arguments it takes, or pass
    it to `simulate`. For Flower's message API, use `MessageSADMM`. Flower's loop cannot stop early,
    so the rounds after convergence are empty. Call `result()` for the model and the status.

    {objective}

    Parameters
    ----------
    fraction_fit : float, default 1
        The fraction of the online clients that are asked in each round. If the method needs every
        site for a step, that step then takes several rounds.
    fraction_evaluate : float, optional
        The fraction of the clients that evaluate the model after each round. By default all do,
        except that `SADMMClient`s, which report their loss anyway, evaluate only if this,
        `on_evaluate_config_fn` or `evaluate_metrics_aggregation_fn` is given.
    min_fit_clients : int, optional
        The least number of clients to sample for a round. The default is 2, or
        `min_available_clients` if that is less. If you give it, a run with fewer valid sites fails.
    min_evaluate_clients : int, optional
        The least number of clients to sample for an evaluation, with the same default.
    min_available_clients : int, optional
        The number of clients that the first round waits for, by default 2. Set it to the number of
        sites. If you give it, a run with fewer valid sites fails.
    evaluate_fn : callable, optional
        A function `(server_round, arrays, config)` that evaluates the model at the server, and
        returns `(loss, metrics)` or None.
    on_fit_config_fn : callable, optional
        A function of the round's number, which returns further entries for the clients' config.
    on_evaluate_config_fn : callable, optional
        A function of the round's number, which returns the config for the clients' evaluation.
    accept_failures : bool, default True
        Whether to use the replies of a round in which some client failed.
    initial_parameters : Parameters, or list of array_like, optional
        The model to start from. Tensors and a `state_dict` are taken too. By default a client gives
        it.
    fit_metrics_aggregation_fn : callable, optional
        A function that merges the clients' training metrics, given as a list of
        `(number of examples, metrics)`, into one dictionary.
    evaluate_metrics_aggregation_fn : callable, optional
        A function that merges the clients' evaluation metrics in the same way.
    inplace : bool, default True
        This has no effect. It is accepted because FedAvg takes it.
    {parameters}

    {notes}

    Examples
    --------
    >>> from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
    >>> north = NetworkProblem([[0.0], [1.0]], [1.0, 3.0])
    >>> south = NetworkProblem([[2.0], [3.0]], [5.0, 7.0])
    >>> clients = [SADMMClient(north), SADMMClient(south)]
    >>> result = simulate(SADMM(l1=1.0), clients)
    >>> result.algorithm, result.status, round(result.parameters[0].item(), 3)
    ('quasi-newton', 'converged', 1.9)
    >>> result = simulate(SADMM(l1=1.0, rho=4.0), clients)
    >>> result.algorithm, result.status, round(result.parameters[0].item(), 3)
    ('admm', 'converged', 1.9)
    """

    def __init__(
        self,
        *,
        fraction_fit: float = 1.0,
        fraction_evaluate: float | None = None,
        min_fit_clients: int | None = None,
        min_evaluate_clients: int | None = None,
        min_available_clients: int | None = None,
        evaluate_fn: Callable[[int, NDArrays, Config], tuple[float, Config] | None] | None = None,
        on_fit_config_fn: Callable[[int], Config] | None = None,
        on_evaluate_config_fn: Callable[[int], Config] | None = None,
        accept_failures: bool = True,
        initial_parameters: Parameters | NDArrays | None = None,
        fit_metrics_aggregation_fn: MetricsAggregationFn | None = None,
        evaluate_metrics_aggregation_fn: MetricsAggregationFn | None = None,
        inplace: bool = True,
        proximal_mu: float = 0.1,
        method: str = "sadmm",
        l1: float = 0.0,
        l2: float = 0.0,
        penalty: Penalty | None = None,
        penalize_bias: bool = False,
        free: Sequence[ArrayLike] | None = None,
        averaged: Sequence[int | str] | None = None,
        coupling: Sharing | None = None,
        tol: float = 1e-7,
        atol: float = 0.0,
        rho: float | str = "auto",
        accelerate: bool | None = None,
        switch_radius: float | None = None,
        switch_on: str = "site",
        stationarity_tolerance: float | None = None,
        delta: float = 0.8,
        linearization: float | None = None,
        hessian: str = "auto",
        fresh_hessian: bool = False,
        on_active_change: str = "qp",
        order: str = "algorithm",
        initial_local: float | None = None,
        initial_dual: float = 0.0,
        seed: int = 0,
        warm_start: bool = False,
        time_limit: float | None = None,
        retire_after: float = 600.0,
        wait_timeout: float = 600.0,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        tag: Mapping[str, Any] | None = None,
        on_round: Callable[[Record], None] | None = None,
    ) -> None:
        arguments = dict(locals())
        self.driver = Driver(arguments)
        self._wants_evaluation = fraction_evaluate is not None or bool(
            on_evaluate_config_fn or evaluate_metrics_aggregation_fn
        )
        if fraction_evaluate is None:
            fraction_evaluate = 1.0
        minimums = read_client_minimums(
            arguments, "min_fit_clients", "min_evaluate_clients", "min_available_clients"
        )
        self.driver.attendance.least_sites = minimums.valid_sites
        if initial_parameters is not None and not isinstance(initial_parameters, Parameters):
            arrays = as_initial_arrays("initial_parameters", initial_parameters)
            initial_parameters = as_parameters(arrays)
        super().__init__(
            fraction_fit=as_fraction("fraction_fit", fraction_fit),
            fraction_evaluate=as_fraction("fraction_evaluate", fraction_evaluate),
            min_fit_clients=minimums.train,
            min_evaluate_clients=minimums.evaluate,
            min_available_clients=minimums.available,
            evaluate_fn=evaluate_fn,
            on_fit_config_fn=on_fit_config_fn,
            on_evaluate_config_fn=on_evaluate_config_fn,
            accept_failures=as_flag("accept_failures", accept_failures),
            initial_parameters=initial_parameters,
            fit_metrics_aggregation_fn=fit_metrics_aggregation_fn,
            evaluate_metrics_aggregation_fn=evaluate_metrics_aggregation_fn,
            inplace=as_flag("inplace", inplace),
        )
        self.proximal_mu = self.driver.settings.proximal_mu
        self._round_is_empty = False  # Nothing was trained in this round, so nothing is evaluated.
        self._manager: ClientManager | None = None  # It holds the clients of the present run.

    def __repr__(self) -> str:
        return f"SADMM(method={self.driver.settings.method!r})"

    def result(self) -> Result:
        """Return the model, the status and the history of the run so far, as a `Result`.

        Raises
        ------
        SADMMError
            If the strategy has not run yet.

        Warns
        -----
        ConvergenceWarning
            If the run has not converged, although it could have.
        """
        return self.driver.result()

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Forget any earlier run, and return the initial parameters. Flower calls this first.

        Parameters
        ----------
        client_manager : ClientManager
            The clients that are connected.

        Returns
        -------
        Parameters or None
            The `initial_parameters`. If there are none, Flower asks a client for them.
        """
        self.driver.setup.end_run()
        self._round_is_empty = False
        refuse_privacy_wrappers()
        if self.initial_parameters is None:
            # Flower would wait a whole day for a client to ask, and not only for `wait_timeout`.
            self.driver.await_nodes(lambda: list(client_manager.all()), 1)
        return self.initial_parameters

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Choose the clients for a round, and return the request for each. Flower calls this.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        parameters : Parameters
            The present model.
        client_manager : ClientManager
            The clients that are connected.

        Returns
        -------
        list of (ClientProxy, FitIns)
            Each chosen client with its own arrays and config. After the run's end this is empty.
        """
        driver = self.driver
        refuse_privacy_wrappers()
        if driver.coordinator is None:
            is_from_a_site = self.initial_parameters is None
            arrays = parameters_to_ndarrays(parameters)
            driver.begin(InitialModel(arrays, None, is_from_a_site), None)
        self._manager = client_manager
        self._adopt_edits(parameters)
        clients = {} if driver.running.done else self._choose_clients(client_manager)
        self._round_is_empty = not clients
        return self._fit_messages(server_round, driver.instructions(list(clients)), clients)

    def _fit_messages(
        self,
        server_round: int,
        instructions: dict[str, NodeInstruction],
        clients: Mapping[str, ClientProxy],
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Pair each node's client with its instruction, and the user's config for this round."""
        users_config: Config = {}
        if self.on_fit_config_fn and instructions:
            users_config = self.on_fit_config_fn(server_round)
        tensors_by_id: dict[int, list[bytes]] = {}
        messages = []
        for node, instruction in instructions.items():
            arrays = instruction.arrays
            if id(arrays) not in tensors_by_id:
                tensors_by_id[id(arrays)] = as_parameters(arrays).tensors
            serialized = Parameters(list(tensors_by_id[id(arrays)]), "numpy.ndarray")
            config = {
                **users_config,
                **instruction.request_config,
                **instruction.shift_config,
                "proximal_mu": instruction.proximal_mu,
            }
            messages.append((clients[node], FitIns(serialized, config)))
        return messages

    def _close(self) -> None:
        """Tell the sites that wait for it that the run has ended."""
        if self._manager is not None:
            clients = self._manager.all()
            self.driver.close(clients, partial(self._exchange_outside_rounds, clients))

    def _exchange_outside_rounds(
        self, clients: Mapping[str, ClientProxy], instructions: dict[str, NodeInstruction]
    ) -> MetricsByNode:
        """Send the nodes their instructions, and return the metrics of each reply that comes."""
        last_round = len(self.driver.running.history)
        messages = self._fit_messages(last_round, instructions, clients)
        results, _ = fit_clients(messages, max_workers=1, timeout=None, group_id=last_round)
        return {client.cid: result.metrics for client, result in results}

    def _choose_clients(self, client_manager: ClientManager) -> dict[str, ClientProxy]:
        """Wait for enough clients if need be, and return this round's sample of them by id."""
        proxies: dict[str, ClientProxy] = {}

        def online() -> list[str]:
            connected = dict(client_manager.all())
            proxies.update(connected)
            return list(connected)

        least = max(self.min_available_clients, self.driver.attendance.least_sites)
        nodes = self.driver.choose_nodes(
            online, least, lambda count: max(self.num_fit_clients(count)[0], 1)
        )
        return {node: proxies[node] for node in nodes}

    def _model_for_flower(self) -> Parameters:
        """Return the present model as Flower's `Parameters`, and remember its bytes.

        They show later whether a subclass or wrapper of the strategy has edited the model.
        """
        parameters = as_parameters(self.driver.model_arrays())
        self.driver.remember_tensors(parameters.tensors)
        return parameters

    def _adopt_edits(self, parameters: Parameters) -> None:
        """Continue the run from `parameters`, if they differ from the model last given to Flower.

        A subclass or wrapper of the strategy may edit the model between rounds, as by clipping it.
        """
        self.driver.adopt_edits(parameters.tensors, lambda: parameters_to_ndarrays(parameters))

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        """Take the server's step with the clients' replies. Flower calls this after each round.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        results : list of (ClientProxy, FitRes)
            The replies that arrived.
        failures : list of (ClientProxy, FitRes) or BaseException
            The requests that failed.

        Returns
        -------
        parameters : Parameters
            The new model.
        metrics : dict
            The round's figures, such as "objective", and the result of
            `fit_metrics_aggregation_fn`. In the last round there is also the "status".
        """
        driver = self.driver
        by_node = {proxy.cid: result.metrics for proxy, result in results}
        if driver.adapt_to_first_replies(by_node):
            self._round_is_empty = True
            return self._model_for_flower(), {}
        coordinator = driver.running
        replies = [
            (p.cid, driver.read_reply(p.cid, res.parameters.tensors, res.num_examples, res.metrics))
            for p, res in results
        ]
        errors = [_describe_failure(failure) for failure in failures]
        # Flower turns every request into a result or a failure, so a subclass has dropped the rest.
        left_out = set() if failures else set(coordinator.asked) - {node for node, _ in replies}
        record = coordinator.receive(replies, errors, not self.accept_failures, left_out)
        driver.after_round(by_node)
        metrics = driver.round_metrics(record, with_zeros=coordinator.all_native)
        metrics |= self._aggregate_clients_metrics(results)
        if coordinator.done:
            result = coordinator.result()
            driver.log_ending(result)
            metrics["status"] = result.status
            if coordinator.method.last_round is None:  # Flower's own loop has no other last word.
                self._close()
        return self._model_for_flower(), metrics

    def _aggregate_clients_metrics(self, results: list[tuple[ClientProxy, FitRes]]) -> Config:
        """Merge the clients' training metrics with the user's `fit_metrics_aggregation_fn`, if any.

        Replies that the server has rejected are left out, and so are this package's own entries.
        """
        if not self.fit_metrics_aggregation_fn:
            return {}
        reports = []
        for proxy, result in results:
            if proxy.cid in self.driver.running.accepted:
                metrics = {k: v for k, v in result.metrics.items() if not k.startswith(wire.PREFIX)}
                reports.append((result.num_examples, metrics))
        return self.fit_metrics_aggregation_fn(reports) if reports else {}

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Choose the clients that evaluate the model after a round. Flower calls this.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        parameters : Parameters
            The model to evaluate.
        client_manager : ClientManager
            The clients that are connected.

        Returns
        -------
        list of (ClientProxy, EvaluateIns)
            Each chosen client with its instructions. See `fraction_evaluate` for when it is empty.
        """
        # A `SADMMClient` sends its loss with its fit reply, which saves this second exchange.
        is_needless = self.driver.running.all_native and not self._wants_evaluation
        is_needless |= self.driver.setup.variables is not None  # No site has the whole model.
        if self._round_is_empty or is_needless or not self.fraction_evaluate:
            return []
        proxies = dict(client_manager.all())
        config = self.on_evaluate_config_fn(server_round) if self.on_evaluate_config_fn else {}
        nodes = self.driver.sample(list(proxies), self.num_evaluation_clients(len(proxies))[0])
        if self.driver.evaluates_in_half_precision:
            halved = self.driver.model.as_sent(parameters_to_ndarrays(parameters))
            parameters = as_parameters(halved)
        return [(proxies[node], EvaluateIns(parameters, config)) for node in nodes]

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        """Evaluate the model at the server with `evaluate_fn`. Flower calls this after each round.

        Parameters
        ----------
        server_round : int
            The round's number, which is 0 for the initial model.
        parameters : Parameters
            The model to evaluate.

        Returns
        -------
        (float, dict) or None
            The loss and the metrics, or None without an `evaluate_fn` or after the run's end.
        """
        coordinator = self.driver.coordinator
        if coordinator is not None and coordinator.is_training:
            # After the last round, no other call would show the strategy a subclass's edit.
            self._adopt_edits(parameters)
        scores = None if self._round_is_empty else super().evaluate(server_round, parameters)
        if scores is not None and coordinator is not None:
            loss, metrics = scores
            self.driver.running.note_scores("central", {"loss": loss} | metrics)
        return scores

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, Config]:
        """Merge the clients' evaluations as FedAvg does. Flower calls this after each evaluation.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        results : list of (ClientProxy, EvaluateRes)
            The evaluations that arrived.
        failures : list of (ClientProxy, EvaluateRes) or BaseException
            The requests that failed.

        Returns
        -------
        loss : float or None
            The clients' losses, averaged by their numbers of examples.
        metrics : dict
            The result of `evaluate_metrics_aggregation_fn`, if there is one.
        """
        loss, metrics = super().aggregate_evaluate(server_round, results, failures)
        if loss is not None:
            self.driver.running.note_scores("clients'", {"loss": loss} | metrics)
        return loss, metrics


def _describe_failure(failure: tuple[ClientProxy, FitRes] | BaseException) -> str:
    """Return the error message of a client whose request failed."""
    if isinstance(failure, tuple):
        return failure[1].status.message
    return f"{type(failure).__name__}: {failure}"
