"""This module formats `sadmm status` for a terminal. What a site sent is made safe to print."""

import json
from pathlib import Path

from sadmm_flwr.common.text import alphabetical, counted, printable
from sadmm_flwr.federation.capabilities import WHEN_NEEDED
from sadmm_flwr.federation.network.status import FederationStatus, SiteStatus
from sadmm_flwr.studies.families import FAMILIES

_WIDTH = 100
_MARGIN = 11  # the column at which a field's items begin


def status_text(status: FederationStatus, directory: Path) -> str:
    """Return a headline on the federation in `directory`, and a paragraph on each of its sites."""
    if status.serving:
        online = sum(site.online for site in status.sites.values())
        headline = f"{online} of {counted(len(status.sites), 'site')} online."
    else:
        headline = f"No server runs; start `sadmm serve {printable(str(directory))}`."
    paragraphs = [_paragraph(name, status.sites[name]) for name in alphabetical(status.sites)]
    return "\n\n".join([headline, *paragraphs])


def _paragraph(name: str, site: SiteStatus) -> str:
    """Return the text of `sadmm status` on one site: whether it is online, and its details."""
    lines = [f"{printable(name)}: {_presence(site)}"]
    for title, items in _fields(site).items():
        lines += _wrapped(title, items)
    return "\n".join(lines)


def _presence(site: SiteStatus) -> str:
    """Return the words that say whether a site is online, or when it was last seen."""
    if site.online:
        return "online"
    if site.last_seen:
        return f"offline, last seen {_readable_time(site.last_seen)}"
    return "not seen yet"


def _fields(site: SiteStatus) -> dict[str, list[str]]:
    """Return what `sadmm status` lists for a site, under titles such as "columns" and "rules"."""
    fields = {
        "release": [site.release] if site.release else [],
        "columns": [f"{column} ({kind})" for column, kind in (site.columns or {}).items()],
        "rules": [_rule_text(rule, value) for rule, value in (site.rules or {}).items()],
        "families": site.families or [],
        "queries": site.queries or [],
        "lacks": _lacking(site),
    }
    if site.error:
        fields["error"] = [site.error]
    elif site.reported and site.columns is None and site.rules is None:
        fields["app"] = ["its own, which reports no columns or rules"]
    may_be_outdated = site.error or not site.online
    if site.reported and may_be_outdated and (site.columns or site.rules):
        fields["as of"] = [_readable_time(site.reported)]
    return fields


def _rule_text(rule: str, value: object) -> str:
    """Return one of a site's privacy rules as the text "name = value", with "all" for None.

    A rule that lists what is allowed, such as `columns`, is None if it allows everything.
    """
    return f"{rule} = {'all' if value is None else json.dumps(value, ensure_ascii=False)}"


def _lacking(site: SiteStatus) -> list[str]:
    """Return the model families and queries that this version has and a site's version lacks.

    Each is a phrase such as "the query score". A site that has not listed its own gives [].
    """
    if site.families is None or site.queries is None:
        return []
    queries = [name for name in WHEN_NEEDED if "." not in name]
    return [
        *(f"the family {name}" for name in FAMILIES if name not in site.families),
        *(f"the query {name}" for name in queries if name not in site.queries),
    ]


def _wrapped(title: str, items: list[str]) -> list[str]:
    """Return the items beside their title, in lines that break only between two items."""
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


def _readable_time(timestamp: str) -> str:
    """Return a time in ISO format as people write it, such as "2025-03-01 14:05:00 UTC"."""
    return printable(timestamp.replace("T", " ").replace("+00:00", " UTC"))
