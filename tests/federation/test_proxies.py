"""These tests check how the environment's proxy settings are used."""

import os

import httpx
import pytest

from sadmm_flwr import InputError
from sadmm_flwr.federation.network import proxies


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
