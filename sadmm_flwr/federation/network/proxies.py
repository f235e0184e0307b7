"""The proxy that the environment names. httpx reads the variables itself, in Flower too."""

import os
import ssl
import urllib.request
from importlib import import_module
from importlib.util import find_spec
from urllib.parse import urlsplit

import httpx

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable
from sadmm_flwr.federation.network.credentials import LOOPBACK

# httpx does not turn these into its own errors.
SOCKS_ERRORS: tuple[type[Exception], ...] = (
    (import_module("socksio").SOCKSError,) if find_spec("socksio") else ()
)


def require_usable() -> None:
    """Refuse settings that httpx cannot use. Its own message may hold the proxy's password."""
    try:
        httpx.Client(
            verify=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        ).close()  # it connects to nothing
    except ImportError:
        raise InputError("a SOCKS proxy needs one more package: pip install socksio") from None
    except (ValueError, httpx.InvalidURL):
        raise InputError(
            "the proxy settings cannot be used: HTTPS_PROXY, HTTP_PROXY and ALL_PROXY must be "
            "unset or like http://HOST:PORT or socks5://HOST:PORT, and NO_PROXY a list of hosts"
        ) from None


def in_use(address: str) -> str | None:
    """HOST:PORT of the proxy for HTTPS calls to `address`, without its user and password."""
    known = urllib.request.getproxies()
    proxy = known.get("https") or known.get("all")
    if not proxy or urllib.request.proxy_bypass(address):
        return None
    return printable(urlsplit("//" + proxy.rpartition("@")[2].rpartition("://")[2]).netloc, 100)


def bypass_for_loopback() -> None:
    """Keep the loopback calls of this process and its children away from any proxy."""
    known = urllib.request.getproxies()
    if not known.keys() - {"no"}:
        return
    os.environ |= {f"{scheme}_proxy": known[scheme] for scheme in known}  # if they are the system's
    try:
        require_usable()
        hosts = ",".join(filter(None, [known.get("no"), LOOPBACK, "localhost"]))
    except InputError:  # Flower's executor would crash on them, even for a call that is exempt
        hosts = "*"
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = "*" if known.get("no") == "*" else hosts
