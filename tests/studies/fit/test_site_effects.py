"""`--site-effects`, also where a site has no event or is only simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from sadmm_flwr import InputError, fit
from tests.studies.results import has_note, terms
from tests.support.studies import by_site, study, write

FRAME = study()


def test_simulated_sites_get_no_effects():
    ours = fit(FRAME[["dose", "amount"]].sort_values("amount"), "amount", site_effects=True)
    assert terms(ours)["dose"] == pytest.approx(smf.ols("amount ~ dose", FRAME).fit().params.dose)
    assert has_note(ours, "no site effects")


@pytest.mark.parametrize("options", [{}, {"method": "newton", "errors": "robust"}], ids=str)
@pytest.mark.parametrize("small", ["a", "z"])
@pytest.mark.parametrize("target", ["ill", "visits"])
def test_a_site_without_events_costs_no_other_term(target, small, options):
    """The limit of the other terms is their fit without that site."""
    frame = FRAME.assign(ill=1 * (FRAME.ill == "yes"))
    frame.loc[frame.index[frame[target] == 0][:4], "site"] = small
    options = {"errors": "model"} | options | ({"task": "count"} if target == "visits" else {})
    ours = fit(by_site(frame, target), target, site_effects=True, **options)
    model = smf.poisson if target == "visits" else smf.logit
    theirs = model(f"{target} ~ age + dose + arm + smoker + site", frame[frame.site != small]).fit(
        disp=0, cov_type="HC0" if options["errors"] == "robust" else "nonrobust"
    )
    assert ours.status == "separated" and f"site(s) '{small}' " in ours.message
    assert "penalty" not in ours.message and "l1" not in ours.message
    for name, other in {"dose": "dose", "arm = low": "arm[T.low]"}.items():
        assert terms(ours)[name] == pytest.approx(theirs.params[other], rel=1e-6)
        assert terms(ours, "std_error")[name] == pytest.approx(theirs.bse[other], rel=1e-5)
    assert terms(ours)[f"site = {small}"] is None
    assert terms(ours)["site = s1"] == pytest.approx(theirs.params["site[T.s1]"], rel=1e-5)


@pytest.mark.parametrize("penalty", [{"l2": 1.0}, {"l1": "auto"}], ids=str)
def test_no_penalty_is_advised_for_a_site_without_events(penalty):
    frame = FRAME.assign(
        site=FRAME.site.where(FRAME.index != FRAME.index[FRAME.ill == "no"][0], "z")
    )
    ours = fit(by_site(frame, "ill"), "ill", site_effects=True, **penalty)
    assert ours.status == "separated" and "site(s) 'z'" in ours.message
    assert terms(ours)["site = z"] is None


def test_a_small_loss_is_no_complete_separation():
    frame = pd.DataFrame({"site": [*"AABBCC"], "drug": [0, 1] * 3, "n": [30, 14, 25, 13, 0, 0]})
    ours = fit(frame, "n", task="count", site_column="site", site_effects=True, errors="model")
    theirs = smf.poisson("n ~ drug + site", frame[:4]).fit(disp=0)
    assert terms(ours, "std_error")["drug"] == pytest.approx(theirs.bse.drug, rel=1e-5)


def test_sites_go_by_their_short_names_too(tmp_path):
    files = write(tmp_path, FRAME, "amount")
    ours = fit(files, "amount", site_effects=True)
    theirs = smf.ols("amount ~ age + dose + arm + smoker + site", FRAME).fit()
    np.testing.assert_allclose(ours.predict(FRAME), theirs.fittedvalues)
    frame = FRAME[["smoker", "site", "amount"]]
    coded = frame.assign(smoker=frame.smoker.where(frame.site != "s1", 1 + (frame.smoker == "no")))
    mended = fit(coded, "amount", site_column="site", recode="s1:smoker:1=yes,2=no")
    assert terms(mended) == pytest.approx(terms(fit(frame, "amount", site_column="site")))
    with pytest.raises(InputError, match="names the site 's9'"):
        fit(coded, "amount", site_column="site", recode=["s1:smoker:1=yes,2=no", "s9:smoker:3=no"])
