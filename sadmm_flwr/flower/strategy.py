"""The strategy for `flwr.server.strategy`."""

import logging
from typing import Any

from flwr.common import (
    EvaluateIns,
    FitIns,
    FitRes,
    Parameters,
    Scalar,
    parameters_to_ndarrays,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from sadmm_flwr.errors import InputError, require_count, require_number
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.driver import Driver, numbers
from sadmm_flwr.result import Result
from sadmm_flwr.rounds.coordinator import Coordinator

logger = logging.getLogger(__name__)

_FEDAVG_ARGUMENTS = (
    *("fraction_fit", "fraction_evaluate", "min_fit_clients", "min_evaluate_clients"),
    *("min_available_clients", "evaluate_fn", "on_fit_config_fn", "on_evaluate_config_fn"),
    *("accept_failures", "initial_parameters", "inplace"),
    *("fit_metrics_aggregation_fn", "evaluate_metrics_aggregation_fn"),
)
_EVALUATION = {"fraction_evaluate", "on_evaluate_config_fn", "evaluate_metrics_aggregation_fn"}


class SADMM(FedAvg):
    """Sensitivity-assisted ADMM: the central collector, the duals and the stopping test.

    It minimises Σ_i J_i(x) + l1 ‖x‖₁ + l2 ‖x‖², where J_i is the sum of site i's losses.
    It takes FedAvg's keyword arguments, and those in docs/reference.md, chiefly:

    l1, l2 : the regulariser's weights
    method : "sadmm" (default), "admm", "ssadmm", "ladmm" or "newton"
    rho : "auto" (default) or a number
    tol : the relative residual at which to stop; 0 never stops early
    checkpoint, resume : where to keep the state, and whether to go on from it

    Flower's loop cannot stop early, so the rounds after the end are empty. `result()` gives the
    model, the status and the history.
    """

    def __init__(self, **options: Any) -> None:
        flower = {name: options.pop(name) for name in _FEDAVG_ARGUMENTS if name in options}
        require_number("fraction_fit", flower.get("fraction_fit", 1), at_most=1)
        require_number("fraction_evaluate", flower.get("fraction_evaluate", 1), at_most=1)
        available = flower.get("min_available_clients", 2)
        require_count("min_available_clients", available, least=0)
        fewest = dict.fromkeys(("min_fit_clients", "min_evaluate_clients"), min(available, 2))
        if isinstance(flower.get("initial_parameters"), list | tuple):
            flower["initial_parameters"] = wire.to_parameters(flower["initial_parameters"])
        super().__init__(**fewest | flower)
        self._driver = Driver(**options)
        self._given = set(flower)
        self._initial = self.initial_parameters
        self._idle = False  # nothing was asked in this round

    def __repr__(self) -> str:
        return f"SADMM(method={self._driver.settings.method!r})"

    def result(self) -> Result:
        """The run so far. Warns with a `ConvergenceWarning` unless it has converged."""
        return self._driver.result()

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        self._driver.coordinator, self._idle = None, False
        if self._initial is None:  # Flower would wait a day for the client to ask
            self._driver.await_nodes(lambda: list(client_manager.all()), 1)
        return self._initial

    def _begin(self, parameters: Parameters, last_round: int | None) -> Coordinator:
        if not parameters.tensors:
            raise InputError("no initial parameters: pass them, or implement get_parameters")
        driver = self._driver
        return driver.coordinator or driver.begin(
            parameters_to_ndarrays(parameters), None, last_round
        )

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        driver = self._driver
        self._begin(parameters, None)
        proxies: dict[str, ClientProxy] = {}

        def online() -> list[str]:
            proxies.update(present := dict(client_manager.all()))
            return list(present)

        nodes = []
        if not driver.running.done:
            least = self.min_available_clients
            nodes = driver.choose(
                online, least, lambda count: max(self.num_fit_clients(count)[0], 1)
            )
        self._idle = not nodes
        extra = self.on_fit_config_fn(server_round) if self.on_fit_config_fn and nodes else {}
        return [
            (
                proxies[node],
                FitIns(wire.to_parameters(arrays), extra | config | {"proximal_mu": mu}),
            )
            for node, (arrays, config, mu) in driver.instructions(nodes).items()
        ]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        coordinator = self._driver.running
        layout = coordinator.layout
        replies = [
            (
                proxy.cid,
                wire.read_reply(layout, res.parameters.tensors, res.num_examples, res.metrics),
            )
            for proxy, res in results
        ]
        errors = [
            failure[1].status.message
            if isinstance(failure, tuple)
            else f"{type(failure).__name__}: {failure}"
            for failure in failures
        ]
        record = coordinator.receive(replies, errors, all_or_none=not self.accept_failures)
        metrics = numbers(record)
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
        if not coordinator.done:
            return wire.to_parameters(coordinator.arrays()), metrics
        result = coordinator.result()
        level = logging.INFO if result.status == "converged" else logging.WARNING
        logger.log(level, "Ended in round %d, %s: %s", result.rounds, result.status, result.message)
        return wire.to_parameters(result.parameters), metrics | {"status": result.status}

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        # Our own clients send their loss with the fit reply, which saves this second exchange.
        needless = self._driver.running.all_native and not self._given & _EVALUATION
        if self._idle or needless or not self.fraction_evaluate:
            return []
        proxies = dict(client_manager.all())
        config = self.on_evaluate_config_fn(server_round) if self.on_evaluate_config_fn else {}
        nodes = self._driver.sample(list(proxies), self.num_evaluation_clients(len(proxies))[0])
        return [(proxies[node], EvaluateIns(parameters, config)) for node in nodes]

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        return None if self._idle else super().evaluate(server_round, parameters)
