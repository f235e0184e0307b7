"""Computes a Kaplan-Meier curve from counts of events, with the intervals that R's `survfit` gives.

Those are Greenwood's, on the log scale. The estimator is from Kaplan and Meier (1958),
"Nonparametric estimation from incomplete observations".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array

_NORMAL_QUANTILE = 1.959963984540054  # for a two-sided 95% interval
_ROUNDING_ERROR = 1e-9
_ESTIMATES = ("survival", "lower", "upper")


@dataclass
class KaplanMeierCurve:
    """Holds one group's survival curve, with an entry for each time of an event or a censoring.

    `lower` and `upper` are the ends of the 95% interval. They are NaN where the survival is 0.
    """

    times: Array
    at_risk: Array
    events: Array
    censored: Array
    survival: Array
    lower: Array
    upper: Array

    @classmethod
    def from_counts(cls, times: Array, events: Array, censored: Array) -> "KaplanMeierCurve":
        """Estimate the curve from the numbers of events and censored rows at increasing `times`."""
        occupied = events + censored > 0
        events, censored = events[occupied].round(), censored[occupied].round()
        at_risk = (events + censored)[::-1].cumsum()[::-1]
        survival = np.cumprod(1 - events / at_risk)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance_of_log = np.cumsum(events / (at_risk * (at_risk - events)))
        half_width = np.where(survival == 0, np.nan, _NORMAL_QUANTILE * np.sqrt(variance_of_log))
        lower = survival * np.exp(-half_width)
        upper = np.minimum(survival * np.exp(half_width), 1)
        return cls(times[occupied], at_risk, events, censored, survival, lower, upper)

    @property
    def rows(self) -> int:
        """Return the number of rows in the group, all of which are at risk at the start."""
        return int(self.at_risk[0])

    def step(self, index: int) -> dict[str, Any]:
        """Return the curve's time at `index`, with the counts and the estimates at that time."""
        return {
            "time": float(self.times[index]),
            "at_risk": int(self.at_risk[index]),
            "events": int(self.events[index]),
            "censored": int(self.censored[index]),
            **self._estimates(index),
        }

    def steps(self) -> list[dict[str, Any]]:
        """Return the curve as a table, with the counts and the estimates at each of its times."""
        return [self.step(index) for index in range(len(self.times))]

    def at(self, time: float) -> dict[str, Any]:
        """Return the rows at risk, the events so far, and the survival and its interval at `time`.

        After the last observed time the survival and its interval are None, unless it has reached
        0.
        """
        time = plain(time)
        steps_so_far = int(np.searchsorted(self.times, time * (1 + _ROUNDING_ERROR), "right"))
        at_risk_from_then = self.at_risk[self.times >= time * (1 - _ROUNDING_ERROR)]
        at_risk = int(at_risk_from_then[0]) if at_risk_from_then.size else 0
        counts = {"time": time, "at_risk": at_risk, "events": int(self.events[:steps_so_far].sum())}
        if not at_risk and self.survival[-1]:
            return counts | dict.fromkeys(_ESTIMATES)
        if not steps_so_far:
            return counts | dict.fromkeys(_ESTIMATES, 1.0)
        return counts | self._estimates(steps_so_far - 1)

    def _estimates(self, index: int) -> dict[str, float | None]:
        """Return the survival and its interval at one of the curve's times, with None for NaN."""
        values = {name: float(getattr(self, name)[index]) for name in _ESTIMATES}
        return {name: None if np.isnan(value) else value for name, value in values.items()}

    def median(self) -> dict[str, float | None]:
        """Return the median survival time and its 95% interval. A time not reached is None."""
        return {
            "median": self._time_of_one_half(self.survival),
            "median_lower": self._time_of_one_half(self.lower),
            "median_upper": self._time_of_one_half(self.upper),
        }

    def _time_of_one_half(self, values: Array) -> float | None:
        """Return the time at which the curve `values` falls to 0.5, or None if it never does.

        If it stays at exactly 0.5 for a while, this is the middle of that stretch, as in R.
        """
        at_or_below = self.times[values < 0.5 + _ROUNDING_ERROR]
        below = self.times[values < 0.5 - _ROUNDING_ERROR]
        if not at_or_below.size:
            return None
        return float((at_or_below[0] + below[0]) / 2 if below.size else at_or_below[0])
