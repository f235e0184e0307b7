"""A linear model's table of terms, with what can be said of each."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten, unflatten
from sadmm_flwr.common.text import counted, listed
from sadmm_flwr.studies.families.likelihoods.information import Analysis, Uncertainty, refitted
from sadmm_flwr.studies.inference.hypotheses import JointTest, joint_test
from sadmm_flwr.studies.inference.random_intercept import RandomIntercept
from sadmm_flwr.studies.inference.terms import (
    Term,
    TermMap,
    drop_aliased,
    moved_by,
    without_redundancy,
)
from sadmm_flwr.studies.model import Model

_MANY_CLUSTERS = 30


@dataclass
class Coefficients:
    terms: list[Term]
    ratio: str | None  # what the exponential of an estimate is
    reference_class: str | None
    errors: str | None = None
    notes: list[str] = field(default_factory=list)
    rank: int | None = None  # the parameters that an unpenalised fit determines
    covariance: Array | None = None  # of the terms; NaN for those without an error
    freedom: float = np.inf  # of Student's t
    tests: list[JointTest] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)  # the family's, from the errors
    clusters: int = 0  # that robust errors rest on, unless each row is one
    cluster: str = ""  # the column that names them; empty if they are the sites
    between_freedom: int = 0  # of the terms that vary only between a random intercept's groups

    @property
    def clusters_are_sites(self) -> bool:
        return bool(self.clusters and not self.cluster)

    @property
    def names(self) -> list[str]:
        return [f"{t.outcome}: {t.name}" if t.outcome else t.name for t in self.terms]

    @property
    def estimates(self) -> Array:
        return np.array([term.estimate for term in self.terms], dtype=float)

    def freedom_of(self, places: Iterable[int]) -> float:
        """Of a combination of these terms."""
        return min(self.terms[place].freedom for place in places)

    def rows(self) -> list[dict[str, Any]]:
        """As coefficients.csv has them."""
        rows, has_references = [], any(term.reference for term in self.terms)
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
            if has_references:
                row["reference"] = term.reference
            rows.append(row | ({"class": term.outcome} if term.outcome else {}))
        return rows


def exponential(value: float | None) -> float | None:
    return None if value is None or value > 700 else float(np.exp(value))


def tabulate(model: Model, penalized: bool) -> Coefficients:
    """The estimates alone."""
    terms, labels = TermMap(model, not penalized), model.family.compared_classes
    for term, value in zip(terms.terms, terms.values(flatten(model.parameters)), strict=True):
        term.estimate = float(value) + 0.0
    if penalized and len(labels) > 2:
        return Coefficients(terms.terms, None, None)
    return Coefficients(terms.terms, model.family.ratio, labels[0] if labels else None)


def tabulate_analysis(
    model: Model,
    analysis: Analysis,
    uncertainty: Uncertainty | None,
    cluster: str = "",
    random: RandomIntercept | None = None,
) -> tuple[Model, Coefficients]:
    """Return the model with the analysis's more exact estimate, and its table of terms.

    A term without an estimate does not affect the others.
    """
    terms = TermMap(model, compared=True)
    x, aliased = drop_aliased(terms, analysis.x, analysis.collinear)
    if aliased and not len(analysis.unbounded):
        x = refitted(analysis, x, terms.matrix()[aliased])
    shapes = [array.shape for array in model.parameters]
    model = without_redundancy(replace(model, parameters=unflatten(x, shapes)))
    table, matrix = tabulate(model, penalized=False), terms.matrix()
    constant, collinear = (
        np.count_nonzero(matrix, axis=1) == 0,
        moved_by(matrix, analysis.collinear),
    )
    unbounded = moved_by(matrix, analysis.unbounded) & ~collinear
    without_estimate = constant | unbounded | np.isin(range(len(matrix)), aliased)
    for place in np.flatnonzero(without_estimate):
        table.terms[place].estimate = None
    table.rank = len(analysis.basis) + len(analysis.unbounded)
    table.notes += _collinearity_notes(model, table.terms, collinear, aliased)
    if unbounded.any():
        table.notes.append(f"no finite estimate exists for {_named(table.terms, unbounded)}")
    if uncertainty:
        known = ~(without_estimate | collinear)
        unsupported = known & moved_by(matrix, uncertainty.unsupported)
        if uncertainty.kind == "robust" and model.family.stratified:
            unsupported |= known & _of_one_row(model, table.terms, float(analysis.sums["rows"]))
        table.clusters, table.cluster = uncertainty.clusters, cluster
        freedoms = np.full(len(matrix), float(uncertainty.freedom))
        if random and (between := moved_by(matrix[:, : model.network.size], random.between)).any():
            freedoms[between] = table.between_freedom = random.freedom
        _add_errors(table, matrix, uncertainty, known & ~unsupported, freedoms)
        table.tests = _joint_tests(table, constant)
        extras = uncertainty.covariance.diagonal()[model.network.size :]
        table.figures = model.family.error_figures(np.sqrt(extras))
        if unsupported.any():
            table.notes.append(
                f"no robust error for {_named(table.terms, unsupported)}: {_lacking(table)}"
            )
        if cluster and table.clusters < _MANY_CLUSTERS:
            table.notes.append(
                f"with only {counted(table.clusters, 'cluster')} the errors are likely too small; "
                "a random intercept, or --cluster site, allows for few"
            )
    return model, table


def _lacking(table: Coefficients) -> str:
    if table.clusters_are_sites:
        return "without one of the sites there would be no estimate"
    if table.clusters:
        return "the estimate rests on one cluster, or there are too few clusters for the terms"
    return "the estimate rests on one row, or on rows without residuals"


def _of_one_row(model: Model, terms: list[Term], rows: float) -> Array:
    """The mask of the terms whose level, or whose reference, is one row's alone.

    In a partial likelihood the other rows have residuals in such a term too, which hides it.
    """
    counts = {
        name: mean * rows
        for feature in model.preparation.features
        for name, mean, scale in zip(feature.inputs, feature.means, feature.scales, strict=True)
        if np.isclose(scale**2 * (rows - 1), mean * (1 - mean) * rows)  # so it holds 0 and 1
    }
    others = dict.fromkeys((term.column for term in terms), rows)
    for term in terms:
        others[term.column] -= counts.get(term.name, np.nan) * bool(
            term.level or term.name == term.column
        )
    return np.array([np.isclose([counts.get(t.name, 0), others[t.column]], 1).any() for t in terms])


def _named(terms: list[Term], which: Array | list[int]) -> str:
    """With their classes, unless it is all of those."""
    chosen = [terms[k] for k in np.arange(len(terms))[which]]
    remaining = Counter(t.name for t in terms) - Counter(t.name for t in chosen)
    names = (
        f"{t.outcome}: {t.name}" if t.outcome and remaining[t.name] else t.name for t in chosen
    )
    return listed(list(dict.fromkeys(names)), 12)


def _collinearity_notes(
    model: Model, terms: list[Term], collinear: Array, aliased: list[int]
) -> list[str]:
    if not aliased:
        return []
    involved = collinear & np.array([bool(term.column) for term in terms])
    if involved.sum() == len(aliased):
        within = " within each site that has events" * model.family.stratified
        return [f"{_named(terms, aliased)}: constant{within}, so the model has no effect for it"]
    way_on = "leave a term out" if model.preparation.formula else "--ignore leaves a column out"
    return [
        f"{_named(terms, involved)} are collinear, so their own effects cannot be told and get no "
        f"errors; {_named(terms, aliased)} got no effect, and the others' estimates include "
        f"theirs; {way_on}"
    ]


def _add_errors(
    table: Coefficients, matrix: Array, uncertainty: Uncertainty, known: Array, freedoms: Array
) -> None:
    covariance = matrix @ uncertainty.covariance @ matrix.T
    known = known & (covariance.diagonal() > 0)
    table.covariance = np.where(np.outer(known, known), (covariance + covariance.T) / 2, np.nan)
    table.errors, table.freedom = uncertainty.kind, uncertainty.freedom
    errors = np.sqrt(table.covariance.diagonal()).tolist()
    for term, error, freedom in zip(table.terms, errors, freedoms.tolist(), strict=True):
        term.add_error(error, freedom)


def _joint_tests(table: Coefficients, constant: Array) -> list[JointTest]:
    """Of the terms with several columns, if each of those that vary has an error."""
    assert table.covariance is not None
    members: dict[str, list[int]] = {}
    for place, term in enumerate(table.terms):
        if term.column and not constant[place]:
            members.setdefault(term.column, []).append(place)
    tests = (
        joint_test(
            name,
            table.estimates[own],
            table.covariance[np.ix_(own, own)],
            table.freedom_of(own),
            table.clusters_are_sites,
        )
        for name, own in members.items()
        if len(own) > 1 and all(table.terms[place].std_error for place in own)
    )
    return list(filter(None, tests))
