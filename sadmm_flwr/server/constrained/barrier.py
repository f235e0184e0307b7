"""When the sites put a logarithmic barrier on their inequalities, and how heavy it is.

A site's sensitivity knows nothing of a constraint that is not active, so a long step can run into
one. A barrier makes near constraints felt without disclosing them. It is switched on by the first
rejected step, and follows the central path back to zero, as in an interior-point method.
"""

from dataclasses import dataclass

_SHRINK = 0.2
_CENTRED = 2.0  # the largest Newton decrement, in weights times the root of the variables
_SETTLED = 0.5  # the decrement, in weights, below which the active set is taken to be clear
_MOST_STAGES = 10
_STEPS_A_STAGE = 12  # where no central path exists
_MOST_RETREATS = 5


@dataclass
class Barrier:
    first: float  # the weight that it is next switched on with
    weight: float = 0.0
    stages: int = 0
    steps: int = 0  # accepted under this weight
    retreats: int = 0

    def after_rejection(self, rejections: int, at_stake: float) -> bool:
        """Whether the weight was raised. `at_stake` is what the step was to change the merit by."""
        before = self.weight
        if not self.weight:
            self.weight = min(self.first, at_stake)
        elif rejections == 2 and self.stages and self.retreats < _MOST_RETREATS:
            self.weight, self.retreats = self.weight / _SHRINK, self.retreats + 1
        if self.weight != before:
            self.stages = self.steps = 0
        return self.weight != before

    def after_acceptance(self, decrement: float, variables: int) -> bool:
        """Whether the weight was lowered. `decrement` is what a full Newton step would gain."""
        self.steps += 1
        if decrement > _CENTRED * self.weight * variables**0.5 and self.steps < _STEPS_A_STAGE:
            return False
        settled = self.stages and self.steps == 1 and decrement < _SETTLED * self.weight
        self.stages, self.steps, self.first = self.stages + 1, 0, _SHRINK * self.weight
        self.weight = 0.0 if settled or self.stages >= _MOST_STAGES else self.first
        return True

    def retire(self) -> None:
        self.first = self.weight = 0.0
