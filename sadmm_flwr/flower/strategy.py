"""The strategy for `flwr.server.strategy`."""

from collections.abc import Callable, Mapping, Sequence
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
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg
from numpy.typing import ArrayLike

from sadmm_flwr.common.errors import require_count, require_number
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.driver import Driver
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.admm.sharing import Sharing
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.penalties import Penalty

Config = dict[str, Scalar]


class SADMM(FedAvg):
    """Sensitivity-assisted ADMM: the central collector, the duals and the stopping test.

    It minimises Σ_i J_i(x) + l1 ‖x‖₁ + l2 ‖x‖², where J_i is the sum of site i's losses.
    Its first arguments are FedProx's, with None for a default that follows the clients.
    docs/reference.md describes the others, chiefly:

    l1, l2 : the regulariser's weights
    method : "sadmm" (default), "admm", "ssadmm", "ladmm" or "newton"
    rho : "auto" (default) or a number
    tol : the relative residual at which to stop; 0 never stops early
    checkpoint, resume : where to keep the state, and whether to go on from it

    Flower's loop cannot stop early, so the rounds after the end are empty. `result()` gives the
    model, the status and the history.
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
        retire_after: float = 600.0,
        wait_timeout: float = 600.0,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        tag: Mapping[str, Any] | None = None,
        on_round: Callable[[Record], None] | None = None,
    ) -> None:
        self.driver = Driver(locals())
        self._evaluates = fraction_evaluate is not None or bool(
            on_evaluate_config_fn or evaluate_metrics_aggregation_fn
        )
        fraction_evaluate = 1.0 if fraction_evaluate is None else fraction_evaluate
        require_number("fraction_fit", fraction_fit, at_most=1)
        require_number("fraction_evaluate", fraction_evaluate, at_most=1)
        available = 2 if min_available_clients is None else min_available_clients
        require_count("min_available_clients", available, least=0)
        self.driver.attendance.least_sites = max(min_available_clients or 1, min_fit_clients or 1)
        if isinstance(initial_parameters, list | tuple):
            initial_parameters = ndarrays_to_parameters(list(initial_parameters))
        fewest = min(available, 2)
        super().__init__(
            fraction_fit=fraction_fit,
            fraction_evaluate=fraction_evaluate,
            min_fit_clients=fewest if min_fit_clients is None else min_fit_clients,
            min_evaluate_clients=fewest if min_evaluate_clients is None else min_evaluate_clients,
            min_available_clients=available,
            evaluate_fn=evaluate_fn,
            on_fit_config_fn=on_fit_config_fn,
            on_evaluate_config_fn=on_evaluate_config_fn,
            accept_failures=accept_failures,
            initial_parameters=initial_parameters,
            fit_metrics_aggregation_fn=fit_metrics_aggregation_fn,
            evaluate_metrics_aggregation_fn=evaluate_metrics_aggregation_fn,
            inplace=inplace,
        )
        self.proximal_mu = proximal_mu
        self._idle = False  # nothing was asked in this round

    def __repr__(self) -> str:
        return f"SADMM(method={self.driver.settings.method!r})"

    def result(self) -> Result:
        """The run so far. Warns with a `ConvergenceWarning` if it fell short."""
        return self.driver.result()

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        self.driver.coordinator, self._idle = None, False
        refuse_privacy_wrappers()
        if self.initial_parameters is None:  # Flower would wait a day for the client to ask
            self.driver.await_nodes(lambda: list(client_manager.all()), 1)
        return self.initial_parameters

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        driver = self.driver
        refuse_privacy_wrappers()
        if driver.coordinator is None:
            driver.begin(parameters_to_ndarrays(parameters), None, None)
        self._adopt(parameters)
        proxies: dict[str, ClientProxy] = {}

        def online() -> list[str]:
            proxies.update(present := dict(client_manager.all()))
            return list(present)

        nodes = []
        if not driver.running.done:
            least = max(self.min_available_clients, driver.attendance.least_sites)
            nodes = driver.choose(
                online, least, lambda count: max(self.num_fit_clients(count)[0], 1)
            )
        self._idle = not nodes
        extra = self.on_fit_config_fn(server_round) if self.on_fit_config_fn and nodes else {}
        instructions, serialized = driver.instructions(nodes), dict[int, list[bytes]]()
        messages = []
        for node, sent in instructions.items():
            if id(sent.arrays) not in serialized:
                serialized[id(sent.arrays)] = ndarrays_to_parameters(sent.arrays).tensors
            config = {**extra, **sent.request, **sent.shift, "proximal_mu": sent.proximal_mu}
            anchor = Parameters(list(serialized[id(sent.arrays)]), "numpy.ndarray")
            messages.append((proxies[node], FitIns(anchor, config)))
        return messages

    def _published(self) -> Parameters:
        parameters = ndarrays_to_parameters(self.driver.arrays())
        self.driver.publish(parameters.tensors)
        return parameters

    def _adopt(self, parameters: Parameters) -> None:
        self.driver.adopt(parameters.tensors, lambda: parameters_to_ndarrays(parameters))

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        driver, coordinator = self.driver, self.driver.running
        if driver.begins_again(res.metrics for _, res in results):
            self._idle = True
            return self._published(), {}
        replies = [
            (proxy.cid, driver.read_reply(res.parameters.tensors, res.num_examples, res.metrics))
            for proxy, res in results
        ]
        errors = [
            failure[1].status.message
            if isinstance(failure, tuple)
            else f"{type(failure).__name__}: {failure}"
            for failure in failures
        ]
        # Flower turns every request into a result or a failure, so the rest were never sent.
        left_out = set() if failures else {*coordinator.asked} - {node for node, _ in replies}
        record = coordinator.receive(replies, errors, not self.accept_failures, left_out)
        metrics = driver.round_metrics(record, every_field=coordinator.all_native)
        reports = [
            (
                res.num_examples,
                {k: v for k, v in res.metrics.items() if not k.startswith(wire.PREFIX)},
            )
            for proxy, res in (results if self.fit_metrics_aggregation_fn else [])
            if proxy.cid in coordinator.accepted
        ]
        if self.fit_metrics_aggregation_fn and reports:
            metrics |= self.fit_metrics_aggregation_fn(reports)
        if coordinator.done:
            driver.log_ending(result := coordinator.result())
            metrics["status"] = result.status
        return self._published(), metrics

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        # Our own clients send their loss with the fit reply, which saves this second exchange.
        needless = self.driver.running.all_native and not self._evaluates
        if self._idle or needless or not self.fraction_evaluate:
            return []
        proxies = dict(client_manager.all())
        config = self.on_evaluate_config_fn(server_round) if self.on_evaluate_config_fn else {}
        nodes = self.driver.sample(list(proxies), self.num_evaluation_clients(len(proxies))[0])
        return [(proxies[node], EvaluateIns(parameters, config)) for node in nodes]

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        if self.driver.coordinator is not None and self.driver.coordinator.averages:
            self._adopt(parameters)  # the last round's edit reaches no other method
        scores = None if self._idle else super().evaluate(server_round, parameters)
        if scores is not None and self.driver.coordinator is not None:
            self.driver.coordinator.note_scores("central", {"loss": scores[0]} | scores[1])
        return scores

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, Config]:
        loss, metrics = super().aggregate_evaluate(server_round, results, failures)
        if loss is not None:
            self.driver.running.note_scores("clients'", {"loss": loss} | metrics)
        return loss, metrics
