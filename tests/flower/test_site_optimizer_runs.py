"""Runs with a SiteOptimizer: both APIs, sites that fail, checkpoints, and loops that misuse it."""

import logging
import shutil

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.common import ndarrays_to_parameters
from flwr.server import Server, SimpleClientManager
from flwr.serverapp.strategy import FedAvg
from torch import nn

from clients import quickstart
from sadmm_flwr import (
    SADMM,
    FixedTotal,
    InputError,
    MessageSADMM,
    SADMMError,
    SiteOptimizer,
    simulate,
)
from sadmm_flwr.flower.engines import LocalProxy
from simulations.grid import direct_grid
from strategies import quickstart as quickstart_server
from tests.support.checkout import FORMATS
from tests.support.site_loops import Project, classes, mlp, usual_loop


def flat(arrays):
    return np.concatenate([array.ravel() for array in arrays])


@pytest.mark.parametrize("alike", [True, False])
def test_both_apis_give_the_same_model(alike):
    project = Project(mlp, classes(alike=alike))
    older = simulate(SADMM(l2=0.1, fraction_evaluate=0.0), project.numpy_clients(), 5)
    newer = project.run(5, l2=0.1)
    assert older.algorithm == "kronecker"
    np.testing.assert_array_equal(flat(older.parameters), flat(newer.details.parameters))


def test_a_numpy_client_in_a_client_app_gives_that_model_too():
    project = Project(mlp, classes())
    ours, expected = (project.run(3, grid).details for grid in (project.numpy_grid(), None))
    np.testing.assert_array_equal(flat(ours.parameters), flat(expected.parameters))


def accumulating(give_rows):
    def loop(optimizer, model, batches, criterion):
        for inputs, targets in batches:
            optimizer.zero_grad()
            halves = zip(inputs.chunk(2), targets.chunk(2), strict=True)
            losses = [criterion(model(part), labels) / 2 for part, labels in halves]
            for loss in losses:
                loss.backward()
            optimizer.step(sum(losses), len(targets) if give_rows else None)

    return loop


def test_accumulated_gradients_give_the_model_of_whole_batches():
    sites = classes(alike=False)
    ours, expected = (
        Project(mlp, sites, loop=loop).run(3, l2=1.0).details
        for loop in (accumulating(give_rows=True), usual_loop)
    )
    np.testing.assert_allclose(flat(ours.parameters), flat(expected.parameters), atol=2e-3)


def test_an_abandoned_optimizer_leaves_no_hook_on_the_model():
    project = Project(mlp, classes())
    project.run(1)
    model = mlp()
    SiteOptimizer(model, project.exchanges[0][0], steps=3)
    assert not any(each._forward_hooks or each._forward_pre_hooks for each in model.modules())


def test_the_users_metrics_are_aggregated_as_under_fedavg():
    result = Project(mlp, classes()).run(2)
    assert [dict(each) for each in result.train_metrics_clientapp.values()] == 2 * [{"batches": 4}]


@pytest.mark.parametrize("alike", [True, False])
def test_a_round_takes_under_two_thirds_of_the_bytes_of_the_model_both_ways(alike):
    def make_model():
        return nn.Sequential(nn.Linear(100, 100), nn.ReLU(), nn.Linear(100, 3))

    project = Project(make_model, classes((100,), alike=alike))
    project.run(3)
    sent = sum(r.count_bytes() for each in project.exchanges[-1] for r in each.content.values())
    assert sent < 0.65 * 2 * ArrayRecord(project.model().state_dict()).count_bytes()


def test_every_round_of_a_sample_moves_the_model_and_the_sites_take_turns():
    project = Project(mlp, classes(count=6, alike=False))
    result = project.run(12, fraction_train=0.34)
    nodes = [message.metadata.dst_node_id for message, _ in project.exchanges]
    assert len(nodes) == 24 and all(len(set(nodes[k : k + 6])) == 6 for k in range(0, 24, 6))
    sent = [message.content["arrays"]["2.bias"].data for message, _ in project.exchanges[::2]]
    assert len(set(sent)) == 12
    assert project.loss(result) < 0.3 * project.loss()


def test_a_sampled_site_with_a_higher_loss_is_not_taken_for_a_failed_step():
    inputs = torch.randn(4, 64, 8, generator=torch.manual_seed(0))
    sites = [(x, factor * x[:, :1]) for x, factor in zip(inputs, (0.1, 0.1, 0.1, 9.0), strict=True)]
    project = Project(lambda: nn.Linear(8, 1), sites, nn.functional.mse_loss)
    history = project.run(8, fraction_train=0.5).details.history
    assert "rejected" not in [record["update"] for record in history]


def test_a_subclasss_edit_is_not_taken_for_a_failed_step():
    class Shifting(MessageSADMM):
        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            if server_round == 3:
                arrays["2.bias"] = Array(np.float32([30, 0, 0]))
            return arrays, metrics

    project = Project(mlp, classes())
    initial = ArrayRecord(project.model().state_dict())
    result = Shifting(fraction_evaluate=0.0).start(project.grid(), initial, 4)
    assert result.details.history[-1]["update"] == "averaged"
    assert result.arrays["2.bias"].numpy()[0] > 20


def test_a_lost_reply_holds_up_no_round():
    def lose_one(index, message):
        if index == message.content["config"]["server-round"] % 4:
            raise OSError("lost")

    project = Project(mlp, classes(alike=False))
    result = project.run(11, project.grid(lose_one))
    assert {record["update"] for record in result.details.history} == {"pooled"}
    assert project.loss(result) < 0.3 * project.loss()


@pytest.mark.parametrize("alike", [True, False])
def test_a_resumed_run_gives_the_model_of_an_unbroken_one(alike, tmp_path):
    def make_model():
        return nn.Sequential(nn.Linear(8, 8).requires_grad_(False), nn.BatchNorm1d(8), mlp())

    def stop(record):
        if record["round"] == 3:
            raise KeyboardInterrupt

    project, path = Project(make_model, classes(alike=alike)), tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        project.run(6, l1=0.5, checkpoint=path, on_round=stop)
    resumed = project.run(6, l1=0.5, checkpoint=path, resume=True).details
    unbroken = project.run(6, l1=0.5).details
    assert (resumed.algorithm, resumed.rounds) == ("kronecker", 6)
    np.testing.assert_array_equal(flat(resumed.parameters), flat(unbroken.parameters))


def test_a_stored_run_still_resumes(tmp_path):
    """The file is from round 3 of this run."""
    stored = shutil.copy(FORMATS / "checkpoint-4-kronecker.npz", tmp_path)
    project = Project(mlp, classes(alike=False))
    resumed = project.run(6, l2=0.1, checkpoint=stored, resume=True).details
    assert len(project.exchanges) == 9
    unbroken = project.run(6, l2=0.1).details
    np.testing.assert_allclose(flat(resumed.parameters), flat(unbroken.parameters), atol=1e-2)


@pytest.mark.slow
def test_the_quickstart_example_learns_on_sites_with_few_labels(capsys):
    quickstart_server.main(direct_grid(quickstart.app, quickstart.SITES), None)
    algorithm, *_, accuracy = capsys.readouterr().out.split()
    assert algorithm == "kronecker:" and float(accuracy) > 0.9


def test_a_wide_l1_penalty_is_recognised_too():
    project = Project(lambda: nn.Sequential(nn.Linear(8, 300), nn.Linear(300, 3)), classes())
    result = project.run(4, l1=2.0)
    assert result.details.algorithm == "kronecker"
    assert (result.arrays["0.weight"].numpy() == 0).any()


def test_an_option_of_admm_gets_a_warning_and_a_coupling_an_error():
    project = Project(mlp, classes())
    with pytest.warns(UserWarning, match="rho=2.0 has no effect.*kronecker"):
        assert project.run(2, rho=2.0).details.algorithm == "kronecker"
    with pytest.raises(InputError, match="give no coupling"):
        project.run(2, coupling=FixedTotal(np.zeros(195)))


def plain_reply(project, message):
    metrics = MetricRecord({"num-examples": 5})
    return Message(RecordDict({"a": message.content["arrays"], "m": metrics}), reply_to=message)


def other_layers(project, message):
    other = Project(lambda: mlp().apply(freeze_first_layer), project.sites)
    return other.train(0, None, message)


def freeze_first_layer(layer):
    if getattr(layer, "in_features", None) == 8:
        layer.requires_grad_(False)


def changed(edit):
    def reply(project, message):
        answer = project.train(0, None, message)
        edit(answer.content)
        return answer

    return reply


def with_nan(content):
    content["arrays"]["0"] = Array(np.nan * content["arrays"]["0"].numpy())


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (plain_reply, "does not use a SiteOptimizer"),
        (other_layers, "trains other arrays"),
        (changed(with_nan), "half-precision numbers"),
        (changed(lambda content: content["arrays"].pop("0")), "arrays, not"),
        (changed(lambda content: content["sadmm"].update({"sadmm-structure": "["})), "malformed"),
        (changed(lambda content: content["sadmm"].update({"sadmm-loss": np.inf})), "infinity"),
    ],
)
def test_a_site_with_a_bad_reply_is_named_and_left_out(reply, cause):
    project = Project(mlp, classes())
    grid = project.grid(lambda index, message: None if index else reply(project, message))
    result = project.run(6, grid)
    assert result.status == "incomplete" and cause in result.details.message
    assert project.loss(result) < 0.5 * project.loss()


def without(call):
    def loop(optimizer, model, batches, criterion):
        for inputs, targets in batches:
            if call != "zero_grad":
                optimizer.zero_grad()
            loss = criterion(model(inputs), targets)
            if call != "backward":
                loss.backward()
            optimizer.step(None if call == "loss" else loss)

    return loop


def second_optimizer(optimizer, model, batches, criterion):
    other = torch.optim.Adam(model.parameters(), fused=True)
    for batch in batches:
        usual_loop(optimizer, model, [batch], criterion)
        other.step()


@pytest.mark.parametrize(
    ("loop", "cause"),
    [
        (without("backward"), r"call loss.backward\(\)"),
        (without("zero_grad"), r"call zero_grad\(\)"),
        (without("loss"), r"optimizer.step\(loss\)"),
        (accumulating(give_rows=False), r"call step\(loss, rows\)"),
        (second_optimizer, "takes the place of the other optimiser"),
        (lambda o, m, batches, c: usual_loop(o, m, batches[1:], c), "called 3 times, but steps=4"),
        (lambda o, m, batches, c: usual_loop(o, m, 2 * batches, c), "more often than steps=4"),
        (lambda o, m, b, c: usual_loop(o, m, b, lambda *a: c(*a) / 0), "loss of batch 1 is inf"),
    ],
)
def test_a_wrong_loop_ends_the_run_with_its_cause(loop, cause):
    with pytest.raises(SADMMError, match=f"no site has answered.*{cause}"):
        Project(mlp, classes(), loop=loop).run(2)


def test_under_a_stock_strategy_it_names_the_one_that_it_needs(caplog):
    project = Project(mlp, classes())
    with caplog.at_level(logging.INFO, "flwr"):
        FedAvg(fraction_evaluate=0.0).start(
            project.grid(), ArrayRecord(project.model().state_dict()), 1
        )
    assert "needs the strategy MessageSADMM" in caplog.text


def test_a_learning_rate_is_refused():
    with pytest.raises(InputError, match="has no learning rate"):
        SiteOptimizer(mlp(), 0.01, steps=3)


def test_flowers_own_loop_raises_if_no_site_ever_answers():
    class Broken(NumPyClient):
        def fit(self, parameters, config):
            raise OSError("no such file")

    manager = SimpleClientManager()
    for name in "ab":
        manager.register(LocalProxy(name, Broken()))
    strategy = SADMM(initial_parameters=ndarrays_to_parameters([np.zeros(2)]))
    with pytest.raises(SADMMError, match="no site has answered.*no such file"):
        Server(client_manager=manager, strategy=strategy).fit(3, None)
