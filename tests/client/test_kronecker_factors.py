"""A layer's curvature factors, against each example's gradient from torch's autograd."""

import pytest
import torch
from torch import nn

from sadmm_flwr.client.kronecker import torch_blocks
from sadmm_flwr.client.kronecker.factors import BlockFactors

EXAMPLES = 6


def factors_and_gradients(layer, inputs, example_axis=0):
    (block,) = torch_blocks.blocks_of(layer)
    gradients = []
    for example in inputs.split(1, example_axis):
        layer.zero_grad()
        layer(example).sin().sum().backward()
        gradients.append(block.gradient().clone())
    passes = []
    layer.register_forward_hook(torch_blocks.watch(block, passes))
    layer(inputs).sin().sum().backward()
    factors = BlockFactors(torch.eye(sum(block.widths)), torch.eye(block.rows))
    factors.add_batch(block.gradient(), passes, EXAMPLES, to_sum=1.0)
    return factors, torch.stack(gradients)


def require_shampoos_factors(factors, gradients, weight=1.0):
    columns = (gradients.mT @ gradients).sum(0)
    close = {"rtol": 1e-3, "atol": 1e-3}
    torch.testing.assert_close(
        factors.columns.sketch, EXAMPLES * columns / columns.trace(), **close
    )
    torch.testing.assert_close(
        factors.rows.sketch, weight * (gradients @ gradients.mT).sum(0), **close
    )
    assert factors.rows.trace == pytest.approx(weight * float(columns.trace()), rel=1e-4)


@pytest.mark.filterwarnings("ignore:Using padding")
@pytest.mark.parametrize(
    ("make_layer", "shape", "example_axis"),
    [
        (lambda: nn.Conv2d(2, 3, 3, padding=1), (EXAMPLES, 2, 5, 5), 0),
        (lambda: nn.Conv1d(8, 12, 3, stride=2, bias=False), (EXAMPLES, 8, 7), 0),
        (lambda: nn.Conv2d(2, 3, (2, 4), padding="same"), (EXAMPLES, 2, 5, 5), 0),
        (lambda: nn.Linear(9, 11), (EXAMPLES, 2, 9), 0),
        (lambda: nn.Linear(3, 2), (EXAMPLES, 2, 4, 3), 0),
        (lambda: nn.Linear(9, 11), (4, EXAMPLES, 9), 1),
    ],
)
def test_a_layer_with_positions_has_the_factors_of_its_examples(make_layer, shape, example_axis):
    torch.manual_seed(0)
    require_shampoos_factors(*factors_and_gradients(make_layer(), torch.randn(shape), example_axis))


def test_the_first_examples_stand_for_a_batch_whose_patches_are_too_many(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(torch_blocks, "_MOST_PATCH_ENTRIES", 2 * 9 * 18)
    factors, gradients = factors_and_gradients(nn.Conv2d(2, 3, 3), torch.randn(EXAMPLES, 2, 5, 5))
    require_shampoos_factors(factors, gradients[:2], weight=3.0)


def test_positions_that_are_as_many_as_the_rows_are_not_taken_for_time(monkeypatch):
    monkeypatch.setattr(torch_blocks, "_MOST_PATCH_ENTRIES", 2 * EXAMPLES * 6)
    inputs = torch.randn(2 * EXAMPLES, 2, EXAMPLES + 2, generator=torch.manual_seed(0))
    factors, gradients = factors_and_gradients(nn.Conv1d(2, 3, 3), inputs)
    require_shampoos_factors(factors, gradients[:2], weight=6.0)


def test_a_convolution_that_trims_its_outputs_has_factors_too():
    layer = nn.Conv1d(2, 3, 3, padding=2)
    layer.register_forward_hook(lambda layer, arguments, outputs: outputs[..., :-2])
    factors, _ = factors_and_gradients(layer, torch.randn(EXAMPLES, 2, 7))
    assert factors.columns.trace > 0 and factors.rows.trace > 0


def test_a_vanishing_gradient_leaves_the_factors_finite():
    factors = BlockFactors(torch.eye(2), torch.eye(2))
    factors.add_batch(torch.full((2, 2), 1e-20), [], EXAMPLES, to_sum=1.0)
    assert factors.columns.sketch.isfinite().all()
