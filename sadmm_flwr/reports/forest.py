"""Where each term stands in the forest plot, in percent of its width."""

from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from sadmm_flwr.fitting import wording
from sadmm_flwr.fitting.coefficients import Coefficients
from sadmm_flwr.fitting.terms import Kind
from sadmm_flwr.text import figure

_MOST_TERMS = 60
_MARGIN = 8.0
_RATIO_STEPS = (1.02, 1.05, 1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0, 100.0, 1e4, 1e10, 1e30, 1e100)


@dataclass
class Line:
    cells: list[str]
    sign: str  # "positive", "negative" or "zero"
    marks: list[float]  # the estimate, and the interval's ends if there is one


@dataclass
class Forest:
    header: list[str]
    lines: list[Line]
    ticks: list[tuple[float, str]]
    zero: float
    hidden: int


def lay_out(table: Coefficients) -> Forest:
    """Numeric inputs are drawn for one standard deviation, so that they can be compared."""
    header, *cells = wording.cells(table)
    effects = [
        []
        if t.kind == Kind.BASELINE
        else [t.spread * v for v in (t.estimate, t.lower, t.upper) if v is not None]
        for t in table.terms
    ]
    order = list(range(len(effects)))
    if not table.errors:  # a long list reads best with the strongest first
        order.sort(key=lambda k: -abs(effects[k][0]) if effects[k] else 1)
        order = [k for k in order if not effects[k] or effects[k][0]]
    shown = order if table.errors else order[:_MOST_TERMS]
    values = [0.0, *(value for k in shown for value in effects[k])]
    low, high = (min(values), max(values)) if any(values) else (-1.0, 1.0)

    def place(value: float) -> float:
        return _MARGIN + (100 - 2 * _MARGIN) * (value - low) / (high - low)

    if table.ratio:
        step = next((s for s in _RATIO_STEPS if high - low <= 5 * np.log(s)), _RATIO_STEPS[-1])
        ticks = [(k * np.log(step), figure(step**k, 2 if step > 1.4 else 3)) for k in range(-3, 4)]
    else:
        ticks = [(v, figure(float(v), 3)) for v in MaxNLocator(4).tick_values(low, high)]
    signs = {1: "positive", -1: "negative", 0: "zero"}
    lines = [
        Line(
            cells[k],
            signs[int(np.sign(table.terms[k].estimate or 0))],
            list(map(place, effects[k])),
        )
        for k in shown
    ]
    visible = [(place(at), text) for at, text in ticks if 4 <= place(at) <= 96]
    return Forest(header, lines, visible, place(0.0), len(effects) - len(shown))
