"""The commands `serve`, `join`, `status` and `allow`. Each returns the exit code."""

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
from typing import Any

from platformdirs import user_data_path

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.studies.tables.codes import items

_say = partial(print, flush=True)


def serve(arguments: Namespace) -> int:
    from sadmm_flwr.federation.network.serve import serve

    given = {k: v for k in ("host", "port", "address") if (v := getattr(arguments, k)) is not None}
    serve(arguments.directory, items(arguments.sites), items(arguments.revoke), given, _say)
    return 0


def join(arguments: Namespace) -> int:
    from threadpoolctl import threadpool_limits

    from sadmm_flwr.federation import folder_format
    from sadmm_flwr.federation.network.credentials import Invitation
    from sadmm_flwr.federation.network.join import JoinedSite
    from sadmm_flwr.federation.network.locking import lock
    from sadmm_flwr.federation.site import audit
    from sadmm_flwr.flower.engines import flower_logging_off

    invitation = Invitation.load(arguments.invitation)
    federation = hashlib.sha256(invitation.authority.encode()).hexdigest()[:8]
    state = arguments.state or user_data_path("sadmm-flwr") / f"{invitation.site}-{federation}"
    config = {"site": invitation.site}
    config |= {"data": str(arguments.file.absolute())} if arguments.file else {}
    if arguments.app:
        app, profile = _own_app(arguments), None
    else:
        app, profile = _table_app(arguments, invitation.site, state)
    folder_format.stamp(state, folder_format.SITE_STATE)
    with lock(state / "join.lock") as alone:
        if not alone:
            raise InputError(f"another `sadmm join` is using {state}")
        invitation.save(state / "invitation.toml")
        _say(f"What leaves this site is logged in {printable(str(state / audit.FILE_NAME))}")
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with (
            suppress(KeyboardInterrupt),
            flower_logging_off(),
            threadpool_limits(None if arguments.app else 1),
        ):
            JoinedSite(invitation, app, config, state, _say, profile).run()
    return 0


def status(arguments: Namespace) -> int:
    from sadmm_flwr.cli.status_text import status_text
    from sadmm_flwr.federation.network.status import survey

    found = survey(arguments.directory)
    print(json.dumps(asdict(found)) if arguments.json else status_text(found, arguments.directory))
    return 0


def allow(arguments: Namespace) -> int:
    from sadmm_flwr.federation.site.approvals import Approvals

    default = sorted(user_data_path("sadmm-flwr").glob("*/"))
    sites = [Approvals(state) for state in ([arguments.state] if arguments.state else default)]
    waiting = [(site, request) for site in sites for request in site.requests()]
    chosen = [pair for pair in waiting if arguments.run in (None, pair[1].token)]
    if arguments.run and len(chosen) != 1:
        cause = "several sites on this machine have" if chosen else "no site here has"
        raise InputError(
            f"{cause} a request for {quoted(arguments.run)}; name one with --state DIR"
        )
    for site, request in chosen:
        if arguments.run:
            site.allow(request)
        options = ", ".join(f"{name} {value}" for name, value in request.options.items())
        print(
            printable(
                f"{'Allowed ' * bool(arguments.run)}{request.token} at {request.site}: {options}"
            )
        )
        if request.objection:
            print(
                printable(
                    f"  Allowing it sets the rules aside for one run, against {request.objection}"
                )
            )
    if not chosen:
        print("No run waits for approval.")
    return 0


def _table_app(arguments: Namespace, name: str, state: Path) -> tuple[Any, Any]:
    """The ClientApp that serves the site's table, and the function that gives its profile."""
    from flwr.clientapp import ClientApp

    from sadmm_flwr.federation.site.guard import Guard
    from sadmm_flwr.federation.site.pipeline import TableSite
    from sadmm_flwr.federation.site.rules import Rules, load_rules
    from sadmm_flwr.federation.site.source import Source
    from sadmm_flwr.studies.tables.options import FORMAT_OPTIONS, Format

    if arguments.file is None:
        raise InputError("give this site's table, or --app MODULE:NAME")
    if not arguments.file.is_file():
        raise InputError(f"there is no file {arguments.file}")
    own: dict[str, Any] = {
        k: v for k in FORMAT_OPTIONS if (v := getattr(arguments, k)) not in (None, "", "auto")
    }
    Format(**own)
    rules = load_rules(arguments.rules) if arguments.rules else Rules()
    guard = Guard(Source(name, arguments.file.absolute(), own, rules), state)
    site = TableSite(name, guard)

    def client(context: Any) -> Any:
        site.attach(context)
        return site.to_client()

    return ClientApp(client), guard.profile


def _own_app(arguments: Namespace) -> Any:
    from flwr.clientapp import ClientApp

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
    return app
