"""Provides the proximal term that a client adds to the loss in its torch training loop.

The term is a quadratic penalty that keeps the client's parameters near the server's model.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.protocol.shift import unpack_shift


def proximal_term(model: nn.Module, config: Mapping[str, Any]) -> Callable[[], torch.Tensor]:
    """Return a function that computes μ/2 ‖x − anchor‖², to add to the loss in each training step.

    Here x are the model's parameters at that step. The anchor is the parameters that the server
    sent, moved by a shift that stands for the site's dual variable and corrects the site's drift.
    Under FedProx there is no shift, so this is FedProx's term (Li et al., 2020, "Federated
    optimization in heterogeneous networks"). Under a strategy that sends no μ, the term is zero.

    Parameters
    ----------
    model : torch.nn.Module
        The model that the site trains. Call `proximal_term` in every round, right after loading
        the server's parameters into the model and moving it to its device.
    config : mapping
        The config that came with those parameters: the `config` of `NumPyClient.fit`, or
        `message.content["config"]`. It holds the shift, and μ as "proximal_mu" or "proximal-mu".

    Returns
    -------
    callable
        A function without arguments, which returns the term as a scalar tensor. Add that to the
        batch's mean loss, not to a summed one.

    Raises
    ------
    InputError
        If `model` is no torch module, `config` is no mapping, or its μ is no number.

    Warns
    -----
    UserWarning
        If the shift does not fit the model's arrays. It is then left out.

    Examples
    --------
    >>> model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    >>> proximal = proximal_term(model, message.content["config"])
    >>> for images, labels in loader:
    ...     optimizer.zero_grad()
    ...     (criterion(model(images), labels) + proximal()).backward()
    ...     optimizer.step()
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be a torch.nn.Module, not a {type(model).__name__}")
    mu = _read_mu(config)
    shifts = _shifts_by_tensor_id(model, config)
    anchored = [
        (parameter, parameter.detach() + shifts.get(id(parameter), 0.0))
        for parameter in model.parameters()
    ]

    def term() -> torch.Tensor:
        squares = [(parameter - anchor).square().sum() for parameter, anchor in anchored]
        return 0.5 * mu * torch.stack(squares).sum()

    return term


def _read_mu(config: Mapping[str, Any]) -> float:
    """Return μ, the weight of the penalty for leaving the server's model, from the server's config.

    Flower's two APIs spell its key differently, and without either it is zero. Raise an
    `InputError` if `config` is no mapping or μ is no number.
    """
    if not hasattr(config, "get"):
        raise InputError(
            f"config must be the mapping that the server sent, not a {type(config).__name__}"
        )
    mu = plain(config.get("proximal_mu", config.get("proximal-mu", 0.0)))
    try:
        return float(mu)
    except (TypeError, ValueError):
        raise InputError(f"the config's proximal_mu must be a number, not {mu!r}") from None


def _shifts_by_tensor_id(model: nn.Module, config: Mapping[str, Any]) -> dict[int, torch.Tensor]:
    """Return the server's shift for each of the model's tensors, under the `id` of that tensor.

    A shift, sent in `config`, moves the centre of the penalty that keeps a tensor near the server's
    value. The shifts may cover the whole `state_dict`, the parameters, or only the trained ones,
    and their sizes tell which. If they fit none of these, warn and return no shifts.
    """
    shifts = unpack_shift(config)
    state = list(model.state_dict(keep_vars=True).values())
    parameters = list(model.parameters())
    trained = [parameter for parameter in parameters if parameter.requires_grad]
    for tensors in (state, parameters, trained):
        if [tensor.numel() for tensor in tensors] == [shift.size for shift in shifts]:
            return {
                id(tensor): torch.from_numpy(shift).reshape(tensor.shape).to(tensor)
                for tensor, shift in zip(tensors, shifts, strict=True)
            }
    if shifts:
        warnings.warn(
            "the server's arrays do not have the sizes of this model's, so proximal_term leaves "
            "out the site's shift and gives FedProx's term",
            stacklevel=3,
        )
    return {}
