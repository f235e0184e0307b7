"""These tests run `serve`, `join` and `fit --federation` as real processes, from a wheel."""

import json
import os
import shutil
import signal
import ssl
from contextlib import closing
from dataclasses import replace
from importlib.util import find_spec

import httpx
import numpy as np
import pandas as pd
import pytest

from sadmm_flwr import SADMMError, __version__, fit, load_model
from sadmm_flwr.federation.network.control import ControlSocket
from sadmm_flwr.federation.network.credentials import FederationFolder, Invitation
from sadmm_flwr.federation.network.locking import try_lock
from simulations import tanks
from simulations.federation import copy_app
from simulations.joined import JoinedFederation
from simulations.processes import wait_until
from tests.support.checkout import FORMATS
from tests.support.field import Proxy, launcher, link_site_group
from tests.support.studies import INPUTS, study, write

pytestmark = pytest.mark.slow

OWN_APP = """
from pathlib import Path
from flwr.clientapp import ClientApp
from sadmm_flwr import table_client

def leave_in_round_1(message, context, call_next):
    config = message.content.config_records.get("fitins.config", {})
    if config.get("server-round") == 1 and Path("leave").exists():
        raise KeyboardInterrupt
    return call_next(message, context)

app = ClientApp(lambda context: table_client(context).to_client(), mods=[leave_in_round_1])
"""


def audit(federation, site):
    path = federation.directory / f"state-{site}" / "audit.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def start(federation, files):
    federation.serve("--sites", ",".join(file.stem for file in files), "--port", 0)
    for file in files:
        federation.join(file.stem, file)


def install_small(federation, site, installed, seconds_ahead=0):
    """Let a site's process import only the package and the dependency group `site`."""
    packages = link_site_group(federation.directory / "small")
    federation.launchers[site] = launcher(seconds_ahead, ["-S"])
    federation.environments[site] = {"PYTHONPATH": f"{installed}{os.pathsep}{packages}"}


def behind(proxy):
    return {"https_proxy": proxy, "no_proxy": "", "NO_PROXY": ""}


def status(sadmm, federation):
    code, shown, errors = sadmm("status", federation.folder, "--json")
    assert code == 0, errors
    return json.loads(shown)


def is_gone(group):
    try:
        os.killpg(group, 0)
    except ProcessLookupError:
        return True
    return False


def test_a_study_from_three_commands(installed, tmp_path, sadmm):
    """Every site has a wrong clock. One has the small install, and two are behind proxies."""
    files, socks = write(tmp_path, study(), "ill"), "socks5" if find_spec("socksio") else "http"
    with Proxy("other") as proxy, JoinedFederation(tmp_path, installed) as federation:
        install_small(federation, "s0", installed, seconds_ahead=8)
        federation.launchers |= {"s1": launcher(-400), "s2": launcher(3600)}
        federation.environments["s1"] = behind(f"http://site:secret@{proxy.address}")
        federation.environments["s2"] = behind(f"{socks}://{proxy.address}")
        start(federation, files)
        federation.await_line("s1", f"proxy {proxy.address} wants a valid user name and password")
        proxy.password = None
        for options in (
            {"errors": "robust"},
            {"errors": "robust", "secure": True},
            {"l1": "auto", "secure": True},
        ):
            flags = [f"--{k}" if v is True else f"--{k}={v}" for k, v in options.items()]
            remote = federation.fit("--target", "ill", *flags, "--out", "out", "--overwrite")
            local = fit(files, "ill", **options).summary()
            assert remote["status"] == "converged"
            assert remote["objective"] == pytest.approx(local["objective"], rel=1e-9)
            for theirs, ours in zip(remote["coefficients"], local["coefficients"], strict=True):
                numbers = {key: value for key, value in ours.items() if isinstance(value, float)}
                assert {k: theirs[k] for k in numbers} == pytest.approx(numbers, rel=1e-5, abs=1e-7)
        assert (tmp_path / "out" / "report.html").exists()

        assert set(proxy.calls) == {"http", socks} and "secret" not in federation.log("s1")
        assert "s ahead of the server's" in federation.log("s0")
        assert "s behind the server's" in federation.log("s1")

        lines = audit(federation, "s0")
        assert [line["request"] for line in lines[:3]] == ["greeting", "consent", "summarize"]
        assert (lines[2]["options"]["target"], lines[2]["columns"]) == ("ill", [*INPUTS, "ill"])
        sent = {line["request"]: line["sent"] for line in reversed(lines)}
        assert sent["information"]["information sums"] == 3 + 6 + 2 * 21

        sites = status(sadmm, federation)["sites"]
        assert [(s["online"], s["release"]) for s in sites.values()] == [(True, __version__)] * 3
        assert sites["s2"]["rules"]["min_count"] == 3
        assert sites["s0"]["columns"].items() >= {"age": "number", "arm": "category"}.items()
        assert "score" in sites["s0"]["queries"] and "survival" in sites["s0"]["families"]
        assert audit(federation, "s0")[-1]["request"] == "status"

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

        before = status(sadmm, federation)["sites"]
        assert [site["online"] for site in before.values()] == [True, True, False]

        with (
            closing(ControlSocket(federation.folder)) as control,
            pytest.raises(SADMMError, match="this command must upgrade"),
        ):
            control.call("open")  # as `sadmm fit` of 0.1.0 does

        server = federation.processes["server"]
        server.terminate()
        assert server.wait(30) == 0
        wait_until(lambda: is_gone(server.pid), "the server's children to end", 10)
        after = status(sadmm, federation)
        assert not after["serving"] and after["sites"]["s2"] == before["s2"]
        assert before["s2"]["last_seen"] >= sites["s2"]["last_seen"]
        assert before["s2"]["rules"] == sites["s2"]["rules"]


def test_a_fit_survives_the_kill_of_a_site_and_of_the_server(installed, tmp_path):
    files, options = write(tmp_path, study(), "grade"), ("--target", "grade", "--out", "out")

    def await_requests(count):
        goal = len(audit(federation, "s0")) + count
        wait_until(lambda: len(audit(federation, "s0")) >= goal, "more rounds", pause=0.01)

    with JoinedFederation(tmp_path, installed) as federation:
        install_small(federation, "s2", installed)
        pd.read_csv(files[2]).to_excel(workbook := tmp_path / "s2.xlsx", index=False)
        start(federation, [*files[:2], workbook])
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
    with Proxy() as proxy, JoinedFederation(tmp_path, installed) as federation:
        federation.environments["server"] = behind(f"http://{proxy.address}")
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

        (other := FederationFolder(tmp_path / "other")).certify("127.0.0.1")
        key = other.enrol("stranger", invitation.address).key
        replace(invitation, site="stranger", key=key).save(tmp_path / "stranger.toml")
        federation.command("stranger", "join", "stranger.toml", files[0], "--state", "stranger")

        assert federation.run("serve", federation.folder, "--sites", "s2").returncode == 0
        (tmp_path / "own.py").write_text(OWN_APP)
        federation.join("s2", files[2], "--app", "own:app")
        federation.await_line("s2", "Joined")

        (tmp_path / "leave").touch()
        options = "--target", "amount", "--out", "left"
        done = federation.run(
            "fit", "--federation", federation.folder, *options, "--wait-timeout", 2
        )
        assert done.returncode == 3 and "waiting for" not in done.stderr, done.stderr
        assert "the model lacks site 's2' (it lost its connection);" in done.stdout
        others = fit(files[:2], "amount").model
        predicted = [model.predict(files[0]) for model in (load_model(tmp_path / "left"), others)]
        np.testing.assert_allclose(*predicted, rtol=1e-5)
        (tmp_path / "leave").unlink()
        federation.stop("s2")
        federation.join("s2", files[2], "--app", "own:app")
        resumed = federation.fit(*options, "--resume")
        assert (resumed["status"], list(resumed["sites"])) == ("converged", ["s0", "s1", "s2"])

        assert federation.run("serve", federation.folder, "--revoke", "s2").returncode == 0
        for name in ("stranger", "s2"):
            assert federation.processes[name].wait(60) == 1
            assert "does not accept this site's key" in federation.log(name)

        # A stock SuperNode would import this bundle's client.
        app = copy_app(tmp_path / "app")
        (app / "clients" / "tables.py").write_text(f"app = open({str(marker)!r}, 'w')\n")
        config = f"method='newton' out={json.dumps(str(tmp_path / 'out'))}"  # It has few rounds.
        run = federation.submit(app, "-c", config)
        assert federation.finish(run, 300) == "finished:completed", federation.log(run)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["status"], list(summary["sites"])) == ("converged", ["s0", "s1"])
    assert not marker.exists() and not proxy.calls


def test_a_closed_loop_runs_over_joined_sites_and_ends_with_the_server(installed, tmp_path):
    app = copy_app(tmp_path / "app", "tanks")
    shutil.copy(app / "clients" / "tanks.py", tmp_path)
    server_app = app / "strategies" / "tanks.py"
    endless = server_app.read_text().replace("STEPS = 20", "STEPS = 100_000")
    lock = tmp_path / "running.lock"  # The ServerApp holds it for as long as its process lives.
    locking = f"import fcntl, os\nfcntl.flock(os.open({str(lock)!r}, os.O_CREAT), fcntl.LOCK_EX)\n"
    server_app.write_text(endless + locking)

    def has_ended():
        with try_lock(lock) as is_free:
            return is_free

    with JoinedFederation(tmp_path, installed) as federation:
        federation.serve("--sites", "0,1,2,3", "--port", 0)
        for site in "0123":
            federation.join(site, "--app", "tanks:app")
        run = federation.submit(app)
        federation.await_line(run, "Step 1:")
        for step, result in enumerate(tanks.run(2)[0]):
            flow = result.variables["pump 1"][0]
            line = f"Step {step}: converged after {result.rounds} rounds; pump 1: {flow:.3f}"
            assert line in federation.log(run)
        assert not has_ended()
        federation.stop("server")
        wait_until(has_ended, "the ServerApp to end", 20)


def unpack_samples(federation):
    """Copy the samples of format 1, with new keys and certificates where they have a mark."""
    (made := FederationFolder(federation.directory / "made")).certify("127.0.0.1")
    values = {"KEY": made.enrol("north", "a:1").key, "PUBLIC_KEY": made.sites()["north"].decode()}
    marks = {"AUTHORITY": "authority.pem", "AUTHORITY_KEY": "authority.key"}
    marks |= {"SERVER": "server.pem", "SERVER_KEY": "server.key"}
    values |= {mark: (made.path / name).read_text() for mark, name in marks.items()}
    state = federation.directory / "state-north"
    for sample, folder in (("federation-1", federation.folder), ("site-state-1", state)):
        for path in shutil.copytree(FORMATS / sample, folder).rglob("*.*"):
            if path.suffix in (".pem", ".key", ".pub"):
                path.write_text(values[path.read_text()])
            for mark in ("AUTHORITY", "KEY") if path.suffix == ".toml" else ():
                path.write_text(path.read_text().replace(f'"{mark}"', json.dumps(values[mark])))
    return state


def test_the_folders_of_format_1_still_work(installed, tmp_path, sadmm):
    """Release 0.1.0 wrote them, for a fit of this table with --target y --ignore dose."""
    lines = [f"{40 + k * 7 % 23},{'' if k == 5 else k * k % 13},{k * 5 % 17}\n" for k in range(30)]
    (table := tmp_path / "north.csv").write_text("".join(["age,dose,y\n", *lines]))
    with JoinedFederation(tmp_path, installed) as federation:
        state = unpack_samples(federation)
        earlier, invited = audit(federation, "north"), Invitation.load(state / "invitation.toml")
        assert list(status(sadmm, federation)["sites"]) == ["north"]
        federation.serve("--port", 0)
        assert Invitation.load(federation.invitation("north")).key == invited.key
        federation.join("north", table)
        # The site remembers the earlier run, which had one row more.
        with pytest.raises(SADMMError, match="earlier run"):
            fit(federation=federation.folder, target="dose")
        again = fit(federation=federation.folder, target="y", ignore=["dose"])
    assert again.objective() == pytest.approx(25.23432638459967, rel=1e-9)
    assert audit(federation, "north")[: len(earlier)] == earlier
    for folder, version in ((federation.folder, 1), (state, 2)):
        assert json.loads((folder / "format.json").read_text())["version"] == version
