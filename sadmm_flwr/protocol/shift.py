"""A foreign client's dual, as the shift from the parameters that it is sent to its anchor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array

_SHIFT, _SIZES = "sadmm-shift", "sadmm-shift-sizes"


def half_precision(shift: Array) -> Array:
    """As a shift travels, which is plenty for SGD."""
    return np.clip(shift, -6e4, 6e4).astype(np.float16)


def pack_shift(arrays: Sequence[Array]) -> dict[str, bytes]:
    sizes = np.array([array.size for array in arrays], dtype="<i8")
    entries = np.concatenate([array.ravel() for array in arrays], dtype="<f2")
    return {_SHIFT: entries.tobytes(), _SIZES: sizes.tobytes()}


def unpack_shift(config: Mapping[str, Any]) -> list[Array]:
    """One flat array for each of the model's, or none if the config has no shift."""
    if _SHIFT not in config:
        return []
    ends = np.cumsum(np.frombuffer(config[_SIZES], dtype="<i8"))
    return np.split(np.frombuffer(config[_SHIFT], dtype="<f2").astype(np.float32), ends[:-1])
