"""The attributes of results can be read under the names that earlier releases gave them."""

import numpy as np
import pandas as pd
import pytest

from sadmm_flwr import curves, describe, fit

ROWS = pd.DataFrame(
    {
        "y": [0.5, 2.5, 2.5, 4.5, 6.5, 8.5, 10.5, 12.5],
        "group": list("aabbccdd"),
        "x": [1.0, 4, 2, 2, 7, 3, 5, 9],
        "died": [1, 1, 0, 1, 1, 0, 1, 1],
    }
)


def test_coefficients_and_summaries():
    fitted = fit(ROWS, "y ~ x", errors="model", method="newton", clients=2)
    table = fitted.coefficients
    assert (table.freedom, table.freedom_of([0, 1]), table.between_freedom) == (6, 6, 0)
    slope = table.terms[1]
    assert (slope.freedom, slope.spread) == (6, pytest.approx(ROWS.x.std()))
    summary = fitted.summaries["site 1"]
    assert (summary.made_up, summary.other_names) == (True, ["y", "group", "x", "died"])


def test_a_random_intercept():
    fitted = fit({"north": ROWS}, "y ~ 1 + (1 | group)", errors="model", method="newton")
    random = fitted.random
    # For groups of equal size, REML gives the variances of the analysis of variance.
    within = ROWS.groupby("group").y.var().mean()
    between = ROWS.groupby("group").y.mean().var() - within / 2
    assert random.deviation(fitted.model.family) == pytest.approx(between**0.5)
    assert (random.freedom, fitted.coefficients.between_freedom) == (3, 3)
    np.testing.assert_array_equal(random.between, random.between_directions)
    assert random.reml.ratio == pytest.approx(between / within)
    assert random.reml.variance == pytest.approx(within / ROWS.y.var())
    assert random.reml.kept == random.reml.independent_inputs


def test_a_description():
    described = describe(ROWS, columns="x", where="x > 1")
    (column,) = described.columns
    deviation = pytest.approx(ROWS.x[1:].std())
    assert column.overall.deviation == deviation
    assert column.overall.figures()["sd"] == column.figures()["overall"]["sd"] == deviation
    assert [grid.heading for grid in described.grids()] == [""]
    assert [grid.heading for grid in described.all_grids()] == ["", "Rows"]


def test_survival_curves():
    result = curves(ROWS, formula="Surv(x, died) ~ 1")
    step = result.curves["all"].step(1)
    assert (step["time"], step["at_risk"], step["events"], step["censored"]) == (2, 7, 1, 1)
    assert step["survival"] == pytest.approx(7 / 8 * 6 / 7)
    assert result.grids()[-1].heading == result.all_grids()[-1].heading == "Numbers at risk"
