"""Fills in the template of an HTML report, and adds the head, style and footer that all share.

The templates are strings in Python files, because a Flower App bundle drops files of other types.
"""

# ruff: noqa: E501

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import jinja2

from sadmm_flwr.common.text import printable
from sadmm_flwr.common.version import __version__

_HEAD = r"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }}</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; print-color-adjust: exact; -webkit-print-color-adjust: exact; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.15rem; margin: 2rem 0 .4rem; break-after: avoid; }
h3 { font-size: 1rem; margin: 1rem 0 0; break-after: avoid; }
p { margin: .4rem 0; }
.quiet { color: #5a6472; font-size: .9em; }
.status { border-left: 5px solid #b45309; background: #fff7e8; padding: .6rem 1rem; margin-top: 1rem; }
.status.converged, .status.settled { border-color: #15803d; background: #effaf2; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #e1e5ea; text-align: right; }
td { white-space: nowrap; }
th:first-child { text-align: left; padding-left: 0; }
tbody th { font-weight: normal; }
tr, figure, .whole { break-inside: avoid; }
.forest { width: 100%; }
.forest th:first-child { min-width: 12em; }
.plot { width: 32%; min-width: 10rem; padding: 0; }
.plot svg { display: block; width: 100%; height: 1.9em; }
.plot text { font-size: .8em; fill: #5a6472; text-anchor: middle; }
.axis td, .axis th { border: 0; }
.null { stroke: #8a93a0; }
.positive .plot { color: #0072b2; }
.negative .plot { color: #d55e00; }
.pooled th, .pooled td { font-weight: 600; border-top: 1px solid #8a93a0; }
.zero { color: #8a93a0; }
.hit { background: #e3f0fa; font-weight: 600; }
.beside { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)); gap: 1rem 2rem; align-items: start; }
figure { margin: 0; }
figcaption, caption { font-weight: 600; text-align: left; }
img { max-width: 100%; }
footer { margin-top: 2rem; border-top: 1px solid #e1e5ea; }
@page { margin: 16mm; }
@media print { body { font-size: 12px; margin: 0; padding: 0; } .scroll { overflow: visible; } }
</style>
</head>
<body>
"""
_FOOT = r"""<footer class="quiet"><p>{{ date }}, sadmm-flwr {{ version }}{% if command %}<br><code>{{ command }}</code>{% endif %}</p></footer>
</body>
</html>
"""


def render(
    body: str,
    title: str,
    command: str,
    values: Mapping[str, Any],
    filters: Mapping[str, Callable[..., Any]] | None = None,
) -> str:
    """Return a whole HTML page, whose body is the Jinja template `body` filled with `values`.

    All values are escaped, and the page loads no other file. The footer shows `command`, and
    `filters` are further Jinja filters for the template, by name.
    """
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value, 10**9) if type(value) is str else value,
    )
    environment.filters |= filters or {}
    frame = {
        "title": title,
        "command": command,
        "version": __version__,
        "date": datetime.date.today().isoformat(),
    }
    return environment.from_string(_HEAD + body + _FOOT).render(frame | dict(values))
