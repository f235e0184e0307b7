"""Keeps track of the model's arrays at the server, some of which may be frozen and not trained."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.flower import kronecker_wire, wire
from sadmm_flwr.flower.npy import READING_ERRORS, read_array
from sadmm_flwr.problems.frozen import FrozenArrays
from sadmm_flwr.protocol.blocks import Structure, shapes_checksum
from sadmm_flwr.protocol.layout import ParameterLayout
from sadmm_flwr.protocol.replies import Refusal, Reply

# Under this key, a request lists the indices of the arrays that the server holds fixed. A site that
# freezes other arrays refuses the request, and lists its own under the same key.
FROZEN_KEY = wire.PREFIX + "frozen"
_FROZEN_IN_CHECKPOINT = "the frozen arrays"
_STRUCTURE_IN_CHECKPOINT = "the arrays that the sites train"
_MASK_FILL = -1e4  # Attention masks use this value, or a lower one, in place of minus infinity.


class GlobalModel:
    """Divides the server's model into arrays that stay fixed (frozen) and those that change.

    The arrays at `frozen_indices` are frozen, and so is any that looks like an attention mask. Of
    the others, those that `averaged` gives by name or index are averaged over the sites, and the
    rest are optimised. If the sites train by batches, their `structure` says which arrays they
    train and which are buffers to average, and all others are frozen.
    """

    def __init__(
        self,
        arrays: Sequence[Array],
        names: Sequence[str] | None,
        averaged: Sequence[int | str] | None,
        frozen_indices: Sequence[int],
        structure: Structure | None = None,
    ) -> None:
        self.names = list(names or map(str, range(len(arrays))))
        self.shapes_checksum = shapes_checksum(array.shape for array in arrays)
        self.structure = structure
        if structure is not None:
            in_use = {*structure.array_sizes(), *structure.buffers}
            frozen_indices = [index for index in range(len(arrays)) if index not in in_use]
            averaged = [*(averaged or ()), *structure.buffers]
        self.frozen = FrozenArrays(
            {i: a for i, a in enumerate(arrays) if i in frozen_indices or _is_attention_mask(a)}
        )
        if averaged is not None:
            averaged = self._unfrozen_names(averaged)
        self.layout = ParameterLayout(
            self.frozen.remove(arrays), self.frozen.remove(self.names), averaged
        )
        if structure is not None and structure.array_sizes() != self._optimized_sizes():
            raise InputError(
                "the arrays that the sites' SiteOptimizers train are not those that the server can "
                "optimise; name none of them in averaged, and give them a floating-point type"
            )

    def _optimized_sizes(self) -> dict[int, int]:
        """Return the number of entries of each optimised array, by its index in the whole model."""
        indices = self.frozen.remove(range(len(self.names)))
        sizes = list(zip(indices, map(math.prod, self.layout.shapes), strict=True))
        return dict(self.layout.partition(sizes)[0])

    def as_sent(self, arrays: Sequence[Array]) -> list[Array]:
        """Return the model's arrays in the precision in which the sites are sent them.

        To save bytes, those that `SiteOptimizer`s train become float16 where that is accurate
        enough. All others stay as they are.
        """
        trained = {} if self.structure is None else self.structure.array_sizes()
        return [
            kronecker_wire.in_half_precision(array) if index in trained else array
            for index, array in enumerate(arrays)
        ]

    def _unfrozen_names(self, keys: Sequence[int | str]) -> list[int | str]:
        """Turn a list of arrays' names or indices into names, and leave out the untrained arrays.

        Indices would shift once those frozen arrays are removed from the model, and names do not. A
        key that fits no array stays as it is, and `ParameterLayout` reports it.
        """
        name_by_index = dict(enumerate(self.names))
        frozen_names = [self.names[index] for index in self.frozen.arrays]
        names = [name_by_index.get(key, key) if isinstance(key, int) else key for key in keys]
        return [name for name in names if name not in frozen_names]

    def initial_arrays(self) -> list[Array]:
        """Return all of the model's arrays as they were at the start of the run."""
        return self.frozen.insert(self.layout.join(self.layout.start, self.layout.averaged))

    def penalized(self, free: Sequence[ArrayLike] | None, penalize_bias: bool) -> Array:
        """Return a vector with 1 for each optimised parameter that `l1` and `l2` apply to, else 0.

        `free` has a mask for each array, which is true where there is no penalty. It may leave out
        the arrays that are not trained. If it is None, the biases are unpenalised unless
        `penalize_bias` is set.
        """
        if free is None and self.frozen.arrays:
            # A bias without a name is recognised by the arrays beside it, which may be frozen.
            full = ParameterLayout(
                [np.zeros_like(array) for array in self.initial_arrays()], self.names
            )
            weights = full.join(full.penalized(None, penalize_bias), full.averaged, cast=False)
            free = [array == 0 for array in weights]
        if free is not None and len(free) == len(self.names):
            free = self.frozen.remove(free)
        return self.layout.penalized(free, penalize_bias)

    def checkpoint_identity(self) -> dict[str, str]:
        """Return what a checkpoint records of which arrays are trained and which stay fixed.

        A resumed run must match it. The fixed arrays' values are recorded only as a hash.
        """
        identity = {}
        if self.structure is not None:
            identity[_STRUCTURE_IN_CHECKPOINT] = self.structure.to_text()
        if self.frozen.arrays:
            digest = hashlib.sha256()
            for array in self.frozen.arrays.values():
                digest.update(array.tobytes())
            identity[_FROZEN_IN_CHECKPOINT] = self.frozen.indices_as_text
            identity["their hash"] = digest.hexdigest()[:12]
        return identity

    def indices_to_freeze(self, metrics: Mapping[str, Any]) -> list[int] | None:
        """Return the indices of the arrays that a site's reply asks the server to hold fixed.

        A site lists in its `metrics` the arrays that it does not train. The result is None if the
        list adds nothing to the arrays that are fixed already, omits one of them, or leaves no
        array to train.
        """
        requested = str(metrics.get(FROZEN_KEY, "")).split()
        indices = [index for index in range(len(self.names)) if str(index) in requested]
        if set(indices) > set(self.frozen.arrays) and len(indices) < len(self.names):
            return indices
        return None

    def read_reply(
        self,
        tensors: Sequence[bytes],
        rows: Any,
        metrics: Mapping[str, Any],
        in_model_precision: bool,
    ) -> Reply:
        """Decode a client's serialised arrays, number of examples and metrics into a `Reply`.

        The client may leave out the frozen arrays, which are not trained. If it has changed one, or
        its reply is malformed, the result is a `Refusal` that says why. With `in_model_precision`,
        a float32 model is not converted to float64, which saves memory.
        """
        if wire.ERROR not in metrics and self.structure is not None:
            return self._read_kronecker_reply(self.structure, tensors, rows, metrics)
        if kronecker_wire.is_kronecker_reply(metrics):
            cause = "it uses a SiteOptimizer, and the sites before it do not"
            return Refusal.because(cause, wire.site_of(metrics))
        layout = self.layout.in_model_precision() if in_model_precision else self.layout
        if len(tensors) != len(self.names):
            return _read_trained_arrays(layout, tensors, rows, metrics)
        reply = _read_trained_arrays(layout, self.frozen.remove(tensors), rows, metrics)
        if isinstance(reply, Refusal):
            return reply
        for index, array in self.frozen.arrays.items():
            if not _is_serialization_of(array, tensors[index]):
                cause = f"it changed the array {self.names[index]}, which is frozen or a mask"
                return Refusal.because(cause, reply.sender.site)
        return reply

    def _read_kronecker_reply(
        self, structure: Structure, tensors: Sequence[bytes], rows: Any, metrics: Mapping[str, Any]
    ) -> Reply:
        """Decode a reply in a run whose sites train the arrays in `structure` by `SiteOptimizer`.

        A reply that is malformed, or from another kind of client, becomes a `Refusal` that says
        why.
        """
        _, buffer_shapes = self.layout.partition(self.layout.shapes)
        try:
            return kronecker_wire.decode_reply(tensors, rows, metrics, structure, buffer_shapes)
        except READING_ERRORS as error:
            return Refusal.because(str(error), wire.site_of(metrics))


def structure_in_checkpoint(identity: Mapping[str, Any]) -> Structure | None:
    """Return which arrays the sites' `SiteOptimizer`s trained in the run that a checkpoint holds.

    `identity` is the checkpoint's description of its run. The result is None if the sites used no
    `SiteOptimizer`.
    """
    text = identity.get(_STRUCTURE_IN_CHECKPOINT)
    return None if text is None else Structure.from_text(text)


def frozen_indices_in_checkpoint(identity: Mapping[str, Any]) -> list[int]:
    """Return the indices of the model's arrays that were not trained in a checkpoint's run.

    `identity` is the checkpoint's description of that run.
    """
    return list(map(int, identity.get(_FROZEN_IN_CHECKPOINT, "").split()))


def _read_trained_arrays(
    layout: ParameterLayout, tensors: Sequence[bytes], rows: Any, metrics: Mapping[str, Any]
) -> Reply:
    """Decode a client's serialised arrays, number of examples and metrics into a `Reply`.

    `tensors` must hold just the arrays in `layout`, without those that the server keeps fixed. A
    malformed reply becomes a `Refusal` that says what is wrong.
    """
    try:
        if wire.ERROR in metrics:
            return wire.decode_reply(np.zeros(0), 1, metrics)
        if len(tensors) != len(layout.shapes):
            raise ValueError(f"it has {len(tensors)} arrays, not {len(layout.shapes)}")
        arrays = [read_array(*pair) for pair in zip(tensors, layout.shapes, strict=True)]
        point, averaged = layout.split(arrays)
        return wire.decode_reply(point, rows, metrics, averaged)
    except READING_ERRORS as error:
        return Refusal.because(str(error), wire.site_of(metrics))


def _is_attention_mask(array: Array) -> bool:
    """Return whether an array looks like a transformer's attention mask, which must not be trained.

    Such an array holds an infinity or the limit of its dtype, or is a matrix of only zeros and one
    very negative value.
    """
    if array.dtype.kind != "f" or not array.size or np.isnan(array).any():
        return False
    lowest, highest = float(array.min()), float(array.max())
    if max(-lowest, highest) >= float(np.finfo(array.dtype).max):
        return True
    has_range_of_mask = array.ndim > 1 and lowest <= _MASK_FILL and highest == 0
    return has_range_of_mask and bool(np.isin(array, (lowest, 0)).all())


def _is_serialization_of(array: Array, tensor: bytes) -> bool:
    """Return whether the bytes `tensor` are a .npy file with the same values as `array`."""
    try:
        return np.array_equal(read_array(tensor, array.shape), array)
    except READING_ERRORS:
        return False
