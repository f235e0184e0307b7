"""Which level of a category is the reference, and which levels a model has."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from sadmm_flwr import InputError, fit
from tests.studies.results import has_note, terms
from tests.support.studies import by_site, study

FRAME = study()


@pytest.mark.parametrize("secure", [False, True])
def test_a_declared_order_sets_the_reference_and_the_event(secure):
    frame = FRAME.assign(
        arm=pd.Categorical(FRAME.arm, ["low", "mid", "high"]),
        ill=pd.Categorical(FRAME.ill.map({"yes": "case", "no": "control"}), ["control", "case"]),
    )
    sites = by_site(frame, "ill")
    sites["s0"] = (
        sites["s0"]
        .query("arm != 'mid'")
        .assign(arm=lambda own: own.arm.cat.remove_unused_categories())
    )
    pooled = pd.concat(sites.values()).assign(y=lambda own: 1 * (own.ill == "case"))
    formula = "y ~ age + dose + smoker + C(arm, Treatment('low'))"
    theirs = smf.logit(formula, pooled).fit(disp=0).params
    ours = fit(sites, "ill", secure=secure)
    assert [name for name in terms(ours) if "arm" in name] == ["arm = mid", "arm = high"]
    assert terms(ours)["arm = high"] == pytest.approx(theirs["C(arm, Treatment('low'))[T.high]"])
    assert "the odds of 'case' against 'control'" in repr(ours).splitlines()[0]


@pytest.mark.parametrize("target", ["ill", "grade", "visits"])
def test_ratios_are_against_a_reference_without_errors_too(target):
    options = {"task": "count"} if target == "visits" else {}
    plain, full = (fit(by_site(FRAME, target), target, errors=e, **options) for e in ("", "model"))
    ours = pd.DataFrame(plain.table())
    pd.testing.assert_frame_equal(ours, pd.DataFrame(full.table())[ours.columns], rtol=1e-6)
    assert {"reference", "rate_ratio" if options else "odds_ratio"} <= plain.table()[0].keys()


def test_a_level_that_only_test_rows_have_is_named_and_is_no_reference():
    held = np.random.default_rng([0, len(FRAME)]).permutation(len(FRAME))[0]
    frame = FRAME[["arm", "amount"]].assign(arm=FRAME.arm.where(FRAME.index != held, "a rare one"))
    ours = fit(frame, "amount", holdout=0.5, errors="model")
    assert has_note(ours, "only test rows have 'a rare one'") and not has_note(ours, "collinear")
    assert terms(ours, "reference")["arm = low"] == "high" and terms(ours, "std_error")["arm = low"]
    with pytest.raises(InputError, match="only test rows have 'a rare one'"):
        fit(frame, "arm", holdout=0.5)


def test_a_declared_category_is_never_a_missing_value():
    frame = FRAME[["amount"]].assign(
        region=pd.Categorical(FRAME.arm.replace("low", "NA"), ["mid", "NA", "high"])
    )
    means = FRAME.groupby("arm").amount.mean()
    assert terms(fit(frame, "amount"))["region = NA"] == pytest.approx(means["low"] - means["mid"])
