"""`sadmm curves`: Kaplan-Meier curves by group, and the log-rank test stratified by site."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums
from sadmm_flwr.common.text import counted, figure, printable, quoted
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.describe.display import Display, Grid
from sadmm_flwr.studies.describe.kaplan_meier import Curve
from sadmm_flwr.studies.describe.survey import Coverage, Survey
from sadmm_flwr.studies.fit.pooled_statistics import RankCounter
from sadmm_flwr.studies.fit.wording import p_value
from sadmm_flwr.studies.queries.survival import EventCounts, LogRank
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.groups import combinations

# A masked number takes 266 bytes, so that grid is coarser.
_MOST_POINTS, _MOST_MASKED_POINTS = 30_000, 6000
_BLURRED_REACH = 1.5  # the grid's end, against a longest time that is a mean of several
_MOST_SHOWN_TIMES = 7
_ALL = "all"


@dataclass
class LogRankTest:
    chi2: float
    df: int
    p_value: float
    observed: list[float]  # by group
    expected: list[float]


@dataclass(repr=False)
class SurvivalCurves(Display):
    """What `curves` returns. It prints the medians, the survival at some times, and the test."""

    coverage: Coverage
    formula: str
    time: str  # the two columns' names
    event: str
    curves: dict[str, Curve]
    times: list[float]
    log_rank: LogRankTest | None
    resolution: float | None  # None if every time is on the grid
    merged: bool  # by the sites' rules

    name = "curves"

    @property
    def title(self) -> str:
        return f"Survival without {quoted(self.event)} over {quoted(self.time)}: {self.coverage}"

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        groups: dict[str, dict[str, Any]] = {
            name: {"rows": curve.rows, "events": int(curve.events.sum())}
            | curve.median()
            | {"times": [curve.at(time) for time in self.times]}
            | {"steps": [curve.step(place) for place in range(len(curve.times))]}
            for name, curve in self.curves.items()
        }
        own: dict[str, Any] = {"described": self.title, "formula": self.formula, "groups": groups}
        own |= {"events": sum(group["events"] for group in groups.values())}
        exactness = {"resolution": self.resolution, "merged": self.merged}
        test = {"log_rank": self.log_rank and asdict(self.log_rank)}
        return own | test | exactness | self.coverage.summary()

    def table(self) -> list[dict[str, Any]]:
        """The rows of curves.csv: every step of every curve."""
        return [
            {"group": name} | curve.step(place)
            for name, curve in self.curves.items()
            for place in range(len(curve.times))
        ]

    def grids(self) -> list[Grid]:
        medians = [["group", "rows", "events", "median", "95% interval"]]
        survival = [[printable(self.time, 40), *(figure(time) for time in self.times)]]
        at_risk = [survival[0]]
        for name, curve in self.curves.items():
            label, steps = printable(name, 60), [curve.at(time) for time in self.times]
            median, *ends = (
                "not reached" if v is None else figure(v) for v in curve.median().values()
            )
            counts = [figure(curve.rows), figure(int(curve.events.sum()))]
            medians.append([label, *counts, median, " to ".join(ends)])
            survival.append([label, *map(_estimate, steps)])
            at_risk.append([label, *(figure(step["at_risk"]) for step in steps)])
        by_time = list(map(list, zip(*survival, strict=True)))
        return [
            Grid("", medians, self._test()),
            Grid("Survival, with its 95% interval", by_time, self._method()),
            Grid("Numbers at risk", at_risk),
        ]

    def _test(self) -> str:
        if (test := self.log_rank) is None:
            return ""
        within = ", stratified by site" * (len(self.coverage.sites) > 1)
        return (
            f"Log-rank test{within}: χ² {test.chi2:.2f} on {test.df} df, p {p_value(test.p_value)}."
        )

    def _method(self) -> str:
        lines = ["Kaplan-Meier estimates, with Greenwood's intervals on the log scale."]
        if self.resolution:
            lines.append(f"Times are rounded up to steps of {self.resolution:g}.")
        if self.merged:
            lines.append(
                "Under the sites' rules, a few neighbouring times count as their mean, so the "
                "curves, medians and numbers at risk are approximate."
            )
        return " ".join(lines)


def _estimate(step: dict[str, Any]) -> str:
    if step["survival"] is None:
        return "–"
    band = "" if step["lower"] is None else f" ({step['lower']:.2f} to {step['upper']:.2f})"
    return f"{step['survival']:.3f}{band}"


def survival_curves(channel: Channel, notes: list[str], times: list[float]) -> SurvivalCurves:
    survey = Survey.of(channel, notes)
    channel, pooled = survey.channel, survey.pooled
    (time,), (event,), names = (pooled.with_role(role) for role in ("target", "event", "input"))
    grouping = list(map(survey.locate, names))
    labels = [
        ", ".join(f"{name} = {level}" for name, level in zip(names, own, strict=True)) or _ALL
        for own in combinations([column.levels for column in grouping])
    ]
    counter = RankCounter(channel)
    wanted = quantiles.Wanted(pooled.present(time), *pooled.moments(time), [1.0])
    (longest,) = quantiles.pooled_quantiles({time: wanted}, counter)[time]
    most = _MOST_MASKED_POINTS if channel.job.secure else _MOST_POINTS
    step, grid = _grid(longest * (_BLURRED_REACH if counter.blurred else 1), most)
    times = times or _round_times(longest)
    # Merged rows go to the mean of their places, so chosen points would tell on which side each is.
    if not counter.blurred:
        # With a point just before each, a row that left a moment earlier is not at risk there.
        marks = np.array([[time, float(f"{time - step / 100:.12g}")] for time in times]).ravel()
        grid = np.union1d(grid, marks[(marks > 0) & (marks < grid[-1])])
    sums = channel.total(EventCounts(grouping, grid))
    present = np.flatnonzero(sums["counts"].any(axis=(1, 2)))
    curves = {labels[k]: Curve.of(grid, *sums["counts"][k]) for k in present}
    if hidden := pooled.present(time) - sum(curve.rows for curve in curves.values()):
        notes.append(
            f"the curves lack {counted(hidden, 'row')}: the sites' rules withhold a group's "
            "events, or its censored times, where there are too few to merge"
        )
    test = _log_rank(channel.total(LogRank(grouping)), present)
    if test is None and len(curves) > 1:
        notes.append("there is no log-rank test, since no site has two groups at risk at an event")
    elif test and test.df < len(curves) - 1:
        notes.append("the log-rank test compares only the groups that share a site with another")
    return SurvivalCurves(
        *(survey.coverage, channel.job.selection.formula, time, event, curves),
        times=times,
        log_rank=test,
        resolution=step if sums["off_grid"] > 0.5 else None,
        merged=bool(sums["merged"] > 0.5),
    )


def _grid(end: float, most: int) -> tuple[float, Array]:
    """Its step divides a power of ten, so times with few decimals are on it."""
    power = math.ceil(math.log10((end or 1.0) / most))
    parts = next(k for k in (5, 2, 1) if k * end / 10.0**power <= most or k == 1)
    steps = np.arange(math.ceil(parts * end / 10.0**power) + 2)
    grid = steps * 10.0**power / parts if power > 0 else steps / (parts * 10.0**-power)
    return float(grid[1]), grid


def _round_times(end: float) -> list[float]:
    unit = 10.0 ** math.floor(math.log10((end or 1.0) / _MOST_SHOWN_TIMES))
    step = next(unit * k for k in (1, 2, 5, 10, 20) if end / (unit * k) < _MOST_SHOWN_TIMES)
    return [float(f"{step * k:.12g}") for k in range(int(end / step) + 1)]


def _log_rank(sums: Sums, groups: Array) -> LogRankTest | None:
    from scipy import special

    observed, expected = sums["observed"][groups], sums["expected"][groups]
    variances, directions = np.linalg.eigh(sums["covariance"][np.ix_(groups, groups)])
    if not (informed := variances > 1e-10 * max(variances[-1], 1.0)).any():
        return None
    gaps, df = (observed - expected) @ directions[:, informed], int(informed.sum())
    chi2 = float(gaps**2 @ (1 / variances[informed]))
    return LogRankTest(
        chi2, df, float(special.chdtrc(df, chi2)), observed.tolist(), expected.tolist()
    )
