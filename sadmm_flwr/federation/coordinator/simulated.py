"""Tables on this machine as the sites of a federation."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from flwr.client import NumPyClient
from flwr.common import FitIns, ndarrays_to_parameters
from flwr.server import ClientManager

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.flower import engines, simulation
from sadmm_flwr.flower.strategy import SADMM
from sadmm_flwr.protocol.result import Result

Outcome = TypeVar("Outcome")


class Simulated:
    least: int | None = None

    def __init__(self, manager: ClientManager, workers: int) -> None:
        self._manager, self._workers = manager, workers

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        proxies = list(self._manager.all().values())
        return [
            p.fit(FitIns(ndarrays_to_parameters(list(arrays)), config), None, 0).metrics
            for p in proxies
        ]

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        count = self._manager.num_available()
        strategy = SADMM(on_fit_config_fn=lambda _: config, **options)
        strategy.min_available_clients, strategy.driver.overwrite = count, True
        start = ndarrays_to_parameters(initial)
        return simulation.train(strategy, self._manager, start, rounds, self._workers)


def run(
    work: Callable[[Simulated], Outcome], clients: Sequence[NumPyClient], engine: str = "local"
) -> Outcome:
    workers = 1 if engine == "local" else len(clients)
    return engines.run(lambda manager: work(Simulated(manager, workers)), clients, engine)
