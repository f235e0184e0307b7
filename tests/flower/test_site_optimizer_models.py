"""The networks and losses that a SiteOptimizer serves, and what the collector does to them."""

import itertools
import logging
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet, Ridge
from torch import nn
from torch.nn import functional

from tests.support.site_loops import Project, classes, divide, mlp, usual_loop


class Sequence(nn.Module):
    def __init__(self, body, width=8):
        super().__init__()
        self.body, self.head = body, nn.Linear(width, 3)

    def forward(self, inputs):
        outputs = self.body(inputs)
        return self.head((outputs[0] if isinstance(outputs, tuple) else outputs).mean(1))


class Residual(nn.Sequential):
    def forward(self, inputs):
        return inputs + super().forward(inputs)


class Lora(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Linear(8, 3).requires_grad_(False)
        self.down, self.up = nn.Linear(8, 2, bias=False), nn.Linear(2, 3, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, inputs):
        return self.base(inputs) + self.up(self.down(inputs))


class TiedAndUnused(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.unused = (nn.Linear(8, 8) for _ in range(3))
        self.second.weight = self.first.weight
        self.head = nn.Linear(8, 3)

    def forward(self, inputs):
        return self.head(self.second(self.first(inputs).relu()))


def with_head(*layers, width):
    return nn.Sequential(*layers, nn.ReLU(), nn.Flatten(), nn.Linear(width, 3))


def batch_norm():
    return with_head(nn.Linear(8, 8), nn.BatchNorm1d(8), width=8)


attention = partial(nn.TransformerEncoderLayer, 8, 2, 16, 0.0, batch_first=True)
MODELS = {
    "mlp": (mlp, (8,)),
    "convolution": (lambda: with_head(nn.Conv2d(2, 4, 3, 2, 1), width=16), (2, 4, 4)),
    "grouped 1-D": (lambda: with_head(nn.Conv1d(4, 4, 3, groups=2), width=16), (4, 6)),
    "group norm": (lambda: with_head(nn.Linear(8, 8), nn.GroupNorm(2, 8), width=8), (8,)),
    "residual": (lambda: with_head(Residual(nn.Linear(8, 8), nn.LayerNorm(8)), width=8), (8,)),
    "attention": (lambda: Sequence(attention()), (3, 8)),
    "lstm": (lambda: Sequence(nn.LSTM(8, 8, batch_first=True)), (3, 8)),
    "lora": (Lora, (8,)),
    "tied": (TiedAndUnused, (8,)),
}


@pytest.mark.parametrize("alike", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
def test_the_network_learns(name, alike):
    make_model, shape = MODELS[name]
    project = Project(make_model, classes(shape, alike=alike))
    result = project.run(10)
    assert (result.status, result.details.algorithm) == ("max_rounds", "kronecker")
    updates = {record["update"] for record in result.details.history[1:5]}
    assert updates == {"averaged" if alike else "pooled"}
    assert project.loss(result) < 0.3 * project.loss()


@pytest.mark.parametrize("sparse", [False, True])
def test_an_embedding_learns(sparse):
    labels = torch.arange(384) % 3
    tokens = 5 * labels[:, None] + torch.randint(5, (384, 4), generator=torch.manual_seed(0))
    sites = divide(tokens, labels, 3, alike=True)
    project = Project(lambda: Sequence(nn.Embedding(20, 8, sparse=sparse)), sites)
    result = project.run(8)
    assert project.loss(result) < 0.3 * project.loss()
    unseen = result.arrays["body.weight"].numpy()[15:]
    np.testing.assert_array_equal(unseen, project.model().body.weight.detach()[15:])


def test_tied_arrays_stay_equal_and_unused_ones_stay_as_they_were():
    project = Project(TiedAndUnused, classes())
    final, initial = project.run(3).arrays.to_torch_state_dict(), project.model().state_dict()
    assert torch.equal(final["first.weight"], final["second.weight"])
    assert not torch.equal(final["first.weight"], initial["first.weight"])
    assert torch.equal(final["unused.weight"], initial["unused.weight"])


def test_frozen_arrays_are_not_uploaded_and_come_back_unchanged():
    def make_model():
        return nn.Sequential(nn.Linear(8, 2000).requires_grad_(False), nn.Linear(2000, 3))

    project = Project(make_model, classes())
    final = project.run(3).arrays.to_torch_state_dict()
    assert torch.equal(final["0.weight"], project.model()[0].weight)
    (uploaded,) = project.exchanges[-1][1].content["arrays"].to_numpy_ndarrays()
    assert (uploaded.dtype, uploaded.size) == (np.float16, 2001 * 3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_final_model_has_the_users_names_and_types_and_full_precision(dtype):
    sites = [(inputs.to(dtype), labels) for inputs, labels in classes()]
    project = Project(lambda: batch_norm().to(dtype), sites)
    final, initial = project.run(3).arrays.to_torch_state_dict(), project.model().state_dict()
    assert [(k, v.dtype) for k, v in final.items()] == [(k, v.dtype) for k, v in initial.items()]
    assert project.exchanges[-1][0].content["arrays"]["0.weight"].dtype == "float16"
    assert not torch.equal(final["0.weight"], final["0.weight"].half().to(dtype))


@pytest.mark.parametrize("alike", [True, False])
def test_batch_norm_is_averaged_and_gets_one_warning_on_unlike_sites(alike, caplog):
    project = Project(lambda: nn.Sequential(nn.BatchNorm1d(8), mlp()), classes(alike=alike))
    with caplog.at_level(logging.WARNING):
        result = project.run(12)
    pooled_mean = torch.cat([inputs for inputs, _ in project.sites]).mean(0)
    np.testing.assert_allclose(result.arrays["0.running_mean"].numpy(), pooled_mean, atol=0.03)
    assert sum("GroupNorm" in message for message in caplog.messages) == (not alike)


@pytest.mark.parametrize("alike", [True, False])
def test_a_summed_loss_gives_the_model_of_its_mean(alike):
    summed = partial(functional.cross_entropy, reduction="sum")
    sites = classes(alike=alike)
    by_mean, by_sum = (
        Project(mlp, sites, criterion, epochs=2).run(4, l2=1.0).arrays["0.weight"].numpy()
        for criterion in (functional.cross_entropy, summed)
    )
    np.testing.assert_allclose(by_sum, by_mean, atol=1e-3)


def regression_sites(alike, offset=0.0, unit=1.0):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(600, 8, generator=generator) @ (torch.eye(8) + 0.2)
    slopes = torch.tensor([[2.0, -1.0, 0.5, 0, 0, 0, 0, 0]]).T
    targets = inputs @ slopes + 0.5 * torch.randn(600, 1, generator=generator)
    return divide(inputs, offset + unit * targets, 3, alike)


@pytest.mark.slow
@pytest.mark.parametrize("alike", [True, False])
@pytest.mark.parametrize(("l1", "l2"), [(0.0, 600.0), (300.0, 0.0), (200.0, 200.0)])
def test_penalties_give_nearly_scikit_learns_model_with_its_zeros(l1, l2, alike):
    project = Project(lambda: nn.Linear(8, 1), regression_sites(alike), functional.mse_loss)
    weights = project.run(30, l1=l1, l2=l2).arrays["weight"].numpy().ravel()
    inputs, targets = (torch.cat(part).numpy() for part in zip(*project.sites, strict=True))
    # scikit-learn divides the squared errors by twice the number of rows, and halves ‖w‖².
    alpha = (l1 + 2 * l2) / 1200
    reference = ElasticNet(alpha, l1_ratio=l1 / 1200 / alpha) if l1 else Ridge(l2)
    expected = reference.fit(inputs, targets).coef_.ravel()
    np.testing.assert_allclose(weights, expected, atol=0.06)
    assert (expected == 0).sum() >= (4 if l1 else 0) and not weights[expected == 0].any()


class HeadFirst(nn.Module):
    def __init__(self, link=lambda outputs: outputs):
        super().__init__()
        self.head, self.body, self.link = nn.Linear(16, 1), nn.Linear(8, 16), link

    def forward(self, inputs):
        return self.link(self.head(self.body(inputs).relu()))


@torch.no_grad()
def r_squared(project, result):
    inputs, targets = map(torch.cat, zip(*project.sites, strict=True))
    predictions = project.model(result.arrays.to_torch_state_dict())(inputs)
    return 1 - functional.mse_loss(predictions, targets) / targets.var()


@pytest.mark.parametrize("loss", [functional.mse_loss, functional.l1_loss, functional.huber_loss])
def test_targets_far_from_zero_need_no_scaling(loss):
    project = Project(HeadFirst, regression_sites(True, 5000.0, 10.0), loss)
    assert r_squared(project, project.run(15)) > 0.9


def test_uncentred_targets_at_many_positions_need_no_scaling():
    inputs = torch.randn(3, 64, 20, 8, generator=torch.manual_seed(0))
    project = Project(HeadFirst, [(x, 3 + x[..., :1]) for x in inputs], functional.mse_loss)
    assert r_squared(project, project.run(15)) > 0.8


def test_the_offset_is_found_in_a_loop_that_calls_forward_itself():
    def loop(optimizer, model, batches, criterion):
        usual_loop(optimizer, model.forward, batches, criterion)

    project = Project(HeadFirst, regression_sites(True, 5000.0, 10.0), functional.mse_loss, loop)
    assert r_squared(project, project.run(15)) > 0.9


def test_an_output_with_a_link_is_not_shifted_as_if_it_had_none():
    sites = [(inputs, targets.exp()) for inputs, targets in regression_sites(True, 1.6, 0.1)]
    project = Project(lambda: HeadFirst(torch.exp), sites, functional.mse_loss)
    assert r_squared(project, project.run(15)) > 0.5


def test_a_run_whose_loss_has_risen_gets_one_warning(caplog):
    calls = itertools.count()

    def growing(outputs, targets):
        return functional.mse_loss(outputs, targets) + next(calls) / 10

    Project(HeadFirst, regression_sites(True), growing).run(9)
    assert sum("training loss has risen" in message for message in caplog.messages) == 1


def test_a_loss_that_crosses_zero_trains_on_with_one_warning(caplog):
    project = Project(HeadFirst, regression_sites(True), lambda *x: functional.mse_loss(*x) - 2)
    assert r_squared(project, project.run(15)) > 0.9
    assert sum("loss is negative" in message for message in caplog.messages) == 1


def test_a_buffer_that_changes_in_some_rounds_only_is_averaged():
    class Peak(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("peak", torch.zeros(()))

        def forward(self, inputs):
            self.peak.copy_(torch.maximum(self.peak, inputs.max()))
            return inputs

    project = Project(lambda: nn.Sequential(Peak(), mlp()), classes())
    result = project.run(4)
    peaks = [float(inputs.max()) for inputs, _ in project.sites]
    assert [record["replies"] for record in result.details.history] == 4 * [3]
    assert np.mean(peaks) < result.arrays["0.peak"].numpy() <= max(peaks)
