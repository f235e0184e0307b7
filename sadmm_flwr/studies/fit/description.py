"""Describes a fit in words: the lines above its table, and a paragraph on its methods."""

import math

from sadmm_flwr.common.small_counts import is_small
from sadmm_flwr.common.text import counted, format_number, printable, quoted
from sadmm_flwr.common.version import __version__
from sadmm_flwr.studies.fit import algorithms, wording
from sadmm_flwr.studies.fit.record import FitRecord
from sadmm_flwr.studies.tables import accounts
from sadmm_flwr.studies.tables.formula.rows import FILTERED

_MOST_NAMED_STATISTICS = 12
_MOST_NAMED_INPUTS = 20


def size(fitted: FitRecord) -> str:
    """Return the size of the data in words, such as "213 rows with 151 events at 18 sites"."""
    train, figures = fitted.pooled("train"), fitted.figures()
    text = counted(round(float(train["rows"])), "row") if train else "the rows"
    if "events" in figures:
        noun = "event" if figures["events"] == 1 else "events"
        weighted = fitted.model.preparation.weights and not fitted.model.family.stratified
        if weighted and "trials" not in figures:
            noun = f"weighted {noun}"
        text += f" with {format_number(figures['events'])} {noun}"
    if "trials" in figures:
        text += f" in {format_number(figures['trials'])} trials"
    if fitted.site_count:
        text += f" at {counted(fitted.site_count, 'site')}"
    return text


def likelihood(figures: dict[str, float]) -> list[str]:
    """Return the fit's log-likelihood, AIC and BIC as phrases to print, such as "AIC 512.30".

    A negative binomial model's theta is included too. Numbers that `figures` lacks are left out.
    """
    names = {"log_likelihood": "log-likelihood", "aic": "AIC", "bic": "BIC"}
    if "residual_sd" in figures:
        names["log_likelihood"] = "REML log-likelihood"
    phrases = [f"{name} {figures[key]:,.2f}" for key, name in names.items() if key in figures]
    if (theta := figures.get("theta")) is not None:
        phrase = f"theta {'infinite' if math.isinf(theta) else format_number(theta, 4)}"
        if error := figures.get("theta_std_error"):
            phrase += f" (std. error {format_number(error, 3)})"
        phrases.append(phrase)
    return phrases


def random_intercept(fitted: FitRecord) -> list[str]:
    """Return a line on the size of the model's random intercept, or no line if it has none."""
    figures = fitted.figures()
    if not (fitted.random and "random_sd" in figures):
        return []
    line = (
        f"random intercept for {fitted.random.groups:,} groups of {quoted(fitted.random.name)}: "
        f"standard deviation {format_number(figures['random_sd'], 4)}"
    )
    correlation = f"intraclass correlation {format_number(figures['icc'], 3)}"
    if residual := figures.get("residual_sd"):
        return [f"{line}, beside the rows' {format_number(residual, 4)}; {correlation}"]
    return [f"{line}; {correlation} on the latent scale"]


def algorithm(fitted: FitRecord) -> str:
    """Describe the algorithm that trained the model, and say if it is that of the SADMM paper."""
    return algorithms.in_words(fitted.algorithm, fitted.settings)


def facts(fitted: FitRecord) -> list[str]:
    """Return the lines that are printed above a fit's table of coefficients.

    They give the formula, the filter, the size of the data, the likelihood and the algorithm.
    """
    lines = []
    if formula := fitted.model.preparation.formula:
        lines.append(formula.text)
    if fitted.where:
        lines.append(f"where {fitted.where}")
    if fitted.statistics:
        lines.append(f"with {_listed_statistics(fitted.statistics)}")
    lines.append("; ".join([size(fitted), *likelihood(fitted.figures())]))
    lines += random_intercept(fitted)
    lines.append(f"algorithm {fitted.algorithm}: {algorithm(fitted)}")
    return list(map(printable, lines))


def _listed_statistics(values: dict[str, float]) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in values.items()]
    text = ", ".join(shown[:_MOST_NAMED_STATISTICS])
    return f"{text} and others" if len(shown) > _MOST_NAMED_STATISTICS else text


def methods(fitted: FitRecord) -> str:
    """Return a paragraph on the model, the rows, the estimation and the tests, for a paper."""
    parts = (_on_model, _on_splines, _on_rows, _on_estimation, _on_inference)
    return printable(" ".join(sentence for part in parts for sentence in part(fitted)), 10**5)


def _on_model(fitted: FitRecord) -> list[str]:
    model, preparation = fitted.model, fitted.model.preparation
    details = f" ({'; '.join(model.family.details)})" if model.family.details else ""
    sentences = [f"{model.statement} was fitted to {size(fitted)}{details}."]
    if preparation.formula:
        sentences.append(f"In R's notation, the model was {preparation.formula.text}.")
    else:
        names = [feature.name for feature in preparation.features if not feature.site]
        shown = ", ".join(names) if len(names) <= _MOST_NAMED_INPUTS else f"{len(names):,} columns"
        sentences.append(f"The inputs were {shown}.")
    moments = {name: v for name, v in fitted.statistics.items() if not name.startswith("quantile")}
    if moments:
        sentences.append(f"Over the rows fitted, {_listed_statistics(moments)}.")
    if preparation.site_feature:
        sentences.append("Each site had an intercept of its own.")
    return sentences


def _on_splines(fitted: FitRecord) -> list[str]:
    sentences = []
    for curve in {curve.term: curve for curve in fitted.curves()}.values():
        low, *inner, high = (f"{knot:.4g}" for knot in curve.knots)
        knots = f"knots at {', '.join(inner)} and " if inner else ""
        sentences.append(
            f"The natural cubic spline of {curve.argument} had {knots}boundary knots at {low} and "
            f"{high}."
        )
    return sentences


def _on_rows(fitted: FitRecord) -> list[str]:
    """Return the sentences of a methods section on rows that were left out, or had values imputed.

    For privacy, they give no count of one or two rows.
    """
    sentences = []
    if fitted.where:
        sentences.append(f"Only rows with {fitted.where} were eligible.")
    causes = [entry for account in fitted.accounts().values() for entry in account.causes]
    intended = FILTERED, accounts.TOTALS, accounts.WITHOUT
    if faulty := sum(entry.rows for entry in causes if entry.cause not in intended):
        rows = "the" if any(is_small(entry.rows) for entry in causes) else f"{faulty:,}"
        sentences.append(f"We left out {rows} rows with missing or unusable values.")
    if any(column.missing for summary in fitted.summaries.values() for column in summary.columns):
        sentences.append("Missing inputs were replaced by their pooled means.")
    if test := fitted.pooled("test"):
        held_out = round(float(test["rows"]))
        rows = "Other" if is_small(held_out) else f"Another {held_out:,}"
        sentences.append(f"{rows} rows were held out for testing.")
    return sentences


def _on_estimation(fitted: FitRecord) -> list[str]:
    text = f"The model was estimated by {_criterion(fitted)} in sadmm-flwr {__version__}"
    if (fitted.site_count or 1) > 1:
        masked = any(summary.members for summary in fitted.summaries.values())
        sums = "masked sums" if masked else "sums"
        text += f", from {sums} over each site's rows, without pooling the rows"
    sentences = [f"{text}.", f"The optimiser was {algorithm(fitted)}."]
    if fitted.status != "converged":
        sentences.append(
            f"The fit did not converge to a finite optimum of all rows ({fitted.status})."
        )
    return sentences


def _criterion(fitted: FitRecord) -> str:
    """Return the name of what the fit optimised, such as "least squares", with its penalties."""
    family = fitted.model.family
    if family.least_squares:
        criterion = "least squares"
    else:
        criterion = "maximum partial likelihood" if family.stratified else "maximum likelihood"
    if fitted.random:
        criterion = "REML" if fitted.restricted else f"{criterion}, with adaptive quadrature,"
    weights = {"ℓ1": fitted.settings["l1"], "ℓ2": fitted.settings.get("l2")}
    if penalties := [f"an {name} penalty of {w:.4g}" for name, w in weights.items() if w]:
        criterion += f" with {' and '.join(penalties)} on standardised inputs"
        if fitted.path:
            criterion += " (ℓ1 chosen by five-fold cross-validation)"
    return criterion


def _on_inference(fitted: FitRecord) -> list[str]:
    table = fitted.coefficients
    if not (table and table.errors):
        return []
    if table.clusters:
        source = wording.kind_of_errors(table)
    else:
        source = "robust (HC0 sandwich)" if table.errors == "robust" else "model-based"
    uses_t = table.df < math.inf
    law = f"Student's t with {table.df:,.0f} degrees of freedom" if uses_t else "Wald's method"
    sentences = [
        f"Standard errors are {source}; 95% confidence intervals and two-sided p-values use {law}."
    ]
    if table.between_df:
        sentences += wording.degrees_of_freedom_notes(table)
    if table.tests:
        kind = "Hotelling" if table.clusters_are_sites else "F" if uses_t else "Wald"
        sentences.append(f"Terms of several columns have joint {kind} tests.")
    if fitted.hazards:
        sentences.append("Proportional hazards were checked by score tests against log time.")
    if fitted.by_site:
        sentences.append(
            "The model was also fitted at each site alone, and those estimates were compared by "
            "Cochran's Q and I²."
        )
    return sentences
