"""Renders the HTML pages of `sadmm describe` and `sadmm curves`."""

from typing import Any

from sadmm_flwr.studies.describe.curves import SurvivalCurves
from sadmm_flwr.studies.describe.result import DescriptiveResult
from sadmm_flwr.studies.reports import charts, page

_BODY = """<h1><bdi>{{ title }}</bdi></h1>
{% if where %}<p class="quiet">Rows with <code><bdi>{{ where }}</bdi></code>.</p>{% endif %}
{% if notes %}<ul>{% for note in notes %}<li>{{ note }}</li>{% endfor %}</ul>{% endif %}
{% if plot %}<figure><img src="{{ plot }}" alt="The share without an event, by time" width="720">
<p>{% for name, colour, dash in legend %}<span style="margin-right: 1.5em; white-space: nowrap">
<span style="display: inline-block; width: 2em; vertical-align: middle;
border-top: 3px {{ dash }} {{ colour }}"></span> <bdi>{{ name }}</bdi></span> {% endfor %}</p>
</figure>{% endif %}
{% for table in tables %}{% if table.heading %}<h2>{{ table.heading }}</h2>{% endif %}
{% for piece in table.pieces(125) %}<div class="scroll"><table style="margin: .8em 0">
<thead><tr>{% for cell in piece[0] %}<th><bdi>{{ cell }}</bdi></th>{% endfor %}</tr></thead>
<tbody>{% for row in piece[1:] %}<tr>
<th{% if row[0].startswith(" ") %} style="padding-left: 1.2em"{% endif %}><bdi>{{ row[0] }}</bdi>
</th>{% for cell in row[1:] %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}</tbody>
</table></div>{% endfor %}
<p class="quiet">{{ table.caption }}</p>{% endfor %}
"""


def render(result: DescriptiveResult) -> str:
    """Return the HTML page that shows descriptive statistics or survival curves, with warnings."""
    values: dict[str, Any] = {
        "tables": result.printed_tables(),
        "notes": result.notes,
        "where": result.coverage.where,
        "plot": None,
    }
    if isinstance(result, SurvivalCurves):
        values["plot"] = charts.survival(list(result.curves.values()))
        values["legend"] = [(name, *charts.line_style(k)) for k, name in enumerate(result.curves)]
    return page.render(_BODY, result.title, result.coverage.command, values)
