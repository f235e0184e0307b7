"""This module runs Flower clients on this machine, as the simulated sites of an analysis."""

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


class SimulatedFederation:
    """This federation's sites are the clients of a Flower client manager on this machine.

    In a round of training, up to `workers` of them compute at once.
    """

    least: int | None = None  # Every site must answer.

    def __init__(self, manager: ClientManager, workers: int) -> None:
        self._manager = manager
        self._workers = workers

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        """Send each client a fit message in turn, and return the metrics of the replies."""
        return [
            proxy.fit(FitIns(ndarrays_to_parameters(list(arrays)), config), None, 0).metrics
            for proxy in list(self._manager.all().values())
        ]

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        """Run `SADMM` with `options` on all clients, adding `config` to every request."""
        strategy = SADMM(on_fit_config_fn=lambda _: config, **options)
        strategy.min_available_clients = self._manager.num_available()
        strategy.driver.setup.overwrite = True  # The fit has already checked its output folder.
        strategy.driver.setup.serves_tables = True
        start = ndarrays_to_parameters(initial)
        return simulation.train(strategy, self._manager, start, rounds, self._workers)


def run(
    work: Callable[[SimulatedFederation], Outcome],
    clients: Sequence[NumPyClient],
    engine: str = "local",
) -> Outcome:
    """Call `work` with a federation of `clients`, and return its result.

    With the engine "local" the clients run in this process, and with "ray" in Ray's workers.
    """
    workers = 1 if engine == "local" else len(clients)
    return engines.run(lambda manager: work(SimulatedFederation(manager, workers)), clients, engine)
