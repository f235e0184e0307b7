"""`--target y` is the formula `y ~ .`, and `--target` may itself be a formula."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf

from sadmm_flwr import InputError, fit
from tests.studies.results import terms
from tests.support.studies import by_site, study, write

FRAME = study()
NEWTON = {"method": "newton", "errors": "model"}


def test_a_target_gives_the_model_of_the_dot():
    sites = by_site(FRAME, "ill", "weight", "years")
    options = NEWTON | {"weights": "weight", "ignore": "years", "site_effects": True}
    target, formula = fit(sites, "ill", **options), fit(sites, formula="ill ~ .", **options)
    for key in ("estimate", "std_error", "reference"):
        ours, theirs = (
            {name.replace(" = ", "").lower(): value for name, value in terms(each, key).items()}
            for each in (target, formula)
        )
        assert ours == pytest.approx(theirs)
    rows = FRAME[:3].assign(age=[np.nan, 50, 60], arm=["low", None, "unheard of"])
    with pytest.warns(UserWarning, match="took the pooled mean"):
        inputs = [each.model.transform(rows) for each in (target, formula)]
    np.testing.assert_allclose(*inputs, atol=1e-12)
    assert not inputs[0][0, 0] and not inputs[0][1:, 2:4].any()


@pytest.mark.parametrize("options", [{}, {"rules": "default"}, {"secure": True}], ids=str)
def test_a_target_with_a_tilde_is_a_formula(options):
    text = "amount ~ arm + scale(age)"
    ours = fit(by_site(FRAME, "amount"), text, where="dose > 1", **NEWTON, **options)
    theirs = smf.ols("amount ~ arm + age", FRAME[FRAME.dose > 1]).fit()
    assert ours.summary()["formula"] == text
    assert terms(ours)["armlow"] == pytest.approx(theirs.params["arm[T.low]"])


def test_the_command_takes_it_too_and_resumes_it_as_the_formula(sadmm, tmp_path):
    files, text = write(tmp_path, FRAME, "months", "died"), "Surv(months, died) ~ age"
    common = ["fit", *files, "--task", "survival", "--out", tmp_path / "out", "--json"]
    first = json.loads(sadmm(*common, "--target", text, "--rounds", 1)[1])
    resumed = json.loads(sadmm(*common, "--formula", text, "--resume")[1])
    assert (first["status"], resumed["status"]) == ("max_rounds", "converged")
    assert first["modelled"] == resumed["modelled"]


@pytest.mark.parametrize("options", [{}, {"rules": "default"}], ids=str)
def test_a_column_of_that_very_name_is_the_target(options):
    name = "dose ~ age"
    sites = by_site(FRAME.assign(**{name: FRAME.amount}), name)
    ours = fit(sites, name, **NEWTON, **options)
    assert terms(ours) == terms(fit(by_site(FRAME, "amount"), "amount", **NEWTON))
    with pytest.raises(InputError, match="needs --event"):
        fit(sites, name, task="survival", **options)


def test_such_a_formula_is_checked_like_any_other():
    with pytest.raises(InputError, match="there is no column 'agee'; did you mean age"):
        fit(FRAME, "amount ~ agee")
    with pytest.raises(InputError, match="names the outcome itself"):
        fit(FRAME, "amount ~ age", formula="amount ~ dose")
    with pytest.raises(InputError, match="names the outcome itself"):
        fit(FRAME, "Surv(months, died) ~ age", event="died", task="survival")
