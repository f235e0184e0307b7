"""A result in sentences: the facts above its table, and a paragraph of methods."""

import math
from typing import TYPE_CHECKING

from sadmm_flwr.common.text import counted, figure, is_small, printable, quoted
from sadmm_flwr.common.version import __version__
from sadmm_flwr.studies.fit import wording
from sadmm_flwr.studies.tables import accounts
from sadmm_flwr.studies.tables.formula.rows import FILTERED

if TYPE_CHECKING:
    from sadmm_flwr.studies.fit.fit_result import FitResult

_MOST_STATISTICS = 12


def size(fitted: "FitResult") -> str:
    """Such as "213 rows with 151 events at 18 sites"."""
    train, figures = fitted.pooled("train"), fitted.figures()
    text = counted(round(float(train["rows"])), "row") if train else "the rows"
    if "events" in figures:
        weighted = fitted.model.preparation.weights and not fitted.model.family.stratified
        kind = "weighted " * bool(weighted and "trials" not in figures)
        text += f" with {figure(figures['events'])} {kind}event{'s' * (figures['events'] != 1)}"
    if "trials" in figures:
        text += f" in {figure(figures['trials'])} trials"
    return text + (f" at {counted(fitted.site_count, 'site')}" if fitted.site_count else "")


def likelihood(figures: dict[str, float]) -> list[str]:
    names = {"log_likelihood": "log-likelihood", "aic": "AIC", "bic": "BIC"}
    if "residual_sd" in figures:
        names["log_likelihood"] = "REML log-likelihood"
    parts = [f"{name} {figures[key]:,.2f}" for key, name in names.items() if key in figures]
    if (theta := figures.get("theta")) is not None:
        error = figures.get("theta_std_error")
        shown = "infinite" if math.isinf(theta) else figure(theta, 4)
        parts.append(f"theta {shown}" + (f" (std. error {figure(error, 3)})" if error else ""))
    return parts


def random_intercept(fitted: "FitResult") -> list[str]:
    """One line, if there is one."""
    figures = fitted.figures()
    if not (fitted.random and "random_sd" in figures):
        return []
    residual = figures.get("residual_sd")
    return [
        f"random intercept for {fitted.random.groups:,} groups of {quoted(fitted.random.name)}: "
        f"standard deviation {figure(figures['random_sd'], 4)}"
        + (f", beside the rows' {figure(residual, 4)}" if residual else "")
        + f"; intraclass correlation {figure(figures['icc'], 3)}"
        + " on the latent scale" * (not residual)
    ]


def facts(fitted: "FitResult") -> list[str]:
    formula = fitted.model.preparation.formula
    lines = [formula.text] if formula else []
    lines += [f"where {fitted.where}"] * bool(fitted.where)
    lines += [f"with {_statistics(fitted.statistics)}"] * bool(fitted.statistics)
    lines.append("; ".join([size(fitted), *likelihood(fitted.figures())]))
    return list(map(printable, lines + random_intercept(fitted)))


def _statistics(values: dict[str, float]) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in values.items()]
    return ", ".join(shown[:_MOST_STATISTICS]) + " and others" * (len(shown) > _MOST_STATISTICS)


def methods(fitted: "FitResult") -> str:
    sentences = [*_model(fitted), *_rows(fitted), *_estimation(fitted), *_inference(fitted)]
    return printable(" ".join(sentences), 10**5)


def _model(fitted: "FitResult") -> list[str]:
    model, formula = fitted.model, fitted.model.preparation.formula
    details = "; ".join(model.family.details)
    sentences = [
        f"{model.statement} was fitted to {size(fitted)}{f' ({details})' * bool(details)}."
    ]
    if formula:
        sentences.append(f"In R's notation, the model was {formula.text}.")
    else:
        names = [feature.name for feature in model.preparation.features if not feature.site]
        shown = ", ".join(names) if len(names) <= 20 else f"{len(names):,} columns"
        sentences.append(f"The inputs were {shown}.")
    if plain := {
        name: v for name, v in fitted.statistics.items() if not name.startswith("quantile")
    }:
        sentences.append(f"Over the rows fitted, {_statistics(plain)}.")
    if model.preparation.features[-1].site:
        sentences.append("Each site had an intercept of its own.")
    for curve in {curve.term: curve for curve in fitted.curves()}.values():
        low, *inner, high = (f"{knot:.4g}" for knot in curve.knots)
        knots = f"knots at {', '.join(inner)} and " * bool(inner)
        sentences.append(
            f"The natural cubic spline of {curve.argument} had {knots}boundary knots at {low} and "
            f"{high}."
        )
    return sentences


def _rows(fitted: "FitResult") -> list[str]:
    causes = [entry for account in fitted.accounts().values() for entry in account.causes]
    faulty = sum(
        e.rows for e in causes if e.cause not in (FILTERED, accounts.TOTALS, accounts.WITHOUT)
    )
    sentences = [f"Only rows with {fitted.where} were eligible."] * bool(fitted.where)
    if faulty:
        rows = "the" if any(is_small(entry.rows) for entry in causes) else f"{faulty:,}"
        sentences.append(f"We left out {rows} rows with missing or unusable values.")
    if any(column.missing for own in fitted.summaries.values() for column in own.columns):
        sentences.append("Missing inputs were replaced by their pooled means.")
    if test := fitted.pooled("test"):
        rows = "Other" if is_small(held := round(float(test["rows"]))) else f"Another {held:,}"
        sentences.append(f"{rows} rows were held out for testing.")
    return sentences


def _estimation(fitted: "FitResult") -> list[str]:
    family, settings = fitted.model.family, fitted.settings
    criterion = "maximum partial likelihood" if family.stratified else "maximum likelihood"
    criterion = "least squares" if family.least_squares else criterion
    if fitted.random:
        criterion = "REML" if fitted.restricted else f"{criterion}, with adaptive quadrature,"
    weights = {"ℓ1": settings["l1"], "ℓ2": settings.get("l2")}
    if penalties := [f"an {name} penalty of {w:.4g}" for name, w in weights.items() if w]:
        chosen = " (ℓ1 chosen by five-fold cross-validation)" * bool(fitted.path)
        criterion += f" with {' and '.join(penalties)} on standardised inputs{chosen}"
    text = f"The model was estimated by {criterion} in sadmm-flwr {__version__}"
    if (fitted.site_count or 1) > 1:
        masked = any(own.members for own in fitted.summaries.values())
        text += f", from {'masked ' * masked}sums over each site's rows, without pooling the rows"
    ending = [f"The fit did not converge to a finite optimum of all rows ({fitted.status})."]
    return [f"{text}.", *ending * (fitted.status != "converged")]


def _inference(fitted: "FitResult") -> list[str]:
    if not ((table := fitted.coefficients) and table.errors):
        return []
    source = "robust (HC0 sandwich)" if table.errors == "robust" else "model-based"
    source = wording.kind_of_errors(table) if table.clusters else source
    by_t = table.freedom < math.inf
    law = f"Student's t with {table.freedom:,.0f} degrees of freedom" if by_t else "Wald's method"
    sentences = [
        f"Standard errors are {source}; 95% confidence intervals and two-sided p-values use {law}.",
        *(wording.few_degrees(table) if table.between_freedom else []),
    ]
    if table.tests:
        kind = "Hotelling" if table.clusters_are_sites else "F" if by_t else "Wald"
        sentences.append(f"Terms of several columns have joint {kind} tests.")
    if fitted.hazards:
        sentences.append("Proportional hazards were checked by score tests against log time.")
    if fitted.by_site:
        sentences.append(
            "The model was also fitted at each site alone, and those estimates were compared by "
            "Cochran's Q and I²."
        )
    return sentences
