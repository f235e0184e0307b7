"""Rounds arrays that need few digits, so that they take fewer bytes in a message.

Sending never changes a number: each array travels in the narrowest type that holds it exactly. So
whoever makes an array rounds it first, and the server and the site then have the very same numbers.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array

FLOAT32_BITS = 24  # This is the number of significant bits of float32.
BFLOAT16_BITS = 8  # This is that of bfloat16, which is the upper half of a float32.


def rounded(values: Array, bits: int) -> Array:
    """Round each value to this many significant bits.

    The result is still float64, so that very large and very small values keep their exponents.
    """
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fractions * 2.0**bits), exponents - bits))
