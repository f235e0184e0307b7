"""Reads an array that a client has sent in NumPy's .npy format, without trusting its header."""

import io
from tokenize import TokenError

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape

# Reading a malformed reply can raise any of these. NumPy parses the header as a Python literal.
READING_ERRORS = (ValueError, TypeError, OverflowError, SyntaxError, TokenError)


def read_array(tensor: bytes, shape: Shape) -> Array:
    """Return the array in the bytes of a .npy file, which must hold real numbers in this shape.

    The header is checked before any memory is allocated. A bad file raises one of `READING_ERRORS`.
    """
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
