"""`serve`, `join` and `fit --federation` as real processes on loopback, from an installed wheel."""

import json
import os
import signal
import ssl
from dataclasses import replace

import httpx
import numpy as np
import pytest
from studies import study, write

from sadmm_flwr import fit, load_model
from sadmm_flwr.deployment.credentials import Folder, Invitation
from simulations.federation import copy_app
from simulations.joined import Joined
from simulations.processes import wait_until

OWN_APP = """
from flwr.clientapp import ClientApp
from sadmm_flwr import table_client

app = ClientApp(lambda context: table_client(context).to_client())
"""


def audit(federation, site):
    path = federation.directory / f"state-{site}" / "audit.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def start(federation, files):
    federation.serve("--sites", ",".join(file.stem for file in files), "--port", 0)
    for file in files:
        federation.join(file.stem, file)


def is_gone(group):
    try:
        os.killpg(group, 0)
    except ProcessLookupError:
        return True
    return False


def test_a_study_from_three_commands(installed, tmp_path):
    files = write(tmp_path, study(), "ill")
    with Joined(tmp_path, installed) as federation:
        start(federation, files)
        for options in ({"errors": "robust"}, {"errors": "robust", "secure": True}, {"l1": "auto"}):
            flags = [f"--{k}" if v is True else f"--{k}={v}" for k, v in options.items()]
            remote = federation.fit("--target", "ill", *flags, "--out", "out", "--overwrite")
            local = fit(files, "ill", **options).summary()
            assert remote["status"] == "converged"
            assert remote["objective"] == pytest.approx(local["objective"], rel=1e-9)
            for theirs, ours in zip(remote["coefficients"], local["coefficients"], strict=True):
                numbers = {key: value for key, value in ours.items() if isinstance(value, float)}
                assert {k: theirs[k] for k in numbers} == pytest.approx(numbers, rel=1e-5, abs=1e-7)
        assert (tmp_path / "out" / "report.html").exists()

        lines = audit(federation, "s0")
        assert (lines[0]["request"], lines[0]["options"]["target"]) == ("summarize", "ill")
        sent = {line["request"]: line["sent"] for line in reversed(lines)}
        assert sent["information"]["information sums"] == 2 + 6 + 2 * 21

        secret = [federation.folder, tmp_path / "state-s0"]
        owned = [
            p for folder in secret for p in (folder, *folder.rglob("*")) if "flwr" not in p.parts
        ]
        assert not [path for path in owned if path.stat().st_mode & 0o077]

        files[1].write_text(files[1].read_text() + "Ada,1,low,no,yes\n")
        failed = federation.run("fit", "--federation", federation.folder, "--target", "ill")
        assert failed.returncode == 1
        (line,) = failed.stderr.splitlines()
        assert "site 's1'" in line and "column 'age'" in line and "Ada" not in line
        assert (
            "Ada" in federation.log("s1")
            and "not a number" in audit(federation, "s1")[-1]["refused"]
        )

        federation.stop("s2")
        waiting = "--target", "ill", "--wait-timeout", 0.5
        failed = federation.run("fit", "--federation", federation.folder, *waiting)
        assert failed.returncode == 1 and "'s2' did not join" in failed.stderr

        server = federation.processes["server"]
        server.terminate()
        assert server.wait(30) == 0
        wait_until(lambda: is_gone(server.pid), "the server's children to end", 10)


def test_a_fit_survives_the_kill_of_a_site_and_of_the_server(installed, tmp_path):
    files, options = write(tmp_path, study(), "grade"), ("--target", "grade", "--out", "out")

    def await_requests(count):
        goal = len(audit(federation, "s0")) + count
        wait_until(lambda: len(audit(federation, "s0")) >= goal, "more rounds", pause=0.01)

    with Joined(tmp_path, installed) as federation:
        start(federation, files)
        federation.command("fit", "fit", "--federation", federation.folder, *options)
        await_requests(5)
        federation.stop("s1", signal.SIGKILL)
        federation.join("s1", files[1])
        federation.await_line("s1", "Joined", before=1)
        await_requests(3)
        federation.stop("server", signal.SIGKILL)
        assert federation.processes["fit"].wait(60) == 1
        assert "--resume" in federation.log("fit")
        federation.serve()
        summary = federation.fit(*options, "--resume")
    assert (summary["status"], list(summary["sites"])) == ("converged", ["s0", "s1", "s2"])
    local = fit(files, "grade")
    assert summary["objective"] == pytest.approx(local.objective(), rel=1e-10)
    chances = [m.predict_proba(files[0]) for m in (load_model(tmp_path / "out"), local.model)]
    np.testing.assert_allclose(*chances, atol=1e-5)


def test_who_gets_in_and_what_they_can_do(installed, tmp_path):
    files, marker = write(tmp_path, study(), "amount"), tmp_path / "executed"
    with Joined(tmp_path, installed) as federation:
        start(federation, files[:2])
        invitation = Invitation.load(federation.invitation("s0"))

        trust = ssl.create_default_context(cadata=invitation.authority)
        with httpx.Client(
            base_url=f"https://{invitation.address}", verify=trust, trust_env=False
        ) as web:
            for route in ("control/start-run", "control/register-node", "runtime/push-messages"):
                assert web.post(f"/v1/{route}").text == "This port serves nodes only.\n"
            unsigned = {"content-type": "application/protobuf"}
            assert web.post("/v1/fleet/pull-messages", headers=unsigned).status_code == 401

        (other := Folder(tmp_path / "other")).certify("127.0.0.1")
        key = other.enrol("stranger", invitation.address).key
        replace(invitation, site="stranger", key=key).save(tmp_path / "stranger.toml")
        federation.command("stranger", "join", "stranger.toml", files[0], "--state", "stranger")

        assert federation.run("serve", federation.folder, "--sites", "s2").returncode == 0
        (tmp_path / "own.py").write_text(OWN_APP)
        federation.join("s2", files[2], "--app", "own:app")
        assert list(federation.fit("--target", "amount")["sites"]) == ["s0", "s1", "s2"]
        assert federation.run("serve", federation.folder, "--revoke", "s2").returncode == 0
        for name in ("stranger", "s2"):
            assert federation.processes[name].wait(60) == 1
            assert "does not accept this site's key" in federation.log(name)

        # A stock SuperNode would import this bundle's client.
        app = copy_app(tmp_path / "app")
        (app / "clients" / "tables.py").write_text(f"app = open({str(marker)!r}, 'w')\n")
        run = federation.submit(app, "-c", f"out={json.dumps(str(tmp_path / 'out'))}")
        assert federation.finish(run, 300) == "finished:completed", federation.log(run)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["status"], list(summary["sites"])) == ("converged", ["s0", "s1"])
    assert not marker.exists()
