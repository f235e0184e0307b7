"""Tests a site's exact solve, predictor and correctors, and the cache that they use."""

import math
import pickle
import sys

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import SADMM, CasadiProblem, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.client.steps import MOST_CORRECTORS
from sadmm_flwr.common.errors import SolveError
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind, StepOptions
from tests.support import federations as fed

EXACT, SENSITIVITY = StepKind.EXACT, StepKind.SENSITIVITY


def ask(solver, anchor, rho, step=SENSITIVITY, run=None, round=0, **options):
    anchor = np.atleast_1d(np.asarray(anchor, dtype=float))
    rho, options = np.full(anchor.size, float(rho)), StepOptions(**options)
    return solver.answer(ProximalRequest(anchor, step, rho, options=options, run=run, round=round))


def scalar(function):
    x = ca.SX.sym("x")
    return LocalSolver(CasadiProblem(x, function(x)))


@pytest.fixture
def mlp():
    return fed.problems("diabetes", hidden=[3])[0]


def test_predictor_error_is_quadratic_in_the_change(mlp):
    anchor, direction = mlp.start(), np.cos(np.arange(mlp.size))
    errors = []
    for length in (0.04, 0.02, 0.01, 0.005):
        solver = LocalSolver(mlp)
        ask(solver, anchor, 200, EXACT)
        predicted = ask(solver, anchor + length * direction, 200, tolerance=math.inf)
        exact = ask(solver, anchor + length * direction, 200, EXACT)
        assert (predicted.work.step, predicted.work.correctors) == (SENSITIVITY, 0)
        errors.append(np.linalg.norm(predicted.point - exact.point))
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.05)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("tolerance", [1e-1, 1e-4, 1e-8])
def test_correctors_bring_epsilon_within_d(mlp, tolerance, dense):
    solver, anchor = LocalSolver(mlp), mlp.start() + 0.2
    ask(solver, mlp.start(), 200, EXACT, dense=dense)
    reply = ask(solver, anchor, 200, tolerance=tolerance, dense=dense)
    residual = mlp.gradient(reply.point)[1] + 200 * (reply.point - anchor)
    assert (reply.work.step, reply.work.correctors > 0) == (SENSITIVITY, True)
    assert reply.epsilon == pytest.approx(np.linalg.norm(residual))
    assert reply.epsilon <= tolerance


def test_the_secant_saves_correctors_and_travels_with_the_cache(mlp):
    def creep(between_rounds):
        solver, correctors = LocalSolver(mlp), 0
        for length in np.linspace(0, 0.5, 30):
            reply = ask(solver, mlp.start() + length * np.cos(np.arange(mlp.size)), 20)
            correctors += reply.work.correctors
            between_rounds(solver)
        return correctors, reply.point.tolist()

    def forget_secant(solver):
        solver.cache.secant_pair = None

    kept = creep(lambda solver: None)
    assert kept == creep(lambda solver: solver.restore_cache(solver.export_cache()))
    assert kept[0] < creep(forget_secant)[0]


def test_a_lost_cache_costs_one_exact_solve(mlp):
    first, second = LocalSolver(mlp), LocalSolver(mlp)
    reply = ask(first, mlp.start(), 200)
    assert (reply.work.step, reply.work.fallback) == (EXACT, "lost cache")
    ask(first, mlp.start() + 0.01, 200)
    second.restore_cache(first.export_cache())
    replies = [ask(solver, mlp.start() + 0.02, 200) for solver in (first, second)]
    assert replies[1].work.step == SENSITIVITY
    np.testing.assert_array_equal(replies[0].point, replies[1].point)


@pytest.mark.parametrize("dense", [True, False])
def test_an_indefinite_matrix_falls_back(dense):
    solver = scalar(lambda x: (x**2 - 1) ** 2)
    ask(solver, 0.01, 100, EXACT, dense=dense)
    reply = ask(solver, 0.01, 1, dense=dense)
    assert (reply.work.step, reply.work.fallback) == (EXACT, "indefinite matrix")
    assert reply.epsilon < 1e-5


def test_a_growing_residual_falls_back():
    solver = scalar(ca.exp)
    ask(solver, -5, 1, EXACT)
    reply = ask(solver, 20, 1)
    assert (reply.work.step, reply.work.fallback) == (EXACT, "growing residual")
    assert math.exp(reply.point[0]) + reply.point[0] == pytest.approx(20)


def test_correctors_are_bounded():
    solver = scalar(lambda x: x**8)
    ask(solver, 1e7, 1, EXACT)
    reply = ask(solver, 0, 1, tolerance=1e-9)
    assert (reply.work.fallback, reply.work.correctors) == ("too many correctors", MOST_CORRECTORS)


def test_a_failed_solve_is_an_error_and_ipopt_is_silent(capfd):
    with pytest.raises(SolveError, match="IPOPT did not solve"):
        ask(scalar(lambda x: -(x**4)), 1, 1, EXACT)
    x = ca.SX.sym("x")
    sites = [SADMMClient(CasadiProblem(x, -(x**4), start=1)) for _ in range(2)]
    assert capfd.readouterr() == ("", "")
    result = simulate(SADMM(rho=1.0), sites)
    assert (result.status, result.rounds) == ("failed", 1)
    assert "IPOPT did not solve" in result.message


def test_ctrl_c_passes_through_ipopt(mlp, monkeypatch):
    def interrupt(x):
        raise KeyboardInterrupt

    monkeypatch.setattr(mlp, "hessian", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ask(LocalSolver(mlp), mlp.start(), 200, EXACT)


@pytest.mark.parametrize("rho", ["auto", 50.0])
def test_a_linear_model_needs_one_factorisation_and_no_corrector(rho, monkeypatch):
    factorized, eigh = [], np.linalg.eigh

    def counted(matrix):
        if "client" in sys._getframe(1).f_globals["__name__"]:
            factorized.append(matrix)
        return eigh(matrix)

    monkeypatch.setattr(np.linalg, "eigh", counted)
    result = simulate(SADMM(l1=20.0, rho=rho), fed.clients("diabetes", "sorted"), 25)
    # The automatic rho takes the pooled shape after round 1.
    expected = (8, 0, 0) if rho == "auto" else (4, 4, 0)
    counts = fed.total(result, "exact_solves"), fed.total(result, "correctors")
    assert (len(factorized), *counts) == expected
    assert max(record["max_epsilon"] for record in result.history) < 1e-10


def test_the_switch_radius_and_the_seed_decide_the_step_kinds():
    def kinds(**options):
        result = simulate(SADMM(l1=1.0, rho=20.0, **options), fed.clients("diabetes"), 12)
        return [record["exact_solves"] - record["fallbacks"] for record in result.history]

    assert kinds(switch_radius=0.0) == kinds(method="ssadmm", delta=1.0) == [4] * 12
    assert kinds(switch_radius=math.inf) == [4] + [0] * 11
    assert (
        kinds(method="ssadmm", seed=1) == kinds(method="ssadmm", seed=1) != kinds(method="ssadmm")
    )


def test_a_large_model_forms_no_hessian(monkeypatch):
    monkeypatch.setattr(NetworkProblem, "hessian", None)
    result = simulate(SADMM(l2=0.1), fed.clients("wine", hidden=[60], activation="tanh"), 25)
    assert fed.flat(result).size > 1000
    assert NetworkProblem(
        *fed.data("wine"), loss="softmax", classes=3, hidden=[60], activation="tanh"
    ).metrics(fed.flat(result)) == {"accuracy": 1.0}


def test_a_used_client_can_travel_to_a_worker():
    x = ca.MX.sym("x", 2)
    client = SADMMClient(CasadiProblem(x, ca.sum1(ca.exp(x)), constraints=1 - x[0]))
    config = {"proximal_mu": 1.0}
    before = client.fit([np.zeros(2)], config)[0]
    after = pickle.loads(pickle.dumps(client)).fit([np.zeros(2)], config)[0]
    np.testing.assert_allclose(after, before)


def test_a_cache_serves_one_run_only(mlp):
    solver = LocalSolver(mlp)
    ask(solver, mlp.start(), 200, EXACT, run="first", round=7)
    assert ask(solver, mlp.start(), 200, run="first", round=8).work.fallback is None
    assert ask(solver, mlp.start(), 200, run="second", round=9).work.fallback == "lost cache"


def test_a_stray_options_file_is_ignored(mlp, tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    assert ask(LocalSolver(mlp), mlp.start(), 200, EXACT).epsilon < 1e-6
    assert capfd.readouterr() == ("", "")
