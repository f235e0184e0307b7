"""Results that would look right and be wrong, against statsmodels and scikit-learn."""

import inspect
import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.metrics import roc_auc_score

from sadmm_flwr import FitResult, InputError, Model, fit, load_model
from tests.support.studies import INPUTS, by_site, study, write

FRAME = study()
COX = {"task": "survival", "event": "died", "errors": "model"}


def terms(result, key="estimate"):
    return {row["term"]: row.get(key) for row in result.table()}


def cox(frame, time="months", inputs=("age", "dose"), strata=None):
    return sm.PHReg(frame[time], frame[[*inputs]], frame.died, strata=strata, ties="efron").fit()


def has_note(result, *parts):
    return any(all(part in note for part in parts) for note in result.notes)


@pytest.mark.parametrize("options", [{}, {"clients": 3}, {"split": "sorted"}], ids=str)
def test_cox_on_one_file_has_one_baseline(options):
    frame = FRAME.sort_values("months")[["age", "dose", "months", "died"]]
    ours = fit(frame, "months", **COX, **options)
    np.testing.assert_allclose(list(terms(ours).values()), cox(frame).params, rtol=1e-6)
    assert has_note(ours, "not split") == bool(options)


def test_made_up_sites_get_no_effects():
    ours = fit(FRAME[["dose", "amount"]].sort_values("amount"), "amount", site_effects=True)
    assert terms(ours)["dose"] == pytest.approx(smf.ols("amount ~ dose", FRAME).fit().params.dose)
    assert has_note(ours, "no site effects")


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


def test_every_output_begins_with_what_is_modelled(sadmm, tmp_path):
    files, out = write(tmp_path, FRAME, "ill"), tmp_path / "out"
    printed = sadmm("fit", *files, "--target", "ill", "--out", out)[1]
    statement = "Logistic regression of the odds of 'yes' against 'no' in 'ill'"
    assert (
        printed.splitlines()[0] == sadmm("predict", out, files[0])[2].splitlines()[0] == statement
    )
    assert next(iter(json.loads((out / "summary.json").read_text()).values())) == statement
    assert f"<h1><bdi>{statement}".replace("'", "&#39;") in (out / "report.html").read_text()


@pytest.mark.parametrize("secure", [False, True])
def test_a_code_that_matches_nothing_is_named(secure):
    sites = by_site(FRAME, "amount")
    sites["s1"] = sites["s1"].assign(dose=lambda own: own.dose.where(own.age > 45, -9))
    ours = fit(sites, "amount", na="dose=-9,age=-9", recode="arm:lo=mid", secure=secure)
    (note,) = (note for note in ours.notes if "matches" in note)
    assert "--na age=-9" in note and "arm:lo" in note and "dose" not in note


@pytest.mark.parametrize("target", ["ill", "grade", "visits"])
def test_ratios_are_against_a_reference_without_errors_too(target):
    options = {"task": "count"} if target == "visits" else {}
    plain, full = (fit(by_site(FRAME, target), target, errors=e, **options) for e in ("", "model"))
    ours = pd.DataFrame(plain.table())
    pd.testing.assert_frame_equal(ours, pd.DataFrame(full.table())[ours.columns], rtol=1e-6)
    assert {"reference", "rate_ratio" if options else "odds_ratio"} <= plain.table()[0].keys()


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_collinear_columns_are_named_without_errors(method):
    ours = fit(
        by_site(FRAME.assign(weeks=52 * FRAME.age + 3), "weeks", "amount"), "amount", method=method
    )
    theirs = smf.ols("amount ~ age + dose + arm + smoker", FRAME).fit()
    assert has_note(ours, "'age', 'weeks' are collinear") and terms(ours)["weeks"] is None
    assert terms(ours)["age"] == pytest.approx(theirs.params.age)
    assert terms(ours)["(intercept)"] == pytest.approx(theirs.params.Intercept)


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


def test_columns_that_are_nearly_collinear_are_fitted_without_the_last():
    year = 2000 + FRAME.age // 5
    frame = pd.DataFrame({"year": year, "square": year**2, "cube": year**3, "amount": FRAME.amount})
    ours, theirs = fit(frame, "amount", method="newton"), fit(frame, "amount", ignore="cube")
    found = terms(ours)
    assert found.pop("cube") is None and found == pytest.approx(terms(theirs), rel=1e-3)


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


def test_small_counts_that_add_up_by_chance_are_kept(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "a,n\n1,0\n0,2\n2,1\n8,9\n1,1\n0,1\n2,0\n1,3\n0,0\n1,1\n"
    )
    ours = fit(path, "n", task="count")
    assert ours.summary()["rows"] == 10 and has_note(ours, "kept as data")


def test_scores_use_the_weights():
    frame = FRAME.assign(weight=FRAME.weight**4)
    ours = fit(by_site(frame, "ill", "weight"), "ill", weights="weight")
    metrics, actual = ours.summary()["metrics"], frame.ill == "yes"
    right = np.average(ours.predict(frame) == frame.ill, weights=frame.weight)
    auc = roc_auc_score(actual, ours.model.predict_proba(frame)[:, 1], sample_weight=frame.weight)
    assert metrics == pytest.approx({"accuracy": right, "auc": auc}, abs=2e-3)  # from bins
    share = np.average(actual, weights=frame.weight)
    assert ours.summary()["baseline"]["accuracy"] == pytest.approx(max(share, 1 - share))


@pytest.mark.parametrize("sites", [1, 11])
def test_every_fold_has_the_rare_class(sites):
    """Dealt in order, every fifth row meets in one fold, and so do every fifth site's first."""
    rows = np.arange(220)
    cases = rows % 5 == 0 if sites == 1 else np.isin(rows, (0, 100, 200))
    noise = np.random.default_rng(0).normal(size=(2, 220))
    frame = pd.DataFrame(
        {"x": noise[0] + cases, "z": noise[1], "y": cases, "site": rows * sites // 220}
    )
    assert fit(frame, "y", site_column="site", l1="auto").status == "converged"
    with pytest.raises(InputError, match="the class 'TRUE' in two folds"):
        fit(frame.assign(y=rows == 7), "y", site_column="site", l1="auto")


@pytest.mark.parametrize("options", [{}, {"site_effects": True}], ids=str)
def test_the_largest_penalty_leaves_no_input(options):
    sites = by_site(FRAME.assign(ill=(FRAME.ill == "yes") & (FRAME.weight > 1.5)), "ill")
    ours = fit(sites, "ill", l1="auto", **options)
    first, second = ours.path.parameters[:2, ours.penalized > 0]
    assert not first.any() and second.any()


def test_rows_are_accounted_for_by_site_and_column(sadmm, tmp_path):
    frame = FRAME[[*INPUTS, "site", "weight", "amount"]].copy()
    frame.loc[frame.site == "s2", "dose"] = np.nan
    own = frame.index[frame.site == "s0"]
    frame.loc[own[:3], "weight"], frame.loc[own[3:7], "amount"], frame.loc[own[7], "site"] = (
        0,
        None,
        None,
    )
    frame.to_csv(path := tmp_path / "all.csv", index=False)
    options = [
        "--target",
        "amount",
        "--site-column",
        "site",
        "--weights",
        "weight",
        "--errors",
        "model",
        "--out",
    ]
    _, printed, warned = sadmm("fit", path, *options, tmp_path)
    counts = json.loads((tmp_path / "summary.json").read_text())["row_counts"]
    lost = int((FRAME.site == "s2").sum())
    assert {site: [tuple(e.values()) for e in own["left_out"]] for site, own in counts.items()} == {
        "(no site)": [("site", "is missing", 1)],
        "s0": [("amount", "is missing", 4), ("weight", "is 0", 3)],
        "s1": [],
        "s2": [("dose", "is missing", lost)],
    }
    assert len(warned.splitlines()) == 2 and "no row of the site(s) 's2'" in warned
    assert f"{lost}: 'dose' is missing" in printed
    assert "&#39;dose&#39; is missing" in (tmp_path / "report.html").read_text()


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


def test_site_names_that_look_alike_get_a_warning():
    frame = FRAME[["dose", "site", "amount"]].assign(site=["s0.", *FRAME.site[1:]])
    assert has_note(fit(frame, "amount", site_column="site"), "'s0', 's0.' look alike")


def test_the_size_limit_of_errors_is_checked_before_training(tmp_path):
    generator = np.random.default_rng(0)
    frame = (
        pd.DataFrame(generator.normal(size=(300, 90))).add_prefix("x").assign(y=np.arange(300) % 50)
    )
    with pytest.raises(InputError, match="--errors needs dense"):
        fit(frame, "y", task="classification", errors="model", out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_fit_has_a_real_signature(tmp_path):
    parameters = inspect.signature(fit).parameters
    assert list(parameters)[:2] == ["sites", "target"]
    assert {p.kind for p in list(parameters.values())[2:]} == {inspect.Parameter.KEYWORD_ONLY}
    assert parameters["rounds"].default == 500 and "l2 : the weight of" in fit.__doc__
    with pytest.raises(TypeError, match="fit.*unexpected keyword argument 'round'"):
        fit(FRAME, "ill", round=3)
    ours = fit(FRAME[["dose", "ill"]], "ill", out=tmp_path)
    assert isinstance(ours, FitResult) and isinstance(load_model(tmp_path), Model)


@pytest.mark.parametrize("seed", range(16))
def test_every_row_is_accounted_for_and_no_split_changes_an_estimate(seed, sadmm, tmp_path):
    generator = np.random.default_rng(seed)
    target, options = [
        ("amount", {}),
        ("ill", {"weights": "weight"}),
        ("visits", {"task": "count", "exposure": "years"}),
        ("months", {"task": "survival", "event": "died"}),
    ][seed % 4]
    roles = [value for key, value in options.items() if key != "task"]
    frame = study(int(generator.integers(90, 200)), seed)[[*INPUTS, *roles, target]]
    frame = frame.mask(generator.random(frame.shape) < 0.03)
    frame.loc[generator.random(len(frame)) < 0.1, "arm"] = "LOW"
    frame = frame.sort_values(generator.choice(frame.columns))
    options |= [{}, {"errors": "robust"}, {"l1": "auto"}, {"l2": 2.0, "errors": "model"}][seed // 4]
    options |= {"holdout": generator.choice([0, 0.25]), "seed": seed}
    frame.to_csv(path := tmp_path / "all.csv", index=False)
    whole = fit(path, target, clients=1, out=tmp_path, **options)
    for split in ("order", "shuffle", "sorted"):
        parts = fit(path, target, clients=int(generator.integers(2, 9)), split=split, **options)
        assert terms(parts) == pytest.approx(terms(whole), rel=1e-4, abs=1e-6)
        summary = parts.summary()
        used = summary["rows"] + summary.get("test_rows", 0)
        needed = frame if "errors" in options else frame[[*roles, target]]
        left_out = [e["rows"] for own in summary["row_counts"].values() for e in own["left_out"]]
        assert (used, used + sum(left_out)) == (len(needed.dropna()), len(frame))
    frame.iloc[generator.integers(len(frame), size=3)] = None
    frame.to_csv(path, index=False)
    predicted = pd.read_csv(
        io.StringIO(sadmm("predict", tmp_path, path)[1]), skip_blank_lines=False
    )
    assert len(predicted) == len(frame)
    with pytest.warns(UserWarning):
        assert predicted.iloc[:, 0].tolist() == pytest.approx(
            whole.predict(frame).tolist(), nan_ok=True
        )


@pytest.mark.parametrize("model", [{"target": "amount"}, {"formula": "amount ~ arm"}])
def test_a_padded_title_above_a_column_of_text_is_no_header(model, tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Export,\n" + FRAME[["arm", "amount"]].to_csv(index=False)
    )
    assert fit(path, **model).nobs == len(FRAME)
