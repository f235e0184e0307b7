"""Applies a penalty, such as ℓ1, to a network's weights after a step that lowered the loss.

It is a proximal step that measures distance by the same curvature as the loss's step did.
"""

from collections.abc import Sequence

import numpy as np

from sadmm_flwr.client.kronecker.preconditioner import BlockInverse
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.kronecker.matrices import BlockLayout
from sadmm_flwr.server.penalties import Penalty

_MOST_ITERATIONS = 30
# The iterations stop once the subgradient changes by less than this share of its norm.
_TOLERANCE = 1e-3


def penalty_step(
    penalty: Penalty,
    target: Array,
    subgradient: Array,
    layout: BlockLayout,
    inverses: Sequence[BlockInverse],
    sizes: Sequence[float],
) -> tuple[Array, Array]:
    """Apply the `penalty` h to the weights `target`, which a step on the loss alone has reached.

    Return x = argmin h(x) + ½ (x − target)ᵀ P⁻¹ (x − target), and a subgradient of h there. P is
    the matrix by which the loss's step multiplied the gradient: for each layer, its step size in
    `sizes` times its normalised inverse curvature in `inverses`. With the same P in both steps,
    training can come to rest only where the gradient and the subgradient cancel.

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
        correction = layout.vector([inverse.precondition(part) - part for inverse, part in pairs])
        pull = target / sizes_by_entry - correction
        x = penalty.shrink(pull, 1 / sizes_by_entry)
        previous, subgradient = subgradient, pull - x / sizes_by_entry
        if norm(subgradient - ahead) <= _TOLERANCE * norm(subgradient):
            break
        ahead = subgradient + iteration / (iteration + 3) * (subgradient - previous)
    return x, subgradient
