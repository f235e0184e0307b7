"""A SADMMClient's ReLU network under the Kronecker collector, and when it keeps another method."""

import itertools

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from scipy.sparse import csr_array
from torch import nn
from torch.utils.data import TensorDataset

from sadmm_flwr import (
    SADMM,
    InputError,
    MessageSADMM,
    NetworkProblem,
    SADMMClient,
    fit,
    from_torch,
    simulate,
)
from sadmm_flwr.server import choice
from simulations.grid import direct_grid
from tests.support.site_loops import Project, classes

pytestmark = pytest.mark.filterwarnings("ignore::sadmm_flwr.ConvergenceWarning")


def clients(count=3, alike=False, convert=np.asarray, rows=1020, **network):
    network = {"hidden": [200], "activation": "relu", "loss": "softmax", "classes": 3} | network
    sites = classes(count=count, alike=alike, rows=rows)
    return [SADMMClient(NetworkProblem(convert(x.numpy()), y, **network)) for x, y in sites]


def flat(result):
    return np.concatenate([array.ravel() for array in result.parameters])


def pooled_loss(sites, result):
    return sum(client.problem.loss(flat(result)) for client in sites)


def with_frozen_front():
    front = nn.Linear(8, 8).requires_grad_(False)
    return nn.Sequential(front, nn.Linear(8, 200), nn.ReLU(), nn.Linear(200, 3, bias=False))


@pytest.mark.parametrize("alike", [True, False])
def test_casadis_derivatives_give_the_model_of_a_torch_loop(alike, monkeypatch):
    monkeypatch.setattr(choice, "_LEAST_ROWS_FOR_KRONECKER", 0)
    # A site has one batch, so that the order of its rows does not matter.
    project = Project(with_frozen_front, classes(alike=alike, rows=96))
    app = ClientApp()

    @app.train()
    def train(message, context):
        model = project.model(message.content["arrays"].to_torch_state_dict())
        data = TensorDataset(*project.sites[context.node_config["partition-id"]])
        problem = from_torch(model, nn.CrossEntropyLoss(), data)
        return SADMMClient(problem, context=context).handle(message)

    ours, expected = project.run(3, direct_grid(app, 3), l2=0.1), project.run(3, l2=0.1)
    assert (ours.details.algorithm, ours.details.rounds) == ("kronecker", 3)
    assert project.loss(ours) < 0.7 * project.loss()
    np.testing.assert_allclose(flat(ours.details), flat(expected.details), atol=2e-3)
    penalty = 0.1 * sum((ours.arrays[name].numpy() ** 2).sum() for name in ("1.weight", "3.weight"))
    assert ours.details.objective == pytest.approx(96 * project.loss(ours) + penalty, rel=1e-5)
    assert all("objective" in metrics for metrics in ours.train_metrics_clientapp.values())


@pytest.mark.parametrize("alike", [True, False])
def test_a_large_network_is_trained_by_batches(alike):
    sites = clients(alike=alike)
    result = simulate(SADMM(l2=0.5), sites, 10)
    assert (result.algorithm, result.status) == ("kronecker", "max_rounds")
    assert pooled_loss(sites, result) < 0.2 * 1020 * np.log(3)


def test_every_round_of_a_sample_moves_even_a_small_network():
    models = []
    strategy = SADMM(fraction_fit=0.34, evaluate_fn=lambda _, arrays, __: models.append(arrays[0]))
    sites = clients(count=6, hidden=[4])
    result = simulate(strategy, sites, 6)
    assert result.objective == pytest.approx(pooled_loss(sites, result))
    assert result.algorithm == "kronecker"
    assert len({array.tobytes() for array in models}) == 7


class Stop(Exception):
    pass


@pytest.mark.parametrize(
    ("options", "network", "rounds", "algorithm"),
    [
        ({}, {"activation": "tanh"}, 2, "quasi-newton"),
        ({}, {"hidden": [4]}, 2, "quasi-newton"),
        ({}, {"convert": csr_array}, 2, "quasi-newton"),
        ({}, {"convert": lambda x: x + 50}, 2, "quasi-newton"),
        ({}, {"rows": 300}, 2, "quasi-newton"),
        ({}, {}, 101, "quasi-newton"),
        ({"l1": 0.5}, {}, 2, "quasi-newton"),
        ({"averaged": [1]}, {}, 2, "quasi-newton"),
        ({"tol": 1e-4}, {}, 2, "quasi-newton"),
        ({"method": "ladmm", "rho": 9.0}, {}, 2, "admm"),
    ],
)
def test_other_runs_keep_their_method(options, network, rounds, algorithm):
    def stop(record):
        raise Stop

    strategy = SADMM(on_round=stop, **options)
    with pytest.raises(Stop):
        simulate(strategy, clients(**network), rounds)
    assert strategy.result().algorithm == algorithm


def test_a_federation_with_another_kind_of_client_loses_no_site():
    class Idle(NumPyClient):
        def fit(self, parameters, config):
            return parameters, 5, {}

    sites = [*clients(), Idle()]
    app = ClientApp(lambda context: sites[context.node_config["partition-id"]].to_client())
    initial = ArrayRecord(sites[0].get_parameters({}))
    result = MessageSADMM(fraction_evaluate=0.0).start(direct_grid(app, 4), initial, 1).details
    assert (result.algorithm, result.history[0]["replies"]) == ("admm", 4)


class WithExtraTerm(NetworkProblem):
    def loss(self, x):
        return super().loss(x) + x @ x

    def gradient(self, x):
        loss, gradient = super().gradient(x)
        return loss + x @ x, gradient + 2 * x

    def hessian(self, x):
        return *self.gradient(x), super().hessian(x)[2] + 2 * np.eye(x.size)


@pytest.mark.parametrize("odd_one", range(3))
def test_a_sampled_site_with_a_loss_of_its_own_is_neither_lost_nor_mistaken(odd_one):
    sites = clients(hidden=[4], rows=90)
    inputs, labels = classes(rows=90)[0]
    network = {"hidden": [4], "activation": "relu", "loss": "softmax", "classes": 3}
    sites[odd_one] = SADMMClient(WithExtraTerm(inputs, labels, **network))
    result = simulate(SADMM(fraction_fit=0.3, min_fit_clients=1), sites, 12)
    assert (result.algorithm, len(result.sites), result.missing) == ("quasi-newton", 3, {})
    assert result.objective == pytest.approx(pooled_loss(sites, result))


@pytest.mark.parametrize("odd_one", range(3))
def test_a_sampled_site_with_unscaled_inputs_ends_the_training_by_batches(odd_one):
    sites = clients(hidden=[4], rows=90)
    sites[odd_one] = clients(hidden=[4], rows=90, convert=lambda x: 100 * x)[odd_one]
    result = simulate(SADMM(fraction_fit=0.3, min_fit_clients=1), sites, 9)
    assert (result.algorithm, len(result.sites), result.missing) == ("quasi-newton", 3, {})


def test_a_wrapper_of_the_client_gets_a_model_from_fit():
    (client,) = clients(count=1)

    class Wrapper(NumPyClient):
        def get_parameters(self, config):
            return client.get_parameters(config)

        def fit(self, parameters, config):
            arrays, rows, metrics = client.fit(parameters, config)
            return arrays, rows, metrics | client.evaluate(arrays, {})[2]

    result = simulate(SADMM(), [Wrapper()], 3)
    assert (result.algorithm, result.status) == ("kronecker", "max_rounds")


def test_a_subclass_may_skip_a_round_without_its_parent():
    class Skipping(SADMM):
        calls = itertools.count()

        def configure_fit(self, *arguments, **named):
            return [] if next(self.calls) == 2 else super().configure_fit(*arguments, **named)

    ours, expected = (simulate(kind(), clients(hidden=[2]), 5) for kind in (Skipping, SADMM))
    np.testing.assert_array_equal(flat(ours), flat(expected))


def test_a_subclass_of_the_client_gets_a_model_from_fit():
    class Evaluating(SADMMClient):
        def fit(self, parameters, config):
            arrays, rows, metrics = super().fit(parameters, config)
            return arrays, rows, metrics | self.evaluate(arrays, {})[2]

    ours = simulate(SADMM(), [Evaluating(client.problem) for client in clients()], 3)
    assert ours.algorithm == "kronecker" and ours.objective > 0
    np.testing.assert_array_equal(flat(ours), flat(simulate(SADMM(), clients(), 3)))


def test_the_objective_is_unknown_while_some_sites_have_not_been_heard():
    result = simulate(SADMM(fraction_fit=0.2), clients(count=10, hidden=[4]), 3)
    assert (result.algorithm, result.objective) == ("kronecker", None)


def test_a_run_ends_although_a_subclass_drops_the_last_site_that_a_step_needs():
    class Dropping(SADMM):
        def configure_fit(self, server_round, parameters, client_manager):
            messages = super().configure_fit(server_round, parameters, client_manager)
            return [each for each in messages if server_round < 3 or each[0].cid != "0"]

    assert simulate(Dropping(), clients(hidden=[2], rows=90), 12).status == "incomplete"


def test_a_run_resumes_on_the_same_data_only(tmp_path):
    def stop(record):
        if record["round"] == 2:
            raise Stop

    path = tmp_path / "run"
    with pytest.raises(Stop):
        simulate(SADMM(checkpoint=path, on_round=stop), clients(), 4)
    with pytest.raises(InputError, match="other data"):
        simulate(SADMM(checkpoint=path, resume=True), clients(convert=np.negative), 4)
    resumed = simulate(SADMM(checkpoint=path, resume=True), clients(), 4)
    np.testing.assert_array_equal(flat(resumed), flat(simulate(SADMM(), clients(), 4)))
    again = simulate(SADMM(checkpoint=path, resume=True), clients(), 4)
    assert again.objective == resumed.objective > 0


def test_a_fit_on_tables_still_reports_its_objective():
    inputs = torch.randn(60, 9, generator=torch.manual_seed(0)).numpy()
    table = dict(zip("abcdefghy", inputs.T, strict=True))
    result = fit(table, "y", hidden=[200], activation="relu", clients=2, rounds=2).result
    assert result.algorithm == "quasi-newton" and result.objective > 0
