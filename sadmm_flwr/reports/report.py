"""One self-contained page about a run."""

from typing import Any

import jinja2
import numpy as np

from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.reports import charts
from sadmm_flwr.reports.template import TEMPLATE
from sadmm_flwr.text import figure, printable

_PLOTS = {
    "Residuals": {
        "primal_residual": "primal",
        "dual_residual": "dual",
        "stationarity": "pooled stationarity",
    },
    "Objective": {"objective": "objective F"},
    "Error of the local steps": {"max_epsilon": "largest ε"},
    "Client time a round, in seconds": {
        "client_seconds": "all sites",
        "max_client_seconds": "slowest site",
    },
}


def render(outcome: Outcome) -> str:
    model, history = outcome.model, outcome.result.history
    plots = {title: charts.lines(history, labels) for title, labels in _PLOTS.items()}
    plots["Exact against predicted steps"] = charts.steps(history)
    shown = outcome.pooled("test") or outcome.pooled("train")
    fit_plot = None
    if shown and not model.labels:
        mean, scale = model.preparation.target_mean, model.preparation.target_scale
        fit_plot = charts.predicted_against_actual(shown, mean, scale)
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value, 10**9) if type(value) is str else value,
    )
    environment.filters["figure"] = figure
    template = environment.from_string(TEMPLATE)
    return template.render(
        summary=outcome.summary(),
        settings=outcome.settings,
        network=model.network,
        labels=model.labels,
        plots={title: image for title, image in plots.items() if image},
        fit_plot=fit_plot,
        confusion=shown.grid.tolist() if shown and model.labels else None,
        standardized=outcome.standardized,
        coefficients=None if model.network.activations else _coefficients(outcome),
    )


def _coefficients(outcome: Outcome) -> dict[str, Any]:
    model = outcome.model
    (weights, intercepts), standard = model.coefficients(), model.parameters[0]
    strength = np.abs(standard).max(axis=0)
    rows = [
        (model.input_names[i], weights[:, i].tolist(), strength[i] / (strength.max() or 1))
        for i in np.argsort(-strength, kind="stable")
    ]
    outputs = (model.labels or [model.preparation.target])[-len(intercepts) :]
    return {"outputs": outputs, "rows": rows, "intercepts": intercepts.tolist()}
