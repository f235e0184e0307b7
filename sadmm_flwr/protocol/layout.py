"""Decides which of a model's arrays are optimised, which are averaged, and which are penalised."""

import copy
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array, finite_array, flatten, unflatten
from sadmm_flwr.common.errors import InputError

Item = TypeVar("Item")

# The names of BatchNorm's running statistics end like this in torch and in Keras.
_STATISTICS_SUFFIXES = ("running_mean", "running_var", "moving_mean", "moving_variance")
_BIAS_WORDS = ("bias", "intercept")


class ParameterLayout:
    """Converts between a model's list of arrays and the two flat vectors that the server works on.

    One vector holds the parameters that are optimised. The other holds the entries that are only
    averaged over the sites: those of integer arrays, and of the arrays that `averaged` gives by
    name or index. If `averaged` is None, those are BatchNorm's running statistics.

    The attributes `start` and `averaged` are the two vectors for the given `arrays`.
    """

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
        if averaged is None:
            averaged_indices = self._batch_norm_statistics()
        else:
            averaged_indices = {self._index_of(key) for key in averaged}
        self._is_optimized = [
            index not in averaged_indices and dtype.kind == "f"
            for index, dtype in enumerate(self.dtypes)
        ]
        self._vector_dtype: type[np.floating[Any]] = np.float64
        self.start, self.averaged = self.split(arrays)
        if not self.start.size:
            raise InputError("the initial parameters hold no floating-point array to optimise")

    def _index_of(self, key: int | str) -> int:
        """Return the index of the array with this name or index, or raise an `InputError`."""
        if str(key) in self.names:
            return self.names.index(str(key))
        if isinstance(key, int) and 0 <= key < len(self.names):
            return key
        raise InputError(f"the model has no array {key!r}")

    def _batch_norm_statistics(self) -> set[int]:
        """Return the indices of the arrays that look like BatchNorm's running mean or variance."""
        indices = {i for i, name in enumerate(self.names) if name.endswith(_STATISTICS_SUFFIXES)}
        # Without names, torch's BatchNorm shows as two vectors of one size and then a counter.
        for index in range(2, len(self.shapes)):
            is_counter = self.dtypes[index].kind in "iu" and math.prod(self.shapes[index]) == 1
            mean_shape, variance_shape = self.shapes[index - 2 : index]
            follows_two_vectors = mean_shape == variance_shape and len(mean_shape) == 1
            if is_counter and follows_two_vectors and self.names[index].isdigit():
                indices |= {index - 2, index - 1}
        return indices

    def _is_bias(self, index: int) -> bool:
        """Guess whether an array is a bias, from its name or else from the arrays beside it."""
        name, shape = self.names[index], self.shapes[index]
        if any(word in name.rsplit(".", 1)[-1].lower() for word in _BIAS_WORDS):
            return True
        if index == 0 or len(shape) > 1 or name.endswith("weight"):
            return False
        size = math.prod(shape)
        previous_shape = self.shapes[index - 1]
        if len(previous_shape) > 1:  # A layer's bias follows its weights, with an entry an output.
            return size in (previous_shape[0], previous_shape[-1])
        precedes_statistics = self._is_optimized[index + 1 : index + 2] == [False]
        is_batch_norm_bias = previous_shape == shape and precedes_statistics
        is_intercept = size == 1 and len(self.shapes) == 2
        return is_batch_norm_bias or is_intercept

    def penalized(self, free: Sequence[ArrayLike] | None, penalize_bias: bool) -> Array:
        """Return a vector with 1 for each optimised parameter that `l1` and `l2` apply to, else 0.

        `free` has a mask for each of the model's arrays, which is true where there is no penalty.
        If it is None, the biases are unpenalised unless `penalize_bias` is set.
        """
        if free is None:
            free = [not penalize_bias and self._is_bias(i) for i in range(len(self.shapes))]
        if len(free) != len(self.shapes):
            raise InputError(f"free has {len(free)} masks, for {len(self.shapes)} arrays")
        try:
            masks = [
                np.broadcast_to(mask, shape).astype(bool)
                for mask, shape in zip(free, self.shapes, strict=True)
            ]
        except ValueError:
            raise InputError(f"the masks in free do not fit the shapes {self.shapes}") from None
        return np.asarray(1.0 - self.split(masks)[0])

    def in_model_precision(self) -> "ParameterLayout":
        """Return a copy of this layout that flattens a float32 model to float32, not to float64.

        That halves the server's memory when it only averages the clients' large networks. If any
        optimised array is more precise than float32, the copy behaves like the original.
        """
        layout = copy.copy(self)
        optimized_dtypes, _ = self.partition(self.dtypes)
        if all(dtype.itemsize <= 4 for dtype in optimized_dtypes):
            layout._vector_dtype = np.float32
        return layout

    def partition(self, items: Sequence[Item]) -> tuple[list[Item], list[Item]]:
        """Divide a list that has an item for each of the model's arrays into two lists.

        The first has the items of the arrays that the server optimises. The second has those of the
        arrays that it only averages over the sites, such as BatchNorm's statistics.
        """
        pairs = list(zip(items, self._is_optimized, strict=True))
        optimized = [item for item, is_optimized in pairs if is_optimized]
        averaged = [item for item, is_optimized in pairs if not is_optimized]
        return optimized, averaged

    def split(self, arrays: Sequence[Array]) -> tuple[Array, Array]:
        """Flatten the model's arrays into two vectors.

        The first holds the parameters that the server optimises. The second holds the entries that
        it only averages over the sites, such as BatchNorm's statistics.
        """
        optimized, averaged = self.partition(arrays)
        parts = [np.ravel(array) for array in optimized] or [np.zeros(0)]
        with np.errstate(over="ignore"):  # The server rejects a reply that has become infinite.
            x = np.concatenate(parts, dtype=self._vector_dtype)
        return x, flatten(averaged)

    def join(self, x: Array, averaged: Array, cast: bool = True) -> list[Array]:
        """Rebuild the model's list of arrays from two flat vectors.

        `x` holds the optimised parameters, and `averaged` the entries that are only averaged over
        the sites, such as BatchNorm's statistics. With `cast`, each array gets its original dtype
        back.
        """
        optimized_shapes, averaged_shapes = self.partition(self.shapes)
        optimized_arrays = iter(unflatten(x, optimized_shapes))
        averaged_arrays = iter(unflatten(averaged, averaged_shapes))
        arrays = [
            next(optimized_arrays if is_optimized else averaged_arrays)
            for is_optimized in self._is_optimized
        ]
        if not cast:
            return arrays
        return [
            np.array(array if dtype.kind == "f" else np.rint(array), dtype=dtype)
            for array, dtype in zip(arrays, self.dtypes, strict=True)
        ]
