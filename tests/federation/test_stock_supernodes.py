"""These tests run the Flower App, also on a real SuperLink and SuperNodes with TLS and keys."""

import csv
import json
import signal
import subprocess
import sys
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from flwr.app import Context, RecordDict
from flwr.clientapp import ClientApp

from sadmm_flwr import fit, fit_tables, load_model, table_client
from sadmm_flwr.studies.declarations import declared, parse_options
from sadmm_flwr.studies.fit.options import FitOptions
from simulations.federation import StockFederation
from simulations.grid import direct_grid
from simulations.one_message import TABLES, record_round
from simulations.processes import wait_until
from tests.support import federations as fed
from tests.support.checkout import ROOT


def save(path, rows):
    features, targets = fed.data("diabetes")
    np.savetxt(path, np.column_stack([features, targets])[rows], delimiter=",")
    return path


def objectives(directory):
    rows = csv.DictReader((directory / "history.csv").read_text().splitlines())
    return [float(row["objective"]) for row in rows if row["update"] != "waiting"]


@pytest.mark.slow
def test_a_deployment_survives_a_kill_and_gives_the_local_iterates(tmp_path, sadmm):
    files = [save(tmp_path / "a.csv", slice(100)), save(tmp_path / "b.csv", slice(100, None))]
    # The kill will cost one of the deployment's four rounds.
    sadmm("fit", *files, "--target", -1, "--l1", 20, "--rounds", 3, "--out", tmp_path / "local")
    nodes = {path.name: {"data": str(path), "site": path.name} for path in files}
    # With this timeout, the SuperLink notices the kill before the request is sent again.
    config = f"l1=20.0 round-timeout=300.0 out={json.dumps(str(tmp_path / 'deployed'))}"
    with StockFederation(tmp_path / "federation") as federation:
        for name, node in nodes.items():
            federation.start_node(name, node)
        federation.start_node(
            "stranger", {"data": str(files[0]), "site": "stranger"}, register=False
        )

        run = federation.submit(ROOT, "-c", f"{config} rounds=4")
        wait_until((tmp_path / "deployed" / "checkpoint.npz").exists, "round 1")
        federation.stop("b.csv", signal.SIGKILL)
        federation.start_node("b.csv", nodes["b.csv"])
        assert federation.finish(run, 400) == "finished:completed", federation.log(run)
        assert "site 'b.csv': Error: Node Unavailable" in federation.log(run)
        assert federation.processes["stranger"].wait(60) != 0
        assert len(federation.online()) == 2

        files[0].write_text("1,2\n3,4\nsecret,6\n7,8\n")
        files[1].unlink()
        run = federation.submit(ROOT, "-c", f"out={json.dumps(str(tmp_path / 'failed'))}")
        assert federation.finish(run, 400) == "finished:failed"
        log = federation.log(run)
        assert "line 3, column 'column 0': a cell is not a number" in log
        assert "No such file" in log
        assert "secret" not in log
        assert "secret" in federation.log("a.csv")
        processes = list(federation.processes.values())
    assert all(process.poll() is not None for process in processes)

    summary = json.loads((tmp_path / "deployed" / "summary.json").read_text())
    assert list(summary["sites"]) == ["a.csv", "b.csv"]
    assert objectives(tmp_path / "deployed") == pytest.approx(
        objectives(tmp_path / "local"), rel=1e-9
    )
    weights = [load_model(tmp_path / name).parameters[0] for name in ("deployed", "local")]
    np.testing.assert_allclose(*weights, atol=1e-9)
    assert "Coefficients" in (tmp_path / "deployed" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_run_config_resumes(tmp_path):
    files = [save(tmp_path / "a.csv", slice(100)), save(tmp_path / "b.csv", slice(100, None))]

    def client(context):
        file = files[context.node_config["partition-id"]]
        return table_client(replace(context, node_config={"data": str(file)})).to_client()

    config = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
    config |= {"l1": 20.0, "out": str(tmp_path / "out")}
    for options, status in (({"rounds": 2}, "max_rounds"), ({"resume": True}, "converged")):
        grid = direct_grid(ClientApp(client), 2)
        fit_tables(grid, Context(1, 0, {}, RecordDict(), config | options))
        assert json.loads((tmp_path / "out" / "summary.json").read_text())["status"] == status


def test_the_configs_take_paths_and_numpy_scalars(tmp_path):
    files = [save(tmp_path / "a.csv", slice(100)), save(tmp_path / "b.csv", slice(100, None))]
    (rules := tmp_path / "rules.toml").write_text("min_count = 4")

    def client(context):
        index = context.node_config["partition-id"]
        node = {"data": files[index], "site": np.int64(index), "cache-dir": tmp_path / "cache"}
        node |= {"rules": np.True_, "state": tmp_path / "state"} if index else {"rules": rules}
        return table_client(replace(context, node_config=node)).to_client()

    config = {"out": tmp_path / "out", "target": np.int64(-1), "l2": np.float32(2)}
    config |= {"min-sites": np.int64(2), "round-timeout": np.float32(60), "method": "newton"}
    summary = fit_tables(direct_grid(ClientApp(client), 2), Context(1, 0, {}, RecordDict(), config))
    assert summary["objective"] == pytest.approx(fit(files, "-1", l2=2).objective(), rel=1e-8)
    for folder, min_count in ((tmp_path, 4), (tmp_path / "state", 3)):
        first_line = (folder / "audit.jsonl").read_text().splitlines()[0]
        assert json.loads(first_line)["rules"]["min_count"] == min_count


@pytest.mark.slow
def test_flwr_run_simulates_the_repository(tmp_path):
    with StockFederation(tmp_path / "federation", simulation=True) as federation:
        config = f"min-sites=3 out={json.dumps(str(tmp_path / 'out'))}"
        run = federation.submit(ROOT, "-c", config, "--federation-config", "num-supernodes=3")
        assert federation.finish(run, 300) == "finished:completed", federation.log(run)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["status"], summary["rows"], len(summary["sites"])) == ("converged", 442, 3)


@pytest.mark.slow
def test_an_ordinary_round_needs_no_torch_no_parsing_and_no_ipopt(tmp_path):
    code = record_round(save(tmp_path / "site.csv", slice(None)), tmp_path)
    guard = "import casadi, csv, sys\ncasadi.nlpsol = csv.reader = None\n"
    check = """
assert reply.metrics.get("sadmm-step") == "sensitivity", reply.metrics
assert not {"torch", "scipy", "sklearn", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", guard + TABLES + code + check], check=True, cwd=ROOT)


def test_the_run_config_offers_every_option_of_fit():
    config = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
    assert {field.name.replace("_", "-") for field, _ in declared(FitOptions)} <= config.keys()
    assert parse_options(FitOptions, config) == FitOptions("-1")
