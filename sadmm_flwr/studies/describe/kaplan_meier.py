"""A survival curve from counts on a grid, with R's band: Greenwood's, on the log scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array

_QUANTILE = 1.959963984540054
_ROUND_OFF = 1e-9


@dataclass
class Curve:
    """At the times at which something happened. A band's end is NaN where there is none."""

    times: Array
    at_risk: Array
    events: Array
    censored: Array
    survival: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, grid: Array, events: Array, censored: Array) -> "Curve":
        kept = events + censored > 0
        events, censored = events[kept].round(), censored[kept].round()
        at_risk = (events + censored)[::-1].cumsum()[::-1]
        survival = np.cumprod(1 - events / at_risk)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = _QUANTILE * np.sqrt(np.cumsum(events / (at_risk * (at_risk - events))))
            reach[survival == 0] = np.nan
        lower, upper = survival * np.exp(-reach), np.minimum(survival * np.exp(reach), 1)
        return cls(grid[kept], at_risk, events, censored, survival, lower, upper)

    @property
    def rows(self) -> int:
        return int(self.at_risk[0])

    def step(self, place: int) -> dict[str, Any]:
        counts = {key: int(getattr(self, key)[place]) for key in ("at_risk", "events", "censored")}
        return {"time": float(self.times[place])} | counts | self._estimates(place)

    def at(self, time: float) -> dict[str, Any]:
        """Past the last time nothing is known, unless everyone has had the event."""
        time = plain(time)
        reached = int(np.searchsorted(self.times, time * (1 + _ROUND_OFF), "right"))
        waiting = self.at_risk[self.times >= time * (1 - _ROUND_OFF)]
        found = {"time": time, "at_risk": int(waiting[0]) if waiting.size else 0}
        found["events"] = int(self.events[:reached].sum())
        estimates = (
            self._estimates(reached - 1) if reached else dict.fromkeys(self._estimates(0), 1.0)
        )
        known = waiting.size or not self.survival[-1]
        return found | (estimates if known else dict.fromkeys(estimates))

    def _estimates(self, place: int) -> dict[str, float | None]:
        values = {key: float(getattr(self, key)[place]) for key in ("survival", "lower", "upper")}
        return {key: None if np.isnan(value) else value for key, value in values.items()}

    def median(self) -> dict[str, float | None]:
        """With its interval. None where a curve does not fall to a half."""
        curves = {"median": self.survival, "median_lower": self.lower, "median_upper": self.upper}
        return {key: self._halfway(values) for key, values in curves.items()}

    def _halfway(self, values: Array) -> float | None:
        """Where a curve stays at exactly a half, R takes the middle of that stretch."""
        reached, passed = (self.times[values < 0.5 + side * _ROUND_OFF] for side in (1, -1))
        if not reached.size:
            return None
        return float((reached[0] + passed[0]) / 2 if passed.size else reached[0])
