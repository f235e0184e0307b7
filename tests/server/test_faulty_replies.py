"""Tests that lost, late, doubled and corrupt replies do not change the result."""

import numpy as np
import pytest
from flwr.app import Context, RecordDict
from flwr.client import NumPyClient

from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
from tests.server.cases import seeds, slow
from tests.support import federations as fed

L1 = {"diabetes": 20.0, "breast_cancer": 4.0}


class Network(SADMM):
    """The real strategy, behind a network that loses, doubles, delays and reorders replies."""

    def __init__(self, generator, loss, **options):
        super().__init__(**options)
        self.generator, self.loss, self.late = generator, loss, []

    def aggregate_fit(self, server_round, results, failures):
        arrived, self.late = self.late, []
        for result in sorted(results, key=lambda pair: pair[0].cid):
            if self.generator.random() < self.loss:
                self.late += [result] * self.generator.integers(2)
            else:
                arrived += [result] * self.generator.integers(1, 3)
        order = self.generator.permutation(len(arrived))
        return super().aggregate_fit(server_round, [arrived[index] for index in order], failures)


class Forgetful(SADMMClient):
    def __init__(self, problem, generator):
        super().__init__(problem)
        self.generator = generator

    def fit(self, parameters, config):
        if self.generator.random() < 0.2:
            self._solver.restore_cache({})
        return super().fit(parameters, config)


@pytest.mark.parametrize("seed", seeds(2, quick=1))
@pytest.mark.parametrize(("loss", "fraction"), [slow(0.3, 1.0), slow(0.0, 0.5), (0.3, 0.5)])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("diabetes", {}),
        slow("diabetes", {"rho": 60.0}),
        slow("diabetes", {"accelerate": False}),
        ("diabetes", {"method": "newton"}),
        ("breast_cancer", {}),
        ("breast_cancer", {"method": "newton"}),
    ],
    ids=str,
)
def test_the_optimum_survives_a_bad_network(name, options, loss, fraction, seed):
    generator = np.random.default_rng(seed)
    sites = [Forgetful(problem, generator) for problem in fed.problems(name, "sorted")]
    strategy = Network(generator, loss, l1=L1[name], fraction_fit=fraction, seed=seed, **options)
    result = simulate(strategy, sites, 2000)
    assert (result.status, len(result.sites)) == ("converged", 4)
    np.testing.assert_allclose(fed.flat(result), fed.pooled(name, l1=L1[name]), atol=1e-5)
    assert max(record["replies"] + record["missing"] for record in result.history) == 4 * fraction
    assert (fed.total(result, "missing") > 0) == (loss > 0)


def test_the_order_of_replies_changes_no_bit():
    runs = [
        simulate(
            Network(np.random.default_rng(seed), 0, l1=1.0), fed.clients("iris", hidden=[3]), 30
        )
        for seed in range(2)
    ]
    np.testing.assert_array_equal(fed.flat(runs[0]), fed.flat(runs[1]))


def arrays(change):
    return lambda reply: ([change(array) for array in reply[0]], *reply[1:])


def metric(key, value):
    return lambda reply: (*reply[:2], reply[2] | {f"sadmm-{key}": value})


@pytest.mark.parametrize("method", [slow("sadmm"), "newton"])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (arrays(lambda a: a * np.nan), "NaN"),
        (arrays(lambda a: a + np.inf), "infinity"),
        (arrays(lambda a: a + 1e12), "absurdly large"),
        (arrays(lambda a: np.zeros(10**6)), "shape"),
        (arrays(lambda a: a.astype(str)), "not real numbers"),
        (lambda reply: (reply[0][:1], *reply[1:]), "1 arrays, not 2"),
        (lambda reply: (reply[0], -5, reply[2]), "-5 examples"),
        (lambda reply: (reply[0], 10**15, reply[2]), "examples"),
        (metric("round", 99), "answers round 99"),
        (metric("gradient", np.full(31, np.nan).tobytes()), "NaN"),
        (metric("gradient", np.full(31, 1e40).tobytes()), "absurdly large"),
        (metric("gradient", bytes(16)), "2 entries"),
        (metric("loss", "low"), "type"),
        (metric("protocol", 1), "upgrade it at the site"),
        (metric("protocol", 99), "upgrade it at the server"),
    ],
)
def test_a_corrupt_reply_is_set_aside_and_named(damage, cause, method, caplog):
    def run(change):
        sites = fed.clients("breast_cancer")
        sites[2].site = "north"
        sites[2] = fed.Tampered(sites[2], change)
        return simulate(SADMM(l1=4.0, method=method), sites, 200)

    result = run(lambda number, reply: damage(reply) if number in (1, 5) else reply)
    assert sum("site 'north'" in text and cause in text for text in caplog.messages) == 2
    assert result.status == "converged"
    np.testing.assert_allclose(fed.flat(result), fed.pooled("breast_cancer", l1=4.0), atol=1e-5)


@pytest.mark.parametrize("method", ["sadmm", "newton", "admm"])
@pytest.mark.parametrize("size", [5e6, 5e15])
def test_an_honest_site_of_any_scale_gets_in(method, size, caplog):
    features, targets = fed.data("diabetes")
    targets = np.where(np.arange(442) % 3 == 2, size * (1 + targets / 10), 0)
    sites = [SADMMClient(NetworkProblem(features[i::3], targets[i::3])) for i in range(3)]
    result = simulate(SADMM(method=method), sites)
    expected = np.linalg.lstsq(np.c_[features, np.ones(442)], targets)[0]
    assert (result.status, caplog.messages) == ("converged", [])
    np.testing.assert_allclose(fed.flat(result) / size, expected / size, atol=1e-6)


@pytest.mark.parametrize("method", ["sadmm", "admm"])
@pytest.mark.parametrize("size", [slow(-1e40), -1e5, slow(1e5), slow(1e40)])
@pytest.mark.parametrize("key", ["consensus-loss", "consensus-gradient", "epsilon"])
def test_one_absurd_figure_cannot_wreck_a_run(method, size, key):
    damage = metric(key, np.full(11, size).tobytes() if "gradient" in key else size)
    sites = fed.clients("diabetes")
    sites[1] = fed.Tampered(sites[1], lambda number, reply: damage(reply) if number == 2 else reply)
    result = simulate(SADMM(l1=20.0, method=method), sites)
    features, targets = fed.data("diabetes")
    best = fed.pooled("diabetes", l1=20.0)
    objective = np.sum((features @ best[:10] + best[10] - targets) ** 2) + 20 * abs(best[:10]).sum()
    assert (result.status, result.objective) == ("converged", pytest.approx(objective))


@pytest.mark.parametrize("method", ["sadmm", "newton", slow("admm")])
def test_data_that_change_under_a_short_lived_client_are_noticed(method):
    features, targets = fed.data("breast_cancer")
    context = Context(1, 1, {}, RecordDict(), {})

    class Deployed(NumPyClient):
        def fit(self, parameters, config):
            labels = targets[:200] if config["sadmm-round"] < 3 else targets[200:400]
            problem = NetworkProblem(features[:200], labels, loss="logistic")
            return SADMMClient(problem, context=context).fit(parameters, config)

    result = simulate(
        SADMM(l1=4.0, method=method), [*fed.clients("breast_cancer"), Deployed()], 400
    )
    assert (result.status, result.missing) == (
        "incomplete",
        {"4": "its data have changed since it joined"},
    )
