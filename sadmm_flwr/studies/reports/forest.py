"""Lays out the report's forest plots, which draw each printed estimate with its interval.

Every horizontal position is a percentage of the plot's width.
"""

from dataclasses import dataclass, replace

import numpy as np

from sadmm_flwr.studies.fit import wording
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.terms import Term, TermKind
from sadmm_flwr.studies.reports.ticks import ticks

_MOST_TERMS = 60  # in the plot of a model without standard errors
_MARGIN = 8.0  # the percentage of the width that stays free on each side
_AXIS_OVERHANG = 0.04  # Ticks may lie beyond the outermost values by this share of their range.
_SIGNS = {1: "positive", -1: "negative", 0: "zero"}


@dataclass
class ForestRow:
    """Holds one row of a forest plot: a term's printed cells, and where its estimate is drawn."""

    cells: list[str]
    sign: str  # "positive", "negative" or "zero", which sets the colour
    marks: list[float]  # the position of the estimate, and then those of the interval's ends
    pooled: bool = False  # whether it is the row of all sites together, in a plot by site


@dataclass
class ForestPlot:
    """Holds the rows and the axis of a forest plot, ready for the report's template to draw."""

    header: list[str]
    rows: list[ForestRow]
    ticks: list[tuple[float, str]]  # each tick's position and label
    zero: float  # the position of the line of no effect
    hidden: int  # the number of terms that are not shown
    pooled: float | None = None  # the position of all sites' estimate, in a plot by site


def lay_out(table: Coefficients, terms: list[Term]) -> ForestPlot | None:
    """Return the layout of a forest plot, which draws each of `terms` with its interval.

    `terms` are some of the coefficients of `table`; if there are none, the result is None. If the
    fit has no standard errors, only the largest coefficients are shown. Ratios, such as odds
    ratios, get a logarithmic axis.
    """
    if not terms:
        return None
    shown = terms if table.errors else _strongest(terms)
    header, *printed_rows = wording.cells(replace(table, terms=shown))
    drawn = [_drawn_values(term) for term in shown]
    extent = [0.0, *(value for values in drawn for value in values)]
    low, high = (min(extent), max(extent)) if any(extent) else (-1.0, 1.0)

    def position(value: float) -> float:
        return _MARGIN + (100 - 2 * _MARGIN) * (value - low) / (high - low)

    rows = [
        ForestRow(cells, _SIGNS[int(np.sign(term.estimate or 0))], list(map(position, values)))
        for term, cells, values in zip(shown, printed_rows, drawn, strict=True)
    ]
    overhang = (high - low) * _AXIS_OVERHANG
    marked = ticks(low - overhang, high + overhang, bool(table.ratio)) if any(drawn) else []
    axis = [(position(value), label) for value, label in marked]
    return ForestPlot(header, rows, axis, zero=position(0.0), hidden=len(terms) - len(shown))


def lay_out_by_site(table: Coefficients, left_out: list[str]) -> ForestPlot | None:
    """Return the forest plot of one coefficient as each site estimated it, and as all did together.

    `table` has a row for each site, and the pooled estimate last. The sites in `left_out` have no
    estimate, and each gets a row that says so.
    """
    plot = lay_out(table, table.terms)
    if plot is None:
        return None
    *sites, pooled = plot.rows
    blanks = [""] * (len(plot.header) - 2)
    sites += [ForestRow([site, "left out", *blanks], "zero", []) for site in left_out]
    return replace(
        plot,
        header=["site", *plot.header[1:]],
        rows=[*sites, replace(pooled, pooled=True)],
        pooled=pooled.marks[0],
    )


def _drawn_values(term: Term) -> list[float]:
    """Return a coefficient's estimate and the ends of its interval, if it has them, for plotting.

    The list is empty for an intercept, an ordinal model's threshold or a spline's coefficient,
    since none of these is an effect that a forest plot could show.
    """
    if term.kind in (TermKind.BASELINE, TermKind.SPLINE):
        return []
    return [value for value in (term.estimate, term.lower, term.upper) if value is not None]


def _strongest(terms: list[Term]) -> list[Term]:
    """Choose the coefficients to plot: the largest nonzero ones in order, and then the intercepts.

    Each is ranked by the effect of one standard deviation of its input, so units do not matter.
    """
    slopes = [term for term in terms if term.kind != TermKind.BASELINE and term.estimate != 0]
    slopes.sort(key=lambda term: -abs(term.standard_deviation * (term.estimate or 0)))
    return slopes[:_MOST_TERMS] + [term for term in terms if term.kind == TermKind.BASELINE]
