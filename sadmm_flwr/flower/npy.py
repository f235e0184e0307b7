"""Writes arrays in NumPy's .npy format, and reads a client's without trusting its header."""

import io
from collections.abc import Iterable
from functools import lru_cache
from tokenize import TokenError

import numpy as np
from flwr.common import Parameters, ndarray_to_bytes

from sadmm_flwr.common.arrays import Array, Shape

# Reading a malformed reply can raise any of these. NumPy parses the header as a Python literal.
READING_ERRORS = (ValueError, TypeError, OverflowError, SyntaxError, TokenError)


@lru_cache(maxsize=256)
def _float64_header(shape: Shape) -> bytes:
    """Return the bytes with which NumPy begins the file of a float64 array of this shape."""
    buffer = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, description)
    return buffer.getvalue()


def array_bytes(array: Array) -> bytes:
    """Return an array as the bytes of a .npy file, as Flower does, but faster for float64."""
    if type(array) is np.ndarray and array.dtype.str == "<f8":
        return _float64_header(array.shape) + array.tobytes()
    return ndarray_to_bytes(array)


def as_parameters(arrays: Iterable[Array]) -> Parameters:
    """Return arrays as the `Parameters` of Flower's older API."""
    return Parameters(list(map(array_bytes, arrays)), "numpy.ndarray")


def read_array(tensor: bytes, shape: Shape) -> Array:
    """Return the array in the bytes of a .npy file, which must hold real numbers in this shape.

    The header is checked before any memory is allocated. A bad file raises one of `READING_ERRORS`.
    """
    if tensor.startswith(header := _float64_header(shape)):  # This is usual, and needs no parsing.
        return np.frombuffer(tensor, "<f8", offset=len(header)).reshape(shape)
    buffer = io.BytesIO(tensor)
    if np.lib.format.read_magic(buffer) != (1, 0):
        raise ValueError("an array is not in NumPy's format")
    sent_shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(buffer)
    # Some frameworks turn a scalar into a vector of one entry.
    if sent_shape != shape and {sent_shape, shape} != {(), (1,)}:
        raise ValueError(f"an array has the shape {sent_shape}, not {shape}")
    if dtype.kind not in "fiub":
        raise ValueError(f"an array holds {dtype}, not real numbers")
    return np.frombuffer(buffer.read(), dtype).reshape(
        shape, order="F" if is_fortran_order else "C"
    )
