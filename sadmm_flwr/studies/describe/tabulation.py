"""Runs `sadmm describe` at the coordinator, which builds a table of descriptive statistics.

This is a study's "Table 1". The sites send only counts and sums, and keep their rows.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, add_up, flatten
from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.studies.channel import Channel, failure_message
from sadmm_flwr.studies.describe.comparisons import compare, standardized_difference
from sadmm_flwr.studies.describe.figures import ColumnFigures
from sadmm_flwr.studies.describe.outliers import outlying_sites
from sadmm_flwr.studies.describe.overview import Overview
from sadmm_flwr.studies.describe.table_one import (
    FEWEST_FOR_MASKED_QUARTILES,
    DescribedColumn,
    TableOne,
)
from sadmm_flwr.studies.queries.groups import GroupMoments, GroupRanks, QuantileSubset
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.groups import ColumnReference, level_combinations
from sadmm_flwr.studies.tables.selection import SITE

_QUARTILES = (0.25, 0.5, 0.75)
_EDGES_PER_EXCHANGE = 100  # the thresholds at which the sites count values, for each quartile
# Quartiles are found to this share of a column's standard deviation. It is so small because in a
# skewed column the standard deviation can be many thousand times the median.
_RESOLUTION = 1e-7
_MOST_SITES_WITH_QUARTILES = 30


def tabulate(channel: Channel, notes: list[str], by_site: bool) -> TableOne:
    """Ask the sites for counts and sums, and return each column's descriptive statistics (Table 1).

    They are given for all rows and for each group of `--by`, with a test of whether the groups
    differ. With `by_site`, the groups are the sites. Warnings are appended to `notes`.
    """
    overview = Overview.collect(channel, notes)
    channel, pooled, coverage = overview.channel, overview.pooled, overview.coverage
    by = [overview.reference_to(name) for name in pooled.with_role("by")]
    groups = [levels[0] for levels in level_combinations([by[0].levels])] if by else []
    references = [overview.reference_to(name) for name in pooled.with_role("input")]
    query = GroupMoments(by, references, [pooled.moments(each.name)[0] for each in references])
    answers, lacking = channel.ask(query)
    if lacking:
        raise SADMMError(failure_message(lacking))

    sites = [] if coverage.masked or len(coverage.sites) < 2 else alphabetical(answers)
    columns = _described_columns(query, answers, groups, sites)
    if by_site:
        for column in columns:
            column.groups = column.sites
    blurred = _fill_in_quartiles(channel, columns, by, references)
    for column in columns:
        _fill_in_comparisons(column, notes)
    if by_site and not sites:
        notes.append("the rows are all of one site, so there is nothing to compare")
    by_column = by[0].name if by else ""
    return TableOne(coverage, SITE if by_site else by_column, columns, blurred)


def _described_columns(
    query: GroupMoments, answers: dict[str, Sums], groups: list[str], sites: list[str]
) -> list[DescribedColumn]:
    """Return each column's level counts, or its mean and standard deviation, from the sites' sums.

    `answers` has each site's sums for `query`. A column is described in all rows, in each of the
    query's `groups` (such as treatment arms), and at each of `sites`. Quartiles are added later.
    """
    total = add_up(answers.values())
    return [
        DescribedColumn(
            column.name,
            overall=_figures(query, index, total),
            groups={group: _figures(query, index, total, k) for k, group in enumerate(groups)},
            sites={site: _figures(query, index, answers[site]) for site in sites},
        )
        for index, column in enumerate(query.columns)
    ]


def _figures(
    query: GroupMoments, column: int, sums: Sums, group: int | None = None
) -> ColumnFigures:
    """Return the level counts, or the mean and standard deviation, of the column at index `column`.

    They are computed from the `sums` that answer `query`. They describe the group of rows (such as
    a treatment arm) with the index `group`, or all groups together if that is None.
    """
    groups = slice(None) if group is None else slice(group, group + 1)
    return ColumnFigures.from_sums(
        sums["rows"][groups].sum(),
        sums[str(column)][groups].sum(axis=0),
        query.columns[column].levels,
        query.centers[column],
    )


def _fill_in_comparisons(column: DescribedColumn, notes: list[str]) -> None:
    """Store in `column` the test and the standardised difference that compare its groups of rows.

    Also list in `column.apart` each site whose values are unlike the other sites', and append a
    warning about that site to `notes`.
    """
    groups = list(column.groups.values())
    column.comparison = compare(groups)
    column.difference = standardized_difference(groups)
    for site, note in outlying_sites(column.name, column.sites):
        column.apart.append(site)
        notes.append(note)


class _QuartileSearch(NamedTuple):
    """Holds one request for quartiles: those of a column in all rows, in a group or at a site.

    `part` selects those values, and `figures` holds their other statistics and will get the
    quartiles. These are found by narrowing a range, until it is no wider than `resolution`.
    """

    part: QuantileSubset
    figures: ColumnFigures
    resolution: float

    def wanted(self) -> quantiles.WantedQuantiles:
        """Return the input from which `quantiles.pooled_quantiles` finds one column's quartiles.

        It has the values' count, mean and standard deviation, which bound the range to be searched.
        """
        figures = self.figures
        mean, standard_deviation = figures.mean or 0.0, figures.standard_deviation or 0.0
        return quantiles.WantedQuantiles(
            figures.present, mean, standard_deviation, _QUARTILES, self.resolution
        )


@dataclass
class _GroupRankCounter:
    """Asks the sites how many values of a group or a site lie below given thresholds (`edges`).

    `quantiles.pooled_quantiles` calls it repeatedly to close in on the quartiles. Afterwards
    `blurred` says whether a site, for privacy, replaced values by the mean of their neighbours.
    """

    channel: Channel
    by: list[ColumnReference]
    columns: list[ColumnReference]
    searches: dict[str, _QuartileSearch]
    blurred: bool = field(default=False, init=False)

    def __call__(self, edges: dict[str, Array]) -> dict[str, Array]:
        parts = [self.searches[key].part for key in edges]
        sizes = list(map(len, edges.values()))
        query = GroupRanks(self.by, self.columns, parts, sizes, flatten(list(edges.values())))
        sums = self.channel.total(query)
        self.blurred |= bool(sums["blurred"] > 0.5)
        counts = np.split(sums["counts"], np.cumsum(sizes)[:-1], axis=1)
        return dict(zip(edges, counts, strict=True))


def _fill_in_quartiles(
    channel: Channel,
    columns: list[DescribedColumn],
    by: list[ColumnReference],
    references: list[ColumnReference],
) -> bool:
    """Find the numeric columns' quartiles from the sites' counts, and store them in `columns`.

    `by` identifies the column that forms the groups, and `references` identifies `columns`, in the
    form that the sites understand. Return whether a site, for privacy, replaced values by the mean
    of their neighbours. If so, very small groups get no quartiles under secure aggregation, since
    these could reveal single values.
    """
    searches: dict[str, _QuartileSearch] = {}
    for index, column in enumerate(columns):
        if column.overall.counts is None and column.overall.present:
            column.resolution = 10.0 ** math.floor(math.log10(_RESOLUTION * column.overall.scale))
            for part, figures in _parts_with_quartiles(index, column):
                searches[str(len(searches))] = _QuartileSearch(part, figures, column.resolution)
    counter = _GroupRankCounter(channel, by, references, searches)
    wanted = {key: search.wanted() for key, search in searches.items()}
    quartiles = quantiles.pooled_quantiles(wanted, counter, _EDGES_PER_EXCHANGE)
    # Under masks a site may have only a row or two of a group, and no neighbours to blur them with.
    # The quartiles, the mean and the standard deviation of five such rows would give all five away.
    hides_small_groups = channel.job.secure and counter.blurred
    for key, values in quartiles.items():
        figures = searches[key].figures
        if not (hides_small_groups and figures.present < FEWEST_FOR_MASKED_QUARTILES):
            figures.quartiles = values
    return counter.blurred


def _parts_with_quartiles(
    index: int, column: DescribedColumn
) -> list[tuple[QuantileSubset, ColumnFigures]]:
    """List the sets of rows in which a column gets quartiles: all rows, each group and each site.

    Each set comes with the object that holds its statistics. Empty sets are left out, and so are
    the sites if there are many. `index` is the column's position among the described columns.
    """
    parts = [(QuantileSubset(index), column.overall)]
    if not column.groups_are_sites:
        parts += [
            (QuantileSubset(index, k), figures) for k, figures in enumerate(column.groups.values())
        ]
    if len(column.sites) <= _MOST_SITES_WITH_QUARTILES:
        parts += [
            (QuantileSubset(index, site=site), figures) for site, figures in column.sites.items()
        ]
    return [(part, figures) for part, figures in parts if figures.present]
