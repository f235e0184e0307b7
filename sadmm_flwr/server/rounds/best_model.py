"""Keeps the model that scored best in the user's evaluation, in case training later worsens it.

This is for clients that train in their own loops, where the server has no objective to check.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.verdicts import Verdict

_ACCURACY_WORDS = ("acc", "accuracy")
_LOSS_WORDS = ("loss",)
_QUALIFIERS = ("test", "val", "valid", "validation", "eval", "top", "mean", "avg", "score")


def _main_word(name: str) -> str:
    """Return the word that says what a metric is, such as "accuracy" for "testAccuracy".

    It is the last word of the name, apart from qualifiers such as "test" or "mean". So "acc_std"
    gives "std", and that metric is not mistaken for an accuracy when models are compared.
    """
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    return next((word for word in reversed(words) if word not in _QUALIFIERS), "")


def _accuracies_and_losses(source: str, metrics: Mapping[str, Any]) -> dict[str, float]:
    """Pick out the evaluation `metrics` by which models can be ranked: accuracies, then losses.

    They are recognised by their names. Each name gets `source`, which says who evaluated the model,
    as a prefix, as in "central accuracy".
    """
    numbers = {f"{source} {k}": v for k, v in metrics.items() if isinstance(v, int | float)}
    return {
        name: float(value)
        for words in (_ACCURACY_WORDS, _LOSS_WORDS)
        for name, value in numbers.items()
        if _main_word(name) in words
    }


@dataclass
class BestModel:
    """Remembers the model that scored best in the user's evaluation, in case the run worsens."""

    measure: str = ""  # the first accuracy or loss that was reported, such as "central accuracy"
    score: float = math.nan  # the best value of that measure
    last: float = math.nan  # its latest value
    round: int = 0  # the round of the best model
    x: Array | None = None  # that model's optimised parameters
    averaged: Array | None = None  # its arrays that are only averaged, such as BatchNorm's

    @property
    def _is_accuracy(self) -> bool:
        return _main_word(self.measure) in _ACCURACY_WORDS

    def note(
        self, source: str, metrics: Mapping[str, Any], number: int, x: Array, averaged: Array
    ) -> None:
        """Record the `metrics` of round `number`'s model, and keep the model if it is the best yet.

        Models are compared by the first accuracy or loss that was ever reported. `source` says who
        evaluated it, such as "central". `x` holds the model's optimised parameters, and `averaged`
        its other entries, such as BatchNorm's statistics.
        """
        scores = _accuracies_and_losses(source, metrics)
        self.measure = self.measure or next(iter(scores), "")
        if self.measure not in scores or not number:  # The untrained model is no result.
            return
        self.last = scores[self.measure]
        is_worse = self.last < self.score if self._is_accuracy else self.last > self.score
        if math.isfinite(self.last) and not is_worse:
            self.score = self.last
            self.round = number
            self.x = x
            self.averaged = averaged

    def verdict(self) -> Verdict | None:
        """Return the status `worsened` and its message, if the last model is clearly not the best.

        That means an accuracy over five points below the best, or a loss over 50% above it, in the
        user's evaluation. Otherwise the result is None.
        """
        five_points = 0.05 if self.score <= 1 else 5.0
        margin = five_points if self._is_accuracy else 0.5 * abs(self.score)
        if self.x is None or abs(self.last - self.score) <= margin:
            return None
        return Verdict(
            "worsened",
            f"the {self.measure} went from {self.score:.4g} in round {self.round} to "
            f"{self.last:.4g}, so this is the model of round {self.round}; your own evaluation "
            "picked it, so that score is biased in its favour: test it on other data",
        )
