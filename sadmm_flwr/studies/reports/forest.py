"""Where each term stands in the forest plot, in percent of its width. It draws what is printed."""

import math
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.ticker import MaxNLocator

from sadmm_flwr.common.text import figure
from sadmm_flwr.studies.fit import wording
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.terms import Kind, Term

_MOST_TERMS = 60
_MARGIN = 8.0
_MOST_TICKS = 6


@dataclass
class Line:
    cells: list[str]
    sign: str  # "positive", "negative" or "zero"
    marks: list[float]  # the estimate, and the interval's ends if there is one
    pooled: bool = False


@dataclass
class Forest:
    header: list[str]
    lines: list[Line]
    ticks: list[tuple[float, str]]
    zero: float
    hidden: int
    pooled: float | None = None  # where all sites' estimate stands, in a plot by site


def lay_out(table: Coefficients, terms: list[Term]) -> Forest | None:
    """Of some of the table's terms. Ratios are on a logarithmic axis."""
    if not terms:
        return None
    shown = terms if table.errors else _strongest(terms)
    header, *cells = wording.cells(replace(table, terms=shown))
    effects = [_effect(term) for term in shown]
    values = [0.0, *(value for own in effects for value in own)]
    low, high = (min(values), max(values)) if any(values) else (-1.0, 1.0)

    def place(value: float) -> float:
        return _MARGIN + (100 - 2 * _MARGIN) * (value - low) / (high - low)

    signs = {1: "positive", -1: "negative", 0: "zero"}
    lines = [
        Line(own, signs[int(np.sign(term.estimate or 0))], list(map(place, effect)))
        for term, own, effect in zip(shown, cells, effects, strict=True)
    ]
    reach = (high - low) * 0.04
    marked = ticks(low - reach, high + reach, bool(table.ratio)) if any(effects) else []
    visible = [(place(at), text) for at, text in marked]
    return Forest(header, lines, visible, place(0.0), len(terms) - len(shown))


def by_site(table: Coefficients, left_out: list[str]) -> Forest | None:
    """Of `wording.site_table`. The sites that were left out stand above the pooled estimate."""
    if plot := lay_out(table, table.terms):
        pooled, blank = plot.lines.pop(), [""] * (len(plot.header) - 2)
        plot.lines += [Line([site, "left out", *blank], "zero", []) for site in left_out]
        plot.lines.append(replace(pooled, pooled=True))
        plot.header[0], plot.pooled = "site", pooled.marks[0]
    return plot


def _effect(term: Term) -> list[float]:
    if term.kind in (Kind.BASELINE, Kind.SPLINE):
        return []
    return [value for value in (term.estimate, term.lower, term.upper) if value is not None]


def _strongest(terms: list[Term]) -> list[Term]:
    """A long list reads best by the effect of one standard deviation, and without zeros."""
    slopes = [term for term in terms if term.kind != Kind.BASELINE and term.estimate != 0]
    slopes.sort(key=lambda term: -abs(term.spread * (term.estimate or 0)))
    return slopes[:_MOST_TERMS] + [term for term in terms if term.kind == Kind.BASELINE]


def ticks(low: float, high: float, ratios: bool) -> list[tuple[float, str]]:
    """Round values from `low` to `high`, with their labels. Ratios stand at their logarithms."""
    if not ratios:
        found = [(float(at), float(at)) for at in MaxNLocator(4).tick_values(low, high)]
    elif high - low < math.log(4):
        locator = MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 2.5, 5, 10])
        values = locator.tick_values(math.exp(low), math.exp(high))
        found = [(math.log(value), float(value)) for value in values if value > 0]
    else:
        found = _by_decades(max(low, -690), min(high, 690))
    return [(at, figure(value)) for at, value in found if low <= at <= high]


def _by_decades(low: float, high: float) -> list[tuple[float, float]]:
    """The finest of the usual series that is not crowded."""
    first, last = math.floor(low / math.log(10)), math.ceil(high / math.log(10))
    series: list[tuple[tuple[float, ...], int]] = [
        ((1, 1.5, 2, 3, 5, 7), 1),
        ((1, 2, 5), 1),
        ((1, 3), 1),
        *(((1,), 2**k) for k in range(10)),
    ]
    for factors, step in series:
        powers = [power for power in range(first, last + 1) if power % step == 0]
        values = [factor * 10.0**power for power in powers for factor in factors]
        found = [(math.log(value), value) for value in values if low <= math.log(value) <= high]
        if len(found) <= _MOST_TICKS:
            break
    return found
