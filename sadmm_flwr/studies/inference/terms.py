"""From a linear model's standardised parameters to its terms, in the data's own units."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.studies.inference.hypotheses import Estimate
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables import dot
from sadmm_flwr.studies.tables.design.preparation import Preparation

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
        self._model = model
        preparation, labels = model.preparation, model.family.compared_classes
        self._scales, self._means = preparation.scales, preparation.means
        self._intercept = model.network.biases[0]
        self._against_first_class = compared and len(labels) > 2
        self._against_first_level = _with_all_levels(preparation) if compared else []
        self._shown = np.array([bool(column.term) for column in preparation.design.columns])
        self._shown[[span.start for span in self._against_first_level]] = False
        slopes = _slopes(preparation, self._shown)
        intercept = "(Intercept)" if preparation.formula else dot.INTERCEPT
        names = [intercept] if self._intercept else model.family.cut_points
        baselines = [Term(name, kind=Kind.BASELINE) for name in names]
        self._baseline_first = bool(preparation.formula and self._intercept)
        self.terms = baselines + slopes if self._baseline_first else slopes + baselines
        if len(labels) > 2:
            outcomes = labels[1:] if compared else labels
            self.terms = [replace(term, outcome=label) for label in outcomes for term in self.terms]

    def changes(self, directions: Array) -> Array:
        """For each row, a move of the parameters, the change of every term."""
        preparation, (outputs, inputs) = self._model.preparation, self._model.network.shapes[0]
        directions = directions * preparation.target_scale
        weights = directions[:, : outputs * inputs].reshape(-1, outputs, inputs) / self._scales
        levels = -weights @ self._means
        if self._intercept:
            levels += directions[:, outputs * inputs : outputs * (inputs + 1)]
        for span in self._against_first_level:
            first = weights[..., span.start].copy()
            levels += first
            weights[..., span] -= first[..., None]
        slopes = weights[..., self._shown]
        baselines = levels[..., None] if self._intercept else weights[..., :0]
        if cuts := len(self._model.family.cut_points):
            baselines = directions[:, None, -cuts:] - levels[..., None]
        parts = [baselines, slopes] if self._baseline_first else [slopes, baselines]
        values = np.concatenate(parts, axis=2)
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


def _with_all_levels(preparation: Preparation) -> list[slice]:
    """Return the inputs of each category that has an indicator for every one of its levels.

    Those indicators add up to 1, so beside an intercept one of them is redundant.
    """
    if not preparation.centered:
        return []
    design, spans = preparation.design, []
    for term, span in design.spans.items():
        levels = design.variables[term[0]].levels if len(term) == 1 else None
        if levels and 1 < len(levels) == span.stop - span.start:
            spans.append(span)
    return spans


def _slopes(preparation: Preparation, shown: Array) -> list[Term]:
    """Return a term for each of the model's inputs that the mask `shown` marks."""
    design, terms = preparation.design, []
    inputs = ((feature, scale) for feature in preparation.features for scale in feature.scales)
    for index, (column, (feature, scale)) in enumerate(zip(design.columns, inputs, strict=True)):
        if not shown[index]:
            continue
        term = Term(column.name, design.term_label(column.term))
        if not (feature.binary or feature.categories or scale == np.inf):
            term.spread = scale
        variables = [design.variables[variable] for variable in column.term]
        if len(variables) == 1 and (levels := variables[0].levels):
            term.level = levels[column.pieces[0]]
            if np.count_nonzero(shown[design.spans[column.term]]) < len(levels):
                term.reference = levels[0]
        if feature.site:
            term.kind = Kind.SITE
        elif any(variable.expression.operation == "ns" for variable in variables):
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


def without_redundancy(model: Model) -> Model:
    """Of an unpenalised model's equal optima, the smallest, so that the split does not show.

    All levels' indicators add up to the intercept, and all classes' logits may shift alike.
    """
    weights, *others = (array.copy() for array in model.parameters)
    scales = model.preparation.scales
    constant = np.isinf(scales)
    weights[:, constant] = 0.0
    scales[constant] = 0.0
    for span in _with_all_levels(model.preparation):
        if (direction := scales[span]).any():
            along = np.outer(weights[:, span] @ direction, direction)
            weights[:, span] -= along / (direction @ direction)
    parameters = [weights, *others]
    if len(weights) > 1:
        parameters = [array - array.mean(axis=0) for array in parameters]
    return replace(model, parameters=parameters)
