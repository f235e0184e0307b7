"""Converts a linear model's standardised parameters into coefficients in the data's own units.

Each row of the resulting table of coefficients is called a term.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.common.former_names import former_names
from sadmm_flwr.studies.inference.hypotheses import Estimate
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables import dot
from sadmm_flwr.studies.tables.design.preparation import Preparation


class TermKind(StrEnum):
    """Says what a row of the table of coefficients stands for, which decides how it is shown."""

    EFFECT = "effect"  # the ordinary coefficient of a number, a level or an interaction
    SPLINE = "spline"  # one column of a spline's basis, which has no meaning alone
    SITE = "site"  # a site's own intercept under `--site-effects`
    BASELINE = "baseline"  # the intercept, or a cut point of an ordinal model


@former_names(freedom="df", spread="standard_deviation")
@dataclass
class Term:
    """Holds one row of the table of coefficients: its name, its estimate and its uncertainty."""

    name: str
    column: str = ""  # the column or formula term that it belongs to; empty for an intercept
    level: str | None = None  # the level of a category that it indicates
    outcome: str | None = None  # the class whose logit it is part of, in a multinomial model
    reference: str | None = None  # the level that `level` is compared with
    standard_deviation: float = 1.0  # the standard deviation of a numeric input
    kind: TermKind = TermKind.EFFECT
    estimate: float | None = None
    std_error: float | None = None
    lower: float | None = None  # the ends of the 95% confidence interval
    upper: float | None = None
    p_value: float | None = None
    df: float = np.inf  # the degrees of freedom of Student's t; infinite for normal intervals

    @property
    def name_with_class(self) -> str:
        """Return the term's name, preceded by its class in a multinomial model, as in "b: age"."""
        return f"{self.outcome}: {self.name}" if self.outcome else self.name

    def add_error(self, error: float, df: float) -> None:
        """Set the standard error, and the interval and p-value for `df` degrees of freedom.

        Nothing is set if the term has no estimate, or if the error is 0 or NaN.
        """
        if self.estimate is not None and error > 0:
            tested = Estimate.of(self.estimate, error, df)
            self.std_error = error
            self.lower = tested.lower
            self.upper = tested.upper
            self.p_value = tested.p_value
            self.df = df


class TermMap:
    """The affine map from a linear model's standardised parameters to the reported coefficients.

    Those are in the data's own units, and `terms` lists them, without estimates. With
    `against_references`, each level is compared with its category's first level, and each class
    with the first class. A penalised model does without that, since its penalty gives every level
    and every class a coefficient of its own.
    """

    def __init__(self, model: Model, against_references: bool) -> None:
        preparation = model.preparation
        classes = model.family.compared_classes
        self._model = model
        self._scales = preparation.scales
        self._means = preparation.means
        self._has_intercept = model.network.biases[0]
        self._against_first_class = against_references and len(classes) > 2
        # In these slices of the inputs, the first is a reference level that gets no term.
        self._with_reference = _fully_coded_categories(preparation) if against_references else []
        self._has_term = np.array([bool(column.term) for column in preparation.design.columns])
        self._has_term[[inputs.start for inputs in self._with_reference]] = False
        self._intercept_first = bool(preparation.formula and self._has_intercept)

        slopes = _slope_terms(preparation, self._has_term)
        baselines = _baseline_terms(model)
        self.terms = baselines + slopes if self._intercept_first else slopes + baselines
        if len(classes) > 2:
            outcomes = classes[1:] if against_references else classes
            self.terms = [replace(term, outcome=label) for label in outcomes for term in self.terms]

    def _changes(self, directions: Array) -> Array:
        """Return how the coefficients in the data's own units change with the standardised ones.

        Each row of `directions` is a change of the standardised parameters. The result has a row
        for each of them, and a column for each reported coefficient.
        """
        output_count, input_count = self._model.network.shapes[0]
        weight_count = output_count * input_count
        directions = directions * self._model.preparation.target_scale
        weights = directions[:, :weight_count].reshape(-1, output_count, input_count) / self._scales
        intercepts = -weights @ self._means
        if self._has_intercept:
            intercepts += directions[:, weight_count : weight_count + output_count]
        for inputs in self._with_reference:
            reference_weight = weights[..., inputs.start].copy()
            intercepts += reference_weight
            weights[..., inputs] -= reference_weight[..., None]

        if cut_count := len(self._model.family.cut_points):
            baselines = directions[:, None, -cut_count:] - intercepts[..., None]
        elif self._has_intercept:
            baselines = intercepts[..., None]
        else:
            baselines = weights[..., :0]  # This is empty.
        slopes = weights[..., self._has_term]
        in_order = [baselines, slopes] if self._intercept_first else [slopes, baselines]
        by_class = np.concatenate(in_order, axis=2)
        if self._against_first_class:
            by_class = by_class[:, 1:] - by_class[:, :1]
        return by_class.reshape(len(directions), len(self.terms))

    def values(self, x: Array) -> Array:
        """Convert the standardised parameters `x` to the coefficients in the data's own units."""
        preparation = self._model.preparation
        values = self._changes(x[None])[0]
        baselines = [
            index for index, term in enumerate(self.terms) if term.kind == TermKind.BASELINE
        ]
        if self._model.family.cut_points:
            values[baselines] += preparation.origins
        else:
            values[baselines] += preparation.target_mean
        return values

    def matrix(self) -> Array:
        """Return the Jacobian of the reported coefficients by the standardised parameters.

        It has a row for each coefficient, and converts a covariance matrix to the data's own units.
        """
        return self._changes(np.eye(flatten(self._model.parameters).size)).T


def _fully_coded_categories(preparation: Preparation) -> list[slice]:
    """Return the slice of the inputs of each category that has an indicator for all its levels.

    Those indicators add up to 1, so beside an intercept one of them is redundant.
    """
    if not preparation.centered:
        return []
    design = preparation.design
    slices = []
    for term, inputs in design.spans.items():
        levels = design.variables[term[0]].levels if len(term) == 1 else None
        if levels and 1 < len(levels) == inputs.stop - inputs.start:
            slices.append(inputs)
    return slices


def _baseline_terms(model: Model) -> list[Term]:
    """Return the rows of the table of coefficients for the intercept, as yet without estimates.

    An ordinal model has a row for each cut point instead, and a model with neither has no row.
    """
    if model.network.biases[0]:
        names = ["(Intercept)" if model.preparation.formula else dot.INTERCEPT]
    else:
        names = model.family.cut_points
    return [Term(name, kind=TermKind.BASELINE) for name in names]


def _slope_terms(preparation: Preparation, has_term: Array) -> list[Term]:
    """Return a row of the table of coefficients for each input, as yet without an estimate.

    Each has its name, its kind, and any level and reference level. Inputs that the mask `has_term`
    does not mark, such as the indicator of a reference level, get no row.
    """
    design = preparation.design
    inputs = [(feature, scale) for feature in preparation.features for scale in feature.scales]
    terms = []
    for index, (column, (feature, scale)) in enumerate(zip(design.columns, inputs, strict=True)):
        if not has_term[index]:
            continue
        term = Term(column.name, design.term_label(column.term))
        if not (feature.binary or feature.categories or scale == np.inf):
            term.standard_deviation = scale
        variables = [design.variables[variable] for variable in column.term]
        if len(variables) == 1 and (levels := variables[0].levels):
            term.level = levels[column.pieces[0]]
            if np.count_nonzero(has_term[design.spans[column.term]]) < len(levels):
                term.reference = levels[0]
        if feature.site:
            term.kind = TermKind.SITE
        elif any(variable.expression.operation == "ns" for variable in variables):
            term.kind = TermKind.SPLINE
        terms.append(term)
    return terms


def without_redundancy(model: Model) -> Model:
    """Return the linear model that predicts as `model` does, and has the smallest parameters.

    An unpenalised fit has many equivalent optima, since a category's indicators add up to a
    constant, and all classes' logits can shift alike. Taking the smallest makes the stored model
    independent of how the rows were split over the sites.
    """
    weights, *others = (array.copy() for array in model.parameters)
    scales = model.preparation.scales
    constant = np.isinf(scales)
    weights[:, constant] = 0.0
    scales[constant] = 0.0
    for inputs in _fully_coded_categories(model.preparation):
        redundant_direction = scales[inputs]
        if redundant_direction.any():
            projection = np.outer(weights[:, inputs] @ redundant_direction, redundant_direction)
            weights[:, inputs] -= projection / (redundant_direction @ redundant_direction)
    parameters = [weights, *others]
    if len(weights) > 1:
        parameters = [array - array.mean(axis=0) for array in parameters]
    return replace(model, parameters=parameters)
