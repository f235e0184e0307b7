"""Compares fits with `(1 | group)` with those of R's lme4. In the R calls, `d` is `visits()`."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from sadmm_flwr import InputError, SADMMError, fit, load_model
from sadmm_flwr.studies.families.likelihoods.binomial import BinomialProblem
from sadmm_flwr.studies.families.likelihoods.random_intercept import RandomInterceptProblem
from simulations.groups import differing_sites, random_coverage
from tests.support.visits import visits

FRAME = visits()
WAYS = [{"clients": 3, "split": "sorted"}, {"site_column": "centre", "secure": True}]


def fitted(formula, table=FRAME, **options):
    return fit(table, formula=formula, **{"errors": "model"} | options)


@pytest.mark.parametrize("way", WAYS)
def test_linear_by_reml(way):
    """The values are from lmer(formula, d, weights = w)."""
    result = fitted("amount ~ dose + age + offset(dose / 2) + (1 | person)", weights="w", **way)
    np.testing.assert_allclose(result.params, [5.3517277, 0.40855841, 0.042390436], 1e-6)
    np.testing.assert_allclose(result.bse, [1.0773511, 0.047994452, 0.019553876], 1e-5)
    summary = result.summary()
    figures = [summary[key] for key in ("random_sd", "residual_sd", "log_likelihood", "groups")]
    np.testing.assert_allclose(figures, [1.3445098, 1.2762206, -446.65531, 60], 1e-5)
    assert summary["icc"] == pytest.approx(1.3445098**2 / (1.3445098**2 + 1.2762206**2), 1e-5)
    # As in nlme, the intercept and age, which vary only between people, get 60 − 2 degrees
    # of freedom.
    margin = (result.conf_int()[1] - result.params) / result.bse
    np.testing.assert_allclose(margin, stats.t.ppf(0.975, [58, len(FRAME) - 3, 58]))
    with pytest.raises(InputError, match="REML"):
        result.compare_lr_test(result)


def test_the_site_as_the_group():
    """The values are from lmer(amount ~ 0 + dose + (1 | centre), d)."""
    sites = dict(list(FRAME.groupby("centre")))
    for result in (
        fitted("amount ~ 0 + dose + (1 | site)", sites, secure=True),
        fitted("amount ~ 0 + dose + (1 | centre)", site_column="centre"),
        fitted("amount ~ 0 + dose + (1 | centre)"),
    ):
        figures = [*result.params, *result.bse, result.summary()["random_sd"], result.llf]
        np.testing.assert_allclose(figures, [1.0228812, 0.066100513, 7.3047669, -502.09684], 1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_poisson(way):
    """The values are from glmer(formula, d, poisson, nAGQ = 25).

    Its logLik lacks the log-likelihood of the saturated model.
    """
    formula = "count ~ dose + I(age / 10 - 5) + (1 | person)"
    result = fitted(formula, task="count", exposure="w", **way)
    np.testing.assert_allclose(result.params, [-1.2268826, 0.3657712, 0.25865798], 1e-5)
    np.testing.assert_allclose(result.bse, [0.13559709, 0.023348656, 0.086302735], 1e-4)
    assert result.summary()["random_sd"] == pytest.approx(0.50132252, 1e-5)
    perfect = stats.poisson.logpmf(FRAME["count"], FRAME["count"]).sum()
    assert result.llf - perfect == pytest.approx(-142.14833)


def test_a_standard_deviation_of_zero_gives_the_model_without_it():
    """glmer(ill ~ dose + I(age / 10 - 5) + (1 | person), d, binomial) is singular too."""
    frame = FRAME.assign(even=FRAME.amount - FRAME.groupby("person").amount.transform("mean"))
    for formula in ("ill ~ dose + I(age / 10 - 5)", "even ~ dose"):
        result, plain = fitted(f"{formula} + (1 | person)", frame), fitted(formula, frame)
        summary = result.summary()
        assert (summary["status"], summary["random_sd"], summary["icc"]) == ("converged", 0, 0)
        np.testing.assert_allclose([result.params, result.bse], [plain.params, plain.bse], 1e-5)
        assert any("standard deviation is 0" in note for note in result.notes)


@pytest.mark.parametrize("sigma", [0.0, -0.7, 6.0])
def test_the_quadrature_and_its_derivatives(sigma):
    """Three groups have only one outcome, and the fourth has more rows than a block holds."""
    draw, ids = np.random.default_rng(0), np.repeat([3, 1, 2, 0], [1, 4, 9000, 30])
    x, y = draw.normal(size=(len(ids), 1)), draw.integers(2, size=len(ids)) * (ids == 2)
    problem = RandomInterceptProblem(
        lambda rows: BinomialProblem(x[rows], y[rows], 0.0 * rows, np.ones(len(rows))), ids, 0.0
    )
    at, u, expected = np.array([0.4, -0.2, sigma]), np.linspace(-9, 9, 1201), 0.0
    for rows in (ids == group for group in range(4)):
        nodes = u / 30 if rows.sum() > 100 and sigma > 1 else u[::4] if sigma else u[::40]
        nodes = nodes / 8 if rows.sum() > 100 and sigma < 0 else nodes
        index = (0.4 * x[rows] - 0.2 + sigma * nodes) * (2 * y[rows, None] - 1)
        logs = special.log_expit(index).sum(axis=0) + stats.norm.logpdf(nodes)
        expected -= logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), nodes))
    loss, gradient, hessian = problem.hessian(at)
    assert loss == pytest.approx(expected, abs=1e-6)
    for k, step in enumerate(1e-4 * np.eye(3)):
        above, below = problem.gradient(at + step), problem.gradient(at - step)
        assert (above[0] - below[0]) / 2e-4 == pytest.approx(gradient[k], rel=1e-5, abs=1e-5)
        np.testing.assert_allclose((above[1] - below[1]) / 2e-4, hessian[k], 2e-3, 1e-4)


@pytest.mark.slow
def test_twenty_sites_that_differ_get_intervals_that_cover():
    assert 0.9 <= random_coverage(linear=True, runs=50).mean() <= 0.98


@pytest.mark.slow
def test_a_stored_model_predicts_for_a_typical_group(tmp_path, sadmm):
    table = FRAME[["count", "dose", "person"]]
    result = fitted("count ~ . + (1 | person)", table, task="count", out=tmp_path / "fit")
    with pytest.warns(UserWarning, match="typical group of 'person'"):
        predicted = load_model(tmp_path / "fit").predict({"dose": [2.0]})
    assert predicted[0] == pytest.approx(np.exp(result.params @ [1, 2]))
    table.to_csv(tmp_path / "new.csv", index=False)
    code, _, said = sadmm("predict", tmp_path / "fit", tmp_path / "new.csv")
    assert code == 0 and "typical group" in said and "deviance" in said
    assert "intraclass correlation" in (tmp_path / "fit" / "report.html").read_text()


@pytest.mark.slow
def test_separation_is_named():
    for formula in ("dose > 3 ~ dose", "I(ill | dose > 6) ~ dose + I(dose > 6)"):
        assert fitted(f"{formula} + (1 | person)").status == "separated"


@pytest.mark.slow
def test_a_run_resumes(tmp_path):
    for formula in ("amount ~ dose + (1 | person)", "amount > 10 ~ dose + (1 | person)"):
        fitted(formula, rounds=1, out=tmp_path, overwrite=True)
        result = fitted(formula, out=tmp_path, resume=True)
        np.testing.assert_allclose(result.bse, fitted(formula).bse, 1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Surv(time, died) ~ dose + (1 | person)", {}, "in a survival model, --cluster"),
        ("grade ~ dose + (1 | person)", {}, "needs two classes"),
        ("count ~ (1 | person)", {"task": "negative-binomial"}, "in a negative-binomial model"),
        ("amount ~ dose + (dose | person)", {}, "random slopes"),
        ("amount ~ (1 | person) + (1 | centre)", {}, "second random intercept"),
        ("amount ~ centre + (1 | centre)", {}, "leave no difference"),
        ("amount ~ dose + (1 | row)", {}, "outcome varies"),
        ("age > 55 ~ dose + (1 | person)", {}, "outcome varies"),
        ("I(age + dose) ~ dose + (1 | person)", {}, "explain the outcome exactly"),
        ("amount ~ dose + (1 | site)", {}, "two real sites"),
        ("amount ~ dose + (1 | person)", {"l2": 1.0}, "a penalty"),
        ("amount ~ dose + (1 | person)", {"errors": "robust"}, "--errors robust"),
        ("amount ~ dose + (1 | person)", {"errors": "", "cluster": "person"}, "--cluster"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(InputError, match=words):
        fitted(formula, FRAME.reset_index(names="row"), **options)


@pytest.mark.slow
def test_a_site_that_requires_masks_refuses_to_be_a_group_of_a_linear_model(tmp_path):
    (rules := tmp_path / "rules.toml").write_text("require_masking = true")
    options = {"site_column": "centre", "secure": True, "rules": rules}
    with pytest.raises(SADMMError, match="require_masking: .*size and means.*--cluster site"):
        fit(visits(), formula="amount ~ dose + (1 | site)", **options)
    assert fit(visits(), formula="amount ~ dose", cluster="site", **options).status == "converged"


@pytest.mark.slow
def test_negative_curvature_near_a_standard_deviation_of_zero_is_left_behind():
    draw = np.random.default_rng(20)
    table = [differing_sites(20, False, 0.0, draw) for _ in range(1161)][-1]
    assert fitted("y ~ x + level + (1 | centre)", table, clients=1).status == "converged"
