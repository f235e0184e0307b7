"""The pages of `sadmm describe` and `sadmm curves`."""

import numpy as np
from matplotlib.axes import Axes

from sadmm_flwr.studies.describe.curves import SurvivalCurves
from sadmm_flwr.studies.describe.display import Display
from sadmm_flwr.studies.reports import charts, page

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("solid", "dashed", "dotted")
_MOST_BANDS = 4

_BODY = """<h1><bdi>{{ title }}</bdi></h1>
{% if where %}<p class="quiet">Rows with <code><bdi>{{ where }}</bdi></code>.</p>{% endif %}
{% if notes %}<ul>{% for note in notes %}<li>{{ note }}</li>{% endfor %}</ul>{% endif %}
{% if plot %}<figure><img src="{{ plot }}" alt="The share without an event, by time" width="720">
<p>{% for name, colour, dash in legend %}<span style="margin-right: 1.5em; white-space: nowrap">
<span style="display: inline-block; width: 2em; vertical-align: middle;
border-top: 3px {{ dash }} {{ colour }}"></span> <bdi>{{ name }}</bdi></span> {% endfor %}</p>
</figure>{% endif %}
{% for grid in grids %}{% if grid.heading %}<h2>{{ grid.heading }}</h2>{% endif %}
{% for piece in grid.pieces(125) %}<div class="scroll"><table style="margin: .8em 0">
<thead><tr>{% for cell in piece[0] %}<th><bdi>{{ cell }}</bdi></th>{% endfor %}</tr></thead>
<tbody>{% for row in piece[1:] %}<tr>
<th{% if row[0].startswith(" ") %} style="padding-left: 1.2em"{% endif %}><bdi>{{ row[0] }}</bdi>
</th>{% for cell in row[1:] %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}</tbody>
</table></div>{% endfor %}
<p class="quiet">{{ grid.caption }}</p>{% endfor %}
"""


def render(result: Display) -> str:
    values = {"grids": result.all_grids(), "notes": result.notes, "where": result.coverage.where}
    if isinstance(result, SurvivalCurves):
        legend = [(name, *_style(place)) for place, name in enumerate(result.curves)]
        values |= {"plot": _plot(result), "legend": legend}
    return page.render(_BODY, result.title, result.coverage.command, {"plot": None} | values)


def _style(place: int) -> tuple[str, str]:
    return _COLOURS[place % len(_COLOURS)], _DASHES[place // len(_COLOURS) % len(_DASHES)]


def _plot(result: SurvivalCurves) -> str:
    """The groups' names stand in the page, so that no text of the user's enters the picture."""

    def draw(axes: Axes) -> None:
        for place, curve in enumerate(result.curves.values()):
            (colour, dash), times = _style(place), np.append(0, curve.times)
            survival, lower, upper = (
                np.append(1, v) for v in (curve.survival, curve.lower, curve.upper)
            )
            axes.step(times, survival, where="post", color=colour, linestyle=dash)
            if len(result.curves) <= _MOST_BANDS:
                axes.fill_between(times, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
        axes.set(xlabel="time", ylabel="share without an event", xlim=(0, None), ylim=(0, 1.02))
        axes.grid(alpha=0.25)

    return charts.image(draw, height=3.8, width=7.2)
