"""From a linear model's standardised parameters to its terms, in the data's own units."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.studies.inference.hypotheses import Estimate
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables.design.preparation import Feature
from sadmm_flwr.studies.tables.formula import design
from sadmm_flwr.studies.tables.formula.tree import Formula

_NEGLIGIBLE = 1e-5  # the cosine between a term and a direction


class Kind(StrEnum):
    EFFECT = "effect"
    SPLINE = "spline"  # one column of a spline, which means nothing alone
    SITE = "site"
    BASELINE = "baseline"  # an intercept or a cut point


@dataclass
class Term:
    name: str
    column: str = ""  # the feature, or the formula's term, that it is of
    level: str | None = None
    outcome: str | None = None  # the class, where there are more than two
    reference: str | None = None  # the level that a category is compared with
    spread: float = 1.0  # a numeric input's standard deviation
    kind: Kind = Kind.EFFECT
    estimate: float | None = None
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    freedom: float = np.inf  # of Student's t; infinite for the normal distribution

    def add_error(self, error: float, freedom: float) -> None:
        if self.estimate is not None and error > 0:
            found = Estimate.of(self.estimate, error, freedom)
            self.std_error, self.p_value, self.freedom = error, found.p_value, freedom
            self.lower, self.upper = found.lower, found.upper


class TermMap:
    """With `compared`, each level is compared with its category's first, and so is each class.

    A penalised model's terms are its own parameters, since the penalty tells those apart.
    """

    def __init__(self, model: Model, compared: bool) -> None:
        self._model, self._compared = model, compared
        preparation, labels = model.preparation, model.family.compared_classes
        self._scales = flatten([feature.scales for feature in preparation.features])
        self._means = flatten([feature.means for feature in preparation.features])
        self._intercept = model.network.biases[0]
        self._against_first_class = compared and len(labels) > 2
        outcomes = labels[int(compared) :] if len(labels) > 2 else [None]
        # A formula's terms have R's names and order.
        intercept = ["(Intercept)" if preparation.formula else "(intercept)"] * self._intercept
        baselines = [Term(n, kind=Kind.BASELINE) for n in intercept or model.family.cut_points]
        self._first = bool(preparation.formula and self._intercept)
        built = _built_terms(preparation.formula) if preparation.formula else []
        slopes = [
            replace(term, spread=feature.scales[0] if feature.scales[0] < np.inf else 1.0)
            for term, feature in zip(built, preparation.features, strict=False)
        ]
        for feature in preparation.features[len(built) :]:
            slopes += self._terms_of(feature) if feature.name else []
        own = baselines + slopes if self._first else slopes + baselines
        self.terms = [replace(term, outcome=outcome) for outcome in outcomes for term in own]

    def _loses_first_level(self, feature: Feature) -> bool:
        return self._compared and 1 < len(feature.indicated) == len(feature.categories or ())

    def _terms_of(self, feature: Feature) -> list[Term]:
        if not feature.categories:
            spreads = [1.0 if feature.binary or s == np.inf else s for s in feature.scales]
            pairs = zip(feature.inputs, spreads, strict=True)
            return [Term(name, feature.name, spread=s) for name, s in pairs]
        pairs_ = list(zip(feature.inputs, feature.indicated, strict=True))
        levels = pairs_[int(self._loses_first_level(feature)) :]
        reference = feature.categories[0] if len(levels) < len(feature.categories) else None
        kind = Kind.SITE if feature.site else Kind.EFFECT
        return [Term(n, feature.name, level, None, reference, kind=kind) for n, level in levels]

    def changes(self, directions: Array) -> Array:
        """For each row, a move of the parameters, the change of every term."""
        preparation, (outputs, inputs) = self._model.preparation, self._model.network.shapes[0]
        directions = directions * preparation.target_scale
        weights = directions[:, : outputs * inputs].reshape(-1, outputs, inputs) / self._scales
        levels = -weights @ self._means
        if self._intercept:
            levels += directions[:, outputs * inputs : outputs * (inputs + 1)]
        parts, ends = [], np.cumsum([len(feature.inputs) for feature in preparation.features])
        for feature, own in zip(preparation.features, np.split(weights, ends, 2), strict=False):
            if self._loses_first_level(feature):
                levels, own = levels + own[..., 0], own[..., 1:] - own[..., :1]
            parts += [own] * bool(feature.name)
        baselines = levels[..., None] if self._intercept else weights[..., :0]
        if cuts := len(self._model.family.cut_points):
            baselines = directions[:, None, -cuts:] - levels[..., None]
        values = np.concatenate([baselines, *parts] if self._first else [*parts, baselines], axis=2)
        if self._against_first_class:
            values = values[:, 1:] - values[:, :1]
        return values.reshape(len(directions), len(self.terms))

    def values(self, x: Array) -> Array:
        preparation, values = self._model.preparation, self.changes(x[None])[0]
        origins = preparation.origins if self._model.family.cut_points else preparation.target_mean
        values[[k for k, term in enumerate(self.terms) if term.kind == Kind.BASELINE]] += origins
        return values

    def matrix(self) -> Array:
        """Of shape (terms, parameters)."""
        return self.changes(np.eye(flatten(self._model.parameters).size)).T


def _built_terms(formula: Formula) -> list[Term]:
    columns, terms = design.lay_out(formula), []
    whole = {column.term for column in columns if not any(column.pieces)}
    for column in columns:
        term = Term(column.name, formula.term_label(column.term))
        first, *others = (formula.variables[place] for place in column.term)
        if first.levels and not others:
            term.level = first.levels[column.pieces[0]]
            term.reference = None if column.term in whole else first.levels[0]
        if any(variable.expression.operation == "ns" for variable in (first, *others)):
            term.kind = Kind.SPLINE
        terms.append(term)
    return terms


def cosines(matrix: Array, directions: Array) -> Array:
    """Between each of the directions and each row of `matrix`; 0 where they are negligible."""
    if not len(directions):
        return np.zeros((0, len(matrix)))
    lengths = np.outer(np.linalg.norm(directions, axis=1), np.linalg.norm(matrix, axis=1))
    found = directions @ matrix.T / np.where(lengths > 0, lengths, 1.0)
    return np.where(np.abs(found) < _NEGLIGIBLE, 0.0, found)


def moved_by(matrix: Array, directions: Array) -> Array:
    """The mask of the rows of `matrix`, as terms, that a move along the directions changes."""
    return np.count_nonzero(cosines(matrix, directions), axis=0) > 0


def drop_aliased(terms: TermMap, x: Array, collinear: Array) -> tuple[Array, list[int]]:
    """Of the equal optima, the one in which the last of each set of collinear terms is 0, as in R.

    Returns it, and the places of those terms.
    """
    matrix, aliased = terms.matrix(), []
    for place in reversed(np.flatnonzero(moved_by(matrix, collinear)).tolist()):
        reach = cosines(matrix[place : place + 1], collinear)[:, 0]
        if reach.any() and terms.terms[place].column:  # the intercept always stays
            best = int(np.abs(reach).argmax())
            pivot = collinear[best] / (collinear[best] @ matrix[place])
            x, rest = x - pivot * (x @ matrix[place]), np.delete(collinear, best, axis=0)
            collinear = rest - np.outer(rest @ matrix[place], pivot)
            aliased.append(place)
    return x, aliased[::-1]


def without_redundancy(model: Model) -> list[Array]:
    """Of an unpenalised model's equal optima, the smallest, so that the split does not show.

    All levels' indicators add up to the intercept, and all classes' logits may shift alike.
    """
    weights, *others = (array.copy() for array in model.parameters)
    start = 0
    for feature in model.preparation.features:
        own, scales = weights[:, start : start + len(feature.inputs)], np.array(feature.scales)
        own[:, np.isinf(scales)], scales[np.isinf(scales)] = 0.0, 0.0
        if feature.indicated == feature.categories and scales.any():
            own -= np.outer(own @ scales, scales) / (scales @ scales)
        start += len(feature.inputs)
    return [array - array.mean(axis=0) * (len(weights) > 1) for array in (weights, *others)]
