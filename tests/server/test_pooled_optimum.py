"""Tests that every method reaches the optimum that pooling the sites' rows would give."""

import casadi as ca
import numpy as np
import pytest
import torch

from sadmm_flwr import (
    SADMM,
    CasadiProblem,
    ConvergenceWarning,
    NetworkProblem,
    SADMMClient,
    simulate,
)
from tests.server.cases import slow
from tests.support import federations as fed
from tests.support.oracles import whole_expression

MODELS = [
    ("diabetes", {"l1": 20.0}),
    ("diabetes", {"l2": 30.0}),
    ("diabetes", {"l1": 10.0, "l2": 5.0}),
    ("diabetes", {}),
    ("breast_cancer", {"l1": 4.0}),
]


@pytest.mark.parametrize(
    "split", ["equal", slow("unequal"), slow("sorted"), "sorted unequal", slow("sorted many")]
)
@pytest.mark.parametrize(("name", "penalty"), MODELS)
@pytest.mark.parametrize(("method", "rounds"), [("sadmm", 200), ("newton", 15)])
def test_defaults_match_scikit_learn(method, rounds, name, penalty, split):
    result = simulate(SADMM(method=method, **penalty), fed.clients(name, split), rounds)
    expected = fed.pooled(name, **penalty)
    assert result.status == "converged"
    np.testing.assert_allclose(fed.flat(result), expected, atol=1e-5, rtol=0)
    np.testing.assert_array_equal(fed.flat(result) == 0, expected == 0)
    assert ("l1" in penalty) == (expected == 0).any()
    if method == "sadmm":
        assert fed.total(result, "sensitivity_steps") >= 4 * fed.total(result, "exact_solves")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "admm"},
        {"method": "ssadmm"},
        slow({"method": "ladmm"}),
        slow({"rho": 60.0}),
        {"rho": 60.0, "accelerate": True},
        slow({"rho": 60.0, "order": "published"}),
        slow({"accelerate": False}),
        {"hessian": "matrix-free"},
    ],
    ids=str,
)
def test_every_variant_reaches_the_lasso(options):
    result = simulate(SADMM(l1=20.0, **options), fed.clients("diabetes"), 3000)
    assert result.status == "converged"
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l1=20.0), atol=1e-5)


def test_a_fixed_rho_follows_algorithm_1():
    features, targets = fed.data("diabetes")
    blocks = [(features[rows], targets[rows]) for rows in fed.parts(targets, "unequal")]
    rho, l1, start = 50.0, 20.0, np.linspace(-1, 1, 10)
    local, duals = np.tile(start, (4, 1)), np.zeros((4, 10))
    for _ in range(8):
        mean = (local + duals / rho).mean(axis=0)
        consensus = np.sign(mean) * np.maximum(np.abs(mean) - l1 / (4 * rho), 0)
        before = local.copy()
        for i, (a, b) in enumerate(blocks):
            right = 2 * a.T @ b - duals[i] + rho * consensus
            local[i] = np.linalg.solve(2 * a.T @ a + rho * np.eye(10), right)
        duals += rho * (local - consensus)
    gap, penalty = local - consensus, l1 * np.abs(consensus).sum()
    losses = sum(np.sum((a @ x - b) ** 2) for (a, b), x in zip(blocks, local, strict=True))
    expected = {
        "primal_residual": np.linalg.norm(gap),
        "dual_residual": rho * np.linalg.norm((local - before).sum(axis=0)),
        "objective": np.sum((features @ consensus - targets) ** 2) + penalty,
        "augmented_lagrangian": losses + penalty + np.sum(duals * gap + rho / 2 * gap**2),
    }
    strategy = SADMM(l1=l1, rho=rho, initial_parameters=[start[None]])
    last = simulate(strategy, fed.clients("diabetes", "unequal", bias=False), 8).history[-1]
    assert {key: last[key] for key in expected} == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize(
    ("name", "hidden"),
    [("iris", [4]), slow("wine", [3]), slow("diabetes", [2]), ("iris", []), slow("wine", [])],
)
def test_converged_means_stationary(name, hidden, method):
    result = simulate(
        SADMM(l1=1.0, method=method), fed.clients(name, "sorted", hidden=hidden), 1500
    )
    features, targets = map(torch.tensor, fed.data(name))
    arrays = [torch.tensor(array, requires_grad=True) for array in result.parameters]
    values = features @ arrays[0].T + arrays[1]
    if hidden:
        values = torch.sigmoid(values) @ arrays[2].T + arrays[3]
    if name == "diabetes":
        loss = (values[:, 0] - targets).square().sum()
    else:
        loss = torch.nn.functional.cross_entropy(values, targets, reduction="sum")
    loss.backward()
    assert result.status == "converged"
    assert result.objective == pytest.approx(
        loss.item() + sum(np.abs(a).sum() for a in result.parameters[::2])
    )
    for array in arrays:
        weight = 1.0 if array.ndim == 2 else 0.0
        residual = torch.where(
            array == 0, (array.grad.abs() - weight).relu(), array.grad + weight * array.sign()
        )
        assert residual.abs().max() < 1e-4


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize("target_scale", [1e-4, slow(1.0), 1e6])
def test_units_do_not_matter(method, target_scale):
    features, targets = fed.data("diabetes")
    units = np.logspace(-4, 4, 10)
    sites = [
        SADMMClient(NetworkProblem(features[rows] * units, targets[rows] * target_scale))
        for rows in fed.parts(targets, "sorted")
    ]
    result = simulate(SADMM(method=method), sites, 100)
    assert result.status == "converged"
    found = fed.flat(result) * np.append(units, 1) / target_scale
    np.testing.assert_allclose(found, fed.pooled("diabetes"), atol=1e-5)


def test_one_site_alone():
    result = simulate(SADMM(), [SADMMClient(NetworkProblem(*fed.data("diabetes")))])
    assert result.status == "converged"
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes"), atol=1e-6)


@pytest.mark.parametrize("method", ["sadmm", "newton"])
def test_free_mask_and_a_model_shrunk_to_nothing(method):
    free = [np.arange(10) == 2, False]
    result = simulate(SADMM(l1=1e5, free=free, method=method), fed.clients("diabetes"))
    features, targets = fed.data("diabetes")
    slope = features[:, 2] @ targets / len(targets)
    np.testing.assert_allclose(fed.flat(result), slope * (np.arange(11) == 2), atol=1e-6)
    result = simulate(SADMM(l1=1e5, penalize_bias=True, method=method), fed.clients("diabetes"))
    assert result.status == "converged"
    assert not fed.flat(result).any()


def test_the_fast_path_and_casadi_give_the_same_run():
    features, targets = fed.data("iris")
    fast = fed.problems("iris", hidden=[2])
    whole = [
        CasadiProblem(
            *whole_expression(fast[0].network, features[rows], targets[rows]),
            start=fast[0].start(),
            rows=len(rows),
        )
        for rows in fed.parts(targets, "equal")
    ]
    runs = [
        simulate(
            SADMM(l1=0.5, penalize_bias=True, method="ssadmm"), list(map(SADMMClient, sites)), 8
        )
        for sites in (fast, whole)
    ]
    np.testing.assert_allclose(fed.flat(runs[0]), fed.flat(runs[1]), atol=1e-7)


def test_a_run_cut_short_warns_and_returns_its_best_model():
    with pytest.warns(ConvergenceWarning, match="not converged in 12 rounds"):
        result = simulate(SADMM(l1=1.0), fed.clients("iris", "sorted", hidden=[3]), 12)
    assert result.status == "max_rounds"
    assert result.objective == min(r["objective"] or np.inf for r in result.history)


def test_a_loss_that_may_have_no_minimum_gets_the_advice_to_add_a_penalty():
    assert "add l1 or l2" in simulate(SADMM(), fed.clients("wine", hidden=[2]), 5).message
    assert "add l1" not in simulate(SADMM(l2=1.0), fed.clients("wine", hidden=[2]), 5).message


def test_tol_zero_never_stops():
    for method in ("sadmm", "newton"):
        result = simulate(SADMM(l1=20.0, tol=0, method=method), fed.clients("diabetes"), 40)
        assert (result.status, result.rounds) == ("max_rounds", 40)
        np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l1=20.0), atol=1e-8)


def saddle_sites():
    """A convex sum of a convex and a concave site, on which a small rho diverges."""
    x = ca.SX.sym("x")
    return [SADMMClient(CasadiProblem(x, cost)) for cost in (3 * (x - 1) ** 2, -(x**2))]


def test_divergence_is_reported_and_auto_avoids_it():
    with pytest.warns(ConvergenceWarning, match="diverged.*rho='auto'"):
        result = simulate(SADMM(rho=2.1), saddle_sites(), 500)
    assert result.status == "diverged"
    assert result.objective == min(record["objective"] for record in result.history)
    result = simulate(SADMM(), saddle_sites())
    assert result.status == "converged"
    assert result.parameters[0] == pytest.approx([1.5], abs=1e-6)


@pytest.mark.slow
def test_a_run_recovers_when_its_rho_is_too_small(monkeypatch):
    monkeypatch.setattr("sadmm_flwr.server.admm.tuning.CONVEXITY_MARGIN", 1.05)
    monkeypatch.setattr("sadmm_flwr.server.admm.tuning._MOST_CAUTION", 1.0)
    monkeypatch.setattr("sadmm_flwr.server.admm.tuning._BALANCING_RATE", 0.0)
    result = simulate(SADMM(accelerate=False), saddle_sites(), 1000)
    assert "restart" in [record["update"] for record in result.history]
    assert result.status == "converged"
    assert result.parameters[0] == pytest.approx([1.5], abs=1e-5)
