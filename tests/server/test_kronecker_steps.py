"""The lengths of the Kronecker collector's steps."""

import numpy as np
import pytest

from sadmm_flwr.client.kronecker.preconditioner import StepBounds, block_inverses, step_sizes
from sadmm_flwr.server.kronecker.step_control import StepControl


def test_all_layers_move_equally_far_and_the_last_as_far_as_the_others_together():
    sketches = 10 * [np.eye(2)]
    inverses = block_inverses(sketches, sketches, np.full(10, 2.0), damping=0.5)
    gradients = [size * np.ones((2, 2)) for size in (1.0, 2.0, 3.0, 4.0, 5.0)]
    directions = [i.precondition(g) for i, g in zip(inverses, gradients, strict=True)]
    sizes = step_sizes(inverses, gradients, directions, StepBounds(0.1, 99.0, 5 * [9.0]), 1)
    # Both factors are the identity, so the damped curvature is 1.5² in every direction.
    lengths = [1.5 * size * np.linalg.norm(d) for size, d in zip(sizes, directions, strict=True)]
    assert lengths == pytest.approx(0.1 * np.array([1, 2, 1, 1, 1]) / np.sqrt(8))


def test_momentum_is_dropped_on_a_hill_but_not_in_a_narrow_valley():
    control = StepControl()
    assert not any(map(control.stays_uphill, (1.0, -1.0, 1.0, -1.0)))
    assert list(map(control.stays_uphill, (1.0, 1.0, 1.0))) == [False, True, False]


@pytest.mark.parametrize(("losses", "caution"), [((9, 5, 7, 4, 6), 1.0), ((9, 5, 4, 3, 6), 0.5)])
def test_steps_are_shortened_only_by_a_loss_above_the_last_three(losses, caution):
    control = StepControl()
    for loss in losses:
        control.adapt(loss, is_first=False)
    assert control.caution == caution
