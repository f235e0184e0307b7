"""Whole fits from formulas, against R, statsmodels and each other."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from sadmm_flwr import InputError, fit, load_model
from sadmm_flwr.studies.tables import quantiles
from tests.support.studies import study

FRAME = study()
SITES = dict(list(FRAME.groupby("site")))


def fitted(formula, sites=SITES, **options):
    return fit(sites, formula=formula, **{"errors": "model"} | options)


@pytest.mark.slow
@pytest.mark.parametrize("place", range(8))
def test_published_analyses_give_the_answers_of_r(place, shared, sadmm):
    expected = json.loads((shared / "studies" / "expected.json").read_text())[place]
    others = [["--secure"]] * ("--site-column" in expected["options"] or "events" not in expected)
    if "--site-column" not in expected["options"] and others:
        others = [["--secure", "--clients", 3, "--split", "sorted"]]
    for more in [[], *others]:
        file = shared / "studies" / expected["file"]
        code, printed, _ = sadmm(
            "fit", file, *expected["options"], "--errors=model", "--json", *more
        )
        found = json.loads(printed)
        assert (code, found["status"]) == (0, "converged")
        terms = {row["term"]: row for row in found["coefficients"]}
        for term in expected["terms"]:
            own, error = terms[term["term"]], term["std_error"]
            assert own["estimate"] == pytest.approx(term["estimate"], abs=1e-5 * error)
            assert own["std_error"] == pytest.approx(error, rel=1e-5)
        for key in expected.keys() & {"log_likelihood", "events", "theta"}:
            assert found[key] == pytest.approx(expected[key], abs=1e-6)


def test_cox_with_late_entry_strata_an_offset_and_weights(shared):
    """coxph(..., weights = 1 + id %% 3, robust = TRUE, id = seq_len(nrow(heart)))"""
    heart = pd.read_csv(shared / "studies" / "heart.csv").eval("w = 1 + id % 3")
    formula = "Surv(start, stop, event) ~ age * transplant + strata(surgery) + offset(year / 10)"
    result = fitted(formula, heart, weights="w", errors="robust")
    np.testing.assert_allclose(result.params, [4.307049837e-3, 0.3268016921, 0.03315443653], 1e-6)
    np.testing.assert_allclose(result.bse, [0.02117840308, 0.3694087131, 0.02877825915], 1e-6)
    assert result.llf == pytest.approx(-642.7553617)


def test_knots_centres_and_an_event_of_1_and_2_come_from_all_rows(shared):
    """coxph(Surv(time, status) ~ ns(age, df = 3) + scale(sex), lung), and its BIC"""
    formula = "Surv(time, status) ~ ns(age, df = 3) + scale(sex)"
    result = fitted(formula, shared / "studies" / "cancer.csv")
    expected = [0.1285022039, 1.7181884552, 1.1236819265, -0.2467638697]
    np.testing.assert_allclose(result.params, expected, 1e-6)
    assert result.bic == pytest.approx(1504.1958678468)
    assert any("2 in 'status' is an event" in note for note in result.notes)
    assert "228 rows with 165 events" in repr(result)


def test_the_extra_parameters_of_the_new_families(shared, tmp_path):
    """sandwich(glm.nb(Days ~ Eth + Age, quine)); polr(Sat ~ Infl + Type + Cont, housing, Freq)"""
    quine, housing = (shared / "studies" / name for name in ("quine.csv", "housing.csv"))
    counts = fitted("Days ~ Eth + Age", quine, task="negative-binomial", errors="robust")
    np.testing.assert_allclose(counts.bse[:3], [0.2029743690, 0.1546420961, 0.2551817135], 1e-5)
    assert (counts.aic, counts.predict(quine)[0]) == pytest.approx((1107.8012032, 20.8681319))
    summary = fitted("Days ~ Eth + Age", quine, task="negative-binomial").summary()
    assert summary["theta_std_error"] == pytest.approx(0.1568504381, rel=1e-4)
    formula = "factor(Sat, levels = c('Low', 'Medium', 'High')) ~ Infl + Type + Cont"
    levels = fitted(formula, housing, task="ordinal", weights="Freq")
    levels.model.save(tmp_path / "model.npz")
    cuts = ["Low|Medium", "Medium|High"]
    np.testing.assert_allclose(levels.params[cuts], [-1.5728882526, -0.3860448554], 1e-6)
    np.testing.assert_allclose(levels.bse[cuts], [0.1256985118, 0.1198886733], 1e-5)
    chances = load_model(tmp_path).predict_proba(housing)[0]
    np.testing.assert_allclose(chances, [0.3784493551, 0.2876751093, 0.3338755356], 1e-6)
    with pytest.raises(InputError, match="order of 'High', 'Low', 'Medium' in 'Sat' is not known"):
        fitted("Sat ~ Infl", housing, task="ordinal")


def test_counts_that_vary_too_little_have_an_infinite_theta():
    frame = FRAME.assign(visits=np.random.default_rng(0).binomial(6, 0.5, len(FRAME)))
    wide, plain = (fitted("visits ~ age", frame, task=t) for t in ("negative-binomial", "count"))
    assert wide.status == "converged" and wide.summary()["theta"] is None
    np.testing.assert_allclose([*wide.params, *wide.bse], [*plain.params, *plain.bse], 1e-6)


TRIALS = FRAME.assign(n=np.arange(len(FRAME)) % 5 + 1, sick=1 * (FRAME.ill == "yes"))
TRIALS = TRIALS.assign(share=np.minimum(TRIALS.visits, TRIALS.n) / TRIALS.n)
LOGIT, POISSON = sm.families.Binomial(), sm.families.Poisson()


@pytest.mark.parametrize(
    ("formula", "options", "theirs"),
    [
        ("amount ~ 0 + arm + arm:dose", {}, lambda f: smf.wls(f, TRIALS).fit()),
        ("amount ~ 1", {}, lambda f: smf.wls(f, TRIALS).fit()),
        (
            "np.log(amount) ~ smoker * age",
            {"weights": "weight"},
            lambda f: smf.wls(f, TRIALS, weights=TRIALS.weight).fit(),
        ),
        (
            "sick ~ 0 + dose + offset(age / 99)",
            {},
            lambda f: smf.glm(
                "sick ~ 0 + dose", TRIALS, family=LOGIT, offset=TRIALS.age / 99
            ).fit(),
        ),
        (
            "share ~ age",
            {"weights": "n", "task": "classification"},
            lambda f: smf.glm("I(share * n) + I(n - share * n) ~ age", TRIALS, family=LOGIT).fit(),
        ),
        (
            "dose ~ smoker + age",
            {"task": "count", "exposure": "years", "errors": "robust"},
            lambda f: smf.glm(f, TRIALS, family=POISSON, exposure=TRIALS.years).fit(cov_type="HC0"),
        ),
    ],
    ids=["no intercept", "no terms", "weights", "offset", "shares", "amounts as counts"],
)
def test_a_result_answers_as_statsmodels_does(formula, options, theirs):
    ours, theirs = fitted(formula, TRIALS, **options), theirs(formula)
    for name in ("params", "bse", "pvalues", "nobs"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-5, 1e-12)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-5)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-5, 1e-12)
    np.testing.assert_allclose(
        ours.predict(TRIALS) if "sick" not in formula else ours.predict_proba(TRIALS)[:, 1],
        theirs.fittedvalues,
        1e-6,
    )
    if options.get("errors") == "robust":
        assert ours.llf is None  # no Poisson variable takes these values
    else:
        bic = getattr(theirs, "bic_llf", None) or theirs.bic
        assert (ours.llf, ours.aic, ours.bic) == pytest.approx((theirs.llf, theirs.aic, bic))


def test_shares_and_amounts_need_no_formula():
    table = TRIALS[["age", "n", "share"]]
    result = fit(table, "share", task="classification", weights="n")
    np.testing.assert_allclose(
        result.params, fitted("cbind(share * n, n - share * n) ~ age", table).params[::-1]
    )
    with pytest.raises(InputError, match="name their trials in --weights"):
        fit(table, "share", task="classification")
    with pytest.raises(InputError, match="whole numbers.*--errors robust"):
        fit(table, "share", task="count", errors="model")


def test_joint_tests_contrasts_and_likelihood_ratios():
    large, small = fitted("amount ~ arm * dose"), fitted("amount ~ dose")
    theirs = smf.ols("amount ~ arm * dose", FRAME).fit()
    tests, expected = large.wald_test_terms(), theirs.wald_test_terms(scalar=True).table
    assert list(tests.index) == ["arm", "arm:dose"]
    np.testing.assert_allclose(tests.p_value, expected.pvalue[tests.index].astype(float), 1e-6)
    found = large.contrast({"armlow": 1, "armmid": -1})
    expected = theirs.t_test("arm[T.low] - arm[T.mid]")
    np.testing.assert_allclose([found.lower, found.upper], expected.conf_int()[0], 1e-6)
    expected = theirs.compare_lr_test(smf.ols("amount ~ dose", FRAME).fit())
    np.testing.assert_allclose(large.compare_lr_test(small), expected, 1e-6)
    with pytest.raises(InputError, match="call the test on the larger"):
        small.compare_lr_test(large)
    with pytest.raises(InputError, match="outcome"):
        large.compare_lr_test(fitted("age ~ dose"))


def test_a_likelihood_ratio_refuses_as_many_other_rows():
    frame = FRAME.assign(
        age=FRAME.age.mask(FRAME.index == 3), dose=FRAME.dose.mask(FRAME.index == 9)
    )
    large = fitted("ill ~ age + arm", frame)
    with pytest.raises(InputError, match=r"different rows or sites \(239 and 239"):
        large.compare_lr_test(fitted("ill ~ dose", frame))
    twins = FRAME.index[FRAME.ill == "yes"][:2]
    with pytest.raises(InputError, match="different rows"):
        fitted("ill ~ age + arm", FRAME.drop(twins[0])).compare_lr_test(
            fitted("ill ~ age", FRAME.drop(twins[1]))
        )
    assert large.compare_lr_test(fitted("ill ~ arm", frame, where="!is.na(age)", clients=3)).df == 1


def test_rows_outside_a_domain_or_a_filter_are_counted_by_name():
    frame = FRAME.assign(visits=FRAME.visits.mask(FRAME.index < 4))
    formula = (
        "amount ~ log(visits) + cut(age, c(40, 60, 200)) + ifelse(age > 50, sqrt(age - 50), 0)"
    )
    result = fitted(formula, frame, where="arm %in% c('low', 'mid', 'hihg')", secure=True)
    kept = frame[frame.arm != "high"]
    (counts,) = result.summary()["row_counts"].values()
    assert {(c["column"], c["cause"]): c["rows"] for c in counts["left_out"]} == {
        ("", "--where is not met"): len(frame) - len(kept),
        ("visits", "is missing"): kept.visits.isna().sum(),
        ("log(visits)", "is undefined or infinite"): (kept.visits == 0).sum(),
        ("age", "is outside the breaks of cut()"): ((kept.visits > 0) & (kept.age <= 40)).sum(),
    }
    assert any("no row has 'hihg' in 'arm'" in note for note in result.notes)


def test_an_event_that_is_always_1_gets_a_note():
    result = fit(FRAME.assign(status=1), formula="Surv(weight, status) ~ age")
    assert "'status' is always 1, so every row counts as an event" in result.notes


def test_sites_in_different_intervals_do_not_code_differently():
    sites = {"young": FRAME[FRAME.age <= 50], "old": FRAME[FRAME.age > 50]}
    assert fit(sites, formula="amount ~ cut(age, c(0, 50, 200))").notes == []


def test_a_formula_cannot_name_an_ignored_column():
    with pytest.raises(InputError, match="the formula names 'age', which --ignore leaves out"):
        fit(FRAME, formula="amount ~ age + dose", ignore="age")


def test_a_filter_works_without_a_formula_and_may_read_an_ignored_column():
    table = FRAME[["age", "dose", "amount"]]
    result = fit(table, "amount", where="dose > 2 & !is.na(age)", ignore="dose")
    expected = np.polyfit(table.age[table.dose > 2], table.amount[table.dose > 2], 1)
    np.testing.assert_allclose(result.params, expected, 1e-7)


def test_only_named_columns_are_read_and_predict_takes_raw_tables(tmp_path, sadmm):
    frame = FRAME.assign(seen="2020-01-31", children=np.resize(["0", "1", "2", "3+"], len(FRAME)))
    frame.to_csv(file := tmp_path / "d.csv", index=False)
    formula = "visits ~ ns(age, df = 3) * smoker + children + cut(dose, 3) + offset(log(years))"
    result = fitted(formula, file, task="count")
    result.model.save(tmp_path / "model.npz")
    assert "children3+" in result.params
    assert result.predict(file).sum() == pytest.approx(frame.visits.sum())  # Poisson's own balance
    frame[["years", "children", "dose", "smoker", "age"]][:1].to_csv(file, index=False)
    code, printed, _ = sadmm("predict", tmp_path, file)
    assert code == 0 and float(printed.split()[1]) == pytest.approx(result.predict(frame)[0])
    with pytest.warns(UserWarning, match="offset 'log.years.', which is taken as 0"):
        rate = result.predict(frame[:1].drop(columns="years"))
    assert rate * frame.years[0] == pytest.approx(result.predict(frame)[0])


@pytest.mark.parametrize(
    "options",
    [{"l1": "auto"}, {"l2": 3.0, "secure": True}, {"hidden": "2", "l2": 1.0, "rounds": 5}],
)
def test_a_formula_is_penalised_like_the_table_of_its_columns(options):
    def built(own):
        columns = {"age": own.age, "smokes": 1.0 * (own.smoker == "yes")}
        return pd.DataFrame(columns | {"both": own.age * columns["smokes"], "ill": own.ill})

    ours = fitted("ill ~ age * smoker", errors="", **options)
    plain = fit({name: built(own) for name, own in SITES.items()}, "ill", **options)
    np.testing.assert_allclose(ours.predict_proba(FRAME), plain.predict_proba(built(FRAME)), 1e-5)


@pytest.mark.slow
def test_a_fit_with_statistics_resumes_but_not_under_another_formula(tmp_path):
    formula = "ill ~ ns(age, 2) + scale(dose)"
    assert fitted(formula, rounds=2, out=tmp_path).status == "max_rounds"
    with pytest.raises(InputError, match="formula"):
        fitted("ill ~ ns(age, 2) + dose", out=tmp_path, resume=True)
    resumed = fitted(formula, out=tmp_path, resume=True)
    np.testing.assert_allclose(resumed.params, fitted(formula).params, 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("amount ~ age + strata(arm)", {}, r"strata\(\) needs --task survival"),
        ("amount ~ age", {"task": "survival"}, r"needs Surv\(time, event\)"),
        ("Surv(exact, died) ~ age", {"hidden": "3"}, "needs a linear model"),
        ("Surv(exact, visits) ~ age", {}, "1 for an event and 0"),
        ("amount ~ age", {"target": "amount"}, "leave out --target"),
        ("amount ~ log(arm)", {}, "holds text where numbers are needed"),
        ("amount ~ relevel(arm, ref = 'top')", {}, "no level 'top'.*'high', 'low', 'mid'"),
        ("amount ~ log(scale(age))", {}, r"undefined or out of range in \d+ rows"),
        ("amount ~ I(age * 1e200)", {}, r"undefined or out of range in \d+ rows"),
        ("amount ~ scale(exp(5 * age))", {}, r"undefined or out of range in \d+ rows"),
        ("amount ~ smoker", {"where": "smoker == 'yes'"}, "is 'yes' in every row"),
        ("amount ~ ns(died, df = 3)", {}, "give other knots"),
        ("cbind(visits, 1 - visits) ~ age", {}, "no negative number of events or failures"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, options, message):
    with pytest.raises(InputError, match=message):
        fitted(formula, **options)


def test_the_terminal_shows_a_mistake_under_its_place(sadmm, tmp_path):
    FRAME.to_csv(tmp_path / "d.csv", index=False)
    code, _, errors = sadmm("fit", tmp_path / "d.csv", "--target", "ill", "--where", "agee > 1")
    assert code == 1 and errors.splitlines()[1:] == ["  agee > 1", "  ^^^^"]


@pytest.mark.parametrize("digits", [0, 2, 17])
def test_quantiles_from_counts_are_exact_unless_the_values_are_blurred(digits):
    values, shares = np.random.default_rng(0).lognormal(3, 1, 500).round(digits), [0, 0.3, 0.5, 1]
    wanted = {
        "x": quantiles.WantedQuantiles(len(values), values.mean(), values.std(ddof=1), shares)
    }

    def found(least):
        ordered = quantiles.blurred(values, least)
        assert np.unique(ordered, return_counts=True)[1].min() >= least
        return quantiles.pooled_quantiles(
            wanted, lambda e: {"x": quantiles.counts_at(ordered, e["x"])}
        )["x"]

    np.testing.assert_allclose(found(1), np.quantile(values, shares), 1e-14)
    assert found(5)[-1] < values.max()
    np.testing.assert_allclose(found(5)[1:3], np.quantile(values, shares[1:3]), 0.1)


def test_blurred_values_carry_nothing_in_their_last_digits():
    ids, secrets = 1000.0 * np.arange(90), np.random.default_rng(0).integers(300, size=90)
    np.testing.assert_array_equal(quantiles.blurred(ids + secrets, 3), quantiles.blurred(ids, 3))


def test_codes_with_leading_zeros_are_found_in_a_fit_and_in_predictions():
    frame = FRAME.assign(ward=np.resize(["01", "02", "10"], len(FRAME)))
    assert fitted("amount ~ age", frame, where="ward != '01'").nobs == 160
    result = fitted("amount ~ I(ward %in% c('01', '10'))", frame)
    means = frame.amount.groupby(frame.ward != "02").transform("mean")
    np.testing.assert_allclose(result.predict(frame), means)
    np.testing.assert_allclose(result.predict({"ward": [1, 2, 10]}), means[:3])


def test_a_level_and_a_column_never_share_a_name():
    result = fitted("amount ~ arm + armlow", FRAME.assign(armlow=FRAME.age))
    assert list(result.params.index) == ["(Intercept)", "arm = low", "arm = mid", "armlow"]
    expected = smf.ols("amount ~ arm + age", FRAME).fit().params["age"]
    assert result.contrast({"armlow": 1}).estimate == pytest.approx(expected)


@pytest.mark.parametrize("terms", ["arm * age", "arm / age", "0 + arm:age"])
def test_a_missing_value_takes_its_own_mean_in_an_interaction(terms):
    result, arms = fitted(f"amount ~ {terms}"), FRAME.arm.value_counts(normalize=True)
    at_mean = result.predict({"arm": list(arms.index), "age": [FRAME.age.mean()] * 3})
    with pytest.warns(UserWarning, match="took the pooled mean"):
        found = result.predict({"arm": list(arms.index), "age": [np.nan] * 3})
    np.testing.assert_allclose(found, at_mean)
    if terms != "0 + arm:age":  # which does not tell the arms' shares
        at_90 = result.predict({"arm": list(arms.index), "age": [90] * 3})
        with pytest.warns(UserWarning, match="took the pooled mean"):
            found = result.predict({"arm": ["new", None], "age": [90, 90]})
        np.testing.assert_allclose(found, at_90 @ arms)


def test_a_product_with_0_is_0_whatever_is_missing():
    result = fitted("amount ~ died + died:dose")
    with pytest.warns(UserWarning, match="took the pooled mean"):
        found = result.predict({"died": [0, 1], "dose": [np.nan] * 2})
    rows = [[1, 0, 0], [1, 1, (FRAME.died * FRAME.dose).mean()]]
    np.testing.assert_allclose(found, np.array(rows) @ result.params)
