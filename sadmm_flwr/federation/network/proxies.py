"""This module checks and adjusts the proxy variables, which httpx reads for Flower's calls."""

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

# httpx does not wrap the errors of a SOCKS proxy in its own.
SOCKS_ERRORS: tuple[type[Exception], ...] = (
    (import_module("socksio").SOCKSError,) if find_spec("socksio") else ()
)


def require_usable() -> None:
    """Raise an `InputError` if httpx cannot use the environment's proxy settings.

    httpx's own message is not passed on, because it may hold the proxy's password.
    """
    try:
        # Making a client reads the settings, and connects to nothing.
        httpx.Client(verify=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)).close()
    except ImportError:
        raise InputError("a SOCKS proxy needs one more package: pip install socksio") from None
    except (ValueError, httpx.InvalidURL):
        raise InputError(
            "the proxy settings cannot be used: HTTPS_PROXY, HTTP_PROXY and ALL_PROXY must be "
            "unset or like http://HOST:PORT or socks5://HOST:PORT, and NO_PROXY a list of hosts"
        ) from None


def in_use(address: str) -> str | None:
    """Return HOST:PORT of the proxy for HTTPS calls to `address`, or None if they go direct."""
    settings = urllib.request.getproxies()
    proxy = settings.get("https") or settings.get("all")
    if not proxy or urllib.request.proxy_bypass(address):
        return None
    without_login = proxy.rpartition("@")[2]
    without_scheme = without_login.rpartition("://")[2]
    return printable(urlsplit(f"//{without_scheme}").netloc, 100)


def bypass_for_loopback() -> None:
    """Keep the loopback calls of this process and its children away from any proxy."""
    settings = urllib.request.getproxies()
    if not settings.keys() - {"no"}:
        return
    # They may come from the system's settings, which a variable no_proxy alone would switch off.
    os.environ |= {f"{scheme}_proxy": settings[scheme] for scheme in settings}
    try:
        require_usable()
        hosts = ",".join(filter(None, [settings.get("no"), LOOPBACK, "localhost"]))
    except InputError:  # Flower's executor would crash on them, even for a call that is exempt.
        hosts = "*"
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = "*" if settings.get("no") == "*" else hosts
