"""Tests that the strategies can stand in for FedAvg and FedProx in an existing project."""

import inspect
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager
from flwr.server.strategy import FedAvg, FedProx
from flwr.serverapp import strategy as message_api

import sadmm_flwr
from sadmm_flwr import SADMM, InputError, MessageSADMM, simulate
from sadmm_flwr.flower.engines import LocalProxy
from sadmm_flwr.protocol.layout import ParameterLayout
from sadmm_flwr.server.settings import Settings
from tests.support import federations as fed
from tests.support.plain_clients import Plain


def plain(split="unequal"):
    features, targets = fed.data("diabetes")
    return [Plain(features[rows], targets[rows]) for rows in fed.parts(targets, split)]


@pytest.mark.parametrize(
    ("split", "options"),
    [
        ("sorted unequal", {}),
        ("sorted unequal", {"fraction_fit": 0.5}),
        ("unequal", {"rho": 100.0}),
    ],
    ids=str,
)
def test_a_fedprox_client_reaches_the_pooled_lasso(split, options):
    result = simulate(SADMM(l1=20.0, **options), plain(split), 600)
    assert result.status == "converged"
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l1=20.0), atol=1e-4)


def test_our_clients_mix_with_others():
    class Reshaped(Plain):
        def fit(self, parameters, config):
            (weights, intercept), *rest = super().fit([parameters[0][0], parameters[1]], config)
            return [weights[None], intercept], *rest

    sites = fed.clients("diabetes")[:2] + [
        Reshaped(s.features, s.targets) for s in plain("equal")[2:]
    ]
    result = simulate(SADMM(l1=20.0, fraction_evaluate=0), sites, 300)
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l1=20.0), atol=1e-4)


def test_newton_refuses_a_client_without_hessians():
    with pytest.raises(InputError, match="newton needs Hessians"):
        simulate(SADMM(method="newton"), plain())


def test_fedavgs_hooks_in_flowers_own_loop():
    class Echo(Plain):
        def fit(self, parameters, config):
            return *super().fit(parameters, config)[:2], {"epochs": config["epochs"]}

        def evaluate(self, parameters, config):
            return *super().evaluate(parameters, config)[:2], {"batch": config["batch"]}

    manager = SimpleClientManager()
    for index, site in enumerate(plain()):
        manager.register(LocalProxy(str(index), Echo(site.features, site.targets)))
    ours = SADMM(
        l1=20.0,
        fraction_evaluate=0.75,
        on_fit_config_fn=lambda number: {"epochs": number},
        on_evaluate_config_fn=lambda number: {"batch": 2 * number},
        evaluate_fn=lambda number, arrays, config: (float(arrays[1][0]), {}),
        fit_metrics_aggregation_fn=lambda all: {"epochs": all[0][1]["epochs"]},
        evaluate_metrics_aggregation_fn=lambda all: {"count": len(all), **all[0][1]},
    )
    server = Server(client_manager=manager, strategy=ours)
    history, result = server.fit(200, None)[0], ours.result()
    rounds = list(range(1, result.rounds + 1))
    assert (result.status, result.rounds < 200) == ("converged", True)
    assert history.metrics_distributed_fit["epochs"] == [(k, k) for k in rounds]
    assert history.metrics_distributed == {
        "count": [(k, 3) for k in rounds],
        "batch": [(k, 2 * k) for k in rounds],
    }
    assert history.losses_centralized[-1] == (result.rounds, result.parameters[1][0])
    np.testing.assert_array_equal(
        parameters_to_ndarrays(server.parameters)[0], result.parameters[0]
    )


def test_our_clients_evaluate_only_when_asked(monkeypatch):
    calls, evaluate = [], sadmm_flwr.SADMMClient.evaluate
    monkeypatch.setattr(
        sadmm_flwr.SADMMClient,
        "evaluate",
        lambda *a, **k: calls.append(evaluate(*a, **k)) or calls[-1],
    )
    simulate(SADMM(), fed.clients("diabetes"), 3)
    assert not calls
    simulate(SADMM(fraction_evaluate=1.0), fed.clients("diabetes"), 3)
    assert len(calls) == 12
    assert calls[0][0] == calls[0][2]["mse"]


def test_dtypes_come_back_and_statistics_are_averaged():
    initial = [
        np.ones((2, 3), "f"),
        np.ones(2, "f"),
        np.ones(2, "f"),
        np.zeros(2, "f"),
        np.ones(2, "f"),
        np.array(0),
    ]

    class Counting(NumPyClient):
        def __init__(self, rows):
            self.rows, self.seen = rows, []

        def fit(self, parameters, config):
            self.seen.append(parameters)
            statistics = [np.full(2, self.rows, "f")] * 2
            return [*parameters[:3], *statistics, parameters[5] + 4 * self.rows], self.rows, {}

    sites = [Counting(1), Counting(3)]
    result = simulate(SADMM(l1=100.0, initial_parameters=initial, fraction_evaluate=0), sites, 2)
    for arrays in (result.parameters, sites[0].seen[1]):
        assert [(a.shape, a.dtype) for a in arrays] == [(a.shape, a.dtype) for a in initial]
        assert arrays[3].tolist() == arrays[4].tolist() == [2.5, 2.5]
    assert (sites[0].seen[1][5], result.parameters[5]) == (10, 20)
    assert not result.parameters[0].any()


def test_which_arrays_count_as_biases():
    def penalized(shapes, names=None):
        layout = ParameterLayout([np.ones(shape) for shape in shapes], names)
        return [bool(a.all()) for a in layout.join(layout.penalized(None, False), layout.averaged)]

    assert penalized([(5,)]) == [True]
    assert penalized([(5,), ()]) == penalized([(5, 3), (3,)]) == [True, False]
    assert penalized([(4, 1, 3, 3), (4,), (2, 4), (2,)]) == [True, False, True, False]
    assert penalized([(2, 3), (2,), (2,)], ["a.weight", "norm.weight", "norm.bias"]) == [
        True,
        True,
        False,
    ]


def test_flowers_signatures_are_kept():
    def names(function):
        return list(inspect.signature(function).parameters)

    assert names(MessageSADMM.start) == names(message_api.Strategy.start)
    assert set(names(FedProx)) < set(names(SADMM))
    assert names(message_api.FedProx) == names(MessageSADMM)[: len(names(message_api.FedProx))]


@pytest.mark.parametrize("strategy", [SADMM, MessageSADMM])
def test_every_argument_is_listed_with_its_type_and_default(strategy):
    listed = inspect.signature(strategy).parameters
    for parameter in listed.values():
        assert parameter.empty not in (parameter.annotation, parameter.default), parameter.name
    defaults = {field.name: listed[field.name].default for field in fields(Settings)}
    assert defaults == vars(Settings())


def test_stock_strategies_run_beside_ours():
    start = ndarrays_to_parameters([np.zeros((1, 10)), np.zeros(1)])
    ours = simulate(SADMM(), fed.clients("diabetes"))
    theirs = simulate(
        FedProx(proximal_mu=1.0, initial_parameters=start), fed.clients("diabetes"), 30
    )
    assert theirs.history[-1]["loss"] == pytest.approx(ours.objective / 442, rel=0.01)
    assert simulate(FedAvg(), plain("equal"), 3).history[-1]["loss"] < 0.5


def test_importing_changes_no_global_state():
    code = """
import logging, os, random, sys, threading, warnings
import casadi, flwr, numpy, threadpoolctl
def state():
    loggers = [logging.getLogger(name) for name in ("", "flwr")]
    return repr((
        [(each.level, each.handlers) for each in loggers], dict(os.environ), random.getstate(),
        numpy.random.get_state()[1].tolist(), numpy.geterr(), threading.active_count(),
        threadpoolctl.threadpool_info()[0], warnings.filters,
    ))
before = state()
from sadmm_flwr import SADMM, CasadiProblem, MessageSADMM, SADMMClient, fit_tables, simulate
assert state() == before
assert not {"torch", "ray", "matplotlib", "sklearn"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_public_name_resolves():
    assert all(getattr(sadmm_flwr, name).__doc__ for name in sadmm_flwr.__all__)
