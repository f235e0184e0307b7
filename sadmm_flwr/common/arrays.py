"""Names the array types, and converts users' values and models' arrays to float64 arrays."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sadmm_flwr.common.arguments import is_instance_of, plain
from sadmm_flwr.common.errors import InputError

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Sums: TypeAlias = dict[str, Array]  # Maps a name to a statistic that adds up over rows and sites.

_FLOAT64 = np.dtype(np.float64)
_LARGEST_KEPT_TRIANGLE = 300


def flatten(arrays: Sequence[ArrayLike]) -> Array:
    """Join the entries of all the arrays, in order, into one float64 vector."""
    return np.concatenate([np.ravel(array) for array in arrays] or [np.zeros(0)], dtype=np.float64)


def unflatten(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Cut `vector` into consecutive arrays of the given shapes, which undoes `flatten`."""
    arrays = []
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        arrays.append(vector[start:stop].reshape(shape))
        start = stop
    return arrays


def as_sums(**statistics: ArrayLike) -> Sums:
    """Return the keyword arguments as a dictionary of float arrays.

    This is the form for statistics that are to be added up over batches of rows or over sites.
    """
    return {name: np.asarray(value, dtype=float) for name, value in statistics.items()}


def add_up(parts: Iterable[Sums]) -> Sums:
    """Add dictionaries of arrays name by name. A name that one of them lacks counts as zero."""
    total: Sums = {}
    for part in parts:
        for name, value in part.items():
            total[name] = np.asarray(total.get(name, 0.0) + value)
    return total


def norm(array: Array) -> float:
    """Return the Euclidean norm of all entries, with less overhead than `np.linalg.norm` has."""
    return math.sqrt(np.vdot(array, array))


@lru_cache(maxsize=32)
def _small_upper_triangle(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size)


def upper_triangle(size: int) -> tuple[Array, ...]:
    """Return the rows and columns of a matrix's upper triangle, which must not be changed.

    Those of small matrices are kept, since working them out takes longer than using them.
    """
    return _small_upper_triangle(size) if size <= _LARGEST_KEPT_TRIANGLE else np.triu_indices(size)


def symmetric_from_triangle(upper: Array, size: int) -> Array:
    """Return the symmetric matrix of order `size` whose upper triangle, row by row, is `upper`."""
    matrix = np.empty((size, size))
    indices = upper_triangle(size)
    matrix[indices] = upper
    matrix.T[indices] = upper
    return matrix


def float_array(name: str, values: Any) -> Array:
    """Return the argument called `name` as a float64 array, or raise an `InputError`.

    It may be a number, an array, a tensor, a data frame, a CasADi matrix of numbers, or a sequence
    or iterator of those. A masked entry becomes NaN.
    """
    try:
        return _to_float64(values)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise InputError(
            f"{name} must be a rectangular array of numbers, all of them real and none missing"
        ) from None


def _to_float64(values: Any) -> Array:
    """Convert `values` to a float64 array. Sets and numbers with an imaginary part are refused."""
    if isinstance(values, set | frozenset):
        raise TypeError("a set has no order")
    if is_instance_of(values, "torch.Tensor"):
        tensor = values.detach().cpu().to_dense()
        values = (tensor if tensor.is_complex() else tensor.double()).numpy()
    if isinstance(values, np.ndarray) and values.dtype.kind == "c":
        if values.imag.any():
            raise TypeError("the imaginary parts would be lost")
        values = values.real
    if is_instance_of(values, "numpy.ma.MaskedArray"):
        values = values.astype(np.float64).filled(np.nan)
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        # NumPy takes neither an iterator nor a list of tensors that require a gradient.
        return np.asarray(plain(values), dtype=np.float64)


def finite_array(name: str, values: ArrayLike) -> Array:
    """Return the argument called `name` as a float64 array that holds no NaN and no infinity.

    Raise an `InputError` that gives the index of the first such entry.
    """
    array = float_array(name, values)
    # The extremes reveal NaN and infinity without a temporary array of the data's size.
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name} contains NaN or infinity, first at index {index}")
    return array


def as_vector(name: str, values: Any, size: int) -> Array:
    """Return the argument called `name` as a flat float64 array of `size` entries.

    An array that is one already is returned at once, so solvers may call this in every step.
    """
    if type(values) is np.ndarray and values.dtype == _FLOAT64 and values.shape == (size,):
        return values
    vector = float_array(name, values).ravel()
    if vector.size != size:
        raise InputError(f"{name} must have {size} entries, not {vector.size}")
    return vector


def as_indices(name: str, values: Any) -> Array:
    """Return the argument called `name` as a flat array of integers, or raise an `InputError`."""
    indices = values if type(values) is np.ndarray else np.asarray(plain(values))
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a list of integer indices")
    return indices.astype(np.intp, copy=False)
