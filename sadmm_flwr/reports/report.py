"""One self-contained page about a run, which leads with the answer."""

import datetime
from typing import Any

import jinja2

from sadmm_flwr import __version__
from sadmm_flwr.fitting import wording
from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.reports import charts, forest
from sadmm_flwr.reports.template import TEMPLATE
from sadmm_flwr.text import counted, figure, printable, without_small_counts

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
_MODELS = {
    "squared": "Linear regression",
    "logistic": "Logistic regression",
    "softmax": "Multinomial regression",
    "count": "Poisson regression",
    "survival": "Cox regression",
}


def _figure(value: float | None, digits: int = 3) -> str:
    return figure(value, digits)


def _count(value: float) -> str:
    """A negative count is one that its site hid."""
    return f"<{_FEWEST}" if value and value < _FEWEST else figure(round(value))


def render(outcome: Outcome) -> str:
    model, table, path = outcome.model, outcome.coefficients, outcome.path
    network, shown = model.network, outcome.pooled("test") or outcome.pooled("train")
    headline = _HEADLINES.get(outcome.status, "The fit is not complete, so do not rely on it yet.")
    groups = shown.calibration() if shown and shown.bins.size else None
    plots = {title: charts.lines(outcome.result.history, keys) for title, keys in _PLOTS.items()}
    values: dict[str, Any] = {
        "summary": outcome.summary(),
        "title": "MLP"
        if network.activations
        else _MODELS.get(model.preparation.task, _MODELS[network.loss]),
        "headline": _LOCAL_OPTIMUM
        if network.activations and outcome.status == "converged"
        else headline,
        "settings": outcome.settings,
        "model": model,
        "forest": table and forest.lay_out(table),
        "table": table,
        "captions": wording.captions(table) if table else [],
        "calibration": charts.calibration(groups)
        if groups is not None and len(groups) > 1
        else None,
        "confusion": shown.confusion.tolist()
        if shown and shown.confusion.sum() == shown.rows
        else None,
        "path": path
        and [charts.path_errors(path), charts.path_coefficients(path, outcome.penalized)],
        "gaps": {n: sum(c.missing for c in s.columns) for n, s in outcome.summaries.items()},
        "notes": [without_small_counts(note, _FEWEST) for note in outcome.notes],
        "plots": {title: image for title, image in plots.items() if image},
        "standardized": outcome.standardized,
        "fewest_scored": _FEWEST_SCORED,
        "date": datetime.date.today().isoformat(),
        "version": __version__,
        "command": outcome.command,
    }
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value, 10**9) if type(value) is str else value,
    )
    environment.filters |= {
        "figure": _figure,
        "count": _count,
        "counted": counted,
    }
    return environment.from_string(TEMPLATE).render(values)
