"""The best model by the project's own evaluation, for clients that report no objective."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.verdicts import Verdict

_ACCURACY, _LOSS = ("acc", "accuracy"), ("loss",)
_QUALIFIERS = ("test", "val", "valid", "validation", "eval", "top", "mean", "avg", "score")


def _subject(name: str) -> str:
    """The word that says what a metric is: "accuracy" of "testAccuracy", "std" of "acc_std"."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    return next((word for word in reversed(words) if word not in _QUALIFIERS), "")


@dataclass
class Best:
    measure: str = ""  # the first that was reported, such as "central accuracy"
    score: float = math.nan
    last: float = math.nan
    round: int = 0
    x: Array | None = None
    averaged: Array | None = None

    @property
    def _is_accuracy(self) -> bool:
        return _subject(self.measure) in _ACCURACY

    def note(
        self, source: str, metrics: Mapping[str, Any], number: int, x: Array, averaged: Array
    ) -> None:
        values = {f"{source} {k}": v for k, v in metrics.items() if isinstance(v, int | float)}
        known = [name for kind in (_ACCURACY, _LOSS) for name in values if _subject(name) in kind]
        self.measure = self.measure or next(iter(known), "")
        if self.measure not in known or not number:  # the untrained model is no result
            return
        self.last = float(values[self.measure])
        worse = self.last < self.score if self._is_accuracy else self.last > self.score
        if math.isfinite(self.last) and not worse:
            self.score, self.round, self.x, self.averaged = self.last, number, x, averaged

    def verdict(self) -> Verdict | None:
        """If the last model is worse than the best by more than the usual noise."""
        five_points = 0.05 if self.score <= 1 else 5.0
        margin = five_points if self._is_accuracy else 0.5 * abs(self.score)
        if self.x is None or abs(self.last - self.score) <= margin:
            return None
        return Verdict(
            "worsened",
            f"the {self.measure} went from {self.score:.4g} in round {self.round} to "
            f"{self.last:.4g}, so this is the model of round {self.round}; your own evaluation "
            "picked it, so that score is biased in its favour: test it on other data; lower the "
            "clients' learning rate or epochs",
        )
