"""Each spline of a model as a curve, with its band."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.hypotheses import critical_value
from sadmm_flwr.studies.tables.formula.design import spline_knots
from sadmm_flwr.studies.tables.formula.splines import natural_spline
from sadmm_flwr.studies.tables.formula.tree import Formula

_POINTS = 61


@dataclass
class SplineCurve:
    """The effect against that at `reference`, on the estimates' scale, between the outer knots."""

    term: str
    argument: str
    outcome: str | None  # the class, where there are more than two
    interacts: bool  # then it holds where the other variables are 0 or at their reference
    knots: list[float]  # with the boundary knots
    reference: float
    values: list[float]
    effects: list[float]
    lower: list[float] | None = None
    upper: list[float] | None = None


def spline_curves(formula: Formula | None, table: Coefficients | None) -> list[SplineCurve]:
    if not (formula and table):
        return []
    curves = []
    for place, variable in enumerate(formula.variables):
        if variable.expression.operation != "ns" or (place,) not in formula.terms:
            continue
        knots, ends = spline_knots(variable.expression)
        reference = float(knots[(len(knots) - 1) // 2] if len(knots) else ends.mean())
        values = np.union1d(np.linspace(ends[0], ends[1], _POINTS), reference)
        basis = natural_spline(values, knots, ends)
        basis = basis - basis[:, values == reference]
        interacts = any(place in term and len(term) > 1 for term in formula.terms)
        for outcome in dict.fromkeys(term.outcome for term in table.terms):
            key = variable.label, outcome
            own = [k for k, term in enumerate(table.terms) if (term.column, term.outcome) == key]
            if np.isnan(estimates := table.estimates[own]).any():
                continue
            effects = estimates @ basis
            curve = SplineCurve(
                *(variable.label, str(variable.expression.arguments[0]), outcome, interacts),
                knots=np.union1d(knots, ends).tolist(),
                reference=reference,
                values=values.tolist(),
                effects=effects.tolist(),
            )
            if table.covariance is not None:
                variances = (table.covariance[np.ix_(own, own)] @ basis * basis).sum(axis=0)
                if not np.isnan(
                    reach := critical_value(table.freedom_of(own)) * abs(variances) ** 0.5
                ).any():
                    curve.lower, curve.upper = (
                        (effects - reach).tolist(),
                        (effects + reach).tolist(),
                    )
            curves.append(curve)
    return curves
