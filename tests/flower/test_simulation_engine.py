"""Tests runs on Flower's Simulation Engine.

Ray takes long to start. So there are only two tests, each of which checks all it can in one start.
"""

import json
import os
import subprocess
import sys

import flwr.simulation
import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg, Result

from sadmm_flwr import MessageSADMM, SADMMClient
from tests.support import federations as fed
from tests.support import plain_clients
from tests.support.checkout import ROOT

pytestmark = pytest.mark.slow

# This stands in for the network in every Python process, so that nothing leaves the machine.
NO_NETWORK = """
import ipaddress, pathlib, sys

def refuse(event, arguments):
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event == "socket.connect" and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    try:
        is_local = host in (None, "localhost") or ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_local = False
    if not is_local:
        with pathlib.Path(__file__).with_name("calls").open("a") as calls:
            print(host, file=calls)
        raise OSError("there is no network")

sys.addaudithook(refuse)
"""
RUN_ON_BOTH_ENGINES = """
import os
import numpy as np
from flwr.client import NumPyClient
from sadmm_flwr import SADMM, SADMMClient, simulate
from tests.support import federations as fed

class ChecksHome(NumPyClient):
    # It takes no context, and keeps no cache on either engine.
    def __init__(self, problem):
        self.problem = problem

    def fit(self, parameters, config):
        assert os.environ["HOME"] == home
        return SADMMClient(self.problem).fit(parameters, config)

def run(engine):
    *clients, last = fed.clients("iris", "sorted", hidden=[3])
    strategy = SADMM(l1=0.5, method="ssadmm")
    return simulate(strategy, [*clients, ChecksHome(last.problem)], 25, engine)

home = os.environ["HOME"]
local, ray = run("local"), run("ray")
assert os.environ["HOME"] == home
assert (ray.sites, fed.total(ray, "missing")) == (["0", "1", "2", "3"], 0)
np.testing.assert_array_equal(fed.flat(local), fed.flat(ray))
for key in ("objective", "primal_residual", "exact_solves", "fallbacks"):
    assert [record[key] for record in local.history] == [record[key] for record in ray.history], key
"""


def test_simulate_on_ray_gives_the_local_iterates_and_stays_on_this_machine(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NO_NETWORK)
    environment = {name: value for name, value in os.environ.items() if "RAY_" not in name}
    environment |= {"HOME": str(tmp_path), "PYTHONPATH": f"{tmp_path}:{ROOT}"}
    command = [sys.executable, "-c", RUN_ON_BOTH_ENGINES]
    subprocess.run(command, env=environment, check=True, timeout=200)
    calls = tmp_path / "calls"
    assert not calls.exists(), calls.read_text()
    assert not (tmp_path / "ray_bootstrap_config.yaml").exists()


def with_every_kind_of_client(default_app):
    """Return a ClientApp that acts as the "kind" in a message's config, or as `default_app`."""
    features, targets = fed.data("diabetes")
    data = [(features[rows], targets[rows]) for rows in fed.parts(targets, "unequal")]
    problems = fed.problems("diabetes", "unequal")

    def dispatch(message, context):
        site = context.node_config["partition-id"]
        kind = next(iter(message.content.config_records.values())).get("kind")
        if kind is None:
            return default_app(message, context)
        if kind == "train function":
            return plain_clients.train(message, *data[site])
        if kind == "NumPyClient":
            client = plain_clients.Plain(*data[site])
        else:
            client = SADMMClient(problems[site], context=context)
        return ClientApp(lambda context: client.to_client())(message, context)

    app = ClientApp()
    app.train()(dispatch)
    app.evaluate()(dispatch)
    return app


def run_message_strategies(grid):
    """Run `MessageSADMM` with each kind of client, and FedAvg once, and return their results."""

    def start(strategy, kind, rounds=200, **arguments):
        weights = np.zeros((1, 10) if kind == "SADMMClient" else 10)
        initial = ArrayRecord({"coef": Array(weights), "bias": Array(np.zeros(1))})
        config = ConfigRecord({"kind": kind, "epochs": 3, "layers": [1, 2]})
        return strategy.start(grid, initial, rounds, 60, config, config, **arguments)

    common = {"l1": 20.0, "min_available_nodes": 4}
    return {
        "NumPyClient": start(MessageSADMM(**common), "NumPyClient"),
        "SADMMClient": start(
            MessageSADMM(**common), "SADMMClient", evaluate_fn=lambda k, arrays: {"k": k}
        ),
        "train function": start(MessageSADMM(fraction_evaluate=0.0, **common), "train function"),
        "FedAvg": start(FedAvg(fraction_evaluate=0.0), "train function", 2),
    }


def check_message_strategies(results):
    """Check that every kind of client has reached the pooled lasso, and that its metrics came."""
    assert len(results.pop("FedAvg").train_metrics_clientapp) == 2
    for result in results.values():
        assert isinstance(result, Result)
        assert (result.status, list(result.arrays)) == ("converged", ["coef", "bias"])
        x = np.concatenate([array.ravel() for array in result.arrays.to_numpy_ndarrays()])
        np.testing.assert_allclose(x, fed.pooled("diabetes", l1=20.0), atol=1e-4)
    ours = results["SADMMClient"]
    assert list(ours.evaluate_metrics_serverapp) == list(range(ours.details.rounds + 1))
    assert (fed.total(ours.details, "exact_solves"), ours.evaluate_metrics_clientapp) == (0, {})
    assert results["train function"].train_metrics_clientapp[1]["epochs"] == pytest.approx(3)
    theirs = results["NumPyClient"]
    features, targets = fed.data("diabetes")
    mean_squared_error = np.mean((features @ x[:10] + x[10] - targets) ** 2)
    last_evaluation = theirs.evaluate_metrics_clientapp[theirs.details.rounds]
    assert last_evaluation["loss"] == pytest.approx(mean_squared_error, rel=1e-4)


def test_the_fit_command_and_the_message_strategy_run_on_ray(sadmm, tmp_path, monkeypatch):
    """`sadmm fit` starts the engine, and the message strategies then run on the same four nodes."""
    run_simulation = flwr.simulation.run_simulation
    results = {}

    def run_both(server_app, client_app, *arguments, **options):
        both = ServerApp()

        @both.main()
        def main(grid, context):
            server_app(grid, context)
            results.update(run_message_strategies(grid))

        run_simulation(both, with_every_kind_of_client(client_app), *arguments, **options)

    monkeypatch.setattr(flwr.simulation, "run_simulation", run_both)
    table = tmp_path / "diabetes.csv"
    np.savetxt(table, np.column_stack(fed.data("diabetes")), delimiter=",")
    command = ["fit", table, "--target", -1, "--clients", 4, "--l1", 20, "--json", "--engine"]
    local, ray = (sadmm(*command, engine)[1] for engine in ("local", "ray"))
    assert json.loads(ray)["status"] == "converged"
    assert local.split('"client_seconds"')[0] == ray.split('"client_seconds"')[0]
    check_message_strategies(results)
