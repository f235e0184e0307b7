"""Flower's Simulation Engine takes long to start, so each test does several things in one start."""

import os
import subprocess
import sys

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg, Result
from flwr.simulation import run_simulation

from sadmm_flwr import SADMM, MessageSADMM, SADMMClient, simulate
from tests.support import federations as fed
from tests.support import plain_clients
from tests.support.checkout import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def workers_find_the_tests(monkeypatch, request):
    root = request.config.rootpath
    monkeypatch.setenv("PYTHONPATH", str(root))


def on_the_engine(main, client_app):
    server, results = ServerApp(), []
    server.main()(lambda grid, context: results.append(main(grid, context)))
    run_simulation(server, client_app, 4, backend_config={"client_resources": {"num_cpus": 1}})
    return results[0]


# Stands in for the network in every Python process, so that nothing leaves the machine.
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
RAY_RUN = """
import os
from sadmm_flwr import SADMM, simulate
from tests.support import federations as fed

class AtHome(fed.Tampered):
    def fit(self, parameters, config):
        assert os.environ["HOME"] == home
        return self.client.fit(parameters, config)

home = os.environ["HOME"]
result = simulate(SADMM(), [AtHome(site, None) for site in fed.clients("diabetes")], engine="ray")
assert (result.status, os.environ["HOME"]) == ("converged", home)
"""


def test_the_ray_engine_calls_no_other_machine_and_leaves_the_home_folder_alone(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NO_NETWORK)
    environment = {name: value for name, value in os.environ.items() if "RAY_" not in name}
    environment |= {"HOME": str(tmp_path), "PYTHONPATH": f"{tmp_path}:{ROOT}"}
    subprocess.run([sys.executable, "-c", RAY_RUN], env=environment, check=True, timeout=200)
    calls = tmp_path / "calls"
    assert not calls.exists(), calls.read_text()
    assert not (tmp_path / "ray_bootstrap_config.yaml").exists()


def test_both_engines_give_the_same_iterates():
    local, ray = (
        simulate(
            SADMM(l1=0.5, method="ssadmm"), fed.clients("iris", "sorted", hidden=[3]), 25, engine
        )
        for engine in ("local", "ray")
    )
    np.testing.assert_array_equal(fed.flat(local), fed.flat(ray))
    for key in ("objective", "primal_residual", "exact_solves", "fallbacks"):
        assert [record[key] for record in local.history] == [record[key] for record in ray.history]


def test_fit_on_both_engines(sadmm, tmp_path):
    np.savetxt(table := tmp_path / "a.csv", np.column_stack(fed.data("diabetes")), delimiter=",")
    command = ["fit", table, "--target", -1, "--l1", 20, "--json", "--engine"]
    local, ray = (sadmm(*command, engine)[1] for engine in ("local", "ray"))
    assert local.split('"client_seconds"')[0] == ray.split('"client_seconds"')[0] != ""


def test_the_message_strategy_serves_every_kind_of_client():
    features, targets = fed.data("diabetes")
    data = [(features[rows], targets[rows]) for rows in fed.parts(targets, "unequal")]
    problems = fed.problems("diabetes", "unequal")
    apps = {
        "numpy": ClientApp(
            lambda context: plain_clients.Plain(
                *data[context.node_config["partition-id"]]
            ).to_client()
        ),
        "ours": ClientApp(
            lambda context: SADMMClient(
                problems[context.node_config["partition-id"]], context=context
            ).to_client()
        ),
    }

    def dispatch(message, context):
        kind = next(iter(message.content.config_records.values()))["kind"]
        if kind in apps:
            return apps[kind](message, context)
        return plain_clients.train(message, *data[context.node_config["partition-id"]])

    client_app = ClientApp()
    client_app.train()(dispatch)
    client_app.evaluate()(dispatch)

    def main(grid, context):
        def start(strategy, kind, rounds=200, **more):
            weights = np.zeros((1, 10) if kind == "ours" else 10)
            initial = ArrayRecord({"coef": Array(weights), "bias": Array(np.zeros(1))})
            config = ConfigRecord({"kind": kind, "epochs": 3, "layers": [1, 2]})
            return strategy.start(grid, initial, rounds, 60, config, config, **more)

        common = {"l1": 20.0, "min_available_nodes": 4}
        return {
            "numpy": start(MessageSADMM(**common), "numpy"),
            "ours": start(MessageSADMM(**common), "ours", evaluate_fn=lambda k, arrays: {"k": k}),
            "message": start(MessageSADMM(fraction_evaluate=0.0, **common), "message"),
            "stock": start(FedAvg(fraction_evaluate=0.0), "message", 2),
        }

    results = on_the_engine(main, client_app)
    assert len(results.pop("stock").train_metrics_clientapp) == 2
    for result in results.values():
        assert isinstance(result, Result)
        assert (result.status, list(result.arrays)) == ("converged", ["coef", "bias"])
        found = np.concatenate([array.ravel() for array in result.arrays.to_numpy_ndarrays()])
        np.testing.assert_allclose(found, fed.pooled("diabetes", l1=20.0), atol=1e-4)
    ours = results["ours"]
    assert list(ours.evaluate_metrics_serverapp) == list(range(ours.details.rounds + 1))
    assert (fed.total(ours.details, "exact_solves"), ours.evaluate_metrics_clientapp) == (0, {})
    assert results["message"].train_metrics_clientapp[1]["epochs"] == pytest.approx(3)
    last = results["numpy"].evaluate_metrics_clientapp[results["numpy"].details.rounds]
    assert last["loss"] == pytest.approx(
        np.mean((features @ found[:10] + found[10] - targets) ** 2), rel=1e-4
    )
