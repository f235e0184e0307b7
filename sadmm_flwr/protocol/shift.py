"""Sends ADMM's dual variable to a client that runs its own training loop.

Such a client is sent the server's model x_0, as under FedProx. The config also holds a shift,
−λ_i/ρ, and `proximal_term` centres its penalty on x_0 plus that shift. Other clients ignore it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array

_SHIFT_KEY = "sadmm-shift"
_SIZES_KEY = "sadmm-shift-sizes"


def half_precision(shift: Array) -> Array:
    """Round a shift to float16, in which it is sent. That is precise enough for training by SGD."""
    return np.clip(shift, -6e4, 6e4).astype(np.float16)  # The largest float16 is 65,504.


def pack_shift(arrays: Sequence[Array]) -> dict[str, bytes]:
    """Return the config entries that carry a shift, given as an array for each of the model's."""
    sizes = np.array([array.size for array in arrays], dtype="<i8")
    entries = np.concatenate([array.ravel() for array in arrays], dtype="<f2")
    return {_SHIFT_KEY: entries.tobytes(), _SIZES_KEY: sizes.tobytes()}


def unpack_shift(config: Mapping[str, Any]) -> list[Array]:
    """Return the shift in a config as a flat array for each of the model's, or an empty list."""
    if _SHIFT_KEY not in config:
        return []
    ends = np.cumsum(np.frombuffer(config[_SIZES_KEY], dtype="<i8"))
    return np.split(np.frombuffer(config[_SHIFT_KEY], dtype="<f2").astype(np.float32), ends[:-1])
