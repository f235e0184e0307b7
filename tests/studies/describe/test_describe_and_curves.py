"""`describe` against pandas and SciPy, and `curves` against lifelines and R."""

import csv
import json
import re

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from lifelines.statistics import multivariate_logrank_test
from scipy import stats

from sadmm_flwr import InputError, SADMMError, curves, describe
from sadmm_flwr.studies.queries.survival import EventCounts
from tests.support.studies import INPUTS, by_site, study, write

FRAME = study(400)
INCOMPLETE = FRAME.assign(
    dose=FRAME.dose.where(FRAME.index % 11 > 0), arm=FRAME.arm.where(FRAME.index % 17 > 0)
)
MODES = [{}, {"secure": True}]


def require_figures(ours, values, resolution=0.0):
    assert (ours["n"], ours["missing"]) == (values.count(), values.isna().sum())
    if "counts" in ours:
        assert ours["counts"] == {str(k): n for k, n in values.value_counts().items()}
        assert sum(ours["shares"].values()) == pytest.approx(1)
    else:
        assert (ours["mean"], ours["sd"]) == pytest.approx((values.mean(), values.std()))
        quartiles = [ours[key] for key in ("q1", "median", "q3")]
        np.testing.assert_allclose(
            quartiles, values.quantile([0.25, 0.5, 0.75]), 0, resolution + 1e-12
        )


@pytest.mark.parametrize("options", MODES, ids=str)
def test_the_table_is_the_pooled_one(options):
    sites = by_site(INCOMPLETE, "exact", "died", "ill")
    sites["s1"] = sites["s1"].iloc[:, ::-1].rename(columns=str.upper)
    columns = describe(sites, by="ill", **options).summary()["columns"]
    assert list(columns) == [*INPUTS, "exact", "died"]
    for name, ours in columns.items():
        resolution = ours["resolution"] if name == "exact" else 0.0
        require_figures(ours["overall"], INCOMPLETE[name], resolution)
        for key, column in (("groups", "ill"), ("sites", "site"))[: 1 if options else 2]:
            for group, values in INCOMPLETE.groupby(column)[name]:
                require_figures(ours[key][group], values, resolution)
        assert bool(ours["sites"]) != bool(options)
    assert columns["exact"]["resolution"] <= INCOMPLETE.exact.std() / 1000

    no, yes = (own.dropna() for _, own in INCOMPLETE.groupby("ill").dose)
    welch = stats.ttest_ind(no, yes, equal_var=False)
    assert columns["dose"]["test"]["p_value"] == pytest.approx(welch.pvalue)
    difference = abs(no.mean() - yes.mean()) / np.sqrt((no.var() + yes.var()) / 2)
    assert columns["dose"]["standardized_difference"] == pytest.approx(difference)
    chi_square = stats.chi2_contingency(
        pd.crosstab(INCOMPLETE.arm, INCOMPLETE.ill), correction=False
    )
    assert columns["arm"]["test"]["p_value"] == pytest.approx(chi_square.pvalue)
    p, q = INCOMPLETE.groupby("ill").died.mean()
    difference = abs(p - q) / np.sqrt((p * (1 - p) + q * (1 - q)) / 2)
    assert columns["died"]["standardized_difference"] == pytest.approx(difference)


@pytest.mark.parametrize("by", ["arm", "site"])
def test_more_than_two_groups_and_a_filter(by):
    ours = describe(
        INCOMPLETE, columns=["age"], by=by, where="dose > 2", site_column="site"
    ).summary()
    kept = INCOMPLETE[INCOMPLETE.dose > 2].dropna(subset=by)
    theirs = stats.f_oneway(*(own for _, own in kept.groupby(by).age))
    assert list(ours["columns"]) == ["age"] and ours["rows"] == len(kept)
    assert ours["columns"]["age"]["test"]["p_value"] == pytest.approx(theirs.pvalue)
    assert sum(own["read"] for own in ours["row_counts"].values()) == len(INCOMPLETE)


def test_simulated_sites_do_not_show():
    results = [describe(INCOMPLETE[[*INPUTS, "site"]], by="site", clients=n) for n in (1, 5)]
    assert repr(results[0]) == repr(results[1]) and "By site" not in repr(results[0])
    assert list(results[0].summary()["columns"]["age"]["groups"]) == ["s0", "s1", "s2"]


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("age", lambda values: 12 * values),
        ("dose", lambda values: values / 38.67),
        ("dose", lambda values: 10 * (values - 3) + 3),
        ("arm", lambda values: values.replace({"high": "low", "mid": "low"})),
        ("dose", lambda values: values * np.nan),
    ],
)
def test_a_site_that_stands_apart_is_pointed_out(column, change):
    sites = by_site(FRAME)
    assert not describe(sites).notes
    sites["s1"] = sites["s1"].assign(**{column: change(sites["s1"][column])})
    found = {name: own["apart"] for name, own in describe(sites).summary()["columns"].items()}
    assert found == {name: ["s1"] * (name == column) for name in INPUTS}


def test_the_commands_print_and_write_and_keep_text_as_text(sadmm, tmp_path):
    files, out = (
        write(tmp_path, FRAME.replace({"high": "=<b>"}), "months", "died"),
        tmp_path / "out",
    )
    code, printed, _ = sadmm("describe", *files, "--by", "arm", "--out", out)
    assert code == 0 and printed.startswith("Description of 400 rows at 3 sites, by 'arm'")
    assert f"{FRAME.age.mean():.1f} ({FRAME.age.std():.1f})" in printed
    rows = list(csv.DictReader((out / "description.csv").read_text().splitlines()))
    assert float(rows[0]["median"]) == FRAME.age.median() and rows[1]["group"] == "'=<b>"
    formula = "--formula", "Surv(months, died) ~ arm", "--out", out
    summary = json.loads(sadmm("curves", *files, *formula, "--json")[1])
    assert summary == json.loads((out / "curves.json").read_text())
    for name in ("description", "curves"):
        page = (out / f"{name}.html").read_text()
        assert "<b>" not in page and "=&lt;b&gt;" in page
    assert "--overwrite" in sadmm("curves", *files, *formula)[2]


@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("time", ["months", "exact"])
def test_the_curves_are_the_pooled_ones(time, options):
    formula, times = f"Surv({time}, died) ~ arm", [0.5, 1, 2]
    ours = curves(by_site(FRAME, time, "died"), formula=formula, times=times, **options).summary()
    assert (ours["resolution"] is None) == (time == "months")
    for arm, own in FRAME.groupby("arm"):
        theirs, group = KaplanMeierFitter().fit(own[time], own.died), ours["groups"][f"arm = {arm}"]
        tolerance = 1e-12 if time == "months" else 1e-3
        survival = [step["survival"] for step in group["times"]]
        np.testing.assert_allclose(survival, theirs.predict(times), 0, tolerance)
        assert [step["at_risk"] for step in group["times"]] == [
            (own[time] >= t).sum() for t in times
        ]
        assert group["median"] == pytest.approx(theirs.median_survival_time_, abs=1e-2)


def test_the_log_rank_test_of_one_file_has_no_strata():
    ours = curves(FRAME, formula="Surv(months, died) ~ arm + smoker", clients=3).summary()
    theirs = multivariate_logrank_test(FRAME.months, FRAME.arm + FRAME.smoker, FRAME.died)
    assert (ours["log_rank"]["chi2"], ours["log_rank"]["df"]) == (
        pytest.approx(theirs.test_statistic),
        5,
    )


def test_the_lung_study(shared):
    """R, on the rows with an institution: survfit(Surv(time, status) ~ sex), and survdiff."""
    options = {"formula": "Surv(time, status) ~ sex", "site_column": "inst", "times": [365]}
    path = shared / "studies" / "cancer.csv"
    exact = curves(path, **options).summary()
    men = exact["groups"]["sex = 1"]
    assert [men[key] for key in ("median", "median_lower", "median_upper")] == [269, 212, 310]
    at_a_year = [men["times"][0][key] for key in ("at_risk", "survival", "lower", "upper")]
    assert at_a_year == pytest.approx([35, 0.34014037339, 0.26448355158, 0.43743920150], abs=1e-9)
    assert exact["log_rank"]["chi2"] == pytest.approx(8.524467, abs=1e-6)


@pytest.mark.parametrize("options", MODES, ids=str)
def test_under_rules_no_step_rests_on_fewer_than_three_rows(options, monkeypatch):
    frame, sent, read = FRAME.assign(exact=[777.0 / 50, *FRAME.exact[1:]]), [], EventCounts.read
    monkeypatch.setattr(EventCounts, "read", lambda *given: sent.append(read(*given)) or sent[-1])
    sites = by_site(frame, "exact", "died")
    ours = curves(sites, formula="Surv(exact, died) ~ smoker", rules="default", **options)
    counts = np.concatenate([own["counts"].ravel() for own in sent])
    assert counts.sum() == len(frame) and counts[counts > 0].min() >= 3
    assert max(row["time"] for row in ours.table()) < 10
    exact = curves(sites, formula="Surv(exact, died) ~ smoker").summary()
    assert ours.summary()["log_rank"]["chi2"] == pytest.approx(exact["log_rank"]["chi2"])
    for name, group in exact["groups"].items():
        assert ours.summary()["groups"][name]["median"] == pytest.approx(group["median"], rel=0.1)


@pytest.mark.parametrize("options", MODES, ids=str)
def test_the_rules_judge_each_group(options, tmp_path):
    first = FRAME.index == FRAME.index[FRAME.smoker == "yes"][0]
    frame = FRAME.assign(hiv=1 * (first | (FRAME.smoker == "no") & (FRAME.age > 55)), alone=first)
    sites, options = by_site(frame, "hiv", "alone", "died"), options | {"rules": "default"}
    assert describe(sites, columns="age,hiv", **options).summary()["blurred"]
    with pytest.raises(SADMMError, match="'hiv' has fewer than 3 rows in a group"):
        describe(sites, columns="age,hiv", by="smoker", **options)
    with pytest.raises(SADMMError, match="min_count"):
        describe(sites, columns="age", by="alone", **options)
    with pytest.raises(SADMMError, match="min_count"):
        curves(sites, formula="Surv(age, died) ~ smoker + hiv", **options)


def test_two_descriptions_may_not_differ_in_one_value(tmp_path):
    old = (FRAME.age > 70) & (FRAME.site == "s0")
    frame = FRAME.assign(dose=FRAME.dose.where((FRAME.age <= 70) | (old & (old.cumsum() == 1))))
    options = {"columns": "dose", "rules": "default", "state": tmp_path}
    describe(by_site(frame), **options)
    with pytest.raises(
        SADMMError, match="rows with a value of 'dose' differ from an earlier run's"
    ):
        describe(by_site(frame), where="age <= 70", **options)


@pytest.mark.parametrize(
    ("ask", "options", "cause"),
    [
        (describe, {"by": "site", "secure": True}, "--secure hides"),
        (describe, {"by": "age"}, "groups, and the limit"),
        (describe, {"columns": "weight"}, "no column 'weight'"),
        (curves, {}, "--formula"),
        (curves, {"formula": "age ~ arm"}, "curves take Surv"),
        (curves, {"formula": "Surv(dose, age, died) ~ arm"}, "without a start"),
        (curves, {"formula": "Surv(age, died) ~ 1", "times": "1,x"}, "times must be numbers"),
    ],
)
def test_what_cannot_work_is_refused(ask, options, cause):
    with pytest.raises(InputError, match=cause):
        ask(by_site(FRAME, "died"), **options)


@pytest.mark.parametrize(("options", "tolerance"), [({}, 0.02), ({"rules": "default"}, 0.15)])
def test_the_quartiles_of_a_skewed_column_keep_their_digits(options, tolerance):
    load = np.exp(np.random.default_rng(0).normal(4, 4, 301)).clip(max=1e5)
    table = describe(pd.DataFrame({"load": load}), **options)
    printed = re.search(r"quartiles\] +(\S+) \[(\S+), (\S+)\]", repr(table)).groups()
    expected = np.quantile(load, [0.5, 0.25, 0.75])
    np.testing.assert_allclose([float(own) for own in printed], expected, tolerance)


def test_under_rules_and_masks_a_small_group_has_no_quartiles():
    frame = FRAME.assign(site=FRAME.index % 5, rare=FRAME.index < 5)
    options = {"columns": "exact", "by": "rare", "site_column": "site", "rules": "default"}
    table = describe(frame, secure=True, **options)
    common, rare = table.summary()["columns"]["exact"]["groups"].values()
    assert (rare["n"], rare["median"]) == (5, None) and "get no quartiles" in repr(table)
    assert common["median"] == pytest.approx(FRAME.exact[5:].median(), rel=0.1)


def test_under_rules_the_times_asked_for_do_not_move_a_merged_step():
    frame = pd.DataFrame({"days": [100, 200, 900, *range(1000, 1027)], "died": 1})
    for times in ([150], list(range(150, 190)), list(range(250, 290))):
        found = curves(frame, formula="Surv(days, died) ~ 1", times=times, rules="default")
        assert found.table()[0]["time"] == 400


def test_rows_that_an_allowed_run_cannot_merge_are_counted(sadmm, tmp_path):
    frame = pd.DataFrame({"days": range(1, 31), "died": [0, 0, *[1] * 28]})
    options = {"formula": "Surv(days, died) ~ 1", "rules": "default", "state": tmp_path}
    with pytest.raises(SADMMError) as refusal:
        curves({"a": frame}, **options)
    run = re.search(r"sadmm allow (\w+)", str(refusal.value))[1]
    assert sadmm("allow", run, "--state", tmp_path / "a")[0] == 0
    found = curves({"a": frame}, **options)
    assert found.curves["all"].rows == 28 and "lack 2 rows" in found.notes[-1]
