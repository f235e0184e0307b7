"""Tests the examples in `strategies` and `clients`, each against a solve of the pooled problem."""

import importlib

import casadi as ca
import numpy as np
import pytest
from sklearn.linear_model import Lasso

from sadmm_flwr import (
    SADMM,
    SADMMClient,
    simulate,
)
from tests.server.cases import slow
from tests.support import federations as fed
from tests.support.oracles import central


def loss(problem, x):
    return problem.symbolic.loss(x, [])


def example(name, **options):
    server, client = (
        importlib.import_module(f"{side}.{name}") for side in ("strategies", "clients")
    )
    problems = [client.make_problem(site) for site in range(4)]
    strategy = SADMM(initial_parameters=server.INITIAL, **server.OPTIONS | options)
    result = simulate(strategy, list(map(SADMMClient, problems)), 300)
    assert result.status == "converged"
    if not options:
        assert fed.total(result, "sensitivity_steps") >= 4 * fed.total(result, "exact_solves")
    return result, problems


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, slow({"method": "admm"})], ids=str)
def test_ode_example(options):
    result, problems = example("ode", **options)
    x = ca.MX.sym("x", 2)
    expected = central(x, sum(loss(problem, x) for problem in problems), x0=[0, -0.5])[0]
    np.testing.assert_allclose(result.parameters[0], expected, atol=1e-5)
    np.testing.assert_allclose(np.exp(expected), [1.2, 0.4], atol=0.02)


@pytest.mark.parametrize(
    "options", [{}, slow({"on_active_change": "exact"}), slow({"method": "admm"})], ids=str
)
def test_constrained_example(options):
    result, problems = example("constrained", **options)
    x = ca.SX.sym("x", 5)
    below = [ca.sumsqr(x) - 0.35, x[0] - 0.45, x[1] + x[2] - 0.7]
    expected = central(x, sum(loss(p, x) for p in problems), below, [ca.sum1(x) - 1], lbx=0)[0]
    np.testing.assert_allclose(result.parameters[0], expected, atol=1e-5)
    assert (fed.total(result, "qp_solves") > 0) == (not options)
    assert (fed.total(result, "fallbacks") > 0) == ("on_active_change" in options)


@pytest.mark.slow
def test_anderson_steps_do_not_lead_the_dispatch_astray():
    assert example("dispatch", method="ssadmm")[0].rounds <= 120


def test_dispatch_example():
    from clients.dispatch import GENERATORS
    from strategies.dispatch import DEMAND

    result, problems = example("dispatch")
    power = ca.SX.sym("power", 6, 4)
    columns = ca.horzsplit(power)
    ramps = [
        s * ca.diff(c) - g[4] for c, g in zip(columns, GENERATORS, strict=True) for s in (1, -1)
    ]
    expected, prices = central(
        ca.vec(power),
        sum(loss(problem, column) for problem, column in zip(problems, columns, strict=True)),
        ramps,
        [DEMAND - ca.sum2(power)],
        lbx=0,
        ubx=np.repeat([generator[3] for generator in GENERATORS], 6),
    )
    np.testing.assert_allclose(
        np.concatenate(list(result.allocations.values())), expected, rtol=1e-5, atol=1e-5
    )
    np.testing.assert_allclose(result.prices, prices, rtol=1e-5)
    assert fed.total(result, "qp_solves") > 0


@pytest.mark.slow
def test_split_features_example():
    result, _ = example("split_features")
    expected = fed.pooled("diabetes", l1=10.0)
    for site in range(4):
        np.testing.assert_allclose(
            result.coefficients[str(site)], expected[:10][site::4], atol=1e-5
        )
        np.testing.assert_array_equal(
            result.coefficients[str(site)] == 0, expected[:10][site::4] == 0
        )


def test_basis_example():
    result, problems = example("basis")
    features = np.hstack([problem._features for problem in problems]).T
    targets = np.concatenate([problem._targets[0] for problem in problems])
    lasso = Lasso(8.0 / (2 * len(targets)), tol=1e-14).fit(features, targets)
    np.testing.assert_allclose(
        fed.flat(result), np.append(lasso.coef_, lasso.intercept_), atol=1e-5
    )
    assert max(record["max_epsilon"] for record in result.history[1:]) < 1e-10
    assert fed.total(result, "correctors") == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["constrained", "dispatch", "split_features"])
def test_checkpoints_serve_these_problems_too(name, tmp_path):
    def interrupt(record):
        if record["round"] == 9:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        example(name, checkpoint=tmp_path / "state", on_round=interrupt)
    resumed = example(name, checkpoint=tmp_path / "state", resume=True)[0]
    np.testing.assert_allclose(
        resumed.parameters[0], example(name)[0].parameters[0], rtol=1e-5, atol=1e-5
    )
