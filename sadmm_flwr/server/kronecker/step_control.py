"""Watches a network's training loss from round to round, to keep the steps at a safe length."""

import logging
import math
from dataclasses import dataclass, field

from sadmm_flwr.common.arrays import Array

logger = logging.getLogger(__name__)

# The server's step length is multiplied by the first after the loss rose, and else by the second.
_CUT, _RECOVERY = 0.5, 1.1
# A loss has risen if it is above those of this many last steps. It may go up and down in between,
# since steps that are long enough for that give a model that is better on new data. This
# was tuned on seed 0 of `simulations.own_loops`.
_LOSSES_COMPARED = 3
_LEAST_CAUTION = 0.1  # A loss that is noisy, as with dropout, must not bring the run to a halt.
# These are the rises of the loss, in multiples of its size, beyond which a step has failed. Losses
# vary with the sites and rows that are sampled, so an ordinary step is allowed much.
_LARGEST_RISE = 2.0
_LARGEST_RISE_AFTER_OFFSET = -0.1
_MOST_RETREATS = 3  # After this many in a row the loss is accepted, as other sites may explain it.
_RISE_OF_OVERSHOOT = 0.25  # This far above its lowest value, momentum is carrying the loss uphill.
_STEPS_TO_WARN = 5  # By this step the loss should be below its first value.


@dataclass
class StepControl:
    """Shortens the steps when the mean training loss rises, and takes back those that blow it up.

    The sites report the loss of a model in the round after the step that gave it.
    """

    caution: float = 1.0  # This is the share of its full length that a step may have.
    has_negative_loss: bool = False  # The size of such a loss says nothing of its minimum.
    first_loss: float | None = None  # This is the loss before the first ordinary step.
    last_loss: float | None = None  # This is the loss before the server's last own step.
    earlier_losses: list[float] = field(default_factory=list)  # These came just before that one.
    was_uphill: bool = False  # The momentum pointed uphill before the server's last own step.
    lowest_loss: float | None = None  # This is the lowest of the rounds that heard most sites.
    before: Array | None = None  # This is the model before the last step.
    ceiling: float = 0.0  # The last step has failed if the loss is above this.
    retreats: int = 0
    has_warned: bool = False

    def note_sign(self, least_loss: float) -> None:
        """Remember if a site's loss, of which this is the least, is negative, and warn once."""
        if least_loss < 0 and not self.has_negative_loss:
            self.has_negative_loss = True
            logger.warning(
                "The loss is negative, so the steps cannot adapt to it and may be slow; add the "
                "constant that brings a perfect fit near zero, as full=True does for Poisson's loss"
            )

    def overshoots(self, loss: float) -> bool:
        """Return whether the `loss` is so far above its lowest that momentum should be dropped."""
        lowest = self.lowest_loss = (
            loss if self.lowest_loss is None else min(loss, self.lowest_loss)
        )
        return loss > lowest + _RISE_OF_OVERSHOOT * self.scale(lowest)

    def scale(self, loss: float) -> float:
        """Return how much of the `loss` could still be removed, by which all steps are scaled.

        That is the loss itself. One that can be negative is taken for a log-likelihood, whose
        natural unit is 1.
        """
        return 1.0 if self.has_negative_loss else loss

    def retreat(self, x: Array, loss: float) -> Array | None:
        """Return the model halfway back from `x`, if its `loss` shows that the last step failed.

        A step of the output bias that keeps failing is undone entirely.
        """
        if self.before is None or loss <= self.ceiling or self.retreats == _MOST_RETREATS:
            self.retreats = 0
            return None
        self.retreats += 1
        if self.first_loss is not None:  # The step of the output bias says nothing of the others.
            self._shorten()
        elif self.retreats == _MOST_RETREATS:
            return self.before
        return (self.before + x) / 2

    def forget_step(self) -> None:
        """Do not judge the last step, since the next loss cannot be compared with its own."""
        self.before = None

    def _shorten(self) -> None:
        """Make the next steps shorter, after the loss has risen."""
        self.caution = max(_CUT * self.caution, _LEAST_CAUTION)

    def recover(self) -> None:
        """Let the steps grow back towards their full length, after one that has not failed."""
        self.caution = min(_RECOVERY * self.caution, 1.0)

    def before_offset(self, x: Array, loss: float) -> None:
        """Remember the model `x` before a step of its output bias, which must lower the `loss`."""
        self.before = x
        self.ceiling = loss + _LARGEST_RISE_AFTER_OFFSET * loss

    def before_step(self, x: Array, loss: float) -> None:
        """Remember the model `x` and its `loss` before an ordinary step, to judge that step by."""
        assert self.first_loss is not None
        self.before = x
        usual = max(loss, self.first_loss)
        self.ceiling = usual + _LARGEST_RISE * self.scale(usual)

    def warn_if_worse(self, loss: float, steps: int) -> None:
        """Warn once if the `loss` after several `steps` is well above the first one."""
        assert self.first_loss is not None
        is_worse = loss > self.first_loss + self.scale(self.first_loss) / 2
        if is_worse and steps >= _STEPS_TO_WARN and not self.has_warned:
            self.has_warned = True
            message = "The training loss has risen from %.4g to %.4g; standardise the data"
            logger.warning(message, self.first_loss, loss)

    def adapt(self, loss: float, is_first: bool) -> None:
        """Shorten the server's own steps if the `loss` has risen, and else lengthen them."""
        if self.last_loss is not None:
            recent = [*self.earlier_losses, self.last_loss]
            if loss > max(recent):
                self._shorten()
            else:
                self.recover()
            self.earlier_losses = recent[1 - _LOSSES_COMPARED :]
        self.last_loss = None if is_first else loss  # The first loss covers few rows.

    def length_scale(self, loss: float) -> float:
        """Return the factor by which the length of the server's own step follows the `loss`.

        It has the loss's units, and falls with its square root, so that late steps stay long.
        """
        assert self.first_loss is not None
        return math.sqrt(self.scale(loss) * self.scale(self.first_loss))

    def stays_uphill(self, slope: float) -> bool:
        """Return whether momentum should be dropped, given the loss's `slope` in its direction.

        That is the restart of O'Donoghue and Candès (2015), but only after two such steps in a row.
        A single one mostly comes from crossing a narrow valley, along which the momentum is right.
        """
        is_second = slope > 0 and self.was_uphill
        self.was_uphill = slope > 0 and not is_second
        return is_second
