"""Tests the limited-memory Hessian approximation, and the solvers of its steps."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.protocol.replies import LossTraits
from sadmm_flwr.server.linear_systems import CholeskySolver, DiagonalPlusLowRank, WoodburySolver
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.trust_region import limited_memory
from sadmm_flwr.server.trust_region.limited_memory import BUDGET, LimitedMemory, capacity


def correlated(rows, columns, correlation=0.9):
    generator = np.random.default_rng(1)
    features = generator.normal(size=(rows, columns))
    for j in range(1, columns):
        features[:, j] = correlation * features[:, j - 1] + 0.44 * features[:, j]
    signal = features @ generator.normal(size=columns) / np.sqrt(columns)
    return features, 2 * signal + generator.normal(size=rows)


def sorted_sites(features, targets, count=3, **options):
    parts = np.array_split(np.argsort(targets), count)
    return [SADMMClient(NetworkProblem(features[i], targets[i], **options)) for i in parts]


def test_the_limited_memory_is_bfgs():
    generator, size = np.random.default_rng(0), 12
    root, diagonal = generator.normal(size=(size, size)), generator.uniform(5, 9, (1, size))
    memory, steps = LimitedMemory.begin(diagonal), generator.normal(size=(7, size))
    for step in steps:
        memory.update(step[None], (root.T @ root @ step + step)[None], diagonal[0], LossTraits())
    found = memory.approximation(np.zeros(size))
    matrix = np.diag(found.diagonals[0])
    for step in steps:
        change, expected = root.T @ root @ step + step, matrix @ step
        matrix += np.outer(change, change) / (change @ step)
        matrix -= np.outer(expected, expected) / (expected @ step)
    np.testing.assert_allclose([found @ unit for unit in np.eye(size)], matrix, atol=1e-9)


@pytest.mark.parametrize("kind", ["dense", "low rank"])
def test_updated_factors_solve_as_fresh_ones(kind):
    generator, size = np.random.default_rng(0), 150
    vectors = generator.normal(size=(20, size)) * np.tile([[0.02], [1.0]], (10, 1))
    low_rank = DiagonalPlusLowRank(generator.uniform(1, 2, size), vectors, np.tile([-1.0, 1.0], 10))
    matrix = np.array([low_rank @ unit for unit in np.eye(size)])
    system = CholeskySolver(matrix) if kind == "dense" else WoodburySolver(low_rank)
    active, right = np.arange(size) < 110, generator.normal(size=size)
    for changes in (0, 1, 2, 3, 30, 1, 4, 60):
        active[generator.choice(size, changes, replace=False)] ^= True
        expected = np.zeros(size)
        expected[active] = np.linalg.solve(matrix[np.ix_(active, active)], right[active])
        np.testing.assert_allclose(system.solve(active, right), expected, atol=1e-10)


def test_the_l1_step_is_the_minimum_of_a_singular_model():
    features, targets = correlated(90, 200)
    penalty, gradient = ElasticNet(np.full(200, 0.5), np.zeros(200)), -features.T @ targets
    matrix = features.T @ features + 1e-11 * np.eye(200)
    x = penalty.minimize_model(np.zeros(200), gradient, matrix)
    assert 64 < np.count_nonzero(x) <= 90
    assert np.abs(penalty.stationarity(x, gradient + matrix @ x, np.ones(200))).max() < 1e-8


@pytest.mark.parametrize("convex", [False, True])
@pytest.mark.parametrize("size", [301, 10**5, 10**7])
@pytest.mark.parametrize("sites", [1, 10, 100, 10**4])
def test_the_pairs_stay_within_the_budget(sites, size, convex):
    per_site, pooled = capacity(sites, size, convex)
    assert 0 < (sites * per_site + pooled) * 4 * 8 * size <= BUDGET


@pytest.mark.slow
def test_no_cliff_where_the_dense_memory_ends():
    rounds = []
    for columns in (299, 300):  # and an intercept
        features, targets = correlated(900, columns)
        result = simulate(SADMM(l2=1.0), sorted_sites(features, targets))
        assert result.status == "converged"
        expected = Ridge(1.0).fit(features, targets).coef_
        np.testing.assert_allclose(result.parameters[0][0], expected, atol=1e-6)
        rounds.append(result.rounds)
    assert rounds[1] <= 1.3 * rounds[0]


@pytest.mark.slow
def test_a_ridge_with_more_columns_than_rows(tmp_path):
    generator = np.random.default_rng(2)
    features, targets = generator.normal(size=(60, 320)), generator.normal(size=60)
    sites, options = sorted_sites(features, targets), {"l2": 0.5, "checkpoint": tmp_path / "state"}
    simulate(SADMM(**options), sites, 8)
    result = simulate(SADMM(**options, resume=True), sites, 60)
    assert result.status == "converged"
    expected = Ridge(0.5).fit(features, targets).coef_
    np.testing.assert_allclose(result.parameters[0][0], expected, atol=1e-7)


def test_the_state_of_a_large_model_holds_no_matrix(tmp_path):
    features, targets = correlated(60, 2500)
    sites = sorted_sites(features, targets > 0, 2, loss="logistic")
    assert simulate(SADMM(l2=1.0, checkpoint=tmp_path / "state"), sites, 6).rounds == 6
    assert (tmp_path / "state").stat().st_size < 8 * 2500**2 / 10


@pytest.mark.slow
def test_it_converges_when_no_site_has_room_for_a_pair(monkeypatch):
    monkeypatch.setattr(limited_memory, "BUDGET", 4 * 8 * 321 * 14)
    assert capacity(8, 321, True) == (0, 14)
    features, targets = correlated(900, 320, 0.5)
    result = simulate(SADMM(l2=30.0), sorted_sites(features, targets, 8))
    assert result.status == "converged"
    expected = Ridge(30.0).fit(features, targets).coef_
    np.testing.assert_allclose(result.parameters[0][0], expected, atol=1e-6)
