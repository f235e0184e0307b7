"""Events and censored times on a shared grid, and the sums of the log-rank test."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.families.likelihoods.cox import time_ranks
from sadmm_flwr.studies.histograms import merged
from sadmm_flwr.studies.queries.groups import GroupedQuery
from sadmm_flwr.studies.queries.query import Disclosure
from sadmm_flwr.studies.queries.site import Site

_ROUND_OFF = 1e-9  # of the grid's end


def _times_and_events(site: Site) -> tuple[Array, Array]:
    columns, roles = site.sample.table.columns, site.sample.roles
    return columns[roles["target"]].values, columns[roles["event"]].values == 1


@dataclass(frozen=True)
class EventCounts(GroupedQuery):
    """A time counts at the first point of the grid that is not before it, or else at the last."""

    name = "event counts"
    merges_cells = True
    grid: Array

    def discloses(self) -> Disclosure:
        return Disclosure(
            "each group's counts of events and censored times on a grid, with neighbouring times "
            "merged until enough rows share each"
        )

    def compute(self, site: Site) -> Sums:
        (times, events), grid = _times_and_events(site), self.grid
        places = np.minimum(np.searchsorted(grid, times - _ROUND_OFF * grid[-1]), grid.size - 1)
        counts = [
            [np.bincount(places[rows & kind], minlength=grid.size) for kind in (events, ~events)]
            for rows in self.groups(site)
        ]
        off_grid = (np.abs(grid[places] - times) > _ROUND_OFF * grid[-1]).any()
        return as_sums(counts=counts, off_grid=off_grid, merged=False)

    def merge_cells(self, sums: Sums, least: int) -> Sums:
        counts = [[merged(own, own, least) for own in group] for group in sums["counts"]]
        return as_sums(counts=counts, off_grid=sums["off_grid"] > 0, merged=True)


@dataclass(frozen=True)
class LogRank(GroupedQuery):
    """With the site as a stratum, so that no time leaves."""

    name = "log-rank"
    ends_run = True

    def discloses(self) -> Disclosure:
        return Disclosure("each group's observed and expected events, and their covariance")

    def compute(self, site: Site) -> Sums:
        times, events = _times_and_events(site)
        places, groups = time_ranks(times), self.groups(site)
        ended, died = (
            np.array(
                [np.bincount(places[rows & kind], minlength=places.max() + 1) for rows in groups]
            )
            for kind in (True, events)
        )
        at_risk = ended[:, ::-1].cumsum(axis=1)[:, ::-1]
        everyone, deaths = at_risk.sum(axis=0), died.sum(axis=0)
        shares, spread = (
            at_risk / everyone,
            deaths * (everyone - deaths) / np.maximum(everyone - 1, 1),
        )
        covariance = np.diag(shares @ spread) - (shares * spread) @ shares.T
        return as_sums(observed=died.sum(axis=1), expected=shares @ deaths, covariance=covariance)
