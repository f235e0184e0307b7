"""Defines the queries of `sadmm curves`, for Kaplan-Meier curves and the log-rank test."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.families.likelihoods.cox import time_ranks
from sadmm_flwr.studies.histograms import merge_small_bins
from sadmm_flwr.studies.queries.groups import GroupedQuery
from sadmm_flwr.studies.queries.query import Disclosure
from sadmm_flwr.studies.queries.site import SiteData

# A time lies on a grid point if it is nearer to it than this share of the grid's last point.
_GRID_TOLERANCE = 1e-9


def _times_and_events(site: SiteData) -> tuple[Array, Array]:
    """Return each row's time, and a mask of the rows whose time is an event and not censored."""
    columns, roles = site.sample.table.columns, site.sample.roles
    return columns[roles["target"]].values, columns[roles["event"]].values == 1


@dataclass(frozen=True)
class EventCounts(GroupedQuery):
    """Asks for each group's numbers of events and of censored times on a shared grid of times.

    A time is rounded up to the next grid point, or down to the last one if it lies beyond the grid.
    The answer's "counts" have the shape (groups, 2, grid), and "off_grid" is 1 if a time was moved.
    """

    name = "event counts"
    merges_cells = True
    grid: Array

    def discloses(self) -> Disclosure:
        return Disclosure(
            "each group's counts of events and censored times on a grid, with neighbouring times "
            "merged until enough rows share each"
        )

    def compute(self, site: SiteData) -> Sums:
        times, events = _times_and_events(site)
        grid = self.grid
        tolerance = _GRID_TOLERANCE * grid[-1]
        points = np.minimum(np.searchsorted(grid, times - tolerance), grid.size - 1)
        counts = []
        for in_group in self.groups(site):
            event_counts = np.bincount(points[in_group & events], minlength=grid.size)
            censored_counts = np.bincount(points[in_group & ~events], minlength=grid.size)
            counts.append([event_counts, censored_counts])
        off_grid = (np.abs(grid[points] - times) > tolerance).any()
        return as_sums(counts=counts, off_grid=off_grid, merged=False)

    def merge_cells(self, sums: Sums, least: int) -> Sums:
        """Return the counts of events and censorings, with neighbouring times merged for privacy.

        Afterwards each count is 0 or at least `least`. If all of a group's events, or all of its
        censorings, are fewer than that, they are dropped.
        """
        counts = [
            [merge_small_bins(histogram, histogram, least) for histogram in group]
            for group in sums["counts"]
        ]
        return as_sums(counts=counts, off_grid=sums["off_grid"] > 0, merged=True)


@dataclass(frozen=True)
class LogRank(GroupedQuery):
    """Asks for each group's observed and expected events, and their covariance, at one site.

    Their sums give the log-rank test (Mantel, 1966) stratified by site, as R's `survdiff` does with
    `strata(site)`. No time has to leave a site for it.
    """

    name = "log-rank"
    ends_run = True

    def discloses(self) -> Disclosure:
        return Disclosure("each group's observed and expected events, and their covariance")

    def compute(self, site: SiteData) -> Sums:
        times, events = _times_and_events(site)
        ranks = time_ranks(times)
        groups = self.groups(site)

        def count_by_group_and_time(chosen: Array) -> Array:
            by_group = [ranks[in_group & chosen] for in_group in groups]
            return np.array([np.bincount(each, minlength=ranks.max() + 1) for each in by_group])

        observed = count_by_group_and_time(events)
        leaving = count_by_group_and_time(np.ones_like(events))
        at_risk = leaving[:, ::-1].cumsum(axis=1)[:, ::-1]
        all_at_risk = at_risk.sum(axis=0)
        all_events = observed.sum(axis=0)
        # At each time, the groups' numbers of events are multivariate hypergeometric.
        shares = at_risk / all_at_risk
        factors = all_events * (all_at_risk - all_events) / np.maximum(all_at_risk - 1, 1)
        return as_sums(
            observed=observed.sum(axis=1),
            expected=shares @ all_events,
            covariance=np.diag(shares @ factors) - (shares * factors) @ shares.T,
        )
