"""Builds a linear model's table of coefficients, with standard errors, intervals and tests."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten, unflatten
from sadmm_flwr.common.former_names import former_names
from sadmm_flwr.studies.families.likelihoods.information import (
    HessianAnalysis,
    Uncertainty,
    refit_holding,
)
from sadmm_flwr.studies.inference import notes
from sadmm_flwr.studies.inference.aliasing import changed_by, drop_aliased
from sadmm_flwr.studies.inference.hypotheses import JointTest, wald_test
from sadmm_flwr.studies.inference.random_intercept import RandomIntercept
from sadmm_flwr.studies.inference.terms import Term, TermMap, without_redundancy
from sadmm_flwr.studies.model import Model

_LARGEST_EXPONENT = 700  # The exponential of a number a little above this overflows.


@former_names(freedom="df", between_freedom="between_df", freedom_of="df_of")
@dataclass
class Coefficients:
    """Holds a linear model's table of terms, with their estimates and any errors and tests."""

    terms: list[Term]
    ratio: str | None  # what the exponential of an estimate is called, such as "odds_ratio"
    reference_class: str | None  # the class against which a classification's odds are taken
    errors: str | None = None  # "model" or "robust"; None if the table has no standard errors
    notes: list[str] = field(default_factory=list)  # on the terms that lack an estimate or an error
    rank: int | None = None  # the number of free parameters in an unpenalised fit
    covariance: Array | None = None  # of the terms' estimates, with NaN for those without an error
    df: float = np.inf  # the degrees of freedom of Student's t; infinite for normal intervals
    tests: list[JointTest] = field(default_factory=list)  # of the terms with several coefficients
    figures: dict[str, float] = field(default_factory=dict)  # from the family's `error_figures`
    clusters: int = 0  # the number of clusters behind robust errors; 0 if the rows are independent
    cluster: str = ""  # the column that names the clusters; empty if they are the sites
    # Under a random intercept, terms that vary only between groups have these degrees of freedom.
    between_df: int = 0

    @property
    def clusters_are_sites(self) -> bool:
        """Return whether the standard errors are robust ones that take each site as a cluster."""
        return bool(self.clusters and not self.cluster)

    @property
    def names(self) -> list[str]:
        """Return the names of the terms. In a multinomial model, each begins with its class."""
        return [term.name_with_class for term in self.terms]

    @property
    def estimates(self) -> Array:
        """Return the estimates of the terms, with NaN for a term that has none."""
        return np.array([term.estimate for term in self.terms], dtype=float)

    def df_of(self, indices: Iterable[int]) -> float:
        """Return the degrees of freedom for a test of several terms: the smallest among theirs."""
        return min(self.terms[index].df for index in indices)

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of coefficients.csv, as a dictionary for each term."""
        has_references = any(term.reference for term in self.terms)
        rows = []
        for term in self.terms:
            row: dict[str, Any] = {"term": term.name, "estimate": term.estimate}
            if self.errors:
                for key in ("std_error", "lower", "upper", "p_value"):
                    row[key] = getattr(term, key)
            if self.ratio:
                row[self.ratio] = exponential(term.estimate)
            if self.ratio and self.errors:
                row["ratio_lower"] = exponential(term.lower)
                row["ratio_upper"] = exponential(term.upper)
            if has_references:
                row["reference"] = term.reference
            if term.outcome:
                row["class"] = term.outcome
            rows.append(row)
        return rows


def exponential(value: float | None) -> float | None:
    """Return exp(value), or None if the value is None or the result would overflow."""
    return None if value is None or value > _LARGEST_EXPONENT else float(np.exp(value))


def tabulate(model: Model, penalized: bool) -> Coefficients:
    """Return a linear model's coefficients in the data's own units, without standard errors.

    Unless the fit was `penalized`, each level of a category is given relative to the first level,
    and each class of a multinomial model relative to the first class.
    """
    term_map = TermMap(model, against_references=not penalized)
    estimates = term_map.values(flatten(model.parameters))
    for term, estimate in zip(term_map.terms, estimates, strict=True):
        term.estimate = float(estimate) + 0.0  # Adding 0 turns −0.0 into 0.0.
    classes = model.family.compared_classes
    if penalized and len(classes) > 2:  # Without a reference class there are no odds ratios.
        return Coefficients(term_map.terms, None, None)
    return Coefficients(term_map.terms, model.family.ratio, classes[0] if classes else None)


def tabulate_analysis(
    model: Model,
    analysis: HessianAnalysis,
    uncertainty: Uncertainty | None,
    cluster: str = "",
    random: RandomIntercept | None = None,
) -> tuple[Model, Coefficients]:
    """Return an unpenalised model with its final estimates, and its table of coefficients.

    `analysis` has the estimates after some last Newton steps, and shows which of them collinearity
    or separation leaves undetermined. Such a term gets a note, and no estimate or no standard
    error. With the covariance in `uncertainty`, the table has standard errors and tests. `cluster`
    is the column of their clusters, if there is one, and `random` is the model's random intercept.
    """
    term_map = TermMap(model, against_references=True)
    matrix = term_map.matrix()
    x, aliased = drop_aliased(term_map.terms, matrix, analysis.x, analysis.collinear)
    if aliased and not len(analysis.unbounded):
        x = refit_holding(analysis, x, matrix[aliased])
    shapes = [array.shape for array in model.parameters]
    model = without_redundancy(replace(model, parameters=unflatten(x, shapes)))

    table = tabulate(model, penalized=False)
    table.rank = len(analysis.basis) + len(analysis.unbounded)
    constant = np.count_nonzero(matrix, axis=1) == 0
    collinear = changed_by(matrix, analysis.collinear)
    unbounded = changed_by(matrix, analysis.unbounded) & ~collinear
    without_estimate = constant | unbounded | np.isin(range(len(matrix)), aliased)
    for index in np.flatnonzero(without_estimate):
        table.terms[index].estimate = None
    table.notes += notes.on_collinearity(model, table.terms, collinear, aliased)
    table.notes += notes.on_separation(table.terms, unbounded)
    if uncertainty is None:
        return model, table

    determined = ~(without_estimate | collinear)
    unsupported = changed_by(matrix, uncertainty.unsupported)
    if uncertainty.kind == "robust" and model.family.stratified:
        unsupported |= _rests_on_one_row(model, table.terms, float(analysis.sums["rows"]))
    table.clusters = uncertainty.clusters
    table.cluster = cluster
    df_by_term = np.full(len(matrix), float(uncertainty.df))
    if random:
        between_groups = changed_by(matrix[:, : model.network.size], random.between_directions)
        df_by_term[between_groups] = random.between_df
        table.between_df = random.between_df if between_groups.any() else 0
    _add_errors(table, matrix, uncertainty, determined & ~unsupported, df_by_term)
    table.tests = _joint_tests(table, constant)
    extra_variances = uncertainty.covariance.diagonal()[model.network.size :]
    table.figures = model.family.error_figures(np.sqrt(extra_variances))
    table.notes += notes.on_robust_errors(
        table.terms, determined & unsupported, table.clusters, cluster
    )
    return model, table


def _rests_on_one_row(model: Model, terms: list[Term], rows: float) -> Array:
    """Return a mask of the indicator terms whose level, or whose reference level, has just one row.

    Such a term has no valid robust standard error. Only a Cox model needs this count, which is
    taken from the inputs' means. In other models that row's residual is 0, which reveals it.
    """
    level_rows = {}
    for feature in model.preparation.features:
        for name, mean, scale in zip(feature.inputs, feature.means, feature.scales, strict=True):
            # An input of only 0 and 1 is recognised by having the variance of a proportion.
            if np.isclose(scale**2 * (rows - 1), mean * (1 - mean) * rows):
                level_rows[name] = mean * rows
    # A column's reference level has the rows that its other levels leave. If those are not all
    # indicators, as in a numeric column or an interaction, that number is NaN.
    reference_rows = dict.fromkeys((term.column for term in terms), rows)
    for term in terms:
        if term.name not in level_rows:
            reference_rows[term.column] = np.nan
        elif term.level or term.name == term.column:
            reference_rows[term.column] -= level_rows[term.name]
    counts = [(level_rows.get(term.name, 0), reference_rows[term.column]) for term in terms]
    return np.array([np.isclose(pair, 1).any() for pair in counts])


def _add_errors(
    table: Coefficients, matrix: Array, uncertainty: Uncertainty, eligible: Array, df_by_term: Array
) -> None:
    """Fill in the table's covariance, and the errors, intervals and p-values of `eligible` terms.

    `eligible` is a mask, and `matrix` maps the standardised parameters to the terms.
    """
    covariance = matrix @ uncertainty.covariance @ matrix.T
    has_error = eligible & (covariance.diagonal() > 0)
    symmetrized = (covariance + covariance.T) / 2
    table.covariance = np.where(np.outer(has_error, has_error), symmetrized, np.nan)
    table.errors = uncertainty.kind
    table.df = uncertainty.df
    errors = np.sqrt(table.covariance.diagonal()).tolist()
    for term, error, df in zip(table.terms, errors, df_by_term.tolist(), strict=True):
        term.add_error(error, df)


def _joint_tests(table: Coefficients, constant: Array) -> list[JointTest]:
    """Return a Wald test for each category, spline or other term that has several coefficients.

    It tests whether they are all 0. The mask `constant` marks the coefficients of constant inputs,
    which are left out. A term gets no test unless all its remaining ones have standard errors.
    """
    assert table.covariance is not None
    indices_by_column: dict[str, list[int]] = {}
    for index, term in enumerate(table.terms):
        if term.column and not constant[index]:
            indices_by_column.setdefault(term.column, []).append(index)
    tests = []
    for name, indices in indices_by_column.items():
        if len(indices) < 2 or not all(table.terms[index].std_error for index in indices):
            continue
        estimates = table.estimates[indices]
        covariance = table.covariance[np.ix_(indices, indices)]
        df = table.df_of(indices)
        if test := wald_test(name, estimates, covariance, df, hotelling=table.clusters_are_sites):
            tests.append(test)
    return tests
