"""Tests that a project that swaps FedProx for SADMM is no worse off, or is told why."""

import logging
import shutil

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import LocalDpMod
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig
from flwr.server import strategy as older
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import strategy as newer
from flwr.serverapp.exception import InconsistentMessageReplies
from sklearn.linear_model import LogisticRegression

from sadmm_flwr import SADMM, InputError, MessageSADMM, SADMMClient, SADMMError, simulate
from simulations import cnn, images, swap
from simulations.grid import direct_grid
from tests.support import federations as fed
from tests.support import plain_clients
from tests.support.checkout import FORMATS

FRAGILE = cnn.Cell(False, "even", 0.1, 0.9, 1)
INITIAL = {"coef": Array(np.zeros(10)), "bias": Array(np.zeros(1))}


def blocks():
    features, targets = fed.data("diabetes")
    return [(features[rows], targets[rows]) for rows in fed.parts(targets, "sorted unequal")]


def training(reply):
    app = ClientApp()
    app.train()(
        lambda message, context: reply(message, *blocks()[context.node_config["partition-id"]])
    )
    return direct_grid(app, 4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1], ids=["older API", "message API"])
def test_sgd_with_momentum_does_as_well_as_under_fedprox(seed, caplog):
    theirs, ours = (cnn.accuracy(FRAGILE, seed, variant, 12) for variant in ("FedProx", "swap"))
    assert ours >= theirs - 0.03 > 0.85
    assert not [record for record in caplog.records if record.name.startswith("sadmm_flwr")]


@pytest.mark.slow
def test_the_changed_client_beats_fedprox_on_sorted_sites():
    cell = cnn.Cell(False, "sorted", 0.03, 0.9, 1)
    assert cnn.accuracy(cell, 0, "changed client") > cnn.accuracy(cell, 0, "FedProx") + 0.02


@pytest.mark.slow
def test_proximal_term_falls_back_before_sgd_collapses(caplog):
    """FedProx has about 80% here. With the duals kept, the model ends at chance."""
    task = images.Task("digits", True, 1)
    client = images.sgd_client(task, 0.3, 0.9, 2)
    assert images.run(task, MessageSADMM(fraction_evaluate=0.0), client, 15).accuracy[-1] > 65
    assert caplog.text.count("from now on proximal_term is FedProx's") == 1


@pytest.mark.parametrize("term", ["none", "FedProx's", "proximal_term"])
def test_a_large_model_is_kept_for_each_site_only_if_the_site_uses_its_dual(term):
    initial = [np.random.default_rng(0).standard_normal(1 << 19, np.float32)]
    strategy = SADMM(
        initial_parameters=initial,
        fraction_evaluate=0,
        on_fit_config_fn=lambda number: {"server-round": number},
    )
    simulate(strategy, [swap.Site(index, initial, term) for index in range(6)], 3)
    visits = strategy.driver.running.method.state.visits.values()
    assert sum(visit.solution is not None for visit in visits) == 2
    assert sum(visit.dual is not None for visit in visits) == 6 * (term == "proximal_term")


class Estimator(NumPyClient):
    """As in Flower's scikit-learn quickstart."""

    def __init__(self, index):
        self.data = [values[index::3] for values in fed.data("wine")]

    def fit(self, parameters, config):
        model = LogisticRegression(max_iter=1, warm_start=True)
        model.coef_, model.intercept_ = parameters
        model.fit(*self.data)
        return [model.coef_, model.intercept_], len(self.data[1]), {}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["scikit-learn", pytest.param("torch", marks=pytest.mark.slow)])
def test_clients_that_ignore_the_term_are_averaged_with_one_warning(kind, caplog):
    def run(strategy):
        if kind == "torch":
            sites = [cnn.Site(FRAGILE, index, 0, "none") for index in range(4)]
        else:
            sites = [Estimator(index) for index in range(3)]
        return simulate(strategy(initial_parameters=start, fraction_evaluate=0), sites, 5)

    arrays = (
        cnn.arrays_of(cnn.network(FRAGILE)) if kind == "torch" else [np.zeros((3, 13)), np.zeros(3)]
    )
    start = ndarrays_to_parameters(arrays)
    ours, theirs = run(SADMM), run(older.FedAvg)
    # Float32 sums round differently, and SGD magnifies that.
    np.testing.assert_allclose(
        fed.flat(ours), fed.flat(theirs), atol=0.1 if kind == "torch" else 1e-9
    )
    assert sum("ignore the proximal term" in text for text in caplog.messages) == 1
    assert "add sadmm_flwr.proximal_term" in ours.message


class Exact(plain_clients.Plain):
    def fit(self, parameters, config):
        inputs, mu = np.c_[self.features, np.ones(len(self.targets))], config["proximal_mu"]
        matrix = 2 * inputs.T @ inputs / len(inputs) + mu * np.eye(11)
        right = 2 * self.targets @ inputs / len(inputs) + mu * np.concatenate(parameters)
        return np.split(np.linalg.solve(matrix, right), [10]), len(inputs), {}


@pytest.mark.parametrize("l1", [0.0, 20.0])
def test_a_client_that_solves_exactly_reaches_the_pooled_optimum(l1):
    result = simulate(SADMM(l1=l1), [Exact(*block) for block in blocks()], 100)
    assert result.status == "converged"
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l1=l1), atol=1e-6)


def test_a_run_resumes_from_checkpoint_format_2(tmp_path):
    """Written after three rounds of this same run."""
    shutil.copy(FORMATS / "checkpoint-2-fedprox.npz", tmp_path / "run")
    strategy = SADMM(l1=20.0, checkpoint=tmp_path / "run", resume=True)
    result = simulate(strategy, [Exact(*block) for block in blocks()], 100)
    assert (result.status, result.history[2]["update"]) == ("converged", "averaged")
    np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes", l1=20.0), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"rho": 100.0, "l1": 20.0}], ids=str)
def test_a_client_that_solves_roughly_is_never_converged(options):
    class Rough(plain_clients.Plain):
        def fit(self, parameters, config):
            trained = plain_clients.descend(
                self.features, self.targets, parameters, config["proximal_mu"], 10
            )
            return trained, len(self.targets), {}

    result = simulate(
        SADMM(**options), [Rough(*block) for block in blocks()], 600 if options else 120
    )
    assert np.abs(fed.flat(result) - fed.pooled("diabetes", l1=options.get("l1", 0))).max() > 1e-3
    assert result.status == ("inexact" if options else "max_rounds")
    assert "solve their subproblem" in result.message


def test_a_run_that_gets_worse_returns_its_best_model():
    class Drifting(NumPyClient):
        def fit(self, parameters, config):
            return [parameters[0] + 1], 1, {}

    options = {"initial_parameters": [np.zeros(1)], "fraction_evaluate": 0}
    strategy = SADMM(evaluate_fn=lambda _, x, __: ((x[0][0] - 3) ** 2 + 1, {}), **options)
    result = simulate(strategy, [Drifting(), Drifting()], 8)
    assert (result.status, result.parameters[0].tolist()) == ("worsened", [3])
    assert "the model of round 3" in result.message


def test_privacy_wrappers_stop_the_run_before_anything_is_sent():
    asked = []
    grid = direct_grid(ClientApp(lambda context: asked.append(context)), 3)
    grid.run = type("Run", (), {"run_id": 1})
    start = {"initial_parameters": [np.zeros(2)]}
    context = Context(1, 1, {}, RecordDict(), {})
    legacy = LegacyContext(context, ServerConfig(1), SADMM(**start))
    with pytest.raises(InputError, match="secure aggregation.*unmasked.*SecAggPlusWorkflow"):
        DefaultWorkflow(SecAggPlusWorkflow(3, 2))(grid, legacy)
    for side in ("Server", "Client"):
        name = f"DifferentialPrivacy{side}SideFixedClipping"
        with pytest.raises(InputError, match="guarantee would not hold"):
            getattr(newer, name)(MessageSADMM(), 1.0, 1.0, 3).start(grid, ArrayRecord(INITIAL))
        with pytest.raises(InputError, match="guarantee would not hold"):
            simulate(getattr(older, name)(SADMM(**start), 1.0, 1.0, 4), fed.clients("diabetes"))
    assert not asked


def test_a_local_privacy_mod_stops_our_client():
    problem, mods = fed.problems("diabetes")[0], [LocalDpMod(1.0, 1.0, 1.0, 1e-5)]
    grid = direct_grid(ClientApp(lambda _: SADMMClient(problem).to_client(), mods=mods), 2)
    with pytest.raises(SADMMError, match="guarantee would not hold") as raised:
        MessageSADMM().start(grid, ArrayRecord([np.zeros((1, 10)), np.zeros(1)]), 10)
    result = raised.value.result
    assert (result.status, fed.total(result, "replies")) == ("failed", 0)


def test_a_reply_without_its_weight_is_refused_as_flower_does():
    def unweighted(message, *_):
        content = {"arrays": message.content["arrays"], "metrics": MetricRecord({"rows": 50})}
        return Message(RecordDict(content), reply_to=message)

    for strategy in (newer.FedAvg, MessageSADMM):
        with pytest.raises(InconsistentMessageReplies, match="`num-examples`"):
            strategy().start(training(unweighted), ArrayRecord(INITIAL))


def test_min_train_nodes_is_waited_for():
    with pytest.raises(SADMMError, match="only 4 of the 5 sites"):
        MessageSADMM(min_train_nodes=5, wait_timeout=0.1).start(
            training(plain_clients.train), ArrayRecord(INITIAL)
        )


def test_the_clients_metrics_are_logged(caplog):
    with caplog.at_level(logging.INFO, "flwr"):
        MessageSADMM(fraction_evaluate=0.0).start(
            training(plain_clients.train), ArrayRecord(INITIAL), 1
        )
    assert "Clients' training: {'epochs': 0" in caplog.text


@pytest.mark.parametrize("options", [{"proximal_mu": 0.0}, {"fraction_train": 0.0}], ids=str)
def test_fedproxs_edge_settings_mean_the_same(options):
    ours, theirs = (
        strategy(fraction_evaluate=0.0, **options).start(
            training(plain_clients.train), ArrayRecord(INITIAL)
        )
        for strategy in (MessageSADMM, newer.FedProx)
    )
    expected = theirs.arrays or INITIAL
    np.testing.assert_allclose(ours.arrays["coef"].numpy(), expected["coef"].numpy(), atol=1e-12)
