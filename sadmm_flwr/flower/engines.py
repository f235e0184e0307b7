"""Runs a list of clients on one machine: in this process, or on Flower's Simulation Engine."""

import importlib.util
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import lru_cache
from typing import Any, Protocol, TypeVar, runtime_checkable

from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import DisconnectRes, FitIns, FitRes
from flwr.server import ClientManager, History, Server, ServerAppComponents, SimpleClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.serverapp import ServerApp
from threadpoolctl import ThreadpoolController, threadpool_limits

from sadmm_flwr.common.errors import InputError, SADMMError, require_choice
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.ray_environment import offline_ray

Outcome = TypeVar("Outcome")
ServerTask = Callable[[ClientManager], Outcome]

_RAY_START_SECONDS = 120  # The server waits this long for the simulated nodes to come online.


@runtime_checkable
class Attachable(Protocol):
    """Describes a client that can be given Flower's `Context`, to keep state between rounds."""

    def attach(self, context: Context) -> None: ...


class LocalProxy(ClientProxy):
    """Lets Flower's `Server` call a client in this process, with arrays serialised as usual."""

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


def run(task: ServerTask[Outcome], clients: Sequence[NumPyClient], engine: str) -> Outcome:
    """Start the clients, run the server's side of a simulation against them, and return its result.

    That side is the function `task`, which gets a Flower `ClientManager` that holds the clients.
    The `engine` is "local" for this process, or "ray" for Flower's Simulation Engine. A client
    without a site name is named by its index in the list.
    """
    require_choice("engine", engine, ("local", "ray"))
    # The matrices are too small to gain from more BLAS threads, and with one both engines agree.
    with flower_logging_off(), _thread_pools(len(sys.modules)).limit(limits=1):
        if engine == "ray":
            return _run_on_ray(task, clients)
        manager = SimpleClientManager()
        for index, client in enumerate(clients):
            manager.register(LocalProxy(str(index), _NamedClient(client, str(index))))
        return task(manager)


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Find the loaded numerical libraries, which takes milliseconds, anew after any import."""
    return ThreadpoolController()


@contextmanager
def flower_logging_off() -> Iterator[None]:
    """Let Flower log only errors for the length of a `with` block."""
    logger = logging.getLogger("flwr")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


class _NamedClient(NumPyClient):
    """Wraps a simulated client, to add its site's name to each training reply.

    The server would otherwise know the site only by Flower's node id, which is random. If `fit`
    raises under this package's strategies, the error is returned as a reply with that name too.
    """

    def __init__(self, client: NumPyClient, name: str) -> None:
        self._client = client
        self._name = getattr(client, "site", None) or name

    def get_properties(self, config: Any) -> Any:
        return self._client.get_properties(config)

    def get_parameters(self, config: Any) -> Any:
        return self._client.get_parameters(config)

    def fit(self, parameters: Any, config: Any) -> Any:
        try:
            arrays, rows, metrics = self._client.fit(parameters, config)
        except Exception as error:
            if not wire.is_sadmm_message(config):  # Another strategy would average a refusal.
                raise
            return refusal(f"{type(error).__name__}: {error}", self._name)
        return arrays, rows, {wire.SITE: self._name} | metrics

    def evaluate(self, parameters: Any, config: Any) -> Any:
        return self._client.evaluate(parameters, config)


class _TaskServer(Server):
    """Stands in for Flower's `Server`, to run the function `task` in place of Flower's own rounds.

    It waits for `count` simulated nodes to come online, and calls `task` with its client manager.
    The result is kept in `outcome`, or the exception in `error`, for the caller's thread.
    """

    def __init__(self, task: ServerTask[Any], count: int) -> None:
        super().__init__(client_manager=SimpleClientManager())
        self._task = task
        self._count = count
        self.outcome: list[Any] = []  # This gets the task's result, which may be None.
        self.error: Exception | None = None

    def fit(self, num_rounds: int, timeout: float | None) -> tuple[History, float]:
        try:
            self.client_manager().wait_for(self._count, _RAY_START_SECONDS)
            self.outcome.append(self._task(self.client_manager()))
        except Exception as error:  # The caller's thread raises it once Ray has shut down.
            self.error = error
        return History(), 0.0


def _run_on_ray(task: ServerTask[Outcome], clients: Sequence[NumPyClient]) -> Outcome:
    """Start the clients on Flower's Ray-based Simulation Engine, and run `task` as the server.

    `task` is called with a Flower `ClientManager` that holds the clients. Its result is returned,
    or its exception raised, once Ray has shut down.
    """
    if importlib.util.find_spec("ray") is None:
        raise InputError("the ray engine needs Ray: pip install 'flwr[simulation]'")

    def client_fn(context: Context) -> Client:
        index = int(context.node_config["partition-id"])
        client = clients[index]
        if isinstance(client, Attachable):
            client.attach(context)
        threadpool_limits(1)  # This runs in Ray's worker, where the limit may stay.
        return _NamedClient(client, str(index)).to_client()

    server = _TaskServer(task, len(clients))
    app = ServerApp(server_fn=lambda context: ServerAppComponents(server=server))
    backend: dict[str, Any] = {"client_resources": {"num_cpus": 1, "num_gpus": 0}}
    with redirect_stdout(sys.stderr), offline_ray():
        from flwr.simulation import run_simulation  # This imports Ray, which is slow.

        run_simulation(app, ClientApp(client_fn), len(clients), backend_config=backend)
    if server.error is not None or not server.outcome:
        raise server.error or SADMMError("Flower's Simulation Engine ended before the run did")
    outcome: Outcome = server.outcome[0]
    return outcome
