"""Turns the arrays of a fitted model into a torch `state_dict` or a torch module."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sadmm_flwr.common.arguments import is_instance_of
from sadmm_flwr.common.arrays import Array, float_array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.networks.functions import parse_activation
from sadmm_flwr.problems.networks.network import Network

_ACTIVATION_MODULES: dict[str, type[nn.Module]] = {
    "sigmoid": nn.Sigmoid,
    "tanh": nn.Tanh,
    "softplus": nn.Softplus,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "relu": nn.ReLU,
    "leaky_relu": nn.LeakyReLU,
    "elu": nn.ELU,
    "identity": nn.Identity,
}


def to_state_dict(model: nn.Module, parameters: Iterable[Array]) -> dict[str, Tensor]:
    """Return the arrays of a result as a dictionary that `model.load_state_dict` takes.

    Parameters
    ----------
    model : torch.nn.Module
        The model that gives the arrays their names. It is not changed.
    parameters : iterable of array-like
        The arrays, such as `result.parameters`, in the order of the model's `state_dict`. They are
        either all of its arrays, or only those that require a gradient. In the second case, the
        others are copied from the model.

    Returns
    -------
    dict of str to torch.Tensor
        A new tensor for each entry of the model's `state_dict`.

    Raises
    ------
    InputError
        If the number of arrays fits neither case, or one of them is not numeric.

    Examples
    --------
    >>> result = simulate(SADMM(), clients)
    >>> model.load_state_dict(to_state_dict(model, result.parameters))
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be a torch.nn.Module, not a {type(model).__name__}")
    arrays = _as_list(parameters)
    state = model.state_dict(keep_vars=True)
    trained_names = [name for name, tensor in state.items() if tensor.requires_grad]
    names = list(state) if len(arrays) == len(state) else trained_names
    if len(names) != len(arrays):
        raise InputError(
            f"the model has {len(state)} arrays, of which {len(trained_names)} require a gradient, "
            f"and the result has {len(arrays)}; freeze those that the loss does not depend on"
        )
    result = {name: tensor.detach().clone() for name, tensor in state.items()}
    for name, array in zip(names, arrays, strict=True):
        result[name] = _new_tensor(name, array, state[name].shape)
    return result


def _as_list(parameters: Any) -> list[Any]:
    """Return the argument `parameters` as a list of arrays, or raise an `InputError`."""
    # Iterating over a dictionary or a data frame would give its labels.
    has_labels = isinstance(parameters, Mapping) or hasattr(parameters, "columns")
    is_matrix = is_instance_of(parameters, "casadi.DM")
    if has_labels or is_matrix or not isinstance(parameters, Iterable):
        raise InputError(
            "parameters must be a list of arrays, such as result.parameters, "
            f"not a {type(parameters).__name__}"
        )
    return list(parameters)


def _new_tensor(name: str, values: Any, shape: tuple[int, ...]) -> Tensor:
    """Copy the values for the entry `name` of a `state_dict`, whose shape is `shape`, to a tensor.

    Tensors and NumPy arrays keep their dtype. Other values become float64.
    """
    if isinstance(values, Tensor):
        return values.detach().clone()
    if isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "biufc":
        return torch.tensor(values.copy())  # Torch refuses a view that runs backwards.
    tensor = torch.tensor(float_array(f"the array for {name}", values).copy())
    # CasADi and pandas give a vector as a matrix with one column.
    fits = list(tensor.squeeze().shape) == [length for length in shape if length != 1]
    return tensor.reshape(shape) if fits else tensor


def to_module(network: Network, parameters: Sequence[Array]) -> nn.Sequential:
    """Return a float64 torch module with the architecture `network` and the arrays `parameters`."""
    modules: list[nn.Module] = []
    for index, has_bias in enumerate(network.biases):
        inputs, units = network.widths[index : index + 2]
        modules.append(nn.utils.skip_init(nn.Linear, inputs, units, has_bias, dtype=torch.float64))
        if index < len(network.activations):
            name, constants = parse_activation(network.activations[index])
            modules.append(_ACTIVATION_MODULES[name](*constants))
    model = nn.Sequential(*modules)
    model.load_state_dict(to_state_dict(model, parameters))
    return model
