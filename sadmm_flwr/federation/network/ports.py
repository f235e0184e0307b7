"""This module serves HTTPS on two ports: a public one for the sites, and a private one.

The public port accepts only the calls of known nodes. The private one, on loopback, offers all of
Flower's SuperLink.
"""

import asyncio
import signal
import socket
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import uvicorn

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.federation.network import envelope
from sadmm_flwr.federation.network.credentials import FederationFolder
from sadmm_flwr.federation.network.flower_internals.superlink import NODE_ROUTES, SuperLink
from sadmm_flwr.federation.network.membership import Membership


def listen(host: str, port: int) -> socket.socket:
    """Return a socket that listens on a port, or on any free one for 0. Raise if it cannot."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, OverflowError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot listen on {host}:{port}: {cause}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def public_app(link: SuperLink, members: Membership) -> Any:
    """Return the public port's ASGI app, which passes only known nodes' calls to the SuperLink.

    It also notes when each site was last heard from.
    """

    async def app(scope: dict[str, Any], receive: Any, send: Any) -> None:
        async def refuse(status: int, text: bytes) -> None:
            await send({"type": "http.response.start", "status": status, "headers": []})
            await send({"type": "http.response.body", "body": text})

        if scope["path"] not in NODE_ROUTES or scope["method"] != "POST":
            return await refuse(403, b"This port serves nodes only.\n")
        headers = dict(scope["headers"])
        node = link.node_of(headers)
        if node is None:  # Flower's own answer to an unknown key would look like "try again".
            return await refuse(401, b"This key is not known.\n")

        async def send_and_note(event: Any) -> None:
            if event.get("status") == 200:  # Flower has accepted the signature.
                release = headers.get(envelope.RELEASE_HEADER.encode(), b"")
                members.note_contact(node, release.decode("latin-1"))
            await send(event)

        return await link.app(scope, receive, send_and_note)

    return app


class _ServerWithoutSignals(uvicorn.Server):
    """This uvicorn server installs no signal handlers, so that one handler can stop two servers."""

    def capture_signals(self) -> Any:
        return nullcontext()


async def serve_until_stopped(
    folder: FederationFolder, apps: dict[socket.socket, Any], on_start: Callable[[], None]
) -> None:
    """Serve each ASGI app on its socket with the folder's certificate, until Ctrl-C or SIGTERM.

    `on_start` is called once all are up. Only the first app gets ASGI's startup and shutdown
    events, with which Flower's SuperLink starts and stops its helper process.
    """
    options: dict[str, Any] = {
        "ssl_certfile": folder.certificate,
        "ssl_keyfile": folder.key,
        "ws": "none",
        "log_level": "error",
        "proxy_headers": False,
        "timeout_graceful_shutdown": 2,
    }
    servers = [
        _ServerWithoutSignals(uvicorn.Config(app, lifespan="off" if index else "on", **options))
        for index, app in enumerate(apps.values())
    ]

    def stop(*_: object) -> None:
        for server in servers:
            server.should_exit = True

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    tasks = [
        asyncio.create_task(server.serve([listener]))
        for server, listener in zip(servers, apps, strict=True)
    ]
    while not all(server.started for server in servers) and not any(task.done() for task in tasks):
        await asyncio.sleep(0.02)
    try:
        on_start()
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        stop()
        await asyncio.gather(*tasks)
