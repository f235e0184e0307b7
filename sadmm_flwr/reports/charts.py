"""The report's charts. No text from the user's files enters them."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sadmm_flwr.arrays import Array
from sadmm_flwr.fitting.scores import REACH, Score
from sadmm_flwr.methods.method import Record

_STEPS = {
    "exact_solves": ("exact", "#d55e00"),
    "sensitivity_steps": ("predicted", "#0072b2"),
    "linearized_steps": ("linearised", "#009e73"),
    "model_steps": ("Newton model", "#cc79a7"),
}


def _image(draw: Callable[[Axes], Any], height: float = 2.9) -> str:
    figure = Figure(figsize=(4.8, height), layout="constrained")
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

    return _image(draw) if series else None


def steps(history: list[Record]) -> str:
    def draw(axes: Axes) -> None:
        edges, below = np.arange(len(history) + 1) + 0.5, np.zeros(len(history))
        for key, (label, color) in _STEPS.items():
            counts = np.array([record[key] for record in history])
            if counts.any():
                axes.stairs(
                    below + counts, edges, baseline=below, fill=True, label=label, color=color
                )
                below = below + counts
        axes.set(ylabel="sites", ylim=(0, 1.45 * max(below.max(), 1)))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        _by_round(axes)

    return _image(draw)


def predicted_against_actual(score: Score, mean: float, scale: float) -> str:
    def draw(axes: Axes) -> None:
        edges = mean + scale * np.linspace(-REACH, REACH, len(score.grid) + 1)
        counts = np.ma.masked_equal(score.grid.T, 0)
        shades = LogNorm(0.3, max(counts.max(), 2))
        mesh = axes.pcolormesh(edges, edges, counts, cmap="Blues", norm=shades, rasterized=True)
        used = np.flatnonzero(score.grid.any(axis=0) | score.grid.any(axis=1))
        limits = edges[used[0]], edges[used[-1] + 1]
        axes.plot(limits, limits, color="#d55e00", linewidth=1)
        axes.set(xlabel="actual", ylabel="predicted", xlim=limits, ylim=limits, aspect="equal")
        axes.figure.colorbar(mesh, label="rows")

    return _image(draw, 3.8)
