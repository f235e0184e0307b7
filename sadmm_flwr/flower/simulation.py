"""Defines `simulate`, which runs a strategy and all its clients on one machine."""

import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from flwr.client import NumPyClient
from flwr.common import (
    Code,
    FitIns,
    FitRes,
    Parameters,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server import ClientManager, Server
from flwr.server.client_proxy import ClientProxy
from flwr.server.server import fit_clients
from flwr.server.strategy import Strategy

from sadmm_flwr.client.solver import require_supported
from sadmm_flwr.common.arguments import as_list, plain
from sadmm_flwr.common.errors import InputError, require_count
from sadmm_flwr.flower import engines
from sadmm_flwr.flower.client import SADMMClient
from sadmm_flwr.flower.run_setup import InitialModel
from sadmm_flwr.flower.strategy import SADMM
from sadmm_flwr.problems.casadi_problem import symbolic_model_of
from sadmm_flwr.protocol.result import Result


def simulate(
    strategy: Strategy, clients: Iterable[NumPyClient], num_rounds: int = 200, engine: str = "local"
) -> Result:
    """Run a strategy over a list of clients on this machine, through Flower's own `Server`.

    With `SADMM()` and `SADMMClient`s this runs a quasi-Newton method. `SADMM(rho=100.0)`, or any
    other number, runs Algorithm 1 of the paper [1]_. `help(SADMM)` has the details.

    Parameters
    ----------
    strategy : flwr.server.strategy.Strategy
        A `SADMM`, or another strategy of that API, such as Flower's `FedAvg` or `FedProx`. If it
        has no initial parameters, the first client gives them.
    clients : iterable of NumPyClient
        A client for each site: a `SADMMClient` or any other `NumPyClient`. A site without a name is
        named by its index in this list.
    num_rounds : int, default 200
        The largest number of rounds, including those before a resume. `SADMM` stops earlier once it
        has converged. Another strategy runs them all, and ends with the status "max_rounds".
    engine : {"local", "ray"}, default "local"
        Where the clients run: one after another in this process, or in parallel on Flower's
        Simulation Engine, which needs `flwr[simulation]`.

    Returns
    -------
    Result
        The model, the reason why the run ended, and a record of every round.

    Raises
    ------
    InputError
        If an argument cannot be used, or the clients do not fit the strategy or each other.

    Warns
    -----
    ConvergenceWarning
        If a run of `SADMM` ends before it has converged, although it could have.

    References
    ----------
    .. [1] D. Krishnamoorthy and V. Kungurtsev, "Sensitivity Assisted Alternating Directions Method
       of Multipliers for Distributed Statistical Learning".

    Examples
    --------
    >>> from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
    >>> north = NetworkProblem([[0.0], [1.0]], [1.0, 3.0])
    >>> south = NetworkProblem([[2.0], [3.0]], [5.0, 7.0])
    >>> result = simulate(SADMM(), [SADMMClient(north), SADMMClient(south)])
    >>> result.status, [round(array.item(), 3) for array in result.parameters]
    ('converged', [2.0, 1.0])
    """
    num_rounds = plain(num_rounds)
    engine = plain(engine)
    require_count("num_rounds", num_rounds)
    if not isinstance(strategy, Strategy):
        raise InputError("simulate takes a flwr.server.strategy.Strategy, such as SADMM")
    clients = as_list("clients", clients, of="one or more NumPyClients")
    if not clients or not all(isinstance(client, NumPyClient) for client in clients):
        raise InputError("simulate needs a list of one or more NumPyClients")
    initial = getattr(strategy, "initial_parameters", None)
    is_from_a_site = initial is None
    initial = initial or ndarrays_to_parameters(clients[0].get_parameters({}))
    if isinstance(strategy, SADMM):
        _require_enough(clients, strategy.driver.attendance.least_sites)
        strategy.min_available_clients = len(clients)
        _check_problems(strategy, clients, initial)
    else:
        _require_enough(clients, getattr(strategy, "min_available_clients", 0))
    workers = 1 if engine == "local" else len(clients)
    return engines.run(
        lambda manager: train(strategy, manager, initial, num_rounds, workers, is_from_a_site),
        clients,
        engine,
    )


def _require_enough(clients: list[NumPyClient], least: int) -> None:
    """Raise an `InputError` if there are fewer than `least` clients, as Flower would hang."""
    if len(clients) < least:
        raise InputError(
            f"the strategy needs {least} clients, but there are {len(clients)} clients"
        )


def _check_problems(strategy: SADMM, clients: list[NumPyClient], initial: Parameters) -> None:
    """Raise an `InputError` before the run if some `SADMMClient`'s loss and data cannot be used.

    Its problem must have the shapes of the `initial` model, and suit the strategy's method. A site
    that holds only some of the features also needs a strategy with a `coupling`.
    """
    shapes = [array.shape for array in parameters_to_ndarrays(initial)]
    method = strategy.driver.settings.method
    for client in clients:
        if isinstance(client, SADMMClient):
            model = symbolic_model_of(client.problem)
            if shapes and (model is None or model.shared.names is None):
                client.require_shapes(shapes)
            require_supported(client.problem, linearized=method == "ladmm")
            if client.problem.output_map is not None and strategy.driver.options.coupling is None:
                raise InputError("a FeatureBlock needs a strategy with coupling=SharedLoss(...)")


class _RunFinished(Exception):
    """This is raised to leave the loop of Flower's `Server`, which has no other early exit."""


class _StoppingServer(Server):
    """Runs Flower's rounds from given parameters, and stops as soon as `SADMM` has finished."""

    def __init__(
        self,
        manager: ClientManager,
        strategy: Strategy,
        initial: Parameters,
        num_rounds: int,
        is_from_a_site: bool,
    ) -> None:
        super().__init__(client_manager=manager, strategy=strategy)
        self._initial = initial
        self._num_rounds = num_rounds
        self._is_from_a_site = is_from_a_site
        # Flower would start a thread for each round, which takes longer than a small site's step.
        self.worker = ThreadPoolExecutor(max_workers=1)

    def fit_round(self, server_round: int, timeout: float | None) -> Any:
        """Run one round of training, or raise `_RunFinished` if a `SADMM` strategy needs no more.

        The first round starts from the given initial model. After a resume from a checkpoint, the
        rounds are numbered on from there.
        """
        if server_round == 1:
            # Flower would take the parameters of a random client, and runs should be repeatable.
            self.parameters = self._initial
        if not isinstance(strategy := self.strategy, SADMM):
            return super().fit_round(server_round, timeout)
        driver = strategy.driver
        if driver.coordinator is None:
            arrays = parameters_to_ndarrays(self._initial)
            driver.begin(InitialModel(arrays, None, self._is_from_a_site), self._num_rounds)
        if not driver.running.has_rounds_left(self._num_rounds):
            raise _RunFinished
        server_round = len(driver.running.history) + 1
        messages = strategy.configure_fit(server_round, self.parameters, self.client_manager())
        # If a subclass has dropped every request, the round must end all the same.
        if not (messages or driver.running.is_mid_round):
            return None
        if self.max_workers == 1:
            outcomes = self.worker.submit(_fit_in_turn, messages, server_round).result()
        else:
            outcomes = fit_clients(messages, self.max_workers, timeout, server_round)
        return *strategy.aggregate_fit(server_round, *outcomes), outcomes


def _fit_in_turn(messages: list[tuple[ClientProxy, FitIns]], server_round: int) -> Any:
    """Call the clients one after another, and return their results and failures as Flower does."""
    results: list[tuple[ClientProxy, FitRes]] = []
    failures: list[tuple[ClientProxy, FitRes] | BaseException] = []
    for client, message in messages:
        try:
            result = client.fit(message, timeout=None, group_id=server_round)
        except BaseException as error:
            failures.append(error)
        else:
            (results if result.status.code == Code.OK else failures).append((client, result))
    return results, failures


def train(
    strategy: Strategy,
    manager: ClientManager,
    initial: Parameters,
    num_rounds: int,
    workers: int,
    is_from_a_site: bool = False,
) -> Result:
    """Train the `initial` model with a strategy on the clients in `manager`, and return the result.

    `SADMM` stops once it has finished, after at most `num_rounds`, and any other strategy runs them
    all. Up to `workers` threads call the clients at once. `is_from_a_site` says that a client has
    offered the model, so that others may add their own starts.
    """
    server = _StoppingServer(manager, strategy, initial, num_rounds, is_from_a_site)
    server.set_max_workers(workers)
    if isinstance(strategy, SADMM):
        users_parameters = strategy.initial_parameters
        strategy.initial_parameters = initial
        try:
            # Flower gets no limit, as a resumed run may need exchanges that do not count as rounds.
            with server.worker, suppress(_RunFinished):
                server.fit(sys.maxsize, timeout=None)
        finally:
            strategy.initial_parameters = users_parameters
        strategy._manager = manager
        strategy._close()
        return strategy.result()
    history = server.fit(num_rounds, timeout=None)[0]
    losses = dict(history.losses_distributed) | dict(history.losses_centralized)
    return Result(
        parameters=parameters_to_ndarrays(server.parameters),
        status="max_rounds",
        message="this strategy has no stopping test",
        history=[{"round": k, "loss": losses.get(k)} for k in range(1, num_rounds + 1)],
        algorithm=type(strategy).__name__.lower(),
    )
