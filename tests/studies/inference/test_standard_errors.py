"""Compares estimates and standard errors with statsmodels and lifelines on the pooled rows."""

import csv

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from lifelines.utils import concordance_index
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from sadmm_flwr import ConvergenceWarning, InputError, fit, load_model
from tests.support.studies import INPUTS, by_site, study, write

FRAME = study()
COVARIANCE = {"model": "nonrobust", "robust": "HC0"}


def design(frame, *more, intercept=True):
    inputs = pd.get_dummies(frame[[*INPUTS, *more]], drop_first=True, prefix_sep=" = ", dtype=float)
    return inputs.assign(**{"(intercept)": 1.0}) if intercept else inputs


def require_agreement(outcome, names, estimates, errors):
    assert outcome.status == "converged"
    table = pd.DataFrame(outcome.table())
    keys = table["class"] + " " + table.term if "class" in table else table.term
    table = table.set_index(keys).loc[list(names)]
    assert len(table) == len(outcome.table())
    assert (np.abs(table.estimate.to_numpy() - estimates) < 1e-4 * errors).all()
    np.testing.assert_allclose(table.std_error, errors, rtol=1e-4)
    return table


@pytest.mark.parametrize("errors", COVARIANCE)
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "newton", "weights": "weight"}, {"site_effects": True}, {"secure": True}],
    ids=str,
)
@pytest.mark.parametrize("target", ["amount", "ill", "visits"])
def test_generalised_linear_models(target, options, errors):
    inputs = design(FRAME, "site") if "site_effects" in options else design(FRAME)
    weights = FRAME.weight.to_numpy() if "weights" in options else np.ones(len(FRAME))
    columns = [target, "weight"] if "weights" in options else [target]
    if target == "amount":
        model = sm.WLS(FRAME.amount, inputs, weights)
    elif target == "ill":
        model = sm.GLM(FRAME.ill == "yes", inputs, sm.families.Binomial(), var_weights=weights)
    else:
        family = sm.families.Poisson()
        model = sm.GLM(
            FRAME.visits, inputs, family, exposure=FRAME.years.to_numpy(), var_weights=weights
        )
        options, columns = options | {"task": "count", "exposure": "years"}, [*columns, "years"]
    theirs = model.fit(cov_type=COVARIANCE[errors])
    ours = fit(by_site(FRAME, *columns), target, errors=errors, **options)
    table = require_agreement(ours, inputs, theirs.params.to_numpy(), theirs.bse.to_numpy())
    np.testing.assert_allclose(table.p_value, theirs.pvalues, rtol=1e-3, atol=1e-12)
    np.testing.assert_allclose(table[["lower", "upper"]], theirs.conf_int(), atol=1e-5)
    assert ours.exchanges - ours.result.rounds <= 3  # the summary, the errors and the scores
    if target == "visits":
        assert ours.summary()["metrics"]["deviance"] == pytest.approx(theirs.deviance)
        assert ours.summary()["baseline"]["deviance"] == pytest.approx(theirs.null_deviance)
        np.testing.assert_allclose(ours.predict(FRAME), theirs.fittedvalues, rtol=1e-5)


@pytest.mark.parametrize("errors", COVARIANCE)
def test_multinomial_on_sites_sorted_by_class(errors):
    inputs = design(FRAME)
    theirs = sm.MNLogit(FRAME.grade, inputs).fit(disp=0, cov_type=COVARIANCE[errors])
    ours = fit(FRAME[[*INPUTS, "grade"]], "grade", split="sorted", errors=errors)
    names = [f"{label} {name}" for label in "bc" for name in inputs]
    require_agreement(ours, names, *(np.ravel(v, "F") for v in (theirs.params, theirs.bse)))


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"secure": True}], ids=str)
def test_cox_with_ties_and_a_site_without_events(options):
    frame = study(sites=4)
    frame.loc[frame.site == "s3", "died"] = 0
    inputs = design(frame, intercept=False)
    theirs = sm.PHReg(frame.months, inputs, frame.died, strata=frame.site, ties="efron").fit()
    options = options | {"task": "survival", "event": "died", "errors": "model"}
    ours = fit(by_site(frame, "months", "died"), "months", **options)
    table = require_agreement(ours, inputs, theirs.params, theirs.bse)
    np.testing.assert_allclose(table.hazard_ratio, np.exp(theirs.params), rtol=1e-5)
    if "secure" not in options:
        first = frame[frame.site == "s0"]
        expected = concordance_index(first.months, -ours.predict(first), first.died)
        assert ours.summary()["sites"]["s0"]["metrics"]["concordance"] == pytest.approx(expected)


@pytest.mark.parametrize("weights", [None, "weight"])
def test_cox_robust_errors(weights):
    """No times are tied, since lifelines leaves Efron's correction out of its residuals."""
    inputs, columns = design(FRAME, intercept=False), ["exact", "died", *filter(None, [weights])]
    theirs = CoxPHFitter().fit(
        inputs.join(FRAME[[*columns, "site"]]),
        *("exact", "died"),
        strata="site",
        weights_col=weights,
        robust=True,
        fit_options={"precision": 1e-12, "r_precision": 1e-14},
    )
    options = {"task": "survival", "event": "died", "errors": "robust", "weights": weights}
    ours = fit(by_site(FRAME, *columns), "exact", **options)
    require_agreement(ours, inputs, theirs.params_.to_numpy(), theirs.standard_errors_.to_numpy())


@pytest.mark.filterwarnings("ignore")
def test_cox_robust_errors_with_ties():
    """The sandwich sums the squares of what each row's weight does to lifelines' estimate."""
    frame = FRAME[FRAME.site != "s2"][:12][["dose", "months", "died", "site"]]
    assert frame[frame.died == 1].duplicated(["site", "months"]).any()

    def estimate(weights):
        options = {"strata": "site", "weights_col": "w", "fit_options": {"precision": 1e-13}}
        return CoxPHFitter().fit(frame.assign(w=weights), "months", "died", **options).params_.dose

    base, step = estimate(np.ones(len(frame))), 1e-4
    effects = [(estimate(1 + step * row) - base) / step for row in np.eye(len(frame))]
    ours = fit(frame, "months", task="survival", event="died", site_column="site", errors="robust")
    require_agreement(ours, ["dose"], np.array([base]), np.array([np.linalg.norm(effects)]))


@pytest.mark.slow
@pytest.mark.parametrize("target", ["amount", "ill", "visits", "exact"])
def test_the_intervals_cover_the_truth(target):
    generator, hits = np.random.default_rng(1), []
    truth = np.linspace(-0.3, 0.3, 12)
    options = {"visits": {"task": "count"}, "exact": {"task": "survival", "event": "died"}}
    for _ in range(100):
        inputs = generator.normal(size=(600, truth.size))
        index, columns = inputs @ truth, {f"x{k}": column for k, column in enumerate(inputs.T)}
        columns[target] = {
            "amount": index + generator.normal(size=600),
            "ill": generator.binomial(1, expit(index)),
            "visits": generator.poisson(np.exp(index)),
            "exact": generator.exponential(np.exp(-index)),
        }[target]
        columns |= {"died": generator.binomial(1, 0.8, 600)} if target == "exact" else {}
        chosen = options.get(target, {}) | {"errors": "model", "method": "newton", "clients": 2}
        rows = fit(columns, target, **chosen).table()
        hits += [r["lower"] < value < r["upper"] for r, value in zip(rows, truth, strict=False)]
    assert 0.93 <= np.mean(hits) <= 0.97


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize("target", ["amount", "ill"])
def test_dozens_of_sites_with_a_row_or_two(target, method):
    frame = FRAME[:54].assign(site=np.arange(54) * 2 // 3)
    inputs = design(frame)
    model = (
        sm.OLS(frame.amount, inputs) if target == "amount" else sm.Logit(frame.ill == "yes", inputs)
    )
    theirs = model.fit() if target == "amount" else model.fit(disp=0)
    ours = fit(
        frame[[*INPUTS, "site", target]], target, site_column="site", errors="model", method=method
    )
    assert len(ours.result.sites) == 36
    require_agreement(ours, inputs, theirs.params.to_numpy(), theirs.bse.to_numpy())


def test_rows_with_missing_values_are_left_out_and_counted_by_site():
    frame = FRAME.copy()
    frame.loc[frame.index[frame.site == "s1"][:5], "dose"] = np.nan
    frame.loc[frame.index[frame.site == "s2"][:7], "arm"] = None
    whole = frame.dropna()
    theirs = sm.OLS(whole.amount, design(whole)).fit()
    ours = fit(by_site(frame, "amount"), "amount", errors="model")
    require_agreement(ours, design(whole), theirs.params.to_numpy(), theirs.bse.to_numpy())
    assert [site["dropped_rows"] for site in ours.summary()["sites"].values()] == [0, 5, 7]


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_collinear_columns_are_named_and_the_others_keep_their_errors(method):
    sites = by_site(FRAME.assign(months=12 * FRAME.age), "months", "amount")
    ours = fit(sites, "amount", errors="model", method=method)
    errors = {row["term"]: row["std_error"] for row in ours.table()}
    assert errors["age"] is errors["months"] is None
    assert errors["dose"] == pytest.approx(sm.OLS(FRAME.amount, design(FRAME)).fit().bse["dose"])
    assert "'age', 'months' are collinear" in ours.notes[-1]


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"l1": 1.0}, "penalty"),
        ({"l2": 1.0}, "penalty"),
        ({"hidden": [2], "rounds": 3}, "MLP"),
        ({"rounds": 2}, "not converged"),
        ({"target": "high"}, "separation"),
    ],
)
def test_no_p_values_where_they_would_mislead(options, why):
    options = {"target": "ill"} | options
    ours = fit(
        by_site(FRAME.assign(high=FRAME.dose > 3), options["target"]), errors="model", **options
    )
    assert not any("p_value" in row for row in ours.table())
    assert any("no standard errors" in note and why in note for note in ours.notes)


def test_an_unfinished_fit_warns_in_python():
    with pytest.warns(ConvergenceWarning, match="max_rounds"):
        fit(by_site(FRAME, "ill"), "ill", rounds=2)


def test_overdispersion_is_noted():
    plain, noisy = (
        fit(by_site(FRAME.assign(n=counts), "n", "years"), "n", task="count", exposure="years")
        for counts in (FRAME.visits, 4 * FRAME.visits)
    )
    assert not plain.notes and "overdispersion" in noisy.notes[0]


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_penalised_counts_and_survival(method):
    inputs = design(FRAME, intercept=False)
    scaled = (inputs - inputs.mean()) / inputs.std()
    sites = {name: inputs[FRAME.site == name] for name in sorted(set(FRAME.site))}
    models = {
        "visits": sm.Poisson(FRAME.visits, scaled.assign(one=1.0)),
        "months": sm.PHReg(FRAME.months, scaled, FRAME.died, strata=FRAME.site, ties="efron"),
    }
    for target, more in (("visits", {}), ("months", {"event": "died"})):
        tables = {name: rows.join(FRAME[[target, *more.values()]]) for name, rows in sites.items()}
        task = "survival" if more else "count"
        ours = fit(tables, target, task=task, l1=55.0, method=method, **more)
        x = np.concatenate([array.ravel() for array in ours.model.parameters])
        x[5:] += ours.model.preparation.target_mean
        slopes, active = models[target].score(x)[:5], x[:5] != 0
        assert 0 < active.sum() < 5 and (np.abs(slopes[~active]) <= 55).all()
        np.testing.assert_allclose(slopes[active], 55 * np.sign(x[:5][active]), atol=1e-3)


def test_site_effects_are_not_penalised():
    ours = fit(by_site(FRAME, "amount"), "amount", site_effects=True, l1=1e4)
    estimates, means = (
        {r["term"]: r["estimate"] for r in ours.table()},
        FRAME.groupby("site").amount.mean(),
    )
    assert estimates["dose"] == 0
    assert estimates["site = s1"] == pytest.approx(means["s1"] - means["s0"], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"task": "survival"}, "--event"),
        ({"exposure": "years"}, "needs --task count"),
        ({"task": "count"}, "whole numbers"),
        ({"task": "survival", "event": "years"}, "1 for an event"),
        ({"task": "count", "hidden": [3]}, "needs a linear model"),
        ({"secure": True, "site_effects": True}, "--secure hides"),
        ({"secure": True, "method": "admm"}, "implies the method newton"),
        ({"weights": "amount"}, "two of"),
    ],
)
def test_what_cannot_work_is_refused_up_front(options, cause):
    with pytest.raises(InputError, match=cause):
        fit(by_site(FRAME, "amount", "years"), "amount", **options)


@pytest.mark.slow
def test_the_outputs_agree_and_keep_text_as_text(sadmm, tmp_path):
    name = "=<b>dose"
    files = write(tmp_path, FRAME, "ill")
    for file in files:
        file.write_text(file.read_text().replace("dose", name))
    code, printed, _ = sadmm(
        "fit", *files, "--target", "ill", "--errors", "model", "--out", tmp_path / "o"
    )
    rows = list(csv.DictReader((tmp_path / "o" / "coefficients.csv").read_text().splitlines()))
    theirs = sm.Logit(FRAME.ill == "yes", design(FRAME)).fit(disp=0)
    assert (code, rows[1]["term"], rows[2]["reference"]) == (0, f"'{name}", "high")
    assert float(rows[1]["odds_ratio"]) == pytest.approx(np.exp(theirs.params["dose"]))
    page, outcome = (tmp_path / "o" / "report.html").read_text(), fit(files, "ill", errors="model")
    for text in (printed, page, repr(outcome), outcome._repr_html_()):
        assert f"{theirs.bse['dose']:.3g}" in text and "(vs high)" in text
    assert "<b>" not in page + outcome._repr_html_()
    order = [
        page.index(f"<h2>{title}") for title in ("Coefficients", "Scores", "Sites", "Convergence")
    ]
    assert order == sorted(order) and "--errors model" in page[order[-1] :]
    chances = load_model(tmp_path / "o").predict_proba(FRAME.rename(columns={"dose": name}))[:, 1]
    expected = roc_auc_score(FRAME.ill == "yes", chances)
    assert outcome.summary()["metrics"]["auc"] == pytest.approx(expected, abs=2e-3)


def test_counts_that_fit_exactly_converge():
    a, years = np.array([0, 1, 2, 0, 1, 2, 1, 0]), np.array([1, 2, 1, 3, 1, 2, 4, 1])
    ours = fit({"a": a, "years": years, "n": years * 2**a}, "n", task="count", exposure="years")
    assert ours.status == "converged"
    assert ours.table()[0]["rate_ratio"] == pytest.approx(2)
