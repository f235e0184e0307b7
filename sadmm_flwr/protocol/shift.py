"""Sends ADMM's correction for a site's drift to a client that runs its own training loop.

Such a client is sent the server's model x_0, and as under FedProx it adds a penalty for moving away
from it. Flower's config also holds a shift, −λ_i/ρ, which is the site's dual variable over the
penalty's weight. `proximal_term` centres the penalty on x_0 plus that shift, which offsets the pull
of the site's own data. A client that does not call it ignores the shift.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array

_SHIFT_KEY = "sadmm-shift"
_SIZES_KEY = "sadmm-shift-sizes"


def half_precision(shift: Array) -> Array:
    """Round a shift to float16, in which it is sent, and clip entries that would overflow.

    The shift is the vector by which a client moves the centre of its penalty for leaving the
    server's model. Half precision saves bytes, and is enough for training by SGD.
    """
    return np.clip(shift, -6e4, 6e4).astype(np.float16)  # The largest float16 is 65,504.


def pack_shift(arrays: Sequence[Array]) -> dict[str, bytes]:
    """Encode a shift as entries for Flower's config: its values in float16, and its arrays' sizes.

    The shift tells a client how far to move the centre of its penalty for leaving the server's
    model. `arrays` holds it, as one array for each of the model's arrays.
    """
    sizes = np.array([array.size for array in arrays], dtype="<i8")
    entries = np.concatenate([array.ravel() for array in arrays], dtype="<f2")
    return {_SHIFT_KEY: entries.tobytes(), _SIZES_KEY: sizes.tobytes()}


def unpack_shift(config: Mapping[str, Any]) -> list[Array]:
    """Return the shift that the server put into Flower's config, or an empty list if there is none.

    The shift tells a client how far to move the centre of its penalty for leaving the server's
    model. It is returned as one flat array for each of the model's arrays.
    """
    if _SHIFT_KEY not in config:
        return []
    ends = np.cumsum(np.frombuffer(config[_SIZES_KEY], dtype="<i8"))
    return np.split(np.frombuffer(config[_SHIFT_KEY], dtype="<f2").astype(np.float32), ends[:-1])
