"""Decides when the sites put a logarithmic barrier on their inequalities, and with what weight.

The derivatives that a site sends show nothing of a constraint that is not active, so a long step
can run into one. A barrier makes near constraints felt without disclosing them. It is switched on
by the first rejected step, and its weight is then lowered to zero, as in an interior-point method.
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
    """Sets the weight of the logarithmic barrier that keeps the sites away from their inequalities.

    It is switched on after a rejected step, and lowered in stages to zero.
    """

    initial_weight: float  # the largest weight with which it may next be switched on
    weight: float = 0.0  # Zero means that there is no barrier.
    stages: int = 0  # the number of reductions since the weight was last raised
    steps: int = 0  # the number of steps accepted with this weight
    increases: int = 0  # how often a reduction has been taken back

    def raise_after_rejection(self, rejections: int, expected_change: float) -> bool:
        """Strengthen the barrier on the sites' inequalities, if a rejected step calls for that.

        A barrier that is off is switched on, with a weight of at most `expected_change`, which is
        what the step should have gained. After two `rejections` in a row, the last reduction of the
        weight is taken back. Return whether the weight has changed.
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
        """Lower the weight of the barrier on the inequalities, once little is left to gain with it.

        `decrement` is what a full Newton step would gain, on this many `variables` of all sites.
        The weight also falls after many steps, and in the end becomes zero. Return whether it was
        lowered.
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
        """Switch off the barrier on the sites' inequalities, for the rest of this search."""
        self.initial_weight = self.weight = 0.0
