"""The proximal step of the penalty, in the metric in which the loss took its step."""

from collections.abc import Sequence

import numpy as np

from sadmm_flwr.client.kronecker.preconditioner import BlockInverse
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.kronecker.matrices import BlockLayout
from sadmm_flwr.server.penalties import Penalty

_MOST_ITERATIONS = 30
_TOLERANCE = 1e-3  # the change of the subgradient in one iteration, as a share of its norm


def penalty_step(
    penalty: Penalty,
    target: Array,
    subgradient: Array,
    layout: BlockLayout,
    inverses: Sequence[BlockInverse],
    sizes: Sequence[float],
) -> tuple[Array, Array]:
    """Return x = argmin h(x) + ½ (x − target)ᵀ P⁻¹ (x − target), and a subgradient of h there.

    In each block P is its size times its `BlockInverse.flatten`. With the metric of the loss's own
    step, the iteration can rest only where the gradient and the subgradient cancel.

    The dual problem is solved by accelerated proximal gradient steps (Beck and Teboulle, 2009) from
    the last round's `subgradient`. Each ends with a shrinkage, so an ℓ1 penalty gives exact zeros.
    """
    # A block that the loss ignores has no step size, and only the penalty moves it.
    typical = float(np.mean([size for size in sizes if size] or [0.0]))
    if not typical:
        return target, subgradient
    sizes_by_entry = layout.vector([size or typical for size in sizes], float)
    x, ahead = target, subgradient
    for iteration in range(_MOST_ITERATIONS):
        pairs = zip(inverses, layout.matrices(ahead), strict=True)
        correction = layout.vector([inverse.flatten(part) - part for inverse, part in pairs])
        pull = target / sizes_by_entry - correction
        x = penalty.shrink(pull, 1 / sizes_by_entry)
        previous, subgradient = subgradient, pull - x / sizes_by_entry
        if norm(subgradient - ahead) <= _TOLERANCE * norm(subgradient):
            break
        ahead = subgradient + iteration / (iteration + 3) * (subgradient - previous)
    return x, subgradient
