"""Releases, proxy settings, folders and `status`, without a server. See also test_federation.py."""

import json
import os
import time
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
from flwr.app import ConfigRecord, Context, Message, Metadata, RecordDict
from flwr.server import Server, SimpleClientManager

from sadmm_flwr import SADMM, InputError, SADMMError, __version__
from sadmm_flwr.federation import folder_format
from sadmm_flwr.federation.network import envelope, proxies, status
from sadmm_flwr.federation.network.control import ControlSocket
from sadmm_flwr.federation.network.credentials import Folder
from sadmm_flwr.federation.network.join import JoinedSite
from sadmm_flwr.flower.engines import LocalProxy
from tests.support import federations as fed

# What a site of 0.1.0 answered to this release.
FIRST_REFUSAL = (
    "the coordinator and the site run releases that cannot work together: protocol version 2 "
    "came, and sadmm-flwr 0.1.0 speaks 1; upgrade the older one"
)


@pytest.mark.parametrize(
    ("fields", "sender", "older"),
    [
        ({"protocol": 1}, envelope.COORDINATOR, "the coordinator"),
        ({"protocol": 1}, envelope.SITE, "the site"),
        ({"protocol": 99, "release": "9.0"}, envelope.COORDINATOR, "the site"),
        ({"protocol": 99, "release": "9.0"}, envelope.SITE, "the coordinator"),
    ],
)
def test_the_older_party_is_told_to_upgrade(fields, sender, older):
    with pytest.raises(SADMMError, match=f"; {older} must upgrade") as raised:
        envelope.unpack(RecordDict({"sadmm-parcel": ConfigRecord(fields)}), sender)
    theirs = fields.get("release", "0.1.0")
    assert f"{sender} has sadmm-flwr {theirs} " in str(raised.value)
    at_site = theirs if sender == envelope.SITE else __version__
    assert envelope.site_release(str(raised.value)) == at_site


def test_a_site_or_a_server_of_the_first_release_is_told_to_upgrade():
    reworded = envelope.reworded(FIRST_REFUSAL)
    assert "the site must upgrade" in reworded and envelope.site_release(reworded) == "0.1.0"
    first_server = SimpleNamespace(call=lambda name, **arguments: (1234, []))
    with pytest.raises(SADMMError, match="0.1.0 .* `sadmm serve` must upgrade and restart"):
        ControlSocket.open_run(first_server)


@pytest.fixture
def no_proxies(monkeypatch):
    kept = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    monkeypatch.setattr(os, "environ", kept)


@pytest.mark.parametrize(
    "proxy", ["socks4://me:secret@127.0.0.1:1", "http://me:secret@127.0.0.1:x"]
)
def test_a_proxy_that_cannot_be_used(proxy, no_proxies):
    os.environ["ALL_PROXY"] = proxy
    with pytest.raises(InputError, match="socks5://HOST:PORT") as raised:
        proxies.require_usable()
    assert "secret" not in str(raised.value)
    proxies.bypass_for_loopback()
    httpx.Client().close()  # as Flower's executor makes it


def test_the_server_keeps_its_proxy_for_other_hosts(no_proxies):
    os.environ |= {"HTTPS_PROXY": "http://me:s@cret@proxy.test:3128/", "NO_PROXY": "own.test"}
    proxies.bypass_for_loopback()
    used = [proxies.in_use(f"{host}:8443") for host in ("127.0.0.1", "own.test", "far.test")]
    assert used == [None, None, "proxy.test:3128"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": "sadmm-flwr federation", "version": 2}', "version 2, .* upgrade sadmm-flwr"),
        ('{"format": "sadmm-flwr site state", "version": 1}', "other than a federation"),
        ("[]", "damaged"),
    ],
)
def test_a_folder_that_this_release_cannot_read_is_left_alone(text, cause, tmp_path):
    (tmp_path / "format.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        folder_format.stamp(tmp_path, folder_format.FEDERATION)
    assert (tmp_path / "format.json").read_text() == text


def test_a_status_request_is_logged_and_never_reaches_the_app(tmp_path):
    profile = {"columns": {"age": "number"}, "rules": {"max_parameters_per_row": float("inf")}}
    site = JoinedSite(None, None, {}, tmp_path, print, lambda: profile)
    about = Metadata(1, "id", 1, 2, "", "", 1e10, 60.0, status.MESSAGE_TYPE)
    reply = site.answer(
        Message(status.request(), metadata=about), Context(1, 2, {}, RecordDict(), {})
    )
    found = status.read_answer(2, reply)
    assert (found.release, found.columns) == (__version__, {"age": "number"})
    assert found.rules == {"max_parameters_per_row": "Infinity"}
    assert json.loads((tmp_path / "audit.jsonl").read_text())["request"] == "status"


def test_a_sites_text_stays_text_in_the_status(sadmm, tmp_path):
    code, _, errors = sadmm("status", tmp_path)
    assert code == 1 and "holds no federation" in errors
    (folder := Folder(tmp_path)).certify("127.0.0.1")
    for name in ("north", "south"):
        folder.enrol(name, "a:1")
    text = "\x1b[2J[red]\nsouth: online"
    profile = {"release": text, "columns": {text: text}, "rules": {text: [text]}, "error": text}
    (tmp_path / "profiles").mkdir()
    folder.profile("north").write_text(json.dumps(profile))
    folder.profile("south").write_text("{")
    code, shown, _ = sadmm("status", tmp_path)
    assert code == 0 and "\x1b" not in shown and shown.count("[red]") == 6
    assert [line for line in shown.splitlines() if line.startswith("south")] == [
        "south: not seen yet"
    ]


class ComesBack(SimpleClientManager):
    """The last of `proxies` is offline for the first `seconds`."""

    def __init__(self, proxies, seconds):
        super().__init__()
        for proxy in proxies[:-1]:
            self.register(proxy)
        self.late, self.due = proxies[-1], time.monotonic() + seconds

    def all(self):
        if time.monotonic() > self.due:
            self.register(self.late)
        return super().all()


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize(("away", "grace"), [(0.7, 60), (np.inf, 0.2)])
def test_an_invited_site_that_is_cut_off_before_round_1(method, away, grace):
    clients, names = fed.clients("diabetes"), ["north", "south", "east", "west"]
    for client, name in zip(clients, names, strict=True):
        client.site = name
    strategy = SADMM(method=method, min_available_clients=1)
    attendance = strategy.driver.attendance
    attendance.invited, attendance.least_grace = dict(zip("0123", names, strict=True)), grace
    manager = ComesBack([LocalProxy(str(k), client) for k, client in enumerate(clients)], away)
    Server(client_manager=manager, strategy=strategy).fit(100, None)
    result = strategy.result()
    if away < grace:
        assert result.status == "converged"
        np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes"), atol=1e-5)
    else:
        assert (result.status, result.missing) == ("incomplete", {"west": "it went offline"})
