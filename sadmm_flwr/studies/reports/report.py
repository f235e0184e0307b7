"""One self-contained page about a run, which leads with the answer."""

from dataclasses import replace
from typing import Any

from sadmm_flwr.common.arrays import Sums
from sadmm_flwr.common.text import counted, figure, is_small
from sadmm_flwr.studies.families import risk_bins
from sadmm_flwr.studies.fit import description, wording
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.inference.terms import Kind
from sadmm_flwr.studies.reports import charts, forest, page
from sadmm_flwr.studies.reports.small_counts import shown_counts
from sadmm_flwr.studies.reports.template import TEMPLATE

_FEWEST_SCORED = 10  # rows behind a site's own scores
_MOST_FORESTS = 12
_PLOTS = {
    "Objective": {"objective": "objective F"},
    "Residuals": {"stationarity": "pooled stationarity", "primal_residual": "sites' disagreement"},
}
_HEADLINES = {
    "converged": "The fit is complete: this is the model that pooling all sites' rows would give.",
    "settled": "Training has levelled off, which is the normal end for a network with ReLU.",
    "incomplete": "This model lacks at least one site's rows.",
    "separated": "The predictions are usable, but some coefficients are not.",
}
_LOCAL_OPTIMUM = "The fit is complete: this is a local optimum for all sites' rows together."


def _figure(value: float | None, digits: int = 3) -> str:
    return figure(value, digits)


def _confusion(score: Sums) -> list[list[int]] | None:
    """Whole or not at all: with the accuracy and the events, one cell gives the others."""
    if "confusion" not in score or round(score["confusion"].sum() - score["rows"]):
        return None
    cells = score["confusion"].round().astype(int)
    return None if any(map(is_small, cells.flat)) else cells.tolist()


def _terms(fitted: FitResult) -> dict[str, Any]:
    """A spline's curve stands in for its columns, and the sites' effects stand apart."""
    if (table := fitted.coefficients) is None:
        return {"forest": None, "site_forest": None, "splines": [], "tests": []}
    curves = fitted.curves()
    drawn = {curve.term for curve in curves}
    sites = [term for term in table.terms if term.kind == Kind.SITE]
    named = [replace(term, name=term.level or "", reference=None) for term in sites]
    others = [
        replace(term, name=f"{term.column} = {term.level}") if term.level else term
        for term in table.terms
        if term.kind != Kind.SITE and term.column not in drawn
    ]
    return {
        "forest": forest.lay_out(table, others),
        "site_forest": forest.lay_out(table, named),
        "first_site": sites and sites[0].reference,
        "splines": [(curve, charts.spline(curve, table.ratio)) for curve in curves],
        "tests": wording.joint_tests(table),
    }


def _by_site(fitted: FitResult) -> dict[str, Any] | None:
    table, found = fitted.coefficients, fitted.by_site
    if not (table and found):
        return None
    forests = []
    for comparison in found.comparisons[:_MOST_FORESTS]:
        own = wording.site_table(table, comparison)
        plot = forest.by_site(own, list(found.left_out))
        forests.append((wording.term_name(comparison.pooled), plot))
    return {
        "forests": forests,
        "hidden": len(found.comparisons) - len(forests),
        "heterogeneity": wording.heterogeneity(found),
        "left_out": wording.sites_left_out(found),
    }


def render(fitted: FitResult) -> str:
    model, table, path = fitted.model, fitted.coefficients, fitted.path
    network, shown = model.network, fitted.pooled("test") or fitted.pooled("train") or {}
    headline = _HEADLINES.get(fitted.status, "The fit is not complete, so do not rely on it yet.")
    groups = risk_bins.calibration(shown["bins"], float(shown["rows"])) if "bins" in shown else None
    plots = {title: charts.lines(fitted.result.history, keys) for title, keys in _PLOTS.items()}
    values: dict[str, Any] = {
        "summary": fitted.summary(),
        "details": model.family.details,
        "headline": _LOCAL_OPTIMUM
        if network.activations and fitted.status == "converged"
        else headline,
        "settings": fitted.settings,
        "model": model,
        "size": description.size(fitted),
        "likelihood": description.likelihood(fitted.figures()),
        **_terms(fitted),
        "table": table,
        "random": description.random_intercept(fitted),
        "hazards": wording.proportional_hazards(fitted.hazards),
        "by_site": _by_site(fitted),
        "captions": wording.captions(table) if table else [],
        "calibration": charts.calibration(groups)
        if groups is not None and len(groups) > 1
        else None,
        "confusion": _confusion(shown),
        "path": path
        and [charts.path_errors(path), charts.path_coefficients(path, fitted.penalized)],
        "counts": shown_counts(fitted),
        "plots": {title: image for title, image in plots.items() if image},
        "standardized": fitted.standardized,
        "fewest_scored": _FEWEST_SCORED,
    }
    filters: dict[str, Any] = {"figure": _figure, "counted": counted}
    title = f"{model.preparation.target}: sadmm report"
    return page.render(TEMPLATE, title, fitted.command, values, filters)
