"""A step is judged by an augmented Lagrangian of the sites' own solutions, as in SQP."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.solutions import Solutions, Ties
from sadmm_flwr.server.constrained.step import Step


@dataclass
class Merit:
    """Σ V_i(x_i) + duals · x + penalty/2 ‖the gap between the sites‖²."""

    duals: Array
    penalty: float

    def decrease(self, base: Solutions, ties: Ties, move: Array, loss_change: float) -> float:
        widening = ties.across(move)
        gap = ties.across(base.points) + widening / 2
        springs = self.penalty * np.vdot(gap, widening)
        return -float(loss_change + np.vdot(self.duals, move) + springs)

    def gain(self, base: Solutions, ties: Ties, tried: Solutions) -> tuple[float, float]:
        """By how much it fell, and the rounding error of that."""
        move, slopes = tried.points - base.points, (tried.gradients + base.gradients) / 2
        springs = self.penalty * np.abs(ties.across(base.points))
        forces = np.abs(slopes) + np.abs(self.duals) + springs
        fine = 2e-15 * float(np.vdot(forces, np.abs(base.points) + np.abs(tried.gradients)))
        noise = 1e-13 * np.abs([base.losses, base.barrier_terms]).sum() + 100 * fine
        change = (tried.losses - base.losses + (tried.barrier_terms - base.barrier_terms)).sum()
        # The gradients still show a change that is lost in the losses' last digits.
        if abs(np.vdot(slopes, move) - change) < noise:
            change, noise = np.vdot(slopes, move), fine
        return self.decrease(base, ties, move, change), noise


def merit_for(base: Solutions, ties: Ties, step: Step, share: float) -> tuple[Merit, float]:
    """The mildest one that this share of the step should lower, and by how much."""
    move, slopes = share * step.points, base.gradients + share * step.gradients / 2

    def with_prediction(gradients: Array, penalty: float) -> tuple[Merit, float]:
        merit = Merit(-ties.across(gradients), penalty)
        return merit, merit.decrease(base, ties, move, float(np.vdot(slopes, move)))

    gap, left = norm(ties.across(base.points)), norm(ties.across(base.points + move))
    if step.consistent or left < (1 - share / 2) * gap:
        penalty = 1.0
        while penalty <= step.penalty:
            merit, predicted = with_prediction(base.gradients + step.gradients, penalty)
            if predicted >= max(0.0, penalty * (gap**2 - left**2) / 4):
                return merit, predicted
            penalty *= 3
    return with_prediction(base.gradients, step.penalty)  # which the step minimises
