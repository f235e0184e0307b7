"""Evaluates each fitted spline of a model as a curve with a confidence band, for the report."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.hypotheses import critical_value
from sadmm_flwr.studies.tables.formula.design import spline_knots
from sadmm_flwr.studies.tables.formula.splines import natural_spline
from sadmm_flwr.studies.tables.formula.tree import Formula

_POINTS_ON_CURVE = 61


@dataclass
class SplineCurve:
    """Holds the points for plotting one spline's fitted effect between its boundary knots.

    The effects are on the scale of the coefficients, and are relative to the effect at `reference`.
    """

    term: str  # the spline as the formula writes it, such as "ns(age, df = 3)"
    argument: str  # the expression that it is a function of, such as "age"
    outcome: str | None  # the class whose curve this is, in a multinomial model
    # If the spline is also in an interaction, the curve holds only where the other variables are 0
    # or at their reference level.
    interacts: bool
    knots: list[float]  # including the two boundary knots
    reference: float  # the value of the argument at which the effect is 0
    values: list[float]  # the values of the argument at which the curve is evaluated
    effects: list[float]
    lower: list[float] | None = None  # the pointwise 95% band, if the fit has standard errors
    upper: list[float] | None = None


def spline_curves(formula: Formula | None, table: Coefficients | None) -> list[SplineCurve]:
    """Return the fitted curve of every natural spline `ns()` that is a main effect in the formula.

    The list is empty if the model has no formula, or no table of coefficients.
    """
    if not (formula and table):
        return []
    curves = []
    for index, variable in enumerate(formula.variables):
        if variable.expression.operation == "ns" and (index,) in formula.terms:
            curves += _curves_of_variable(formula, index, table)
    return curves


def _curves_of_variable(formula: Formula, index: int, table: Coefficients) -> list[SplineCurve]:
    """Return the points for plotting the fitted effect of one spline, with its confidence band.

    The spline is `formula.variables[index]`. A multinomial model has a curve for each class, and
    any other model has one. A curve is left out if one of its coefficients has no estimate.
    """
    variable = formula.variables[index]
    knots, boundary = spline_knots(variable.expression)
    reference = float(knots[(len(knots) - 1) // 2] if len(knots) else boundary.mean())
    values = np.union1d(np.linspace(boundary[0], boundary[1], _POINTS_ON_CURVE), reference)
    basis = natural_spline(values, knots, boundary)
    basis = basis - basis[:, values == reference]
    curves = []
    for outcome in dict.fromkeys(term.outcome for term in table.terms):
        coefficients = [
            position
            for position, term in enumerate(table.terms)
            if term.column == variable.label and term.outcome == outcome
        ]
        estimates = table.estimates[coefficients]
        if np.isnan(estimates).any():
            continue
        effects = estimates @ basis
        curve = SplineCurve(
            term=variable.label,
            argument=str(variable.expression.arguments[0]),
            outcome=outcome,
            interacts=any(index in term and len(term) > 1 for term in formula.terms),
            knots=np.union1d(knots, boundary).tolist(),
            reference=reference,
            values=values.tolist(),
            effects=effects.tolist(),
        )
        margins = _margins_of_error(table, coefficients, basis)
        if margins is not None:
            curve.lower = (effects - margins).tolist()
            curve.upper = (effects + margins).tolist()
        curves.append(curve)
    return curves


def _margins_of_error(table: Coefficients, coefficients: list[int], basis: Array) -> Array | None:
    """Return the half-width of a fitted spline's 95% confidence band at each point of its curve.

    The curve is the estimates of the table's terms at the indices `coefficients`, times `basis`.
    Return None if those terms lack standard errors.
    """
    if table.covariance is None:
        return None
    covariance = table.covariance[np.ix_(coefficients, coefficients)]
    variances = (covariance @ basis * basis).sum(axis=0)
    margins = critical_value(table.df_of(coefficients)) * abs(variances) ** 0.5
    return None if np.isnan(margins).any() else margins
