"""Renders a fit's HTML report, which needs no other file and begins with the estimates."""

from dataclasses import replace
from typing import Any

from sadmm_flwr.common.arrays import Sums
from sadmm_flwr.common.small_counts import is_small
from sadmm_flwr.common.text import counted, format_number
from sadmm_flwr.studies.families import risk_bins
from sadmm_flwr.studies.fit import description, wording
from sadmm_flwr.studies.fit.fit_result import FitResult
from sadmm_flwr.studies.inference.terms import TermKind
from sadmm_flwr.studies.reports import charts, forest, page
from sadmm_flwr.studies.reports.hidden_counts import shown_counts
from sadmm_flwr.studies.reports.template import TEMPLATE

_FEWEST_SCORED_ROWS = 10  # A site's scores are shown only if they rest on this many rows.
_MOST_PLOTS_BY_SITE = 12
# By the title of each chart, the keys of a round's record that it draws, with their labels.
_CONVERGENCE_CHARTS = {
    "Objective": {"objective": "objective F"},
    "Residuals": {"stationarity": "pooled stationarity", "primal_residual": "sites' disagreement"},
}
_HEADLINES = {
    "converged": "The fit is complete: this is the model that pooling all sites' rows would give.",
    "settled": "Training has levelled off, which is the normal end for a network with ReLU.",
    "incomplete": "This model lacks at least one site's rows.",
    "separated": "The predictions are usable, but some coefficients are not.",
}


def render(fitted: FitResult) -> str:
    """Return the report of a fit as an HTML page."""
    model, table = fitted.model, fitted.coefficients
    score = fitted.pooled("test") or fitted.pooled("train") or {}
    values: dict[str, Any] = {
        "summary": fitted.summary(),
        "details": model.family.details,
        "headline": _headline(fitted),
        "settings": fitted.settings,
        "model": model,
        "size": description.size(fitted),
        "likelihood": description.likelihood(fitted.figures()),
        **_values_on_terms(fitted),
        "table": table,
        "random": description.random_intercept(fitted),
        "hazards": wording.proportional_hazards(fitted.hazards),
        "by_site": _values_by_site(fitted),
        "captions": wording.captions(table) if table else [],
        "calibration": _calibration_chart(score),
        "confusion": _confusion_matrix(score),
        "path": _path_charts(fitted),
        "counts": shown_counts(fitted),
        "plots": _convergence_charts(fitted),
        "standardized": fitted.standardized,
        "fewest_scored": _FEWEST_SCORED_ROWS,
    }
    filters: dict[str, Any] = {"figure": _short_number, "counted": counted}
    title = f"{model.preparation.target}: sadmm report"
    return page.render(TEMPLATE, title, fitted.command, values, filters)


def _short_number(value: float | None, digits: int = 3) -> str:
    """Format a number for the report, by default with three significant digits."""
    return format_number(value, digits)


def _headline(fitted: FitResult) -> str:
    """Return the sentence at the top of the report that says whether the fit can be relied on.

    It puts the way in which training ended, such as "converged", into plain words.
    """
    if fitted.status == "converged" and fitted.model.network.activations:
        return "The fit is complete: this is a local optimum for all sites' rows together."
    return _HEADLINES.get(fitted.status, "The fit is not complete, so do not rely on it yet.")


def _values_on_terms(fitted: FitResult) -> dict[str, Any]:
    """Return what the HTML template needs to show the coefficients: forest plots, curves and tests.

    A spline is drawn as one curve in place of its coefficients, and the sites' effects get their
    own plot. The tests are of terms with several coefficients, such as a categorical variable.
    """
    if (table := fitted.coefficients) is None:
        return {"forest": None, "site_forest": None, "splines": [], "tests": []}
    curves = fitted.curves()
    drawn_as_curves = {curve.term for curve in curves}
    site_effects = [term for term in table.terms if term.kind == TermKind.SITE]
    named_by_site = [replace(term, name=term.level or "", reference=None) for term in site_effects]
    others = [
        replace(term, name=f"{term.column} = {term.level}") if term.level else term
        for term in table.terms
        if term.kind != TermKind.SITE and term.column not in drawn_as_curves
    ]
    return {
        "forest": forest.lay_out(table, others),
        "site_forest": forest.lay_out(table, named_by_site),
        "reference_site": site_effects[0].reference if site_effects else None,
        "splines": [(curve, charts.spline(curve, table.ratio)) for curve in curves],
        "tests": wording.joint_tests(table),
    }


def _values_by_site(fitted: FitResult) -> dict[str, Any] | None:
    """Return the plots and tables with which the report compares the sites' separate estimates.

    The result is None unless the option `--by-site` had each site fit the model to its own rows.
    """
    table, by_site = fitted.coefficients, fitted.by_site
    if not (table and by_site):
        return None
    forests = []
    for comparison in by_site.comparisons[:_MOST_PLOTS_BY_SITE]:
        estimates = wording.site_table(table, comparison)
        plot = forest.lay_out_by_site(estimates, list(by_site.left_out))
        forests.append((wording.term_name(comparison.pooled), plot))
    return {
        "forests": forests,
        "hidden": len(by_site.comparisons) - len(forests),
        "heterogeneity": wording.heterogeneity(by_site),
        "left_out": wording.sites_left_out(by_site),
    }


def _confusion_matrix(score: Sums) -> list[list[int]] | None:
    """Return a classifier's confusion matrix from its summed scores, or None if none may be shown.

    It is withheld if its counts do not cover all rows, or if one is 1 or 2 and so could point to a
    person. Hiding only that count would not do, since the others and the accuracy would reveal it.
    """
    if "confusion" not in score or round(score["confusion"].sum() - score["rows"]):
        return None
    counts = score["confusion"].round().astype(int)
    return None if any(map(is_small, counts.flat)) else counts.tolist()


def _calibration_chart(score: Sums) -> str | None:
    """Return a chart of observed against predicted probabilities, as an image in a data URL.

    It is drawn from the counts of rows by predicted risk in `score`. Return None if the model has
    no such counts, as when it does not predict one of two outcomes, or if the rows are too few for
    two points.
    """
    if "bins" not in score:
        return None
    groups = risk_bins.calibration(score["bins"], float(score["rows"]))
    return charts.calibration(groups) if len(groups) > 1 else None


def _path_charts(fitted: FitResult) -> list[str]:
    """Return charts of the cross-validation error and the coefficients against the ℓ1 weight.

    The list is empty unless cross-validation chose that weight, as under `--l1 auto`.
    """
    if fitted.path is None:
        return []
    return [
        charts.path_errors(fitted.path),
        charts.path_coefficients(fitted.path, fitted.penalized),
    ]


def _convergence_charts(fitted: FitResult) -> dict[str, str]:
    """Return the charts that show how training converged over the rounds, by their titles.

    One draws the objective. The other draws the residuals: how far the model is from a stationary
    point, and how much the sites' versions of it disagree.
    """
    return {
        title: image
        for title, labels in _CONVERGENCE_CHARTS.items()
        if (image := charts.by_round(fitted.result.history, labels))
    }
