"""Rounding of what only the Hessian approximation depends on.

The wire loses nothing: it sends each array in the narrowest type that holds it exactly. So bytes
are saved by rounding an array where it is made, and both sides then know the very same numbers.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array

SINGLE, HALF = 24, 8  # the significant bits of float32, and of bfloat16, its upper half


def rounded(values: Array, bits: int) -> Array:
    """Still float64, so that nothing overflows or underflows in extreme units."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fractions * 2.0**bits), exponents - bits))
