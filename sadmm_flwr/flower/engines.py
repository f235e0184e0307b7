"""Running Flower's `Server` on one machine: in this process, or on the Simulation Engine."""

import importlib.util
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, Protocol, TypeVar, runtime_checkable

from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import DisconnectRes, FitIns, FitRes
from flwr.server import ClientManager, History, Server, ServerAppComponents, SimpleClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.serverapp import ServerApp
from threadpoolctl import threadpool_limits

from sadmm_flwr.common.errors import InputError, SADMMError, require_choice
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.ray_environment import offline_ray

Outcome = TypeVar("Outcome")
Job = Callable[[ClientManager], Outcome]


@runtime_checkable
class Attachable(Protocol):
    """A client that keeps its cache in Flower's context."""

    def attach(self, context: Context) -> None: ...


class LocalProxy(ClientProxy):
    """Calls a client directly, with the arrays serialised as they would be on the wire."""

    def __init__(self, cid: str, client: NumPyClient) -> None:
        super().__init__(cid)
        self._client = client.to_client()

    def get_properties(self, ins: Any, timeout: float | None, group_id: int | None) -> Any:
        return self._client.get_properties(ins)

    def get_parameters(self, ins: Any, timeout: float | None, group_id: int | None) -> Any:
        return self._client.get_parameters(ins)

    def fit(self, ins: FitIns, timeout: float | None, group_id: int | None) -> FitRes:
        return self._client.fit(ins)

    def evaluate(self, ins: Any, timeout: float | None, group_id: int | None) -> Any:
        return self._client.evaluate(ins)

    def reconnect(self, ins: Any, timeout: float | None, group_id: int | None) -> DisconnectRes:
        return DisconnectRes(reason="")


def run(job: Job[Outcome], clients: Sequence[NumPyClient], engine: str) -> Outcome:
    """Call `job` with a client manager in which client i is the site named i."""
    require_choice("engine", engine, ("local", "ray"))
    # One BLAS thread: these matrices are too small for more, and both engines then round alike.
    with flower_logging_off(), threadpool_limits(1):
        if engine == "ray":
            return _run_on_ray(job, clients)
        manager = SimpleClientManager()
        for index, client in enumerate(clients):
            manager.register(LocalProxy(str(index), _Named(client, str(index))))
        return job(manager)


@contextmanager
def flower_logging_off() -> Iterator[None]:
    logger = logging.getLogger("flwr")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


class _Named(NumPyClient):
    """Names a site by its place in the list, also when it fails; Flower's node ids are random."""

    def __init__(self, client: NumPyClient, name: str) -> None:
        self._client, self._name = client, getattr(client, "site", None) or name

    def get_properties(self, config: Any) -> Any:
        return self._client.get_properties(config)

    def get_parameters(self, config: Any) -> Any:
        return self._client.get_parameters(config)

    def fit(self, parameters: Any, config: Any) -> Any:
        try:
            arrays, rows, metrics = self._client.fit(parameters, config)
        except Exception as error:
            if not wire.is_ours(config):  # another strategy would average a refusal
                raise
            return refusal(f"{type(error).__name__}: {error}", self._name)
        return arrays, rows, {wire.SITE: self._name} | metrics

    def evaluate(self, parameters: Any, config: Any) -> Any:
        return self._client.evaluate(parameters, config)


class _JobServer(Server):
    """Runs a job in place of the usual rounds, once every node is online."""

    def __init__(self, job: Job[Any], count: int) -> None:
        super().__init__(client_manager=SimpleClientManager())
        self._job, self._count = job, count
        self.outcome: list[Any] = []
        self.error: Exception | None = None

    def fit(self, num_rounds: int, timeout: float | None) -> tuple[History, float]:
        try:
            self.client_manager().wait_for(self._count, 120)
            self.outcome.append(self._job(self.client_manager()))
        except Exception as error:  # raised in the caller's thread, once Ray has shut down
            self.error = error
        return History(), 0.0


def _run_on_ray(job: Job[Outcome], clients: Sequence[NumPyClient]) -> Outcome:
    if importlib.util.find_spec("ray") is None:
        raise InputError("the ray engine needs Ray: pip install 'flwr[simulation]'")

    def client_fn(context: Context) -> Client:
        place = int(context.node_config["partition-id"])
        client = clients[place]
        if isinstance(client, Attachable):
            client.attach(context)
        threadpool_limits(1)  # for good, in Ray's worker
        return _Named(client, str(place)).to_client()

    server = _JobServer(job, len(clients))
    app = ServerApp(server_fn=lambda context: ServerAppComponents(server=server))
    backend: dict[str, Any] = {"client_resources": {"num_cpus": 1, "num_gpus": 0}}
    with redirect_stdout(sys.stderr), offline_ray():
        from flwr.simulation import run_simulation  # imports Ray, which is slow

        run_simulation(app, ClientApp(client_fn), len(clients), backend_config=backend)
    if server.error is not None or not server.outcome:
        raise server.error or SADMMError("Flower's Simulation Engine ended before the run did")
    outcome: Outcome = server.outcome[0]
    return outcome
