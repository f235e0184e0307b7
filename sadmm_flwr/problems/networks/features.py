"""Checks a site's matrix of features, and multiplies by it, whether it is dense or sparse.

Users give features with the shape (rows, inputs). The products here take them transposed, with the
shape (inputs, rows).
"""

from typing import Any, TypeAlias

import numpy as np

from sadmm_flwr.common.arguments import is_instance_of
from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import INPUTS_BEYOND_CACHE

Features: TypeAlias = Any  # This is a NumPy array or a `scipy.sparse` array.

# Dense features are squared in chunks of about this many entries, but of no fewer inputs than this.
_CHUNK_ENTRIES = 1 << 16
_FEWEST_INPUTS_IN_CHUNK = 16
# Copying out the inputs that have a nonzero weight pays if they are less than this share of all.
_FEW_INPUTS_USED = 1 / 16


def is_sparse(values: object) -> bool:
    """Return whether `values` is a SciPy sparse array or matrix, without importing SciPy."""
    return is_instance_of(values, "scipy.sparse.sparray", "scipy.sparse.spmatrix")


def checked_features(name: str, values: Any) -> Features:
    """Return the argument called `name` as a dense or sparse float64 array of finite numbers.

    Sparse values stay sparse. Raise an `InputError` that locates the first NaN or infinity.
    """
    if not is_sparse(values):
        return finite_array(name, values)
    from scipy.sparse import csr_array

    matrix = csr_array(values, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        index = [int(axis[first]) for axis in entries.coords]
        raise InputError(f"{name} contains NaN or infinity, first at index {index}")
    if not matrix.has_canonical_format:  # Duplicate entries would be squared one by one.
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def transposed_features(matrix: Features) -> Features:
    """Transpose the features from the shape (rows, inputs) to (inputs, rows).

    Dense features with few inputs are copied so that each input is contiguous in memory. Wide or
    sparse ones would gain nothing by that.
    """
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise InputError(f"features must have the shape (rows, inputs), not {matrix.shape}")
    if is_sparse(matrix) or matrix.strides[0] == matrix.itemsize:
        return matrix.T
    if matrix.shape[1] >= INPUTS_BEYOND_CACHE:
        return np.ascontiguousarray(matrix).T
    return np.ascontiguousarray(matrix.T)


def dense(features: Features) -> Array:
    """Return dense or sparse features as a NumPy array."""
    return features if isinstance(features, np.ndarray) else features.toarray()


def weighted_sums(weights: Array, features: Features) -> Array:
    """Return weights @ features. If few of many inputs have nonzero weights, read only those."""
    if weights.shape[1] >= INPUTS_BEYOND_CACHE and isinstance(features, np.ndarray):
        used = np.flatnonzero(weights.any(axis=0))
        if len(used) < _FEW_INPUTS_USED * len(features):
            return weights[:, used] @ features[used]
    return weights @ features


def sums_of_squares(factors: Array, features: Features) -> Array:
    """Return factors @ (features ** 2).T, without squaring all of the dense features at once.

    These are each input's weighted sums of squares over the rows, which a Hessian's diagonal needs.
    """
    if not isinstance(features, np.ndarray):
        return factors @ features.power(2).T
    if len(factors) == 1 and len(features) >= INPUTS_BEYOND_CACHE:
        return np.einsum("ir,ir,r->i", features, features, factors[0])[None]
    step = max(_CHUNK_ENTRIES // features.shape[1], _FEWEST_INPUTS_IN_CHUNK)
    chunks = (features[start : start + step] for start in range(0, len(features), step))
    return np.hstack([factors @ np.square(chunk).T for chunk in chunks])
