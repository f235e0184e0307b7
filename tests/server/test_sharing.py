"""Tests the couplings of sharing problems, each against a solve of the pooled problem."""

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import (
    SADMM,
    CasadiProblem,
    FeatureBlock,
    FixedTotal,
    SADMMClient,
    SharedCost,
    SharedLoss,
    simulate,
)
from tests.server.cases import slow
from tests.support import federations as fed
from tests.support.oracles import central


@pytest.mark.parametrize("coupling", ["exchange", "cost", "capped cost"])
@pytest.mark.parametrize("options", [{}, {"rho": 2.0}, slow({"fraction_fit": 0.5})], ids=str)
def test_exchange_and_shared_cost(coupling, options):
    x, every, total = ca.SX.sym("x", 3), ca.SX.sym("every", 3, 4), ca.SX.sym("total", 3)
    goals = np.random.default_rng(0).normal(1, 1, (4, 3))

    def cost(site, at):
        return (site + 1) * ca.sumsqr(at - goals[site]) + ca.sum1(ca.exp(at / 2))

    shared = 0 if coupling == "exchange" else ca.sumsqr(total) / 4 + ca.sum1(ca.exp(total / 3))
    upper = 1.0 if coupling == "capped cost" else np.inf
    ours = (
        FixedTotal()
        if coupling == "exchange"
        else SharedCost(CasadiProblem(total, shared, upper=upper))
    )
    sites = [SADMMClient(CasadiProblem(x, cost(site, x))) for site in range(4)]
    result = simulate(SADMM(coupling=ours, **options), sites, 600)
    expected, prices = central(
        ca.vertcat(ca.vec(every), total),
        shared + sum(cost(site, every[:, site]) for site in range(4)),
        [total - upper] if coupling == "capped cost" else [],
        [total - ca.sum2(every), *([total] if coupling == "exchange" else [])],
    )
    assert result.status == "converged"
    np.testing.assert_allclose(
        np.concatenate(list(result.allocations.values())), expected[:12], atol=1e-5
    )
    np.testing.assert_allclose(result.prices, prices[:3], atol=1e-5)


def test_linear_costs_give_the_marginal_price():
    x = ca.SX.sym("x")
    sites = [SADMMClient(CasadiProblem(x, price * x, lower=0, upper=100)) for price in (10, 20, 50)]
    result = simulate(SADMM(coupling=FixedTotal(150)), sites, 300)
    assert result.status == "converged"
    np.testing.assert_allclose(np.ravel(list(result.allocations.values())), [100, 50, 0], atol=1e-4)
    assert result.prices == pytest.approx([20], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "loss", "penalty"),
    [
        slow("breast_cancer", "logistic", {"l1": 4.0}),
        ("diabetes", "squared", {"l2": 30.0}),
        slow("diabetes", "squared", {"l1": 10.0, "l2": 5.0}),
    ],
)
def test_split_features(name, loss, penalty):
    features, targets = fed.data(name)
    blocks = [FeatureBlock(columns, **penalty) for columns in np.array_split(features, 3, axis=1)]
    strategy = SADMM(coupling=SharedLoss(targets, loss))
    result = simulate(strategy, list(map(SADMMClient, blocks)), 500)
    assert result.status == "converged"
    found = np.concatenate([*result.coefficients.values(), [result.intercept]])
    np.testing.assert_allclose(found, fed.pooled(name, **penalty), atol=1e-5)
    # A run that is cut short still hands over its coefficients.
    assert len(simulate(strategy, list(map(SADMMClient, blocks)), 3).coefficients) == 3
