"""The project's whole list of arrays, of which a run optimises or averages all but the frozen."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.flower import wire
from sadmm_flwr.problems.frozen import Frozen
from sadmm_flwr.protocol.layout import Layout
from sadmm_flwr.protocol.replies import Refusal, Reply

# In a request, the places of the arrays that the server holds fixed. A site whose own differ
# refuses, and names them under the same key.
FROZEN = wire.PREFIX + "frozen"
_MASK_FILL = -1e4  # the mildest usual stand-in for -inf


class GlobalModel:
    """`places` are frozen, and so is an attention mask, or any array with infinities."""

    def __init__(
        self,
        arrays: Sequence[Array],
        names: Sequence[str] | None,
        averaged: Sequence[int | str] | None,
        places: Sequence[int],
    ) -> None:
        self.names = list(names or map(str, range(len(arrays))))
        self.frozen = Frozen({i: a for i, a in enumerate(arrays) if i in places or _is_mask(a)})
        if averaged is not None:
            named = dict(enumerate(self.names))
            gone = [self.names[place] for place in self.frozen.arrays]
            keys = (named.get(key, key) if isinstance(key, int) else key for key in averaged)
            averaged = [key for key in keys if key not in gone]
        self.layout = Layout(self.frozen.remove(arrays), self.frozen.remove(self.names), averaged)

    def initial(self) -> list[Array]:
        return self.frozen.insert(self.layout.join(self.layout.start, self.layout.averaged))

    def penalized(self, free: Sequence[ArrayLike] | None, penalize_bias: bool) -> Array:
        """As `Layout.penalized`, where `free` may also have masks for the frozen arrays."""
        if free is None and self.frozen.arrays:
            # A bias without a name is known by the arrays beside it, which may be frozen.
            whole = Layout([np.zeros_like(array) for array in self.initial()], self.names, None)
            parts = whole.join(whole.penalized(None, penalize_bias), whole.averaged, cast=False)
            free = [part == 0 for part in parts]
        if free is not None and len(free) == len(self.names):
            free = self.frozen.remove(free)
        return self.layout.penalized(free, penalize_bias)

    def identity(self) -> dict[str, str]:
        """For a checkpoint, which does not store the frozen arrays."""
        digest = hashlib.sha256()
        for array in self.frozen.arrays.values():
            digest.update(array.tobytes())
        found = {"the frozen arrays": self.frozen.places, "their hash": digest.hexdigest()[:12]}
        return found if self.frozen.arrays else {}

    def more_to_freeze(self, metrics: Mapping[str, Any]) -> list[int] | None:
        """The places that a site asks to have frozen, if they go beyond the present ones."""
        asked = str(metrics.get(FROZEN, "")).split()
        places = [place for place in range(len(self.names)) if str(place) in asked]
        beyond = set(places) > set(self.frozen.arrays) and len(places) < len(self.names)
        return places if beyond else None

    def read_reply(
        self, tensors: Sequence[bytes], rows: Any, metrics: Mapping[str, Any], narrow: bool
    ) -> Reply:
        """A reply may leave the frozen arrays out. With `narrow`, float32 is not widened."""
        whole = len(tensors) == len(self.names)
        layout = self.layout.narrowed() if narrow else self.layout
        reply = wire.read_reply(
            layout, self.frozen.remove(tensors) if whole else tensors, rows, metrics
        )
        for place, array in (
            self.frozen.arrays.items() if whole and not isinstance(reply, Refusal) else ()
        ):
            if not _holds(tensors[place], array):
                cause = f"it changed the array {self.names[place]}, which is frozen or a mask"
                return Refusal.because(cause, reply.sender.site)
        return reply


def stored_places(identity: Mapping[str, Any]) -> list[int]:
    return list(map(int, identity.get("the frozen arrays", "").split()))


def _is_mask(array: Array) -> bool:
    """It has infinities or its dtype's limit, or is a matrix of zeros and one stand-in for -inf."""
    if array.dtype.kind != "f" or not array.size or np.isnan(array).any():
        return False
    lowest, highest = float(array.min()), float(array.max())
    if max(-lowest, highest) >= float(np.finfo(array.dtype).max):
        return True
    filled = array.ndim > 1 and lowest <= _MASK_FILL and highest == 0
    return filled and bool(np.isin(array, (lowest, 0)).all())


def _holds(tensor: bytes, array: Array) -> bool:
    try:
        return np.array_equal(wire.read_array(tensor, array.shape), array)
    except wire.UNREADABLE:
        return False
