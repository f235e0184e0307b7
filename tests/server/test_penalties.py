"""Tests penalties that a user has written."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

from sadmm_flwr import SADMM, simulate
from sadmm_flwr.server.penalties import Penalty
from tests.server.cases import slow
from tests.server.test_limited_memory import correlated, sorted_sites
from tests.support import federations as fed


class Floor(Penalty):
    def __init__(self, floor):
        self.floor = floor

    def value(self, x):
        return 0.0

    def shrink(self, force, stiffness):
        return np.maximum(force / stiffness, self.floor)


@pytest.mark.parametrize(
    ("columns", "floor", "method"),
    [slow(400, -0.02, "sadmm"), (310, 0.01, "sadmm"), (30, 0.05, "sadmm"), (30, 0.05, "newton")],
)
def test_a_users_penalty_converges_on_its_bound(columns, floor, method):
    features, targets = correlated(3 * columns, columns, 0.5)
    sites = sorted_sites(features, targets, bias=False)
    result = simulate(SADMM(penalty=Floor(floor), method=method), sites)
    expected = lsq_linear(features, targets, (floor, np.inf), "bvls", tol=1e-14).x
    assert result.status == "converged"
    assert (expected == floor).any()
    np.testing.assert_allclose(result.parameters[0][0], expected, atol=1e-6)


def test_a_penalty_that_pins_a_parameter_wrongly_is_not_converged():
    class Stuck(Floor):
        def face(self, x, gradient, curvature):
            return np.arange(x.size) > 0, np.zeros(x.size)

        def minimize_model(self, center, gradient, hessian):
            return center - np.r_[0, np.linalg.solve(hessian[1:, 1:], gradient[1:])]

    sites = sorted_sites(*correlated(30, 4), bias=False)
    assert simulate(SADMM(penalty=Stuck(-9.0), method="newton"), sites).status == "stalled"


@pytest.mark.slow
def test_a_new_penalty_is_one_class():
    class NonNegative(Penalty):
        def value(self, x):
            return 0.0

        def shrink(self, force, stiffness):
            return np.maximum(force, 0) / stiffness

    expected = nnls(*fed.data("diabetes"))[0]
    assert 0 < (expected == 0).sum() < 10
    for options in ({}, {"method": "newton"}, {"method": "admm"}, {"rho": 60.0}):
        sites = fed.clients("diabetes", "sorted", bias=False)
        result = simulate(SADMM(penalty=NonNegative(), **options), sites, 1500)
        assert result.status == "converged"
        np.testing.assert_allclose(fed.flat(result), expected, atol=1e-5)
        np.testing.assert_array_equal(fed.flat(result) == 0, expected == 0)
