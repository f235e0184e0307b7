"""This module runs the commands `serve`, `join`, `status` and `allow`. Each returns the exit code.

Each imports what it needs when it runs, so that the other commands start quickly.
"""

import hashlib
import json
import pkgutil
import signal
import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from platformdirs import user_data_path

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.studies.tables.codes import split_list

if TYPE_CHECKING:
    from sadmm_flwr.federation.network.answering import AuditedApp
    from sadmm_flwr.federation.site.approvals import ApprovalRequest

_say = partial(print, flush=True)


def serve(arguments: Namespace) -> int:
    """Run `sadmm serve`: start the server that sites connect to, and keep it up until Ctrl-C.

    If it is running already, only invite or revoke the named sites.
    """
    from sadmm_flwr.federation.network.serve import serve

    settings = {
        name: value
        for name in ("host", "port", "address")
        if (value := getattr(arguments, name)) is not None
    }
    serve(
        arguments.directory,
        split_list(arguments.sites),
        split_list(arguments.revoke),
        settings,
        _say,
    )
    return 0


def join(arguments: Namespace) -> int:
    """Run `sadmm join`: connect a site to its server, and answer requests until it is stopped.

    The server's address and the site's key are in the invitation, a file from the coordinator.
    """
    from threadpoolctl import threadpool_limits

    from sadmm_flwr.federation import folder_format
    from sadmm_flwr.federation.network.credentials import Invitation
    from sadmm_flwr.federation.network.join import JoinedSite
    from sadmm_flwr.federation.network.locking import try_lock
    from sadmm_flwr.federation.site import audit
    from sadmm_flwr.flower.engines import flower_logging_off

    invitation = Invitation.load(arguments.invitation)
    federation_id = hashlib.sha256(invitation.authority.encode()).hexdigest()[:8]
    state = arguments.state or user_data_path("sadmm-flwr") / f"{invitation.site}-{federation_id}"
    node_config = {"site": invitation.site}
    if arguments.file:
        node_config["data"] = str(arguments.file.absolute())
    if arguments.app:
        app = _installed_app(arguments, state)
    else:
        app = _table_app(arguments, invitation.site, state)
    folder_format.write_version(state, folder_format.SITE_STATE)
    with try_lock(state / "join.lock") as is_only_process:
        if not is_only_process:
            raise InputError(f"another `sadmm join` is using {state}")
        invitation.save(state / "invitation.toml")
        _say(f"What leaves this site is logged in {printable(str(state / audit.FILE_NAME))}")
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with (
            suppress(KeyboardInterrupt),
            flower_logging_off(),
            threadpool_limits(None if arguments.app else 1),
        ):
            JoinedSite(invitation, app, node_config, _say).run()
    return 0


def status(arguments: Namespace) -> int:
    """Run `sadmm status`: print which sites are online, and each one's columns and rules."""
    from sadmm_flwr.cli.status_text import status_text
    from sadmm_flwr.federation.network.status import federation_status

    state = federation_status(arguments.directory)
    print(json.dumps(asdict(state)) if arguments.json else status_text(state, arguments.directory))
    return 0


def allow(arguments: Namespace) -> int:
    """Run `sadmm allow`, with which a site's operator lets one named run use the site's data.

    If the site's privacy rules had refused that run, they are set aside for it. Without a name, the
    command lists the runs that were refused or that wait for approval.
    """
    from sadmm_flwr.federation.site.approvals import Approvals

    folders = [arguments.state] if arguments.state else user_data_path("sadmm-flwr").glob("*/")
    sites = map(Approvals, sorted(folders))
    pending = [(site, request) for site in sites for request in site.pending()]
    if not arguments.run:
        descriptions = [_describe_request(request) for _, request in pending]
        print("\n".join(descriptions) or "No run waits for approval.")
        return 0
    matches = [(site, request) for site, request in pending if request.token == arguments.run]
    if len(matches) != 1:
        who = "several sites on this machine have" if matches else "no site here has"
        raise InputError(f"{who} a request for {quoted(arguments.run)}; name one with --state DIR")
    ((site, request),) = matches
    site.allow(request)
    print(f"Allowed {_describe_request(request)}")
    return 0


def _describe_request(request: "ApprovalRequest") -> str:
    """Return the text that `sadmm allow` shows for a run that needs the operator's approval.

    One line has the run's name, site and options. If the run breaks one of the site's privacy
    rules, a second line says which.
    """
    options = ", ".join(f"{name} {value}" for name, value in request.options.items())
    lines = [f"{request.token} at {request.site}: {options}"]
    if request.objection:
        lines.append(f"  Allowing it sets the rules aside for one run, against {request.objection}")
    return "\n".join(map(printable, lines))


def _table_app(arguments: Namespace, name: str, state: Path) -> "AuditedApp":
    """Return the app that answers the coordinator from the site's file, under its privacy rules.

    `name` is the site's, and `state` is its folder for the audit log and the earlier runs.
    """
    from flwr.clientapp import ClientApp

    from sadmm_flwr.federation.network.answering import AuditedApp
    from sadmm_flwr.federation.site.guard import Guard
    from sadmm_flwr.federation.site.pipeline import TableSite
    from sadmm_flwr.federation.site.rules import Rules, load_rules
    from sadmm_flwr.federation.site.source import TableSource
    from sadmm_flwr.studies.tables.options import FORMAT_OPTIONS, Format

    if arguments.file is None:
        raise InputError("give this site's table, or --app MODULE:NAME")
    if not arguments.file.is_file():
        raise InputError(f"there is no file {arguments.file}")
    site_format: dict[str, Any] = {
        option: value
        for option in FORMAT_OPTIONS
        if (value := getattr(arguments, option)) not in (None, "", "auto")
    }
    Format(**site_format)  # This raises at once if an option is not valid.
    rules = load_rules(arguments.rules) if arguments.rules else Rules()
    guard = Guard(TableSource(name, arguments.file.absolute(), site_format, rules), state)
    site = TableSite(name, guard)

    def client_fn(context: Any) -> Any:
        site.attach(context)
        return site.to_client()

    return AuditedApp(ClientApp(client_fn), state, guard.profile)


def _installed_app(arguments: Namespace, state: Path) -> "AuditedApp":
    """Import the ClientApp that `--app` names, and wrap it so that each of its replies is logged.

    The audit log is written to the folder `state`.
    """
    from flwr.clientapp import ClientApp

    from sadmm_flwr.federation.network.answering import AuditedApp

    if arguments.rules:
        raise InputError(
            "--rules cannot bind a ClientApp of your own; pass them to its table_client"
        )
    sys.path.append(str(Path.cwd()))
    try:
        app = pkgutil.resolve_name(arguments.app)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot load the app {arguments.app}: {error}") from None
    if not isinstance(app, ClientApp):
        raise InputError(f"{arguments.app} is not a ClientApp")
    return AuditedApp(app, state)
