"""`--l1 auto` against scikit-learn on the same folds and grid."""

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit

from sadmm_flwr import fit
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


def test_nearly_separable_classes_stay_within_the_exchanges(tmp_path):
    frame = datasets.load_breast_cancer(as_frame=True).frame
    ours = fit(frame, "target", split="sorted", l1="auto", out=tmp_path)
    assert ours.status == "converged" and ours.exchanges <= 40
    assert 0 < ours.path.best < len(ours.path.penalties) - 1
    assert "Cross-validation error" in (tmp_path / "report.html").read_text()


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
