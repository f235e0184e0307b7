"""A linear model as a table of terms, in the data's own units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.fitting.inference import Uncertainty
from sadmm_flwr.fitting.model import Model
from sadmm_flwr.tables.preparation import Feature

INTERCEPT = "(intercept)"
_RATIOS = {"classification": "odds_ratio", "count": "rate_ratio", "survival": "hazard_ratio"}


@dataclass
class Term:
    name: str
    estimate: float
    outcome: str | None = None  # the class, where there are more than two
    reference: str | None = None  # the level that a category is compared with
    spread: float = 1.0  # a numeric input's standard deviation
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None


@dataclass
class Coefficients:
    terms: list[Term]
    ratio: str | None  # what the exponential of an estimate is
    errors: str | None
    reference_class: str | None

    @property
    def collinear(self) -> list[str]:
        found = [t.name for t in self.terms if self.errors and t.std_error is None]
        return [name for name in dict.fromkeys(found) if name != INTERCEPT]

    def rows(self) -> list[dict[str, Any]]:
        """As coefficients.csv has them."""
        rows = []
        for term in self.terms:
            row: dict[str, Any] = {"term": term.name, "estimate": term.estimate}
            if self.errors:
                row |= {
                    key: getattr(term, key) for key in ("std_error", "lower", "upper", "p_value")
                }
            if self.ratio:
                row[self.ratio] = exponential(term.estimate)
            if self.ratio and self.errors:
                row |= {
                    "ratio_lower": exponential(term.lower),
                    "ratio_upper": exponential(term.upper),
                }
            if any(other.reference for other in self.terms):
                row["reference"] = term.reference
            rows.append(row | ({"class": term.outcome} if term.outcome else {}))
        return rows


def exponential(value: float | None) -> float | None:
    return None if value is None or value > 700 else float(np.exp(value))


def _reference(feature: Feature) -> str | None:
    categories = feature.categories or []
    return categories[0] if len(feature.indicated) < len(categories) else None


def tabulate(model: Model, uncertainty: Uncertainty | None) -> Coefficients:
    """With errors, each class is compared with the first."""
    preparation, (weights, intercepts) = model.preparation, model.coefficients()
    labels, has_intercept = preparation.labels or [], model.network.biases[0]
    several = len(labels) > 2
    estimates = np.c_[weights, intercepts] if has_intercept else weights
    contrasts = np.eye(len(estimates))
    if several and uncertainty:
        contrasts = contrasts[1:] - contrasts[0]
    described = [
        (name, _reference(feature), 1.0 if feature.categories or feature.binary else scale)
        for feature in preparation.features
        for name, scale in zip(feature.inputs, feature.scales, strict=True)
    ] + [(INTERCEPT, None, 1.0)] * has_intercept
    outcomes: list[Any] = labels[-len(contrasts) :] if several else [None]
    terms = [
        Term(name, float(estimate) + 0.0, outcome, reference, spread if spread < np.inf else 1.0)
        for outcome, own in zip(outcomes, contrasts @ estimates, strict=True)
        for (name, reference, spread), estimate in zip(described, own, strict=True)
    ]
    if uncertainty:
        _add_errors(terms, _linear_map(model, contrasts), uncertainty)
    compared = bool(labels and (uncertainty or not several))
    ratio = _RATIOS.get(preparation.task) if compared or not labels else None
    return Coefficients(
        terms, ratio, uncertainty.kind if uncertainty else None, labels[0] if compared else None
    )


def _linear_map(model: Model, contrasts: Array) -> Array:
    """From the flat parameters to the terms."""
    features, scale = model.preparation.features, model.preparation.target_scale
    scales, means = flatten([f.scales for f in features]), flatten([f.means for f in features])
    by_weight = np.diag(1 / scales)
    if not model.network.biases[0]:
        return scale * np.kron(contrasts, by_weight)
    by_weight, by_bias = np.vstack([by_weight, -means / scales]), np.eye(len(means) + 1)[:, -1:]
    return scale * np.hstack([np.kron(contrasts, by_weight), np.kron(contrasts, by_bias)])


def _add_errors(terms: list[Term], mapping: Array, uncertainty: Uncertainty) -> None:
    from scipy import special

    errors = np.sqrt(np.abs(np.einsum("ij,ij->i", mapping @ uncertainty.covariance, mapping)))
    blind, lengths = uncertainty.undetermined, np.linalg.norm(mapping, axis=1)
    reach = np.abs(mapping @ blind.T / np.linalg.norm(blind, axis=1)).max(axis=1, initial=0.0)
    freedom = min(uncertainty.freedom, 1e15)
    quantile = float(special.stdtrit(freedom, 0.975))
    for term, error, known in zip(terms, errors.tolist(), reach < 1e-5 * lengths, strict=True):
        if known and error >= 0:
            term.std_error = error
            term.lower, term.upper = (
                term.estimate - quantile * error,
                term.estimate + quantile * error,
            )
            term.p_value = float(
                2 * special.stdtr(freedom, -abs(term.estimate) / (error or 1e-300))
            )


def without_redundancy(model: Model) -> list[Array]:
    """Of an unpenalised model's equal optima, the smallest, so that the split does not show.

    All levels' indicators add up to the intercept, and all classes' logits may shift alike.
    """
    weights, *bias = (array.copy() for array in model.parameters)
    start = 0
    for feature in model.preparation.features:
        own, scales = weights[:, start : start + len(feature.inputs)], np.array(feature.scales)
        own[:, np.isinf(scales)], scales[np.isinf(scales)] = 0.0, 0.0
        if feature.categories and _reference(feature) is None and scales.any():
            own -= np.outer(own @ scales, scales) / (scales @ scales)
        start += len(feature.inputs)
    return [array - array.mean(axis=0) * (len(weights) > 1) for array in (weights, *bias)]


def strongest_columns(model: Model, direction: Array) -> list[str]:
    """The columns that do the most to the logits along `direction`, which is like the weights."""
    direction = direction - direction.mean(axis=0) * (len(direction) > 1)
    sizes = {}
    for feature in model.preparation.features:
        own, direction = np.split(direction, [len(feature.inputs)], axis=1)
        variance = own**2
        if feature.categories:  # a common shift of all levels does nothing
            effects, shares = own / feature.scales, np.array(feature.means)
            variance = effects**2 @ shares - (effects @ shares) ** 2
        sizes[feature.name] = float(variance.sum())
    return [
        n for n in sorted(sizes, key=lambda n: -sizes[n]) if sizes[n] > 0.04 * max(sizes.values())
    ]
