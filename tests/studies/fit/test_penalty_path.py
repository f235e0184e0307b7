"""`--l1 auto` against scikit-learn on the same folds and grid."""

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit

from sadmm_flwr import InputError, fit
from sadmm_flwr.common.sizes import WORKING_SET_FROM
from tests.support.studies import by_site, study


def sparse(seed, classes):
    generator = np.random.default_rng(seed)
    inputs = generator.normal(size=(200, 15)) + generator.normal(size=(200, 1))
    noisy = inputs[:, :3] @ [1, -1, 0.5] + generator.logistic(size=200)
    return inputs, noisy > 0 if classes else noisy


PROBLEMS = {
    "diabetes": datasets.load_diabetes(return_X_y=True),
    "sparse amounts": sparse(0, False),
    "sparse classes": sparse(1, True),
    "more sparse classes": sparse(2, True),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_picks_what_scikit_learn_picks(name):
    inputs, targets = PROBLEMS[name]
    ours = fit(pd.DataFrame(inputs).add_prefix("x").assign(y=targets), "y", clients=3, l1="auto")
    order = np.argsort(targets, kind="stable") if targets.dtype == bool else range(len(targets))
    folds = PredefinedSplit(np.argsort(order) % 5)
    inputs, grid = (inputs - inputs.mean(0)) / inputs.std(0, ddof=1), ours.path.penalties
    if targets.dtype == bool:
        options = {"penalty": "l1", "solver": "saga", "scoring": "neg_log_loss", "tol": 1e-6}
        model = LogisticRegressionCV(
            Cs=1 / grid, cv=folds, max_iter=5000, random_state=0, **options
        )
        theirs = 1 / np.ravel(model.fit(inputs, targets).C_)[0]
    else:
        model = LassoCV(alphas=grid / (2 * len(inputs)), cv=folds, tol=1e-9, max_iter=10**5)
        theirs = 2 * len(inputs) * model.fit(inputs, targets / targets.std(ddof=1)).alpha_
    assert abs(np.abs(grid - theirs).argmin() - ours.path.best) <= 1
    assert (ours.status, len(grid)) == ("converged", 30)
    assert ours.exchanges <= 40
    assert ours.summary()["l1"] == grid[ours.path.best]


@pytest.mark.slow
def test_nearly_separable_classes_stay_within_the_exchanges(tmp_path):
    frame = datasets.load_breast_cancer(as_frame=True).frame
    ours = fit(frame, "target", split="sorted", l1="auto", out=tmp_path)
    assert ours.status == "converged" and ours.exchanges <= 40
    assert 0 < ours.path.best < len(ours.path.penalties) - 1
    assert "Cross-validation error" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (["grade"], {}),
        (["visits", "years"], {"task": "count", "exposure": "years"}),
        (["months", "died"], {"task": "survival", "event": "died"}),
    ],
)
def test_other_models_choose_the_same_under_masks(columns, options):
    sites = by_site(study(), *columns)
    plain, masked = (fit(sites, columns[0], l1="auto", secure=s, **options) for s in (False, True))
    assert plain.status == masked.status == "converged"
    np.testing.assert_allclose(masked.path.errors, plain.path.errors, rtol=1e-5)
    assert plain.path.errors.min() < plain.path.errors[0]


@pytest.mark.slow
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
    frame = study()
    sites = by_site(frame.assign(ill=(frame.ill == "yes") & (frame.weight > 1.5)), "ill")
    ours = fit(sites, "ill", l1="auto", **options)
    first, second = ours.path.parameters[:2, ours.penalized > 0]
    assert not first.any() and second.any()


def test_working_sets_find_the_lasso_of_a_wide_table():
    generator = np.random.default_rng(0)
    inputs = generator.normal(size=(80, WORKING_SET_FROM + 20))
    targets = inputs[:, :3] @ [2, -2, 1] + generator.normal(size=80)
    ours = fit(pd.DataFrame(inputs).add_prefix("x").assign(y=targets), "y", clients=2, l1="auto")
    inputs, grid = (inputs - inputs.mean(0)) / inputs.std(0, ddof=1), ours.path.penalties
    folds = PredefinedSplit(np.arange(80) % 5)
    theirs = LassoCV(alphas=grid / (2 * 80), cv=folds, tol=1e-9, max_iter=10**5)
    theirs.fit(inputs, targets / targets.std(ddof=1))
    np.testing.assert_allclose(ours.path.errors, theirs.mse_path_.mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(ours.model.parameters[0][0], theirs.coef_, atol=1e-5)
