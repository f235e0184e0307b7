"""Judges a step by one figure that weighs the sites' losses against their disagreement.

That is an augmented Lagrangian merit function, as in sequential quadratic programming. See Nocedal
and Wright, "Numerical Optimization" (2006), sections 15.4 and 18.3.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.constraint import CouplingConstraint
from sadmm_flwr.server.constrained.solutions import SiteSolutions
from sadmm_flwr.server.constrained.step import AnchorStep


@dataclass
class MeritFunction:
    """Weighs the sites' losses against their disagreement, in one figure that a good step lowers.

    It is the sum of the losses + dualsᵀx + penalty/2 ‖gap‖². Here x holds the sites' solutions, and
    the gap is how far these are from agreeing, or from adding up to the total.
    """

    constraint: CouplingConstraint
    duals: Array
    penalty: float

    def decrease(self, base: SiteSolutions, move: Array, change_in_loss: float) -> float:
        """Return how much the merit falls if the sites' solutions `base` change by `move`.

        The merit is their summed loss, which changes by `change_in_loss`, plus the augmented
        Lagrangian's terms for their disagreement.
        """
        change_in_gap = self.constraint.normal(move)
        mean_gap = self.constraint.normal(base.points) + change_in_gap / 2
        change_in_penalty = self.penalty * np.vdot(mean_gap, change_in_gap)
        return -float(change_in_loss + np.vdot(self.duals, move) + change_in_penalty)

    def actual_decrease(self, base: SiteSolutions, tried: SiteSolutions) -> tuple[float, float]:
        """Return how much the merit has fallen from the solutions `base` to `tried`, and the error.

        The merit is the sites' summed loss and barrier terms, plus the augmented Lagrangian's terms
        for their disagreement. The error is that of rounding.
        """
        move = tried.points - base.points
        mean_gradients = (tried.gradients + base.gradients) / 2
        penalty_slopes = self.penalty * np.abs(self.constraint.normal(base.points))
        slopes = np.abs(mean_gradients) + np.abs(self.duals) + penalty_slopes
        point_error = 2e-15 * float(np.vdot(slopes, np.abs(base.points) + np.abs(tried.gradients)))
        error = 1e-13 * np.abs([base.losses, base.barrier_terms]).sum() + 100 * point_error
        change = (tried.losses - base.losses + (tried.barrier_terms - base.barrier_terms)).sum()
        # The trapezoidal rule on the gradients shows a change that the losses' last digits lose.
        change_by_gradients = np.vdot(mean_gradients, move)
        if abs(change_by_gradients - change) < error:
            return self.decrease(base, move, change_by_gradients), point_error
        return self.decrease(base, move, change), error


def merit_for_step(
    base: SiteSolutions, constraint: CouplingConstraint, step: AnchorStep, share: float
) -> tuple[MeritFunction, float]:
    """Return the function by which to judge the fraction `share` of a step, and its predicted fall.

    That merit function adds a penalty on the sites' disagreement to their losses. It gets the
    smallest penalty under which the step is predicted to lower it clearly.
    """
    move = share * step.points
    change_in_loss = float(np.vdot(base.gradients + share * step.gradients / 2, move))

    def with_prediction(gradients: Array, penalty: float) -> tuple[MeritFunction, float]:
        merit = MeritFunction(constraint, -constraint.normal(gradients), penalty)
        return merit, merit.decrease(base, move, change_in_loss)

    gap = norm(constraint.normal(base.points))
    remaining_gap = norm(constraint.normal(base.points + move))
    if step.closes_gap or remaining_gap < (1 - share / 2) * gap:
        penalty = 1.0
        while penalty <= step.penalty:
            merit, predicted = with_prediction(base.gradients + step.gradients, penalty)
            if predicted >= max(0.0, penalty * (gap**2 - remaining_gap**2) / 4):
                return merit, predicted
            penalty *= 3
    return with_prediction(base.gradients, step.penalty)  # The step minimises a model of this one.
