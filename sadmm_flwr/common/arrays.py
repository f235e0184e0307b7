"""Array types, and moves between a model's list of arrays and one flat vector."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sadmm_flwr.common.errors import InputError

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Sums: TypeAlias = dict[str, Array]  # figures that add up over rows and sites, by name


def flatten(arrays: Sequence[ArrayLike]) -> Array:
    return np.concatenate([np.ravel(array) for array in arrays] or [np.zeros(0)], dtype=np.float64)


def unflatten(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    arrays, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        arrays.append(vector[start:stop].reshape(shape))
        start = stop
    return arrays


def as_sums(**figures: ArrayLike) -> Sums:
    return {name: np.asarray(value, dtype=float) for name, value in figures.items()}


def add_up(parts: Iterable[Sums]) -> Sums:
    """A figure that a part lacks counts as zero there."""
    total: Sums = {}
    for part in parts:
        total |= {name: np.asarray(total.get(name, 0.0) + value) for name, value in part.items()}
    return total


def norm(array: Array) -> float:
    """The Euclidean norm of all entries, with a fraction of `np.linalg.norm`'s overhead."""
    return math.sqrt(np.vdot(array, array))


def symmetric(upper: Array, size: int) -> Array:
    """The matrix whose upper triangle, row by row, is `upper`."""
    matrix, places = np.empty((size, size)), np.triu_indices(size)
    matrix[places] = matrix.T[places] = upper
    return matrix


def finite_array(name: str, values: ArrayLike) -> Array:
    """Return `values` as float64, or say where they are not finite numbers."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    # The extremes show NaN and infinity with no temporary of the data's size.
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name} contains NaN or infinity, first at index {where}")
    return array
