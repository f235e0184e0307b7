"""Converts the models and configs that users pass to the types that Flower and the solvers need."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from flwr.app import Array as FlowerArray
from flwr.app import ConfigRecord
from flwr.common import Parameters, parameters_to_ndarrays

from sadmm_flwr.common.arguments import as_list, is_instance_of, plain
from sadmm_flwr.common.arrays import Array, float_array
from sadmm_flwr.common.errors import InputError


def as_model_arrays(name: str, model: Any) -> list[Array]:
    """Return a user's `model` as a list of NumPy arrays, each with its own dtype.

    It may be Flower's `Parameters` or `ArrayRecord`, a `state_dict`, or any collection or iterator
    of arrays, tensors, pandas objects or nested lists. For anything else, raise an `InputError`
    that calls the argument `name`.
    """
    if isinstance(model, Parameters):
        return parameters_to_ndarrays(model)
    items = model.values() if isinstance(model, Mapping) else model
    return [_as_array(f"each array of {name}", item) for item in as_list(name, items, of="arrays")]


def as_initial_arrays(name: str, model: Any) -> list[Array]:
    """Return a user's initial `model`, such as a `state_dict`, as a list of NumPy arrays.

    A single array outside a list raises an `InputError` that calls the argument `name`. Its rows
    would be taken for the model's arrays, and there are no known shapes yet to show the mistake.
    """
    if hasattr(model, "shape"):
        raise InputError(f"{name} must be a list of arrays; put a single array into a list")
    return as_model_arrays(name, model)


def _as_array(name: str, value: Any) -> Array:
    """Convert one of a model's arrays to NumPy, and keep its dtype if NumPy has that type."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value
    if isinstance(value, FlowerArray):
        value = value.numpy()
    elif is_instance_of(value, "torch.Tensor"):
        tensor = value.detach().cpu().to_dense()
        value = (tensor.float() if str(tensor.dtype) == "torch.bfloat16" else tensor).numpy()
    elif hasattr(value, "to_numpy"):  # This keeps the dtype of a data frame or a series.
        value = value.to_numpy()
    elif not hasattr(value, "dtype"):
        value = plain(value)
    with suppress(ValueError):  # For a ragged list, `float_array` gives the clearer message.
        array = np.asarray(value)
        if array.dtype.kind in "fiub" and not is_instance_of(value, "numpy.ma.MaskedArray"):
            return array
    return float_array(name, value)


def as_config_record(name: str, config: Any) -> ConfigRecord:
    """Return a user's `config`, which may be a dictionary or None, as Flower's `ConfigRecord`.

    If such a record cannot hold it, raise an `InputError` that calls the argument `name`.
    """
    if config is None:
        return ConfigRecord()
    if isinstance(config, ConfigRecord):
        return config
    try:
        return ConfigRecord(plain(dict(config)))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a ConfigRecord, or a dictionary of numbers, text and lists of those"
        ) from None
