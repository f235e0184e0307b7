"""Each case is checked against one central solve of the pooled problem."""

import importlib
import shutil

import casadi as ca
import numpy as np
import pytest
from sklearn.linear_model import Lasso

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
from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind
from tests.support import federations as fed
from tests.support.checkout import FORMATS
from tests.support.oracles import central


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


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"method": "admm"}], ids=str)
def test_ode_example(options):
    result, problems = example("ode", **options)
    x = ca.MX.sym("x", 2)
    expected = central(x, sum(problem._loss(x) for problem in problems), x0=[0, -0.5])[0]
    np.testing.assert_allclose(result.parameters[0], expected, atol=1e-5)
    np.testing.assert_allclose(np.exp(expected), [1.2, 0.4], atol=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"on_active_change": "exact"}, {"method": "admm"}], ids=str
)
def test_constrained_example(options):
    result, problems = example("constrained", **options)
    x = ca.SX.sym("x", 5)
    below = [ca.sumsqr(x) - 0.35, x[0] - 0.45, x[1] + x[2] - 0.7]
    expected = central(x, sum(p._loss(x) for p in problems), below, [ca.sum1(x) - 1], lbx=0)[0]
    np.testing.assert_allclose(result.parameters[0], expected, atol=1e-5)
    assert (fed.total(result, "qp_solves") > 0) == (not options)
    assert (fed.total(result, "fallbacks") > 0) == ("on_active_change" in options)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("seed", range(2))
def test_random_constrained_problems(seed, kind):
    generator, x = np.random.default_rng(seed), kind.sym("x", 4)
    costs, limits = [], []
    for _ in range(3):
        matrix, goal = generator.normal(size=(6, 4)), 3 * generator.normal(size=6)
        costs.append(ca.sumsqr(matrix @ x - goal) + ca.sum1(ca.exp(x / 3)))
        limits.append(
            ca.vertcat(
                generator.normal(size=(2, 4)) @ x - 0.3, ca.sumsqr(x) - generator.uniform(1, 4)
            )
        )
    sites = [SADMMClient(CasadiProblem(x, *pair)) for pair in zip(costs, limits, strict=True)]
    result = simulate(SADMM(l2=0.5), sites, 400)
    assert result.status == "converged"
    expected = central(x, sum(costs) + 0.5 * ca.sumsqr(x), limits)[0]
    np.testing.assert_allclose(result.parameters[0], expected, atol=1e-5)


def projector(*constraints):
    x = ca.SX.sym("x", 2)
    solver = LocalSolver(CasadiProblem(x, 0, [each(x) for each in constraints]))
    solver.answer(ProximalRequest(np.zeros(2), StepKind.EXACT, np.ones(2)))
    return lambda *anchor: solver.answer(
        ProximalRequest(np.array(anchor), StepKind.SENSITIVITY, np.ones(2))
    )


def test_the_qp_runs_only_when_the_active_set_changes():
    project = projector(lambda x: x[0] - 1)
    replies = [project(value, 0.5) for value in (0.5, 2.0, 3.0, 0.2, 0.1)]
    assert [reply.work.qp_solves for reply in replies] == [0, 1, 0, 1, 0]
    assert {reply.work.step for reply in replies} == {"sensitivity"}
    assert [reply.point[0] for reply in replies] == pytest.approx([0.5, 1, 1, 0.2, 0.1])


def test_the_predictor_takes_dependent_constraints():
    project = projector(lambda x: x[0] + 1, lambda x: 2 * x[0] + 2)
    reply = project(3.0, 1.0)
    assert reply.work.step == "sensitivity"
    assert reply.point == pytest.approx([-1, 1])


@pytest.mark.parametrize(
    ("limits", "options", "cause"),
    [
        (lambda x: [[x[0] + 1, 1 - x[0]], None], {}, "site '0'"),
        (lambda x: [x[0] + 1, 1 - x[0]], {}, "cannot all hold"),
        (lambda x: [ca.sumsqr(x - 2) - 1, ca.sumsqr(x + 2) - 1], {}, "cannot all hold"),
        (lambda x: [x[0] + 1, 1 - x[0]], {"rho": 5.0}, "cannot all hold"),
        (lambda x: [x - 1, x - 2], {"coupling": FixedTotal([1, 5])}, "cannot all hold"),
    ],
)
def test_infeasible_sites_end_in_a_status(limits, options, cause):
    x = ca.SX.sym("x", 2)
    sites = [SADMMClient(CasadiProblem(x, ca.sumsqr(x - 1), each)) for each in limits(x)]
    result = simulate(SADMM(**options), sites, 200)
    assert result.status == "infeasible"
    assert cause in result.message


def test_leaps_do_not_lead_the_dispatch_astray():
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
        sum(problem._loss(column) for problem, column in zip(problems, columns, strict=True)),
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


@pytest.mark.parametrize("coupling", ["exchange", "cost", "capped cost"])
@pytest.mark.parametrize("options", [{}, {"rho": 2.0}, {"fraction_fit": 0.5}], ids=str)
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


@pytest.mark.parametrize(
    ("name", "loss", "penalty"),
    [
        ("breast_cancer", "logistic", {"l1": 4.0}),
        ("diabetes", "squared", {"l2": 30.0}),
        ("diabetes", "squared", {"l1": 10.0, "l2": 5.0}),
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


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_run_with_constraints_still_resumes(version, tmp_path):
    """The files are from round 4 of this problem, with the defaults."""
    x = ca.SX.sym("x", 2)
    problems = [
        CasadiProblem(x, ca.sumsqr(x - [2, 0]), ca.sumsqr(x) - 1),
        CasadiProblem(x, ca.sumsqr(x - [0, 2]), equalities=x[0] - x[1]),
    ]
    sample = FORMATS / f"checkpoint-{version}-constrained.npz"
    strategy = SADMM(checkpoint=shutil.copy(sample, tmp_path), resume=True)
    result = simulate(strategy, list(map(SADMMClient, problems)))
    assert (result.status, result.parameters[0]) == ("converged", pytest.approx([0.5**0.5] * 2))
