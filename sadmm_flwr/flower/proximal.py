"""The proximal term for a torch training loop."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from sadmm_flwr.protocol.shift import unpack_shift


def proximal_term(model: nn.Module, config: Mapping[str, Any]) -> Callable[[], torch.Tensor]:
    """A function that gives μ/2 ‖x − anchor‖², to add to a mean loss in each training step.

    Call this right after loading the parameters that the server sent. Training starts there, and
    the anchor is those parameters moved by the site's dual, which is in `config`. Under FedProx
    this is FedProx's term, and under a strategy that sends no μ it is zero.
    """
    mu = float(config.get("proximal_mu", config.get("proximal-mu", 0.0)))
    shifts = _shifts(model, config)
    pairs = [(p, p.detach() + shifts.get(id(p), 0.0)) for p in model.parameters()]

    def term() -> torch.Tensor:
        squares = [(parameter - anchor).square().sum() for parameter, anchor in pairs]
        return 0.5 * mu * torch.stack(squares).sum()

    return term


def _shifts(model: nn.Module, config: Mapping[str, Any]) -> dict[int, torch.Tensor]:
    """By the id of each tensor. A project sends its state_dict, or some of its parameters."""
    shifts, parameters = unpack_shift(config), list(model.parameters())
    state = list(model.state_dict(keep_vars=True).values())
    for tensors in (state, parameters, [p for p in parameters if p.requires_grad]):
        if [tensor.numel() for tensor in tensors] == [shift.size for shift in shifts]:
            pairs = zip(tensors, shifts, strict=True)
            return {id(t): torch.from_numpy(shift).reshape(t.shape).to(t) for t, shift in pairs}
    if shifts:
        warnings.warn(
            "the server's arrays are not this model's, so the term is FedProx's", stacklevel=3
        )
    return {}
