"""Tests working sets for the ℓ1 penalty, and wide or sparse inputs."""

import numpy as np
import pandas as pd
import pytest
from flwr.client import NumPyClient
from scipy import sparse
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import PredefinedSplit

from sadmm_flwr import (
    SADMM,
    FeatureBlock,
    InputError,
    NetworkProblem,
    SADMMClient,
    SharedLoss,
    fit,
    simulate,
)
from sadmm_flwr.server.working_set_rule import next_working_set


def wide(rows=60, columns=4500, seed=0):
    """Blocks of ten inputs are correlated at 0.8."""
    generator = np.random.default_rng(seed)
    common = np.repeat(generator.normal(size=(rows, columns // 10)), 10, axis=1)
    features = 0.9 * common + 0.45 * generator.normal(size=(rows, columns))
    return features, features[:, [3, 150, 420]] @ [2.0, -1.5, 1] + generator.normal(size=rows)


def sites(features, targets, kind=SADMMClient, **options):
    parts = np.split(np.argsort(targets), [7, 25])
    return [kind(NetworkProblem(features[i], targets[i], **options)) for i in parts]


def lasso(features, targets, l1):
    return Lasso(l1 / (2 * len(targets)), tol=1e-13, max_iter=10**5).fit(features, targets).coef_


@pytest.mark.parametrize(("method", "rounds"), [("sadmm", 100), ("newton", 45)])
def test_the_lasso_has_the_pooled_support(method, rounds):
    class Watched(SADMMClient):
        def fit(self, parameters, config):
            reply = super().fit(parameters, config)
            sent.update(reply[2])
            return reply

    (features, targets), sent = wide(), set()
    result = simulate(SADMM(l1=15.0, method=method), sites(features, targets, Watched), rounds)
    expected = lasso(features, targets, 15.0)
    assert result.status == "converged"
    assert [record["update"] for record in result.history].count("converged") == 1
    np.testing.assert_allclose(result.parameters[0][0], expected, atol=1e-6)
    np.testing.assert_array_equal(result.parameters[0][0] == 0, expected == 0)
    assert any("hessian" in key for key in sent) == (method == "newton")


def test_a_lasso_of_301_to_500_parameters_is_no_slower_than_a_wider_one():
    features, targets = wide(columns=510)
    rounds = {}
    for columns in (310, 500, 510):
        inputs = features[:, :columns]
        result = simulate(SADMM(l1=10.0), sites(inputs, targets))
        assert result.status == "converged"
        np.testing.assert_allclose(result.parameters[0][0], lasso(inputs, targets, 10.0), atol=1e-6)
        rounds[columns] = result.rounds
    assert max(rounds[310], rounds[500]) <= 1.3 * rounds[510], rounds


def test_newton_solves_a_lasso_of_500_parameters_in_two_rounds():
    features, targets = wide(columns=500)
    result = simulate(SADMM(l1=10.0, method="newton"), sites(features, targets))
    assert (result.status, result.rounds) == ("converged", 2)
    np.testing.assert_allclose(result.parameters[0][0], lasso(features, targets, 10.0), atol=1e-6)


def test_the_next_working_set_adds_the_largest_violations_within_its_limit():
    l1 = np.array([0.0, 1.0, 1.0, 4.0, 1.0, 1.0])
    gradient = np.array([0.0, 0.1, -3.0, 8.0, 1.5, 0.5])
    chosen = np.arange(6) == 1
    assert next_working_set(chosen, gradient, l1, largest=3).tolist() == [0, 1, 2]
    assert next_working_set(chosen, gradient, l1, largest=6, fewest=2).tolist() == [0, 1, 2, 3]
    assert next_working_set(chosen, gradient, l1, largest=1).tolist() == [0, 1]


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_sparse_logistic_rows_from_a_random_start(method):
    features, targets = wide(columns=1200)
    features, labels = sparse.csr_array(features * (np.abs(features) > 1)), targets > 0
    start = [np.random.default_rng(0).normal(0, 0.1, (1, 1200)), np.zeros(1)]
    strategy = SADMM(l1=2.0, l2=0.1, method=method, initial_parameters=start)
    result = simulate(strategy, sites(features, labels, loss="logistic"))
    weights, errors = result.parameters[0][0], -1.0 * labels
    errors += 1 / (1 + np.exp(-(features @ weights + result.parameters[1])))
    slopes, used = errors @ features + 0.2 * weights, weights != 0
    assert result.status == "converged" and used.sum() > 5
    np.testing.assert_allclose(slopes[used], -2 * np.sign(weights[used]), atol=1e-5)
    assert np.abs(slopes[~used]).max() <= 2 and abs(errors.sum()) < 1e-5


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_a_run_on_a_working_set_resumes_at_any_round(method, tmp_path):
    clients, options = sites(*wide(columns=600)), {"l1": 60.0, "method": method}
    whole = simulate(SADMM(**options), clients)
    for rounds in range(1, whole.rounds + 1):
        strategy = SADMM(**options, checkpoint=tmp_path / "state", resume=rounds > 1)
        resumed = simulate(strategy, clients, rounds)
        assert resumed.objective >= whole.objective * (1 - 1e-12)
    assert resumed.status == whole.status == "converged"
    np.testing.assert_allclose(resumed.parameters[0], whole.parameters[0], atol=1e-9)


def test_a_site_that_leaves_a_working_set_is_named():
    class Leaving(SADMMClient):
        calls = 0

        def fit(self, parameters, config):
            self.calls += 1
            if self.calls > 3:
                raise OSError("gone")
            return super().fit(parameters, config)

    features, targets = wide(columns=600)
    clients = sites(features, targets)
    clients[0] = Leaving(clients[0].problem)
    result = simulate(SADMM(l1=40.0, method="newton", retire_after=0), clients)
    rest = np.argsort(targets)[7:]
    assert (result.status, len(result.missing)) == ("incomplete", 1)
    expected = lasso(features[rest], targets[rest], 40.0)
    np.testing.assert_allclose(result.parameters[0][0], expected, atol=1e-6)


def test_copies_of_a_column_and_a_model_of_nothing():
    features, targets = wide(columns=700)
    features[:, 450:] = features[:, [3]]
    result = simulate(SADMM(l1=60.0, method="newton"), sites(features, targets), 45)
    expected = features[:, :450] @ lasso(features[:, :450], targets, 60.0)
    assert result.status == "converged"
    np.testing.assert_allclose(features @ result.parameters[0][0], expected, atol=1e-5)
    result = simulate(SADMM(l1=1e6), sites(features, targets, bias=False))
    assert result.status == "converged" and not result.parameters[0].any()


def test_other_models_and_clients_get_the_whole_method():
    class Foreign(NumPyClient):
        def fit(self, parameters, config):
            return [np.ones((1, 600))], 10, {}

    features, targets = wide(columns=1200)
    with pytest.raises(InputError, match="limit is 4,000"):
        simulate(SADMM(l1=1.0, method="newton"), sites(features, targets, hidden=[4]))
    history = simulate(SADMM(l1=1.0), sites(features[:, :300], targets, hidden=[2]), 6).history
    assert history[-1]["objective"] < history[1]["objective"]
    strategy = SADMM(l1=1e-3, initial_parameters=[np.zeros((1, 600))], fraction_evaluate=0)
    assert simulate(strategy, [Foreign(), Foreign()], 1).parameters[0].min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [{"l1": 4.0}, {"l2": 1.0}])
def test_sparse_feature_blocks_give_what_dense_ones_do(penalty):
    features, targets = wide(40, 430)
    blocks = [np.where(np.abs(b) > 1, b, 0) for b in (features[:, :5], features[:, 148:152])]
    found = []
    for convert in (np.asarray, sparse.coo_matrix):
        problems = [FeatureBlock(convert(block), **penalty) for block in blocks]
        result = simulate(
            SADMM(coupling=SharedLoss(targets)), list(map(SADMMClient, problems)), 500
        )
        assert result.status == "converged"
        found.append(np.concatenate(list(result.coefficients.values())))
    assert sparse.issparse(problems[0].output_map) and found[0].any()
    np.testing.assert_allclose(*found, atol=1e-5)


@pytest.mark.slow
def test_l1_auto_on_a_wide_table_follows_scikit_learn():
    features, targets = wide(columns=430)
    frame = pd.DataFrame(features).add_prefix("x").assign(y=targets)
    ours = fit(frame, "y", clients=3, l1="auto")
    features = (features - features.mean(0)) / features.std(0, ddof=1)
    folds, alphas = PredefinedSplit(np.arange(60) % 5), ours.path.penalties / 120
    theirs = LassoCV(alphas=alphas, cv=folds, tol=1e-10, max_iter=10**5)
    errors = theirs.fit(features, targets / targets.std(ddof=1)).mse_path_.mean(axis=1)
    assert ours.status == "converged" and 0 < ours.path.best < len(alphas) - 1
    np.testing.assert_allclose(ours.path.errors, errors, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["count", "survival"])
def test_a_wide_lasso_of_counts_or_times_is_that_of_its_own_columns(task):
    draw = np.random.default_rng(0)
    frame = pd.DataFrame(draw.normal(size=(120, 520))).add_prefix("x")
    risk = np.exp(0.8 * frame.x3 - 0.8 * frame.x400)
    outcomes = {"count": {"y": draw.poisson(risk)}}
    outcomes["survival"] = {"y": draw.exponential(1 / risk), "died": 1}
    frame = frame.assign(**outcomes[task])
    options = {"task": task, "l1": 40, "event": "died" if task == "survival" else None}
    wide = fit([frame[:60], frame[60:]], "y", **options)
    chosen = {row["term"]: row["estimate"] for row in wide.table() if row["estimate"]}
    few = frame[[name for name in frame if name in chosen or name in outcomes[task]]]
    narrow = fit([few[:60], few[60:]], "y", method="newton", **options)
    assert wide.status == "converged" and {"x3", "x400"} <= chosen.keys()
    assert chosen == pytest.approx({r["term"]: r["estimate"] for r in narrow.table()}, abs=1e-5)
