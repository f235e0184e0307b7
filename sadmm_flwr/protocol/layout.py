"""Which of a model's arrays are optimised, which are averaged, and which go unpenalised."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array, finite_array, flatten, unflatten
from sadmm_flwr.common.errors import InputError

_STATISTICS = ("running_mean", "running_var", "moving_mean", "moving_variance")
_BIASES = ("bias", "intercept")


class Layout:
    """Maps a list of arrays to a flat optimised vector and a flat averaged one, and back."""

    def __init__(
        self,
        arrays: Sequence[Array],
        names: Sequence[str] | None = None,
        averaged: Sequence[int | str] | None = None,
    ) -> None:
        self.names = list(names or map(str, range(len(arrays))))
        self.shapes = [array.shape for array in arrays]
        self.dtypes = [array.dtype for array in arrays]
        for name, array in zip(self.names, arrays, strict=True):
            finite_array(f"the initial array {name}", array)
        chosen = self._statistics() if averaged is None else {self._find(key) for key in averaged}
        self._optimized = [
            index not in chosen and dtype.kind == "f" for index, dtype in enumerate(self.dtypes)
        ]
        self._precision: type[np.floating[Any]] = np.float64
        self.start, self.averaged = self.split(arrays)
        if not self.start.size:
            raise InputError("the initial parameters hold no floating-point array to optimise")

    def _find(self, key: int | str) -> int:
        if str(key) in self.names:
            return self.names.index(str(key))
        if isinstance(key, int) and 0 <= key < len(self.names):
            return key
        raise InputError(f"the model has no array {key!r}")

    def _statistics(self) -> set[int]:
        found = {i for i, name in enumerate(self.names) if name.endswith(_STATISTICS)}
        # Without names, torch's BatchNorm shows as two like vectors and then a counter.
        for index in range(2, len(self.shapes)):
            counter = self.dtypes[index].kind in "iu" and math.prod(self.shapes[index]) == 1
            mean, variance = self.shapes[index - 2 : index]
            if counter and self.names[index].isdigit() and mean == variance and len(mean) == 1:
                found |= {index - 2, index - 1}
        return found

    def _is_bias(self, index: int) -> bool:
        name, shape = self.names[index], self.shapes[index]
        if any(word in name.rsplit(".", 1)[-1].lower() for word in _BIASES):
            return True
        if not index or len(shape) > 1 or name.endswith("weight"):
            return False
        size, before = math.prod(shape), self.shapes[index - 1]
        if len(before) > 1:
            return size in (before[0], before[-1])
        normalization = before == shape and self._optimized[index + 1 : index + 2] == [False]
        return normalization or (size == 1 and len(self.shapes) == 2)

    def penalized(self, free: Sequence[ArrayLike] | None, penalize_bias: bool) -> Array:
        """A flat vector with 1 where the regulariser applies. `free` has one mask an array."""
        if free is None:
            free = [not penalize_bias and self._is_bias(i) for i in range(len(self.shapes))]
        if len(free) != len(self.shapes):
            raise InputError(f"free has {len(free)} masks, for {len(self.shapes)} arrays")
        try:
            masks = [
                np.broadcast_to(m, s).astype(bool) for m, s in zip(free, self.shapes, strict=True)
            ]
        except ValueError:
            raise InputError(f"the masks in free do not fit the shapes {self.shapes}") from None
        return np.asarray(1.0 - self.split(masks)[0])

    def narrowed(self) -> "Layout":
        """This layout, with optimised vectors in float32 if the model has no more digits."""
        layout, pairs = copy.copy(self), zip(self.dtypes, self._optimized, strict=True)
        if all(dtype.itemsize <= 4 for dtype, chosen in pairs if chosen):
            layout._precision = np.float32
        return layout

    def split(self, arrays: Sequence[Array]) -> tuple[Array, Array]:
        pairs = list(zip(arrays, self._optimized, strict=True))
        optimized = [np.ravel(array) for array, chosen in pairs if chosen] or [np.zeros(0)]
        with np.errstate(over="ignore"):  # such a reply is set aside for its infinities
            x = np.concatenate(optimized, dtype=self._precision)
        return x, flatten([array for array, chosen in pairs if not chosen])

    def join(self, x: Array, averaged: Array, cast: bool = True) -> list[Array]:
        """The arrays, in their own dtypes unless `cast` is off."""
        pairs = list(zip(self.shapes, self._optimized, strict=True))
        optimized = iter(unflatten(x, [shape for shape, chosen in pairs if chosen]))
        others = iter(unflatten(averaged, [shape for shape, chosen in pairs if not chosen]))
        arrays = [next(optimized if chosen else others) for chosen in self._optimized]
        if not cast:
            return arrays
        return [
            np.array(array if dtype.kind == "f" else np.rint(array), dtype=dtype)
            for array, dtype in zip(arrays, self.dtypes, strict=True)
        ]
