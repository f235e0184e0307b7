"""Estimates Kaplan-Meier survival curves for `sadmm curves`, from counts that the sites send.

The coordinator chooses a fine grid of times, and the sites count their events and censored rows on
it.
"""

import math

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import counted
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.describe.curves import SurvivalCurves
from sadmm_flwr.studies.describe.kaplan_meier import KaplanMeierCurve
from sadmm_flwr.studies.describe.log_rank import log_rank_test
from sadmm_flwr.studies.describe.overview import Overview
from sadmm_flwr.studies.fit.pooled_statistics import RankCounter
from sadmm_flwr.studies.queries.survival import EventCounts, LogRank
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.groups import ColumnReference, level_combinations

_MOST_GRID_POINTS = 30_000
_MOST_MASKED_GRID_POINTS = 6000  # This grid is coarser, because a masked number takes 266 bytes.
# Under site rules, the longest time that the coordinator learns is a mean of the last few. The grid
# then goes on to this multiple of it, since some true times are longer.
_EXTENSION_IF_BLURRED = 1.5
_MOST_DEFAULT_TIMES = 7
_ONLY_GROUP = "all"  # the name of the curve of a formula without groups


def estimate_curves(channel: Channel, notes: list[str], times: list[float]) -> SurvivalCurves:
    """Ask the sites for counts of events, and return the Kaplan-Meier curves and the log-rank test.

    There is a curve for each group of rows. It is tabulated at `times`, or at a few round times if
    that list is empty. Warnings are appended to `notes`.
    """
    overview = Overview.collect(channel, notes)
    channel, pooled = overview.channel, overview.pooled
    (time_column,) = pooled.with_role("target")
    (event_column,) = pooled.with_role("event")
    by = [overview.reference_to(name) for name in pooled.with_role("input")]
    names = _group_names(by)

    longest, blurred = _longest_time(overview, time_column)
    times = times or _default_times(longest)
    end = longest * _EXTENSION_IF_BLURRED if blurred else longest
    grid = _time_grid(end, _MOST_MASKED_GRID_POINTS if channel.job.secure else _MOST_GRID_POINTS)
    step = float(grid[1])
    # Site rules move merged rows to the mean of their indices in the grid. Points of the analyst's
    # choice would shift that mean, and so reveal on which side of them each row lies.
    if not blurred:
        grid = _with_tabulated_times(grid, times)

    sums = channel.total(EventCounts(by, grid))
    groups = np.flatnonzero(sums["counts"].any(axis=(1, 2)))
    curves = {names[k]: KaplanMeierCurve.from_counts(grid, *sums["counts"][k]) for k in groups}
    if withheld := pooled.present(time_column) - sum(curve.rows for curve in curves.values()):
        notes.append(
            f"the curves lack {counted(withheld, 'row')}: the sites' rules withhold a group's "
            "events, or its censored times, where there are too few to merge"
        )
    test = log_rank_test(channel.total(LogRank(by)), groups)
    if test is None and len(curves) > 1:
        notes.append("there is no log-rank test, since no site has two groups at risk at an event")
    elif test and test.df < len(curves) - 1:
        notes.append("the log-rank test compares only the groups that share a site with another")
    return SurvivalCurves(
        overview.coverage,
        channel.job.selection.formula,
        time_column,
        event_column,
        curves,
        times,
        log_rank=test,
        resolution=step if sums["off_grid"] > 0.5 else None,
        merged=bool(sums["merged"] > 0.5),
    )


def _group_names(by: list[ColumnReference]) -> list[str]:
    """Name each group that the levels of the columns `by` form, as in "arm = low, sex = f"."""
    names = []
    for levels in level_combinations([column.levels for column in by]):
        parts = [f"{column.name} = {level}" for column, level in zip(by, levels, strict=True)]
        names.append(", ".join(parts) or _ONLY_GROUP)
    return names


def _longest_time(overview: Overview, column: str) -> tuple[float, bool]:
    """Return the longest survival time in `column` at any site, and whether it is only approximate.

    It is approximate if a site, for privacy, replaced its times by the means of a few neighbours.
    """
    counter = RankCounter(overview.channel)
    maximum = quantiles.WantedQuantiles(
        overview.pooled.present(column), *overview.pooled.moments(column), [1.0]
    )
    (longest,) = quantiles.pooled_quantiles({column: maximum}, counter)[column]
    return longest, counter.blurred


def _time_grid(end: float, most_points: int) -> Array:
    """Return up to about `most_points` evenly spaced times, from 0 to just beyond `end`.

    The step is a power of ten, or a half or a fifth of one, so times with few decimals are on it.
    """
    power = math.ceil(math.log10((end or 1.0) / most_points))
    divisor = next((k for k in (5, 2) if k * end / 10.0**power <= most_points), 1)
    indices = np.arange(math.ceil(divisor * end / 10.0**power) + 2)
    # A float cannot hold a negative power of ten exactly, so the code divides by a positive one.
    return indices * 10.0**power / divisor if power > 0 else indices / (divisor * 10.0**-power)


def _with_tabulated_times(grid: Array, times: list[float]) -> Array:
    """Add the `times` that will be reported to the grid on which the sites count their events.

    The sites round each row's time up to the grid. So a point is also added just before each time,
    which keeps a row that ended a moment earlier from counting as still at risk.
    """
    just_before = [float(f"{time - grid[1] / 100:.12g}") for time in times]
    points = np.array([*times, *just_before])
    return np.union1d(grid, points[(points > 0) & (points < grid[-1])])


def _default_times(end: float) -> list[float]:
    """Return a few evenly spaced round times from 0 to `end`, at which to tabulate the curves."""
    unit = 10.0 ** math.floor(math.log10((end or 1.0) / _MOST_DEFAULT_TIMES))
    step = next(unit * k for k in (1, 2, 5, 10, 20) if end / (unit * k) < _MOST_DEFAULT_TIMES)
    return [float(f"{step * k:.12g}") for k in range(int(end / step) + 1)]
