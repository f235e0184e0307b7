"""Compares the errors of `--cluster` with R's. In the R calls, `d` is `visits()`."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sadmm_flwr import InputError, fit
from sadmm_flwr.studies.queries.site import SiteData
from simulations.groups import cluster_coverage
from tests.support.visits import visits

FRAME = visits()


@pytest.mark.slow
@pytest.mark.parametrize("index", range(8, 16))
def test_published_analyses_give_the_answers_of_r(index, shared, sadmm):
    expected = json.loads((shared / "studies" / "expected.json").read_text())[index]
    file, options = shared / "studies" / expected["file"], expected["options"]
    errors = "robust" if "--cluster" in options else "model"
    code, printed, _ = sadmm("fit", file, *options, "--errors", errors, "--json")
    summary = json.loads(printed)
    assert (code, summary["status"]) == (0, "converged")
    terms = {row["term"]: row for row in summary["coefficients"]}
    for term in expected["terms"]:
        row, error = terms[term["term"]], term["std_error"]
        assert row["estimate"] == pytest.approx(term["estimate"], abs=1e-4 * error)
        assert row["std_error"] == pytest.approx(error, rel=1e-4)
    for key in expected.keys() & {"log_likelihood", "events", "random_sd", "cochran_q"}:
        assert summary[key] == pytest.approx(expected[key], abs=1e-5)


@pytest.mark.parametrize(
    ("outcome", "options", "expected"),
    [
        ("amount", {"weights": "w"}, [0.95312748, 0.075972134, 0.015941478]),
        ("ill", {}, [0.78259362, 0.10344872, 0.013151906]),
        ("cbind(ill, 1 - ill)", {}, [0.78259362, 0.10344872, 0.013151906]),
        ("count", {"task": "count"}, [0.46377603, 0.032915645, 0.007189069]),
        ("count", {"task": "negative-binomial"}, [0.44673165, 0.028773725, 0.0071246493]),
        ("grade", {"task": "ordinal"}, [0.069164474, 0.011599204, 0.68426385, 0.71369801]),
        ("Surv(time, died)", {}, [0.032429188, 0.0087033479]),
    ],
)
def test_every_family(outcome, options, expected):
    """The errors are those of vcovCL(model, d$person, "HC0", cadjust = FALSE).

    The Cox model's are those of coxph with strata(centre) and cluster = person.
    """
    options = options | {"formula": f"{outcome} ~ dose + age", "cluster": "person"}
    result = fit(FRAME, site_column="centre", secure=True, **options)
    np.testing.assert_allclose(result.bse, expected, 1e-5)
    assert result.summary()["clusters"] == 60 and "60 clusters of 'person'" in repr(result)


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        ("amount", [0.21877182, 0.10246882, 0.010689483, 0.35178625, 0.34762647]),
        ("ill", [0.73878531, 0.14241868, 0.015205271, 0.26734478, 0.5564185]),
    ],
)
def test_the_site_as_the_cluster(outcome, expected):
    """The errors are those of vcovCR(model, d$centre, "CR3"), with more terms than sites."""
    options = {"formula": f"{outcome} ~ dose + age + arm", "site_column": "centre"}
    for more in ({"cluster": "site"}, {"cluster": "Centre", "secure": True}):
        result = fit(FRAME, **options, **more)
        np.testing.assert_allclose(result.bse, expected, 1e-5)
    margin = result.conf_int()[1] - result.params
    np.testing.assert_allclose(margin, stats.t.ppf(0.975, 3) * result.bse)
    chi2, _, p_value = result.wald_test_terms().loc["arm"]
    assert p_value == pytest.approx(stats.f.sf(chi2 * 2 / (2 * 3), 2, 2))  # Hotelling's


def test_a_term_that_rests_on_one_site_has_no_error_between_sites():
    formula = "amount ~ dose + I(centre == 'c0')"
    result = fit(FRAME, formula=formula, site_column="centre", cluster="site")
    assert result.bse.isna().tolist() == [False, False, True]
    assert any("without one of the sites" in note for note in result.notes)


@pytest.mark.slow
def test_three_sites_that_differ_get_intervals_that_cover():
    assert cluster_coverage(3, runs=40).min() >= 0.92
    assert cluster_coverage(3, runs=10, cluster="").max() < 0.8


@pytest.mark.slow
def test_no_split_fold_or_holdout_cuts_a_cluster(monkeypatch):
    parts, original = {}, SiteData.folds

    def folds(site, first):
        sample, row_folds = site.sample, original(site, first)
        dealt = np.full(len(sample.row_indices), "test")
        dealt[~sample.held_out] = row_folds
        parts.update(
            (p, f"{site.name} {d}") for p, d in zip(sample.row_indices, dealt, strict=True)
        )
        return row_folds

    monkeypatch.setattr(SiteData, "folds", folds)
    table, options = FRAME[["person", "dose", "age", "ill"]], {"l1": "auto", "holdout": 0.2}
    results = []
    for how in ({"clients": 1}, {"clients": 3, "split": "sorted"}, {"split": "shuffle"}):
        results.append(fit(table, "ill", cluster="person", **options, **how))
        where = pd.Series(parts).groupby(FRAME.person).unique()
        assert where.map(len).tolist() == [1] * 60
        assert sum(part[0].endswith("test") for part in where) == 12
        np.testing.assert_allclose(results[-1].path.errors, results[0].path.errors, 1e-6)
    assert results[0].model.input_names == ["dose", "age"]


def test_an_id_at_two_sites_is_two_clusters_and_a_missing_one_is_counted():
    frame = FRAME.assign(ward=(FRAME.person.str[-3:].astype(int) // 4).mask(FRAME.index < 3))
    options = {"formula": "amount ~ dose", "site_column": "centre"}
    result = fit(frame, cluster="ward", **options)
    np.testing.assert_allclose(result.bse, fit(frame[3:], cluster="person", **options).bse)
    said = " ".join(result.notes)
    assert "values of 'ward' occur at several sites" in said and "'ward' is missing" in said


def test_ids_beyond_the_digits_of_a_float_never_merge(tmp_path):
    long = 10**18 + FRAME.person.str[-3:].astype(int)
    FRAME.assign(person=long).to_csv(tmp_path / "long.csv", index=False)
    options = {"formula": "amount ~ dose", "cluster": "person"}
    assert fit(tmp_path / "long.csv", **options).summary()["clusters"] == 60
    with pytest.raises(InputError, match="store them as text"):
        fit(FRAME.assign(person=long), **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cluster": "person", "errors": "model"}, "leave out --errors model"),
        ({"cluster": "nobody"}, "no column 'nobody'"),
        ({"cluster": "site"}, "two real sites"),
        ({"cluster": "arm", "clients": 4}, "has 3 clusters, too few"),
        ({"cluster": "site", "site_column": "centre", "holdout": 0.2}, "would cut the sites"),
        ({"cluster": "centre", "site_column": "centre", "l1": "auto"}, "would cut the sites"),
        ({"cluster": "site", "site_column": "centre", "site_effects": True}, "--site-effects"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(InputError, match=words):
        fit(FRAME, formula="amount ~ dose", **options)


def test_a_site_without_events_is_no_cluster_of_a_cox_model():
    frame = visits()
    frame.loc[frame.centre == "c3", "died"] = 0
    options = {"formula": "Surv(time, died) ~ dose", "site_column": "centre", "cluster": "site"}
    whole, rest = (fit(table, **options) for table in (frame, frame[frame.centre != "c3"]))
    assert whole.summary()["clusters"] == 3
    assert whole.coefficients.terms[0].lower == pytest.approx(rest.coefficients.terms[0].lower)


def test_a_likelihood_ratio_of_clustered_rows_is_refused():
    large, small = (fit(visits(), formula=f, cluster="person") for f in ("ill ~ age", "ill ~ 1"))
    with pytest.raises(InputError, match="ignores the clusters"):
        large.compare_lr_test(small)
