"""Tests problems with constraints, each against a solve of the pooled problem."""

import casadi as ca
import numpy as np
import pytest

from sadmm_flwr import (
    SADMM,
    CasadiProblem,
    FixedTotal,
    SADMMClient,
    simulate,
)
from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind
from tests.server.cases import seeds
from tests.support.oracles import central


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("seed", seeds(2, quick=1))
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
