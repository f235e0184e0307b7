"""Converts torch's tensors to float64 and to NumPy, and finds those that require a gradient."""

from typing import Any

import torch
from torch import Tensor

from sadmm_flwr.common.arrays import Array


def as_array(tensor: Tensor) -> Array:
    """Return a tensor's values as a float64 NumPy array, which may share its memory."""
    return tensor.detach().cpu().double().numpy()


def to_numpy(tensor: Tensor) -> Array:
    """Return a tensor from any device as a NumPy array, which may share its memory.

    It keeps its dtype, except that bfloat16, which NumPy lacks, becomes float32.
    """
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def copy_to_numpy(tensor: Tensor) -> Array:
    """Return a copy of a tensor with its dtype, or in float32 for bfloat16, which NumPy lacks."""
    return to_numpy(tensor).copy()


def to_float64(value: Any, integers_too: bool = False) -> Any:
    """Return a floating-point tensor in float64 on the CPU, and any other value as it is.

    With `integers_too`, tensors of all dtypes are converted.
    """
    if isinstance(value, Tensor) and (integers_too or value.is_floating_point()):
        return value.to("cpu", torch.float64)
    return value


def needs_gradient(value: Any) -> bool:
    """Return whether `value` is a tensor that requires a gradient, or a container that has one."""
    if isinstance(value, Tensor):
        return value.requires_grad
    if isinstance(value, dict):
        return any(map(needs_gradient, value.values()))
    return isinstance(value, list | tuple) and any(map(needs_gradient, value))
