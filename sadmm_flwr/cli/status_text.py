"""Formats `sadmm status` for a terminal. All that a site sent goes through `printable`."""

import json
from pathlib import Path

from sadmm_flwr.common.text import alphabetical, counted, printable
from sadmm_flwr.federation.network.status import SiteStatus, Status

_WIDTH, _MARGIN = 100, 11


def status_text(status: Status, directory: Path) -> str:
    if status.serving:
        online = sum(site.online for site in status.sites.values())
        headline = f"{online} of {counted(len(status.sites), 'site')} online."
    else:
        headline = f"No server runs; start `sadmm serve {printable(str(directory))}`."
    blocks = ["\n".join(_lines(name, status.sites[name])) for name in alphabetical(status.sites)]
    return "\n\n".join([headline, *blocks])


def _lines(name: str, site: SiteStatus) -> list[str]:
    presence = f"offline, last seen {_time(site.last_seen)}" if site.last_seen else "not seen yet"
    lines = [f"{printable(name)}: {'online' if site.online else presence}"]
    columns = [f"{column} ({kind})" for column, kind in (site.columns or {}).items()]
    rules = [
        f"{rule} = {'all' if value is None else json.dumps(value, ensure_ascii=False)}"
        for rule, value in (site.rules or {}).items()
    ]
    lines += _field("release", [site.release] if site.release else [])
    lines += _field("columns", columns) + _field("rules", rules)
    if site.error:
        lines += _field("error", [site.error])
    elif site.reported and site.columns is None and site.rules is None:
        lines += _field("app", ["its own, which reports no columns or rules"])
    if site.reported and (site.error or not site.online) and (columns or rules):
        lines += _field("as of", [_time(site.reported)])
    return lines


def _field(title: str, items: list[str]) -> list[str]:
    """The items beside their title, in lines that break only between items."""
    lines: list[str] = []
    for item in map(printable, items):
        if not lines:
            lines.append(f"  {title}".ljust(_MARGIN) + item)
        elif len(lines[-1]) + len(item) + 3 <= _WIDTH:
            lines[-1] += f", {item}"
        else:
            lines[-1] += ","
            lines.append(" " * _MARGIN + item)
    return lines


def _time(timestamp: str) -> str:
    return printable(timestamp.replace("T", " ").replace("+00:00", " UTC"))
