"""Tests projects that use `@app.train()` functions, or subclass a strategy."""

import importlib
import logging
import warnings

import casadi as ca
import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import strategy as older
from flwr.serverapp import strategy as newer
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from clients import torch_mlp
from sadmm_flwr import (
    SADMM,
    CasadiProblem,
    InputError,
    MessageSADMM,
    SADMMClient,
    SADMMError,
    from_torch,
    simulate,
    to_state_dict,
)
from simulations.grid import direct_grid
from strategies import torch_mlp as torch_mlp_server
from tests.support import federations as fed

FEATURES, LABELS = map(torch.tensor, fed.data("iris"))
PARTS = [TensorDataset(FEATURES[i : i + 50].float(), LABELS[i : i + 50]) for i in (0, 50, 100)]


def grid_of(train, count=3):
    app = ClientApp()
    app.train()(train)
    return direct_grid(app, count)


def head_on_a_front():
    """Its weights are random, so a site must take the front from the server."""
    front = nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 3, 2), nn.BatchNorm1d(3), nn.Tanh(), nn.Flatten()
    return nn.Sequential(nn.Sequential(*front).requires_grad_(False), nn.Linear(9, 3)).eval()


def train_head(message, context, loads=True):
    model = head_on_a_front()
    if loads:
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    data = DataLoader(PARTS[context.node_config["partition-id"]], 32, shuffle=True)
    problem = from_torch(model, nn.functional.cross_entropy, data)
    return SADMMClient(problem, context=context).handle(message)


def assert_pooled_head_and_same_front(model, state):
    front = {name: tensor for name, tensor in model.state_dict().items() if name[0] == "0"}
    assert list(state) == list(model.state_dict())
    torch.testing.assert_close({name: state[name] for name in front}, front, rtol=0, atol=0)
    pooled = LogisticRegression(C=1.0, tol=1e-10).fit(model[0](FEATURES.float()).double(), LABELS)
    np.testing.assert_allclose(state["1.weight"], pooled.coef_, atol=1e-4)


@pytest.mark.slow
def test_the_example_trains_and_runs_its_own_evaluation(capsys):
    torch_mlp_server.main(direct_grid(torch_mlp.app, 4), None)
    assert float(capsys.readouterr().out.split()[2].rstrip(",")) > 0.95


def test_a_frozen_front_comes_back_unchanged_also_after_a_resume(tmp_path):
    torch.manual_seed(0)
    model, options = head_on_a_front(), {"checkpoint": tmp_path / "run", "weighted_by_key": "n"}
    for resume, rounds in ((False, 2), (True, 40)):
        strategy = MessageSADMM(fraction_evaluate=0.0, l2=0.5, resume=resume, **options)
        result = strategy.start(grid_of(train_head), ArrayRecord(model.state_dict()), rounds)
    assert result.status == "converged"
    assert_pooled_head_and_same_front(model, result.arrays.to_torch_state_dict())
    assert all(all(metrics.values()) for metrics in result.train_metrics_clientapp.values())
    with pytest.raises(InputError, match="other settings"):
        strategy.start(grid_of(train_head), ArrayRecord(head_on_a_front().state_dict()))


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"rho": 2.0}], ids=str)
def test_a_frozen_front_in_the_older_api(options):
    torch.manual_seed(0)
    model = head_on_a_front()
    clients = [SADMMClient(from_torch(model, nn.CrossEntropyLoss(), part)) for part in PARTS]
    result = simulate(SADMM(l2=0.5, **options), clients, 400)
    assert_pooled_head_and_same_front(model, to_state_dict(model, result.parameters))


def test_a_site_with_another_front_is_refused():
    grid = grid_of(lambda message, context: train_head(message, context, loads=False))
    initial = ArrayRecord(head_on_a_front().state_dict())
    with pytest.raises(SADMMError, match="load the server's arrays into the model") as raised:
        MessageSADMM(fraction_evaluate=0.0).start(grid, initial, 10)
    assert raised.value.result.status == "failed"


def test_a_new_client_finds_the_local_solution_in_its_context():
    """Site k has (x − w)² + (w − 2k)², so x = 1 and w = (x + 2k) / 2."""
    x, w, contexts = ca.SX.sym("x"), ca.SX.sym("w"), {}

    def client(context):
        contexts[site := context.node_config["partition-id"]] = context
        problem = CasadiProblem(x, (x - w) ** 2 + (w - 2 * site) ** 2, local=w)
        return SADMMClient(problem, context=context)

    grid = grid_of(lambda message, context: client(context).handle(message), 2)
    result = MessageSADMM(fraction_evaluate=0.0).start(grid, ArrayRecord([np.zeros(1)]), 50)
    assert result.status == "converged"
    solutions = [client(contexts[site]).local_solution().item() for site in (0, 1)]
    assert solutions == pytest.approx([0.5, 1.5], abs=1e-6)


def step(weights, site, rate=0.5):
    return weights + rate * (site - weights)


def plain_step(message, context):
    arrays, site = message.content["arrays"], context.node_config["partition-id"]
    weights = step(arrays["w"].numpy(), site, message.content["config"].get("rate", 0.5))
    metrics = MetricRecord({"num-examples": site + 1, "loss": 1.0})
    content = {"arrays": ArrayRecord({**arrays, "w": Array(weights)}), "metrics": metrics}
    return Message(RecordDict(content), reply_to=message)


class Clipping:
    def aggregate_train(self, number, replies):
        arrays, metrics = super().aggregate_train(number, replies)
        arrays["w"] = Array(0.5 * arrays["w"].numpy())
        return arrays, metrics


class Decaying:
    def configure_train(self, number, arrays, config, grid):
        config["rate"] = 0.5 * config.get("rate", 1.0)
        return super().configure_train(number, arrays, config, grid)


class Choosing:
    def configure_train(self, number, arrays, config, grid):
        for message in super().configure_train(number, arrays, config, grid):
            if message.metadata.dst_node_id not in (12, 10 + number % 2):
                yield message


class Filtering:
    def aggregate_train(self, number, replies):
        return super().aggregate_train(number, [r for r in replies if r.metadata.src_node_id > 10])


@pytest.mark.parametrize("change", [object, Clipping, Decaying, Choosing, Filtering])
def test_a_subclass_does_what_it_does_on_fedavg(change, caplog):
    mask = np.triu(np.full((2, 2), -np.inf), 1)
    results = []
    for base in (newer.FedAvg, MessageSADMM):
        kind = base if change is object else type("Own", (change, base), {})
        initial = ArrayRecord({"mask": Array(mask), "w": Array(np.full(3, 9.0))})
        strategy = kind(fraction_evaluate=0.0)
        caplog.clear()
        with caplog.at_level(logging.INFO, "flwr"):
            results.append(strategy.start(grid_of(plain_step, 4), initial, 9))
    theirs, ours = results
    np.testing.assert_allclose(ours.arrays["w"].numpy(), theirs.arrays["w"].numpy(), rtol=1e-12)
    np.testing.assert_array_equal(ours.arrays["mask"].numpy(), mask)
    assert ours.train_metrics_clientapp[9] == pytest.approx(dict(theirs.train_metrics_clientapp[9]))
    assert (ours.status, ours.details.missing) == ("max_rounds", {})
    warned = [record.message for record in caplog.records if record.levelno >= logging.WARNING]
    assert len(warned) == caplog.text.count("ignore the proximal term") == 1
    assert not any(text in caplog.text for text in ("not converged", "switch_radius"))


class Stepper(NumPyClient):
    def __init__(self, site):
        self.site = site

    def fit(self, parameters, config):
        return [step(parameters[0], self.site)], 1, {}


class OlderSubclass:
    def configure_fit(self, server_round, parameters, client_manager):
        pairs = super().configure_fit(server_round, parameters, client_manager)
        return [pair for pair in pairs if pair[0].cid != "2"]

    def aggregate_fit(self, number, results, failures):
        parameters, metrics = super().aggregate_fit(number, results, failures)
        return ndarrays_to_parameters(
            [0.5 * a for a in parameters_to_ndarrays(parameters)]
        ), metrics


def test_a_subclass_in_the_older_api_and_no_warning_at_a_healthy_end():
    options = {"initial_parameters": ndarrays_to_parameters([np.ones(2)]), "fraction_evaluate": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        theirs, ours = (
            simulate(type("Own", (OlderSubclass, base), {})(**options), map(Stepper, range(3)), 8)
            for base in (older.FedAvg, SADMM)
        )
    np.testing.assert_allclose(ours.parameters, theirs.parameters, rtol=1e-12)
    assert (ours.status, ours.missing) == ("max_rounds", {})


def test_what_a_subclass_cannot_do_is_refused():
    with pytest.raises(InputError, match="changed the model's arrays"):
        simulate(type("Own", (OlderSubclass, SADMM), {})(), fed.clients("diabetes")[:2], 5)
    for method in ("aggregate_train", "configure_train"):
        strategy = type("Own", (MessageSADMM,), {method: getattr(newer.FedAvg, method)})()
        with pytest.raises(InputError, match=rf"{method} must .* super\(\)"):
            strategy.start(grid_of(plain_step), ArrayRecord({"w": Array(np.zeros(3))}))


@pytest.mark.parametrize(
    ("name", "scores", "chosen"),
    [
        ("accumulated_error", [9, 8, 4, 2], 3),
        ("acc_std", [0.9, 0.8, 0.4, 0.2], 3),
        ("accuracy", [0.12, 0.1, 0.11, 0.09], 3),
        ("accuracy", [0.9, 0.5, 0.5, 0.5], 3),
        ("testAccuracy", [10, 90, 80, 70], 1),
        ("val_acc_top1", [0.1, 0.8, 0.9, 0.3], 2),
        ("eval_loss", [0.1, 1, 2, 3], 1),
    ],
)
def test_only_a_fall_in_accuracy_or_a_rise_in_loss_picks_an_earlier_model(name, scores, chosen):
    seen = []

    def evaluate(number, arrays):
        seen.append(arrays["w"].numpy())
        return MetricRecord({name: scores[number]})

    initial = ArrayRecord({"w": Array(np.zeros(3))})
    strategy = MessageSADMM(fraction_evaluate=0.0)
    result = strategy.start(grid_of(plain_step), initial, 3, evaluate_fn=evaluate)
    np.testing.assert_array_equal(result.arrays["w"].numpy(), seen[chosen])
    assert (result.status == "worsened") == ("biased" in result.details.message) == (chosen < 3)


@pytest.mark.parametrize(
    "buffer",
    [np.triu(np.full((4, 4), fill, np.float32), 1) for fill in (-1e9, np.finfo(np.float32).min)]
    + [np.array([3e10, -2e10])],
    ids=["-1e9", "the lowest float", "no mask"],
)
def test_a_large_buffer_does_not_make_sgd_look_converged(buffer):
    def train(message, context):
        arrays, mu = message.content["arrays"], message.content["config"]["proximal-mu"]
        weights = anchor = arrays["w"].numpy()
        for _ in range(5):
            slope = weights - context.node_config["partition-id"] + mu * (weights - anchor)
            weights = weights - 0.01 * slope
        trained = ArrayRecord({"buffer": arrays["buffer"], "w": Array(weights)})
        content = {"arrays": trained, "metrics": MetricRecord({"num-examples": 7})}
        return Message(RecordDict(content), reply_to=message)

    def run(strategy):
        initial = ArrayRecord({"buffer": Array(buffer), "w": Array(np.full(3, 9, np.float32))})
        return strategy(fraction_evaluate=0.0, proximal_mu=0.1).start(grid_of(train), initial, 33)

    ours, theirs = run(MessageSADMM), run(newer.FedProx)
    assert ours.status == "max_rounds"
    np.testing.assert_allclose(ours.arrays["buffer"].numpy(), buffer, rtol=1e-12)
    # The rounds that test the clients make less progress.
    np.testing.assert_allclose(ours.arrays["w"].numpy(), theirs.arrays["w"].numpy(), rtol=0.1)


def test_a_subclass_gets_arrays_from_the_exchange_that_finds_the_frozen_ones():
    class Saving(MessageSADMM):
        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            self.saved = arrays.to_torch_state_dict()
            return arrays, metrics

    strategy = Saving(fraction_evaluate=0.0, l2=1.0)
    result = strategy.start(grid_of(train_head), ArrayRecord(head_on_a_front().state_dict()), 1)
    torch.testing.assert_close(strategy.saved, result.arrays.to_torch_state_dict())


@pytest.mark.slow
def test_the_example_of_a_cnn_with_batch_norm():
    client, server = (importlib.import_module(f"{side}.cnn") for side in ("clients", "strategies"))
    torch.manual_seed(0)
    initial = ArrayRecord(client.make_model().state_dict())
    strategy = MessageSADMM(min_available_nodes=4, fraction_evaluate=0.0)
    result = strategy.start(direct_grid(client.app, 4), initial, 6)
    described = [
        {k: (a.shape, a.dtype) for k, a in each.items()} for each in (initial, result.arrays)
    ]
    assert described[0] == described[1]
    assert result.arrays["1.num_batches_tracked"].numpy() == 6 * 2 * 12
    assert server.test_accuracy(0, result.arrays)["accuracy"] > 0.7
