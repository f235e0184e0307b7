"""Draws the charts of the HTML reports, each as an SVG image in a data URL.

No text from the user's files enters an image. Such names stand beside it in the page, escaped.
"""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.method import Record
from sadmm_flwr.studies.describe.kaplan_meier import KaplanMeierCurve
from sadmm_flwr.studies.fit.path import PenaltyPath
from sadmm_flwr.studies.inference.spline_curves import SplineCurve
from sadmm_flwr.studies.reports.ticks import ticks

_BLUE = "#0072b2"
_GREY = "#8a93a0"
# These are Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = (_BLUE, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("solid", "dashed", "dotted")  # Matplotlib and CSS both know these names.
_MOST_BANDS = 4  # More survival curves than this are drawn without their confidence bands.
_MARKERS_BELOW = 40  # A line of fewer rounds than this gets a dot for each.
_LOG_SCALE_ABOVE = 8  # Values that differ by more than this factor get a logarithmic axis.


def _new_axes(width: float = 4.8, height: float = 2.9) -> Axes:
    """Return the empty axes of a new chart, whose size is in inches."""
    axes = Figure(figsize=(width, height), layout="constrained").add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _data_url(axes: Axes) -> str:
    """Return a finished chart as an SVG image in a data URL, which a page can embed."""
    chart = axes.figure
    assert isinstance(chart, Figure)
    buffer = io.BytesIO()
    chart.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def by_round(history: list[Record], labels: dict[str, str]) -> str | None:
    """Draw quantities such as the objective against the training round, as an image's data URL.

    `history` has a dictionary for each round, and `labels` maps the keys to draw to their names in
    the legend. Only positive values are drawn. Returns None if there are none, or only one round.
    """
    series: dict[str, Array] = {}
    for key, label in labels.items():
        if points := [(each["round"], each[key]) for each in history if (each[key] or 0) > 0]:
            series[label] = np.array(points)
    if not series or len(history) < 2:
        return None
    axes = _new_axes()
    for label, line in series.items():
        axes.plot(*line.T, label=label, marker="." if len(line) < _MARKERS_BELOW else None)
    values = np.concatenate([line[:, 1] for line in series.values()])
    axes.set_yscale("log" if values.max() > _LOG_SCALE_ABOVE * values.min() else "linear")
    axes.set_xlabel("round")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return _data_url(axes)


def calibration(groups: Array) -> str:
    """Draw a calibration plot. Each row of `groups` has a predicted and an observed probability."""
    axes = _new_axes()
    axes.plot([0, 1], [0, 1], color=_GREY, linewidth=1, linestyle="--")
    axes.plot(groups[:, 0], groups[:, 1], color=_BLUE, marker="o", clip_on=False)
    axes.set(xlabel="predicted probability", ylabel="observed share", xlim=(0, 1), ylim=(0, 1))
    return _data_url(axes)


def spline(curve: SplineCurve, ratio: str | None) -> str:
    """Draw a spline's fitted effect, with its confidence band and its knots, as a data URL.

    `ratio` says what the y axis shows, such as "odds_ratio". With None, the axis shows the effect
    as a difference.
    """
    axes = _new_axes()
    axes.axhline(0, color=_GREY, linewidth=1, linestyle="--")
    if curve.lower and curve.upper:
        axes.fill_between(curve.values, curve.lower, curve.upper, color=_BLUE, alpha=0.2, lw=0)
    axes.plot(curve.values, curve.effects, color=_BLUE)
    on_the_x_axis: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    axes.plot(curve.knots, [0] * len(curve.knots), "^", color=_GREY, **on_the_x_axis)
    axes.set_ylabel((ratio or "difference").replace("_", " "))
    if marked := ticks(*axes.get_ylim(), bool(ratio)):
        axes.set_yticks(*zip(*marked, strict=True))
    return _data_url(axes)


def path_errors(path: PenaltyPath) -> str:
    """Draw the cross-validation error against the ℓ1 weight, with bars of one standard error."""
    standard_errors = path.losses.std(axis=0, ddof=1) / np.sqrt(len(path.losses))
    axes = _new_axes()
    style: dict[str, Any] = {"color": _BLUE, "marker": ".", "ecolor": _GREY, "elinewidth": 0.7}
    axes.errorbar(path.penalties, path.errors, standard_errors, **style)
    _label_path(axes, path, "held-out loss a row")
    return _data_url(axes)


def path_coefficients(path: PenaltyPath, penalized: Array | float) -> str:
    """Draw how the coefficients shrink as the lasso's ℓ1 weight grows, as an image's data URL.

    `penalized` is positive for the coefficients that the penalty applies to. Only those are drawn.
    """
    axes = _new_axes()
    axes.plot(path.penalties, path.parameters[:, np.asarray(penalized) > 0], linewidth=1)
    _label_path(axes, path, "standardised coefficient")
    return _data_url(axes)


def _label_path(axes: Axes, path: PenaltyPath, y_label: str) -> None:
    """Label a chart whose x axis is the lasso's ℓ1 weight, and mark cross-validation's choice."""
    axes.axvline(path.penalties[path.best], color="black", linestyle="--", label="chosen")
    axes.set(xlabel="ℓ1 penalty", ylabel=y_label, xscale="log")
    axes.legend(frameon=False)


def survival(curves: Sequence[KaplanMeierCurve]) -> str:
    """Draw Kaplan-Meier curves in one chart, and return the image as a data URL.

    Each has its own colour and dashes. If there are few curves, their confidence bands are shaded.
    """
    axes = _new_axes(width=7.2, height=3.8)
    for index, curve in enumerate(curves):
        colour, dash = line_style(index)
        times = np.append(0, curve.times)
        axes.step(times, np.append(1, curve.survival), where="post", color=colour, linestyle=dash)
        if len(curves) <= _MOST_BANDS:
            lower, upper = np.append(1, curve.lower), np.append(1, curve.upper)
            axes.fill_between(times, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
    axes.set(xlabel="time", ylabel="share without an event", xlim=(0, None), ylim=(0, 1.02))
    axes.grid(alpha=0.25)
    return _data_url(axes)


def line_style(index: int) -> tuple[str, str]:
    """Return the colour and the kind of dashes of the survival curve with this index."""
    repetition, colour = divmod(index, len(_COLOURS))
    return _COLOURS[colour], _DASHES[repetition % len(_DASHES)]
