"""Tests the terms that get no estimate or no standard error, and the notes that say why."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from sadmm_flwr import InputError, fit
from tests.studies.results import has_note, terms
from tests.support.studies import by_site, study

FRAME = study()


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_collinear_columns_are_named_without_errors(method):
    ours = fit(
        by_site(FRAME.assign(weeks=52 * FRAME.age + 3), "weeks", "amount"), "amount", method=method
    )
    theirs = smf.ols("amount ~ age + dose + arm + smoker", FRAME).fit()
    assert has_note(ours, "'age', 'weeks' are collinear") and terms(ours)["weeks"] is None
    assert terms(ours)["age"] == pytest.approx(theirs.params.age)
    assert terms(ours)["(intercept)"] == pytest.approx(theirs.params.Intercept)


def test_columns_that_are_nearly_collinear_are_fitted_without_the_last():
    year = 2000 + FRAME.age // 5
    frame = pd.DataFrame({"year": year, "square": year**2, "cube": year**3, "amount": FRAME.amount})
    ours, theirs = fit(frame, "amount", method="newton"), fit(frame, "amount", ignore="cube")
    estimates = terms(ours)
    assert estimates.pop("cube") is None and estimates == pytest.approx(terms(theirs), rel=1e-3)


@pytest.mark.parametrize("errors", ["model", "robust"])
@pytest.mark.parametrize(
    ("frame", "why"),
    [
        (FRAME[["age", "dose"]].assign(amount=0.3 * FRAME.age - 1.7 * FRAME.dose), "perfect"),
        (FRAME[["age", "dose", "years", "amount"]][:4], "no more rows"),
    ],
)
def test_no_p_values_without_residuals(frame, why, errors):
    ours = fit(frame, "amount", errors=errors)
    assert has_note(ours, "no standard errors", why) and not any(terms(ours, "p_value").values())


@pytest.mark.parametrize("target", ["amount", "visits"])
def test_a_term_that_rests_on_one_row_has_no_robust_error(target):
    frame = FRAME.assign(site=FRAME.site.where(FRAME.index != FRAME.visits.argmax(), "z"))
    options = {"task": "count"} if target == "visits" else {}
    ours = fit(by_site(frame, target), target, errors="robust", site_effects=True, **options)
    model = smf.poisson if options else smf.ols
    theirs = model(f"{target} ~ age + dose + arm + smoker + site", frame).fit(
        cov_type="HC0", disp=0
    )
    errors = terms(ours, "std_error")
    assert errors["site = z"] is None and has_note(ours, "'site = z'", "one row")
    assert errors["site = s1"] == pytest.approx(theirs.bse["site[T.s1]"], rel=1e-5)


def test_the_size_limit_of_errors_is_checked_before_training(tmp_path):
    generator = np.random.default_rng(0)
    frame = (
        pd.DataFrame(generator.normal(size=(300, 90))).add_prefix("x").assign(y=np.arange(300) % 50)
    )
    with pytest.raises(InputError, match="--errors needs dense"):
        fit(frame, "y", task="classification", errors="model", out=tmp_path)
    assert not list(tmp_path.iterdir())
