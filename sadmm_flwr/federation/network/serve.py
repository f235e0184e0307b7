"""This module is `sadmm serve`: it runs Flower's SuperLink for a federation's sites."""

import asyncio
import json
import logging
import os
import secrets
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from multiprocessing import AuthenticationError
from multiprocessing.connection import Listener
from pathlib import Path
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.federation import folder_format
from sadmm_flwr.federation.network import control, ports, proxies
from sadmm_flwr.federation.network.credentials import (
    LOOPBACK,
    FederationFolder,
    Invitation,
    require_site_name,
    split_address,
)
from sadmm_flwr.federation.network.flower_internals.superlink import SuperLink
from sadmm_flwr.federation.network.locking import try_lock
from sadmm_flwr.federation.network.membership import Membership
from sadmm_flwr.federation.network.session import ControlSession

DEFAULT_PORT = 8443
_SETTINGS_FILE = "federation.json"  # It keeps the host, the port and the address for a restart.

Say = Callable[[str], None]


def serve(
    directory: Path, sites: list[str], revoke: list[str], settings: dict[str, Any], say: Say
) -> None:
    """Run the server that sites connect to, or change the sites of the one that runs already.

    It invites `sites`, and shuts out those in `revoke`. With only `revoke`, no server is started.
    `settings` may have a "host", a "port" and an "address", which default to those of the last
    start in `directory`. `say` shows the user a line.
    """
    sites = list(dict.fromkeys(map(require_site_name, sites)))
    folder = FederationFolder(directory)
    if not (sites or folder.authority.exists()):
        raise InputError(f"{directory} holds no federation yet; name its sites with --sites a,b,c")
    folder_format.write_version(directory, folder_format.FEDERATION)
    with try_lock(directory / "serve.lock") as is_only_server:
        if is_only_server and revoke and not sites:
            for name in revoke:
                folder.revoke(name)
                say(f"Revoked {name}.")
        elif is_only_server:
            _run_server(folder, sites, revoke, settings, say)
        elif settings or not (sites or revoke):
            raise InputError(
                f"a server already runs in {directory}; only --sites and --revoke can change it"
            )
        else:
            lines, _ = control.ControlSocket(directory).call("change", add=sites, revoke=revoke)
            for line in lines:
                say(line)


def _run_server(
    folder: FederationFolder,
    sites: list[str],
    revoke: list[str],
    settings: dict[str, Any],
    say: Say,
) -> None:
    """Run Flower's SuperLink until it is stopped, after inviting `sites` and revoking `revoke`.

    It listens on a public port for the sites, and on two local ones: for Flower's own tools, and
    for commands such as `sadmm fit`.
    """
    public, address = _open_public_port(folder, settings)
    private = ports.listen(LOOPBACK, 0)
    proxies.bypass_for_loopback()
    link = _make_superlink(folder, private.getsockname()[1])
    members = Membership(folder, link, address)
    revoked = members.change([], revoke)
    apps = {private: link.app, public: ports.public_app(link, members)}

    def invite_and_announce() -> None:
        for line in [*revoked, *members.change(sites, [])]:
            say(line)
        say(f"Serving {', '.join(members.nodes)} at {address}. Ctrl-C stops it.")

    secret = secrets.token_bytes(32)
    with Listener((LOOPBACK, 0), authkey=secret, backlog=16) as listener:
        running = {"port": listener.address[1], "secret": secret.hex()}
        write_secret(folder.path / control.FILE_NAME, json.dumps(running))
        threading.Thread(
            target=_accept_commands, args=(listener, link, members), daemon=True
        ).start()
        try:
            asyncio.run(ports.serve_until_stopped(folder, apps, invite_and_announce))
        finally:
            (folder.path / control.FILE_NAME).unlink(missing_ok=True)
            members.save_contacts()


def _open_public_port(folder: FederationFolder, given: dict[str, Any]) -> tuple[socket.socket, str]:
    """Listen on the port for sites, and return the socket and the address at which they reach it.

    The server's certificate, its stored settings and the invitations are updated to that address.
    """
    path = folder.path / _SETTINGS_FILE
    settings = (json.loads(path.read_text()) if path.exists() else {}) | given
    host = settings.get("host", LOOPBACK)
    address = settings.get("address")
    if host in ("0.0.0.0", "::") and not address:
        raise InputError(f"with --host {host}, give the name that sites reach: --address NAME:PORT")
    default_port = split_address(address)[1] if address else DEFAULT_PORT
    public = ports.listen(host, settings.get("port", default_port))
    port = settings["port"] = public.getsockname()[1]
    if not address:
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    folder.certify(split_address(address)[0])
    write_secret(path, json.dumps(settings))
    _readdress_invitations(folder, address)
    return public, address


def _readdress_invitations(folder: FederationFolder, address: str) -> None:
    """Put the server's current `address` into each stored file with which a site is to join."""
    for path in map(folder.invitation, folder.sites()):
        if path.exists():
            invitation = Invitation.load(path)
            if invitation.address != address:
                replace(invitation, address=address).save(path)


def _make_superlink(folder: FederationFolder, port: int) -> SuperLink:
    """Return Flower's SuperLink, set up for the local `port` with TLS and node authentication.

    It also writes a Flower config into the folder's "flwr", so that `flwr run` finds this server if
    FLWR_HOME is set to that. It sets that variable and PATH for this process.
    """
    home = folder.path.absolute() / "flwr"
    authority = str(folder.authority.absolute())
    write_secret(
        home / "config.toml",
        f'[superlink]\ndefault = "here"\n[superlink.here]\naddress = "{LOOPBACK}:{port}"\n'
        f"root-certificates = {json.dumps(authority, ensure_ascii=False)}\n",
    )
    # The SuperLink starts Flower's executor, whose program lies beside this Python.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    os.environ["FLWR_HOME"] = str(home)
    logging.getLogger("flwr").setLevel(os.environ.setdefault("FLWR_LOG_LEVEL", "ERROR"))
    return SuperLink(
        [
            *("--host", LOOPBACK, "--port", str(port), "--enable-supernode-auth"),
            *("--ssl-ca-certfile", authority, "--ssl-certfile", str(folder.certificate)),
            *("--ssl-keyfile", str(folder.key), "--disable-runtime-dependency-installation"),
        ]
    )


def _accept_commands(listener: Listener, link: SuperLink, members: Membership) -> None:
    """Accept local connections from commands such as `sadmm fit`, and serve each on a thread."""
    while True:
        with suppress(AuthenticationError, EOFError, ConnectionError):
            session = ControlSession(control.without_delay(listener.accept()), link, members)
            threading.Thread(target=session.serve, daemon=True).start()
