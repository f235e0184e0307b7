"""Compares the test of proportional hazards with R's cox.zph(model, transform = "log")."""

import json

import numpy as np
import pytest

from sadmm_flwr import fit
from tests.support.visits import visits

FRAME = visits()


@pytest.mark.parametrize(("name", "fails"), [("lung", False), ("colon", True), ("breast", True)])
def test_published_analyses(name, fails, shared, sadmm):
    studies = json.loads((shared / "studies" / "expected.json").read_text())
    (expected,) = (study for study in studies if study["name"] == name)
    file, key = shared / "studies" / expected["file"], "proportional_hazards_chi2"
    summary = json.loads(sadmm("fit", file, *expected["options"], "--errors=model", "--json")[1])
    assert summary[key] == pytest.approx(expected[key], rel=1e-6)
    assert any("may not be proportional" in note for note in summary["notes"]) == fails


def test_late_entry_strata_weights_and_a_term_without_an_estimate_under_masks():
    """The values are those of cox.zph for the following model, in which `d` is `visits()`.

    coxph(Surv(entry, time, died) ~ dose + arm + strata(centre, age > 55), d, weights = w)
    """
    formula = "Surv(entry, time, died) ~ dose + arm + I(2 * dose) + strata(age > 55)"
    options = {"site_column": "centre", "weights": "w", "errors": "robust", "secure": True}
    tests = fit(FRAME, formula=formula, **options).hazards
    assert [(test.term, test.df) for test in tests] == [("dose", 1), ("arm", 2), ("GLOBAL", 3)]
    np.testing.assert_allclose([t.chi2 for t in tests], [0.1155151, 0.2063862, 0.2879042], 1e-5)
    assert tests[-1].p_value == pytest.approx(0.962287085)


def test_events_at_time_0_and_at_one_time_only():
    options = {"formula": "Surv(time, died) ~ dose", "errors": "model"}
    assert np.isfinite(fit(FRAME.eval("time = time - 1"), **options).hazards[0].chi2)
    result = fit(FRAME.assign(time=np.where(FRAME.died, 3, 5)), **options)
    assert not result.hazards and "cannot be tested" in result.notes[-1]
