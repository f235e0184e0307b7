"""A foreign client's dual, as the shift from the parameters that it is sent to its anchor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array, flatten

_SHIFT, _SIZES = "sadmm-shift", "sadmm-shift-sizes"


def pack_shift(arrays: Sequence[Array]) -> dict[str, bytes]:
    sizes = np.array([array.size for array in arrays], dtype="<i8")
    return {_SHIFT: flatten(arrays).astype("<f2").tobytes(), _SIZES: sizes.tobytes()}


def unpack_shift(config: Mapping[str, Any]) -> list[Array]:
    """One flat array for each of the model's, or none if the config has no shift."""
    if _SHIFT not in config:
        return []
    ends = np.cumsum(np.frombuffer(config[_SIZES], dtype="<i8"))
    return np.split(np.frombuffer(config[_SHIFT], dtype="<f2").astype(float), ends[:-1])
