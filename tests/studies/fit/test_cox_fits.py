"""Cox models on awkward data, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm

from sadmm_flwr import fit
from tests.studies.results import has_note, terms
from tests.support.studies import study

FRAME = study()
COX = {"task": "survival", "event": "died", "errors": "model"}


def cox(frame, time="months", inputs=("age", "dose"), strata=None):
    return sm.PHReg(frame[time], frame[[*inputs]], frame.died, strata=strata, ties="efron").fit()


@pytest.mark.parametrize("options", [{}, {"clients": 3}, {"split": "sorted"}], ids=str)
def test_cox_on_one_file_has_one_baseline(options):
    frame = FRAME.sort_values("months")[["age", "dose", "months", "died"]]
    ours = fit(frame, "months", **COX, **options)
    np.testing.assert_allclose(list(terms(ours).values()), cox(frame).params, rtol=1e-6)
    assert has_note(ours, "not split") == bool(options)


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"secure": True}], ids=str)
def test_an_input_that_is_constant_within_sites_has_no_hazard_ratio(options):
    frame = FRAME.assign(beds=FRAME.site.map({"s0": 120.7, "s1": 450.1, "s2": 33.3}))
    columns = ["age", "beds", "dose", "months", "died", "site"]
    ours = fit(frame[columns], "months", site_column="site", **COX, **options)
    theirs = cox(frame, strata=frame.site)
    assert terms(ours)["beds"] is None and has_note(ours, "'beds'", "constant within each site")
    errors = terms(ours, "std_error")
    np.testing.assert_allclose([errors["age"], errors["dose"]], theirs.bse, rtol=1e-5)
    inputs = frame[["age", "dose"]]
    risks = np.exp((inputs - inputs.mean()) @ theirs.params)
    np.testing.assert_allclose(ours.predict(frame), risks, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_times_that_differ_by_round_off_are_ties(unit):
    entry = np.random.default_rng(0).uniform(40, 90, len(FRAME))
    frame = FRAME.assign(span=unit * ((entry + FRAME.months / 10) - entry))
    assert frame.span.nunique() > FRAME.months.nunique()
    ours = fit(frame[["age", "dose", "span", "died"]], "span", **COX)
    np.testing.assert_allclose(list(terms(ours).values()), cox(FRAME).params, rtol=1e-6)


@pytest.mark.parametrize("levels", [(1, 0, 0), ("a", "b", "c"), ("c", "a", "b")])
def test_a_hazard_ratio_of_one_row_has_no_robust_error(levels):
    lone = FRAME.query("died == 1 and months == 2").index[0]
    own = np.where(FRAME.index == lone, levels[0], np.where(FRAME.index % 2, *levels[1:]))
    frame = FRAME[["dose", "months", "died"]].assign(k=own)
    errors = terms(fit(frame, "months", **COX | {"errors": "robust"}), "std_error")
    assert [name for name, error in errors.items() if error] == [
        "dose",
        *["k = b"] * (levels[0] == "c"),
    ]
