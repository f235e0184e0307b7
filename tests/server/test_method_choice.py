"""Tests which algorithm serves a run, and the warnings about options that it ignores."""

import warnings

import casadi as ca
import numpy as np
import pytest
from flwr.app import Context, RecordDict
from flwr.client import NumPyClient
from flwr.server.strategy import FedProx

from sadmm_flwr import SADMM, CasadiProblem, FixedTotal, MessageSADMM, SADMMClient, simulate
from simulations.grid import direct_grid
from tests.support import federations as fed

x = ca.SX.sym("x", 2)


class GradientStep(NumPyClient):
    """A client with its own training loop, which pulls the model towards ones."""

    def get_parameters(self, config):
        return [np.zeros(2)]

    def fit(self, parameters, config):
        return [0.9 * parameters[0] + 0.1], 10, {}

    def evaluate(self, parameters, config):
        return float(np.sum((parameters[0] - 1) ** 2)), 10, {}


def sites(**limits):
    return [SADMMClient(CasadiProblem(x, ca.sumsqr(x - k), **limits)) for k in (1, 3)]


@pytest.mark.parametrize(
    ("options", "clients", "algorithm"),
    [
        ({}, sites, "quasi-newton"),
        ({}, lambda: sites(upper=10), "quasi-newton"),
        ({}, lambda: sites(upper=1), "constrained-newton"),
        ({"coupling": FixedTotal(1.0)}, sites, "constrained-newton"),
        ({"method": "newton"}, sites, "newton"),
        ({"rho": 2.0}, sites, "admm"),
        ({"rho": 2.0}, lambda: sites(upper=1), "admm"),
        ({"method": "ssadmm"}, sites, "admm"),
        ({"hessian": "matrix-free"}, lambda: sites(upper=1), "admm"),
        ({}, lambda: [GradientStep(), GradientStep()], "fedprox"),
        ({}, lambda: [GradientStep(), *sites()], "admm"),
    ],
)
def test_the_result_names_the_algorithm(options, clients, algorithm):
    assert simulate(SADMM(**options), clients(), 40).algorithm == algorithm


def test_a_stock_strategy_is_named_after_its_class():
    assert simulate(FedProx(proximal_mu=1.0), sites(), 2).algorithm == "fedprox"


@pytest.mark.parametrize("strategy", [SADMM, MessageSADMM])
@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("newton", "rho", 5.0),
        ("newton", "accelerate", False),
        ("admm", "switch_radius", 0.1),
        ("sadmm", "delta", 0.5),
        ("ssadmm", "linearization", 10.0),
    ],
)
def test_an_option_that_the_method_ignores_gets_a_warning(strategy, method, name, value):
    with pytest.warns(UserWarning, match=f"{name}={value} has no effect.*{method}") as caught:
        strategy(method=method, **{name: value})
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "clients", "cause"),
    [
        ({"switch_radius": 0.1}, lambda: sites(upper=1), "constrained-newton"),
        ({"stationarity_tolerance": 0.1}, lambda: [GradientStep(), GradientStep()], "fedprox"),
        ({"fresh_hessian": True}, sites, "quasi-newton"),
        ({"switch_on": "sum"}, sites, "quasi-newton"),
        ({"proximal_mu": 2.0}, sites, "takes rho instead"),
    ],
)
def test_an_option_that_these_sites_make_useless_gets_one_warning(options, clients, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        simulate(SADMM(**options), clients(), 30)
    assert sum("has no effect" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("last_round", [1, 2, 3])
def test_the_constraints_of_a_site_that_has_left_do_not_bind_the_others(last_round):
    class Leaving(SADMMClient):
        def fit(self, parameters, config):
            if config["sadmm-round"] > last_round:
                raise OSError("the site is down")
            return super().fit(parameters, config)

    x = ca.SX.sym("x", 3)
    costs = [ca.sumsqr(x - factor * np.array([1.0, 2.0, 3.0])) for factor in (1, 2, 3)]
    staying = [SADMMClient(CasadiProblem(x, cost)) for cost in costs[1:]]
    result = simulate(SADMM(), [Leaving(CasadiProblem(x, costs[0], upper=[1, 1, 9])), *staying])
    assert result.status == "incomplete"
    np.testing.assert_allclose(fed.flat(result), [2.5, 5.0, 7.5], atol=1e-6)


def test_options_that_are_used_get_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        strategy = SADMM(rho=2.0, switch_radius=0.5, stationarity_tolerance=1e-9, l1=0.1)
        assert simulate(strategy, sites()).status == "converged"
        assert simulate(SADMM(), fed.clients("diabetes")).status == "converged"


@pytest.mark.slow
def test_the_example_of_algorithm_1_takes_every_kind_of_step(capsys):
    from clients import sadmm as client
    from strategies import sadmm as server

    server.app(direct_grid(client.app, client.SITES), Context(1, 0, {}, RecordDict(), {}))
    lines = capsys.readouterr().out.splitlines()
    assert "exact solves 4  predictors 0" in lines[0]
    assert "exact solves 0  predictors 4" in lines[-3]
    assert any(not line.endswith("correctors 0") for line in lines[:-2])
    assert lines[-2].startswith("admm: converged")
