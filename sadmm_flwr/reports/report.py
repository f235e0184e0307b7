"""One self-contained page about a run, which leads with the answer."""

from dataclasses import replace
from typing import Any

from sadmm_flwr.families import risk_bins
from sadmm_flwr.fitting import description, wording
from sadmm_flwr.fitting.fit_result import FitResult
from sadmm_flwr.fitting.terms import Kind
from sadmm_flwr.reports import charts, forest, page
from sadmm_flwr.reports.template import TEMPLATE
from sadmm_flwr.text import counted, figure, without_small_counts

_FEWEST = 3  # rows behind a count that is shown
_FEWEST_SCORED = 10  # rows behind a site's own scores
_PLOTS = {
    "Objective": {"objective": "objective F"},
    "Residuals": {"stationarity": "pooled stationarity", "primal_residual": "sites' disagreement"},
}
_HEADLINES = {
    "converged": "The fit is complete: this is the model that pooling all sites' rows would give.",
    "incomplete": "This model lacks at least one site's rows.",
    "separated": "The predictions are usable, but some coefficients are not.",
}
_LOCAL_OPTIMUM = "The fit is complete: this is a local optimum for all sites' rows together."


def _figure(value: float | None, digits: int = 3) -> str:
    return figure(value, digits)


def _count(value: float) -> str:
    return f"<{_FEWEST}" if value and value < _FEWEST else figure(round(value))


def _terms(fitted: FitResult) -> dict[str, Any]:
    """A spline's curve stands in for its columns, and the sites' effects stand apart."""
    if (table := fitted.coefficients) is None:
        return {"forest": None, "site_forest": None, "splines": [], "tests": []}
    curves = fitted.curves()
    drawn = {curve.term for curve in curves}
    sites = [term for term in table.terms if term.kind == Kind.SITE]
    named = [replace(term, name=term.level or "", reference=None) for term in sites]
    others = [term for term in table.terms if term.kind != Kind.SITE and term.column not in drawn]
    return {
        "forest": forest.lay_out(table, others),
        "site_forest": forest.lay_out(table, named),
        "first_site": sites and sites[0].reference,
        "splines": [(curve, charts.spline(curve, table.ratio)) for curve in curves],
        "tests": wording.joint_tests(table),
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
        "captions": wording.captions(table) if table else [],
        "calibration": charts.calibration(groups)
        if groups is not None and len(groups) > 1
        else None,
        "confusion": shown["confusion"].tolist()
        if "confusion" in shown and shown["confusion"].sum() == shown["rows"]
        else None,
        "path": path
        and [charts.path_errors(path), charts.path_coefficients(path, fitted.penalized)],
        "gaps": {n: sum(c.missing for c in s.columns) for n, s in fitted.summaries.items()},
        "left_out": [
            (site, str(entry), entry.rows)
            for site, account in fitted.accounts().items()
            for entry in account.causes
        ],
        "notes": [without_small_counts(note, _FEWEST) for note in fitted.notes],
        "plots": {title: image for title, image in plots.items() if image},
        "standardized": fitted.standardized,
        "fewest_scored": _FEWEST_SCORED,
    }
    filters: dict[str, Any] = {"figure": _figure, "count": _count, "counted": counted}
    title = f"{model.preparation.target}: sadmm report"
    return page.render(TEMPLATE, title, fitted.command, values, filters)
