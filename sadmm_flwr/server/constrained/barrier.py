"""Decides when the sites put a logarithmic barrier on their inequalities, and with what weight.

A site's sensitivity knows nothing of a constraint that is not active, so a long step can run into
one. A barrier makes near constraints felt without disclosing them. It is switched on by the first
rejected step, and follows the central path back to zero, as in an interior-point method.
"""

from dataclasses import dataclass

_REDUCTION = 0.2  # Each stage multiplies the weight by this.
# A stage ends once Newton's decrement is below this multiple of weight·√(number of variables).
_CENTRED = 2.0
# If a stage's first decrement is below this multiple of the weight, the active constraints are
# taken to be clear, and the barrier is switched off.
_ACTIVE_SET_CLEAR = 0.5
_MOST_STAGES = 10
_MOST_STEPS_IN_A_STAGE = 12  # This ends a stage even if no central path exists.
_MOST_INCREASES = 5


@dataclass
class BarrierSchedule:
    """Sets the weight of the sites' logarithmic barrier, and lowers it in stages to zero."""

    initial_weight: float  # the largest weight with which it may next be switched on
    weight: float = 0.0  # Zero means that there is no barrier.
    stages: int = 0  # the number of reductions since the weight was last raised
    steps: int = 0  # the number of steps accepted with this weight
    increases: int = 0  # how often a reduction has been taken back

    def raise_after_rejection(self, rejections: int, expected_change: float) -> bool:
        """Switch the barrier on or strengthen it after a rejected step, and return whether it was.

        The first weight is at most `expected_change`, by which the step should have changed the
        merit function. After two `rejections` in a row, the last reduction is taken back.
        """
        before = self.weight
        if not self.weight:
            self.weight = min(self.initial_weight, expected_change)
        elif rejections == 2 and self.stages and self.increases < _MOST_INCREASES:
            self.weight /= _REDUCTION
            self.increases += 1
        if self.weight == before:
            return False
        self.stages = self.steps = 0
        return True

    def lower_after_acceptance(self, decrement: float, variables: int) -> bool:
        """Lower the barrier's weight if the sites are near the central path. Return whether it was.

        `decrement` is what a full Newton step would gain, on this many `variables` of all sites.
        """
        self.steps += 1
        is_off_center = decrement > _CENTRED * self.weight * variables**0.5
        if is_off_center and self.steps < _MOST_STEPS_IN_A_STAGE:
            return False
        is_clear = self.stages and self.steps == 1 and decrement < _ACTIVE_SET_CLEAR * self.weight
        self.stages += 1
        self.steps = 0
        self.initial_weight = _REDUCTION * self.weight
        self.weight = 0.0 if is_clear or self.stages >= _MOST_STAGES else self.initial_weight
        return True

    def disable(self) -> None:
        """Switch the barrier off for the rest of the search."""
        self.initial_weight = self.weight = 0.0
