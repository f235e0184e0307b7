"""The report's charts. No text from the user's files enters them."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.method import Record
from sadmm_flwr.studies.fit.path import PenaltyPath
from sadmm_flwr.studies.inference.spline_curves import SplineCurve
from sadmm_flwr.studies.reports.forest import ticks

_BLUE, _GREY = "#0072b2", "#8a93a0"


def image(draw: Callable[[Axes], Any], height: float = 2.9, width: float = 4.8) -> str:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    draw(axes)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _by_round(axes: Axes) -> None:
    axes.set_xlabel("round")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)


def lines(history: list[Record], labels: dict[str, str]) -> str | None:
    """The positive values of some columns, on a log scale where they span one."""
    series: dict[str, Array] = {
        label: np.array(points)
        for key, label in labels.items()
        if (points := [(r["round"], r[key]) for r in history if (r[key] or 0) > 0])
    }

    def draw(axes: Axes) -> None:
        for label, points in series.items():
            axes.plot(*points.T, label=label, marker="." if len(points) < 40 else None)
        values = np.concatenate([points[:, 1] for points in series.values()])
        axes.set_yscale("log" if values.max() > 8 * values.min() else "linear")
        _by_round(axes)

    return image(draw) if series and len(history) > 1 else None


def calibration(groups: Array) -> str:
    def draw(axes: Axes) -> None:
        axes.plot([0, 1], [0, 1], color=_GREY, linewidth=1, linestyle="--")
        axes.plot(groups[:, 0], groups[:, 1], color=_BLUE, marker="o", clip_on=False)
        axes.set(xlabel="predicted probability", ylabel="observed share", xlim=(0, 1), ylim=(0, 1))

    return image(draw)


def spline(curve: SplineCurve, ratio: str | None) -> str:
    def draw(axes: Axes) -> None:
        axes.axhline(0, color=_GREY, linewidth=1, linestyle="--")
        if curve.lower and curve.upper:
            axes.fill_between(curve.values, curve.lower, curve.upper, color=_BLUE, alpha=0.2, lw=0)
        axes.plot(curve.values, curve.effects, color=_BLUE)
        at_the_foot: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(curve.knots, [0] * len(curve.knots), "^", color=_GREY, **at_the_foot)
        axes.set_ylabel((ratio or "difference").replace("_", " "))
        if marked := ticks(*axes.get_ylim(), bool(ratio)):
            axes.set_yticks(*zip(*marked, strict=True))

    return image(draw)


def _along_path(path: PenaltyPath, label: str, plot: Callable[[Axes], Any]) -> str:
    def draw(axes: Axes) -> None:
        plot(axes)
        axes.axvline(path.penalties[path.best], color="black", linestyle="--", label="chosen")
        axes.set(xlabel="ℓ1 penalty", ylabel=label, xscale="log")
        axes.legend(frameon=False)

    return image(draw)


def path_errors(path: PenaltyPath) -> str:
    spread = path.losses.std(axis=0, ddof=1) / np.sqrt(len(path.losses))
    style: dict[str, Any] = {"color": _BLUE, "marker": ".", "ecolor": _GREY, "elinewidth": 0.7}
    return _along_path(
        path,
        "held-out loss a row",
        lambda axes: axes.errorbar(path.penalties, path.errors, spread, **style),
    )


def path_coefficients(path: PenaltyPath, penalized: Array | float) -> str:
    curves = path.parameters[:, np.asarray(penalized) > 0]
    return _along_path(
        path,
        "standardised coefficient",
        lambda axes: axes.plot(path.penalties, curves, linewidth=1),
    )
