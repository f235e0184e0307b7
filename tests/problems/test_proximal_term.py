"""Tests the proximal term that a client adds to the loss in its torch training loop."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import torch
from flwr.app import ConfigRecord
from torch import nn

from sadmm_flwr import InputError, proximal_term
from sadmm_flwr.protocol.shift import pack_shift


@pytest.mark.parametrize(
    "config",
    [
        {"proximal_mu": 0.5},
        {"proximal-mu": 0.5},
        ConfigRecord({"proximal-mu": 0.5}),
        pd.Series({"proximal_mu": 0.5}),
        {"proximal_mu": np.float32(0.5)},
        {"proximal_mu": np.array(0.5)},
        {"proximal_mu": torch.tensor(0.5, requires_grad=True)},
        {"proximal_mu": ca.DM(0.5)},
    ],
)
def test_the_term_pulls_towards_the_anchor(config):
    model = nn.Linear(2, 1)
    term = proximal_term(model, config)
    with torch.no_grad():
        model.weight += 2
    term().backward()
    assert term().item() == pytest.approx(0.5 / 2 * 8)
    assert model.weight.grad[0].tolist() == pytest.approx([1, 1])


def test_a_shift_moves_the_anchor_unless_it_has_other_sizes():
    model = nn.Linear(2, 1)
    fitting = {"proximal_mu": 2.0, **pack_shift([np.array([1.0, 2.0]), np.array([3.0])])}
    assert proximal_term(model, fitting)().item() == pytest.approx(1 + 4 + 9)
    with pytest.warns(UserWarning, match="leaves out the site's shift"):
        term = proximal_term(model, {"proximal_mu": 2.0, **pack_shift([np.ones(3)])})
    assert term().item() == 0


@pytest.mark.parametrize(
    ("model", "config", "cause"),
    [
        (nn.Linear(2, 1).parameters(), {}, "model must be a torch.nn.Module, not a generator"),
        (nn.Linear(2, 1), 0.5, "config must be the mapping"),
        (nn.Linear(2, 1), {"proximal_mu": np.ones(2)}, "proximal_mu must be a number"),
    ],
)
def test_a_bad_argument_is_named(model, config, cause):
    with pytest.raises(InputError, match=cause):
        proximal_term(model, config)
