"""A whole federated run on one machine."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from flwr.client import NumPyClient
from flwr.common import Parameters, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import ClientManager, Server
from flwr.server.strategy import Strategy

from sadmm_flwr.client.solver import require_supported
from sadmm_flwr.common.errors import InputError, require_count
from sadmm_flwr.flower import engines
from sadmm_flwr.flower.client import SADMMClient
from sadmm_flwr.flower.strategy import SADMM
from sadmm_flwr.protocol.result import Result


def simulate(
    strategy: Strategy, clients: Sequence[NumPyClient], num_rounds: int = 200, engine: str = "local"
) -> Result:
    """Run `strategy` over `clients` through Flower's own `Server`, for at most `num_rounds`.

    `engine` is "local" (this process) or "ray" (Flower's Simulation Engine). Sites without a name
    are named by their place in `clients`, and the first one gives the initial parameters if the
    strategy has none. Flower's stock strategies run too, and end with the status "max_rounds".
    """
    require_count("num_rounds", num_rounds)
    clients = list(clients)
    if not isinstance(strategy, Strategy):
        raise InputError("simulate takes a flwr.server.strategy.Strategy, such as SADMM")
    if not clients or not all(isinstance(client, NumPyClient) for client in clients):
        raise InputError("simulate needs a list of one or more NumPyClients")
    initial = getattr(strategy, "initial_parameters", None)
    initial = initial or ndarrays_to_parameters(clients[0].get_parameters({}))
    if isinstance(strategy, SADMM):
        _check_federation(strategy, clients, initial)
    elif len(clients) < (least := getattr(strategy, "min_available_clients", 0)):
        raise InputError(f"the strategy needs {least} clients, and there are {len(clients)}")
    workers = 1 if engine == "local" else len(clients)
    return engines.run(
        lambda manager: train(strategy, manager, initial, num_rounds, workers), clients, engine
    )


def _check_federation(strategy: SADMM, clients: list[NumPyClient], initial: Parameters) -> None:
    if len(clients) < (least := strategy.driver.attendance.least_sites):
        raise InputError(
            f"the strategy needs {least} clients, but there are {len(clients)} clients"
        )
    strategy.min_available_clients = len(clients)
    shapes = [array.shape for array in parameters_to_ndarrays(initial)]
    method = strategy.driver.settings.method
    for client in clients:
        if isinstance(client, SADMMClient):
            client.require_shapes(shapes)
            require_supported(client.problem, linearized=method == "ladmm")
            if client.problem.output_map is not None and strategy.driver.options.coupling is None:
                raise InputError("a FeatureBlock needs a strategy with coupling=SharedLoss(...)")


class _Finished(Exception):
    """Leaves Flower's loop, which has no other early exit."""


class _StoppingServer(Server):
    def __init__(
        self, manager: ClientManager, strategy: Strategy, initial: Parameters, last: int
    ) -> None:
        super().__init__(client_manager=manager, strategy=strategy)
        self._initial, self._last = initial, last

    def fit_round(self, server_round: int, timeout: float | None) -> Any:
        if server_round == 1:  # Flower takes them from a random client, and runs should repeat
            self.parameters = self._initial
        if isinstance(self.strategy, SADMM):
            driver, arrays = self.strategy.driver, parameters_to_ndarrays
            coordinator = driver.coordinator or driver.begin(
                arrays(self._initial), None, self._last
            )
            if not coordinator.has_rounds_left(self._last):
                raise _Finished
            server_round = len(coordinator.history) + 1
        return super().fit_round(server_round, timeout)


def train(
    strategy: Strategy, manager: ClientManager, initial: Parameters, num_rounds: int, workers: int
) -> Result:
    server = _StoppingServer(manager, strategy, initial, num_rounds)
    server.set_max_workers(workers)
    if isinstance(strategy, SADMM):
        strategy.initial_parameters, given = initial, strategy.initial_parameters
        try:
            with suppress(_Finished):  # a resumed run may need a few exchanges that are no rounds
                server.fit(sys.maxsize, timeout=None)
        finally:
            strategy.initial_parameters = given
        return strategy.result()
    history = server.fit(num_rounds, timeout=None)[0]
    losses = dict(history.losses_distributed) | dict(history.losses_centralized)
    records = [{"round": k, "loss": losses.get(k)} for k in range(1, num_rounds + 1)]
    parameters = parameters_to_ndarrays(server.parameters)
    message, algorithm = "this strategy has no stopping test", type(strategy).__name__.lower()
    return Result(parameters, "max_rounds", message, records, algorithm=algorithm)
