"""A linear model's table of terms, with what can be said of each."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, flatten, unflatten
from sadmm_flwr.fitting.inference import Analysis, Uncertainty
from sadmm_flwr.fitting.model import Model
from sadmm_flwr.fitting.terms import Term, TermMap, drop_aliased, moved_by, without_redundancy
from sadmm_flwr.text import listed


@dataclass
class Coefficients:
    terms: list[Term]
    ratio: str | None  # what the exponential of an estimate is
    reference_class: str | None
    errors: str | None = None
    notes: list[str] = field(default_factory=list)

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
    terms, labels = TermMap(model, not penalized), model.labels or []
    for term, value in zip(terms.terms, terms.values(flatten(model.parameters)), strict=True):
        term.estimate = float(value) + 0.0
    if penalized and len(labels) > 2:
        return Coefficients(terms.terms, None, None)
    return Coefficients(terms.terms, model.family.ratio, labels[0] if labels else None)


def tabulate_analysis(
    model: Model, analysis: Analysis, uncertainty: Uncertainty | None
) -> Coefficients:
    """The model takes the analysis's estimate. Terms without one do not affect the others."""
    terms = TermMap(model, compared=True)
    x, aliased = drop_aliased(terms, analysis.x, analysis.collinear)
    model.parameters = unflatten(x, [array.shape for array in model.parameters])
    model.parameters = without_redundancy(model)
    table, matrix = tabulate(model, penalized=False), terms.matrix()
    constant, collinear = ~matrix.any(axis=1), moved_by(matrix, analysis.collinear)
    unbounded = moved_by(matrix, analysis.unbounded) & ~collinear
    without_estimate = constant | unbounded | np.isin(range(len(matrix)), aliased)
    for place in np.flatnonzero(without_estimate):
        table.terms[place].estimate = None
    table.notes += _collinearity_notes(model, table.terms, collinear, aliased)
    if unbounded.any():
        table.notes.append(f"no finite estimate exists for {_named(table.terms, unbounded)}")
    if uncertainty:
        known = ~(without_estimate | collinear)
        unsupported = known & moved_by(matrix, uncertainty.unsupported)
        _add_errors(table, matrix, uncertainty, known & ~unsupported)
        if unsupported.any():
            table.notes.append(
                f"no robust error for {_named(table.terms, unsupported)}: the estimate rests on "
                "one row, or on rows without residuals"
            )
    return table


def _named(terms: list[Term], which: Array | list[int]) -> str:
    return listed(list(dict.fromkeys(terms[k].name for k in np.arange(len(terms))[which])), 12)


def _collinearity_notes(
    model: Model, terms: list[Term], collinear: Array, aliased: list[int]
) -> list[str]:
    involved = collinear & np.array([bool(term.column) for term in terms])
    if not aliased:
        return []
    if involved.sum() == len(aliased):
        within = " within each site" * model.family.stratified
        return [f"{_named(terms, aliased)}: constant{within}, so the model has no effect for it"]
    return [
        f"{_named(terms, involved)} are collinear, so their own effects cannot be told and get no "
        f"errors; {_named(terms, aliased)} got no effect, and the others' estimates include "
        "theirs; --ignore leaves a column out"
    ]


def _add_errors(table: Coefficients, matrix: Array, uncertainty: Uncertainty, known: Array) -> None:
    from scipy import special

    table.errors, freedom = uncertainty.kind, min(uncertainty.freedom, 1e15)
    errors = np.sqrt(np.abs(np.einsum("ij,ij->i", matrix @ uncertainty.covariance, matrix)))
    quantile = float(special.stdtrit(freedom, 0.975))
    for term, error, is_known in zip(table.terms, errors.tolist(), known, strict=True):
        if is_known and term.estimate is not None and error > 0:
            term.std_error = error
            term.lower, term.upper = (term.estimate + side * quantile * error for side in (-1, 1))
            term.p_value = float(2 * special.stdtr(freedom, -abs(term.estimate) / error))
