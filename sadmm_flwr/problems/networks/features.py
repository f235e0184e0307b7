"""Products with a site's features, which are (inputs, rows), dense or sparse and maybe wide."""

import sys
from typing import Any, TypeAlias

import numpy as np

from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import INPUTS_BEYOND_CACHE

Features: TypeAlias = Any  # a NumPy array, or a `scipy.sparse` array

_CHUNK_ENTRIES = 1 << 16


def is_sparse(values: object) -> bool:
    """Whoever holds a sparse array has imported SciPy, so dense features never pay for that."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(values))


def checked_features(name: str, values: Any) -> Features:
    """`values` as float64 of the shape (rows, inputs). Sparse ones stay sparse."""
    if not is_sparse(values):
        return finite_array(name, values)
    from scipy.sparse import csr_array

    matrix = csr_array(values, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        where = [int(axis[first]) for axis in entries.coords]
        raise InputError(f"{name} contains NaN or infinity, first at index {where}")
    if not matrix.has_canonical_format:  # an entry stored in parts would be squared in parts
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def by_input(matrix: Features) -> Features:
    """(rows, inputs) as (inputs, rows). Only narrow dense features gain from a copy."""
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise InputError(f"features must have the shape (rows, inputs), not {matrix.shape}")
    if is_sparse(matrix) or matrix.strides[0] == 8:
        return matrix.T
    if matrix.shape[1] >= INPUTS_BEYOND_CACHE:
        return np.ascontiguousarray(matrix).T
    return np.ascontiguousarray(matrix.T)


def dense(features: Features) -> Array:
    return features if isinstance(features, np.ndarray) else features.toarray()


def weighted_sums(weights: Array, features: Features) -> Array:
    """weights @ features. Of wide features, it reads only the inputs that have a weight."""
    if weights.shape[1] >= INPUTS_BEYOND_CACHE and isinstance(features, np.ndarray):
        used = np.flatnonzero(weights.any(axis=0))
        if 16 * len(used) < len(features):
            return weights[:, used] @ features[used]
    return weights @ features


def sums_of_squares(factors: Array, features: Features) -> Array:
    """factors @ (features²)ᵀ, with no temporary of the features' size."""
    if not isinstance(features, np.ndarray):
        return factors @ features.power(2).T
    if len(factors) == 1 and len(features) >= INPUTS_BEYOND_CACHE:
        return np.einsum("ir,ir,r->i", features, features, factors[0])[None]
    step = max(_CHUNK_ENTRIES // features.shape[1], 16)
    chunks = (features[start : start + step] for start in range(0, len(features), step))
    return np.hstack([factors @ np.square(chunk).T for chunk in chunks])
