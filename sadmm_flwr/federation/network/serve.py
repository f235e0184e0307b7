"""`sadmm serve`: Flower's SuperLink, with a public port that serves nodes and nothing else."""

import asyncio
import json
import logging
import os
import secrets
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from multiprocessing import AuthenticationError
from multiprocessing.connection import Listener
from pathlib import Path
from typing import Any

import uvicorn

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.federation import folder_format
from sadmm_flwr.federation.network import control, envelope, proxies
from sadmm_flwr.federation.network import flower_internals as internals
from sadmm_flwr.federation.network.credentials import (
    LOOPBACK,
    Folder,
    Invitation,
    require_site_name,
    split_address,
)
from sadmm_flwr.federation.network.locking import lock
from sadmm_flwr.federation.network.membership import Membership
from sadmm_flwr.federation.network.session import Session

DEFAULT_PORT = 8443
_SETTINGS = "federation.json"

Say = Callable[[str], None]


def serve(
    directory: Path, sites: list[str], revoke: list[str], given: dict[str, Any], say: Say
) -> None:
    """Run the server, or change the sites of one that runs.

    `given` may have the host, the port and the address; a restart keeps the last ones.
    """
    sites, folder = list(dict.fromkeys(map(require_site_name, sites))), Folder(directory)
    if not (sites or folder.authority.exists()):
        raise InputError(f"{directory} holds no federation yet; name its sites with --sites a,b,c")
    folder_format.stamp(directory, folder_format.FEDERATION)
    with lock(directory / "serve.lock") as alone:
        if alone and revoke and not sites:
            for name in revoke:
                folder.revoke(name)
                say(f"Revoked {name}.")
        elif alone:
            _run(folder, sites, revoke, given, say)
        elif given or not (sites or revoke):
            raise InputError(
                f"a server already runs in {directory}; only --sites and --revoke can change it"
            )
        else:
            said, _ = control.ControlSocket(directory).call("change", add=sites, revoke=revoke)
            for line in said:
                say(line)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {getattr(error, 'strerror', error)}"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _settle_address(folder: Folder, given: dict[str, Any]) -> tuple[socket.socket, str]:
    path = folder.path / _SETTINGS
    settings = (json.loads(path.read_text()) if path.exists() else {}) | given
    host, address = settings.get("host", LOOPBACK), settings.get("address")
    if host in ("0.0.0.0", "::") and not address:
        raise InputError(f"with --host {host}, give the name that sites reach: --address NAME:PORT")
    public = _listen(
        host, settings.get("port", split_address(address)[1] if address else DEFAULT_PORT)
    )
    settings["port"] = public.getsockname()[1]
    address = address or f"{f'[{host}]' if ':' in host else host}:{settings['port']}"
    folder.certify(split_address(address)[0])
    write_secret(path, json.dumps(settings))
    for name in folder.sites():
        if (path := folder.invitation(name)).exists() and (
            old := Invitation.load(path)
        ).address != address:
            replace(old, address=address).save(path)
    return public, address


def _run(
    folder: Folder, sites: list[str], revoke: list[str], given: dict[str, Any], say: Say
) -> None:
    (public, address), private = _settle_address(folder, given), _listen(LOOPBACK, 0)
    proxies.bypass_for_loopback()
    link = _superlink(folder, private.getsockname()[1])
    members, secret = Membership(folder, link, address), secrets.token_bytes(32)
    said = members.change([], revoke)
    apps = {private: link.app, public: _nodes_only(link, members)}

    def announce() -> None:
        for line in [*said, *members.change(sites, [])]:
            say(line)
        say(f"Serving {', '.join(members.nodes)} at {address}. Ctrl-C stops it.")

    with Listener((LOOPBACK, 0), authkey=secret, backlog=16) as listener:
        running = {"port": listener.address[1], "secret": secret.hex()}
        write_secret(folder.path / control.FILE_NAME, json.dumps(running))
        threading.Thread(target=_attend, args=(listener, link, members), daemon=True).start()
        try:
            asyncio.run(_listen_until_stopped(folder, apps, announce))
        finally:
            (folder.path / control.FILE_NAME).unlink(missing_ok=True)
            members.save_contacts()


def _nodes_only(link: internals.SuperLink, members: Membership) -> Any:
    """The ASGI app of the public port. It also notes when each site was last heard from."""

    async def app(scope: dict[str, Any], receive: Any, send: Any) -> None:
        async def refuse(status: int, text: bytes) -> None:
            await send({"type": "http.response.start", "status": status, "headers": []})
            await send({"type": "http.response.body", "body": text})

        if scope["path"] not in internals.NODE_ROUTES or scope["method"] != "POST":
            return await refuse(403, b"This port serves nodes only.\n")
        headers = dict(scope["headers"])
        if (node := link.node_of(headers)) is None:  # Flower's answer would look like "try again"
            return await refuse(401, b"This key is not known.\n")

        async def send_and_note(event: Any) -> None:
            if event.get("status") == 200:  # so Flower has accepted the signature
                release = headers.get(envelope.RELEASE_HEADER.encode(), b"")
                members.note_contact(node, release.decode("latin-1"))
            await send(event)

        return await link.app(scope, receive, send_and_note)

    return app


def _superlink(folder: Folder, port: int) -> internals.SuperLink:
    """Make the SuperLink, which `flwr run` reaches with FLWR_HOME set to the folder's "flwr"."""
    home, authority = folder.path.absolute() / "flwr", str(folder.authority.absolute())
    write_secret(
        home / "config.toml",
        f'[superlink]\ndefault = "here"\n[superlink.here]\naddress = "{LOOPBACK}:{port}"\n'
        f"root-certificates = {json.dumps(authority, ensure_ascii=False)}\n",
    )
    # For the executor that it starts, which is beside this Python.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    os.environ |= {
        "FLWR_HOME": str(home),
        "FLWR_LOG_LEVEL": os.environ.get("FLWR_LOG_LEVEL", "ERROR"),
    }
    logging.getLogger("flwr").setLevel(os.environ["FLWR_LOG_LEVEL"])
    return internals.SuperLink(
        [
            *("--host", LOOPBACK, "--port", str(port), "--enable-supernode-auth"),
            *("--ssl-ca-certfile", authority, "--ssl-certfile", str(folder.certificate)),
            *("--ssl-keyfile", str(folder.key), "--disable-runtime-dependency-installation"),
        ]
    )


def _attend(listener: Listener, link: internals.SuperLink, members: Membership) -> None:
    while True:
        with suppress(AuthenticationError, EOFError, ConnectionError):
            session = Session(control.without_delay(listener.accept()), link, members)
            threading.Thread(target=session.attend, daemon=True).start()


class _Server(uvicorn.Server):
    def capture_signals(self) -> Any:
        return nullcontext()  # one handler stops both servers


async def _listen_until_stopped(
    folder: Folder, apps: dict[socket.socket, Any], announce: Callable[[], None]
) -> None:
    """Serve each app on its socket. The first one's lifespan starts and stops Flower's executor."""
    options: dict[str, Any] = {
        "ssl_certfile": folder.certificate,
        "ssl_keyfile": folder.key,
        "ws": "none",
    }
    options |= {"log_level": "error", "proxy_headers": False, "timeout_graceful_shutdown": 2}
    servers = [
        _Server(uvicorn.Config(app, lifespan="off" if place else "on", **options))
        for place, app in enumerate(apps.values())
    ]

    def stop(*_: object) -> None:
        for server in servers:
            server.should_exit = True

    for sign in (signal.SIGINT, signal.SIGTERM):
        signal.signal(sign, stop)
    tasks = [asyncio.create_task(s.serve([sock])) for s, sock in zip(servers, apps, strict=True)]
    while not all(s.started for s in servers) and not any(task.done() for task in tasks):
        await asyncio.sleep(0.02)
    try:
        announce()
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        stop()
        await asyncio.gather(*tasks)
