"""Defines the query that finds quantiles over all sites' rows, such as the knots of a spline."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.table import find_column


@dataclass(frozen=True)
class Ranks(SumQuery):
    """Asks how many of the training rows' values lie below given thresholds, in some columns.

    The coordinator finds quantiles from such counts, without seeing the values. A site with privacy
    rules first replaces each value by the mean of a few neighbours.
    """

    name = "ranks"
    sizes: dict[str, int]  # This maps each column's name to its number of thresholds.
    edges: Array  # the thresholds of all columns, one column after another

    def discloses(self) -> Disclosure:
        return Disclosure(
            "how many values of a column lie below given edges, after neighbouring values have "
            "been replaced by their rounded mean until enough rows share each"
        )

    def compute(self, site: SiteData) -> Sums:
        table = site.sample.table
        edges_by_column = np.split(self.edges, np.cumsum(list(self.sizes.values())))
        counts = []
        for name, edges in zip(self.sizes, edges_by_column, strict=False):
            column = table.columns.get(find_column(name, table.names, table.named, table.label))
            if column is None or column.words is not None:
                raise InputError(f"{quoted(name)} is not a numeric column that the run reads")
            values = column.values[column.present & ~site.sample.held_out]
            counts.append(quantiles.counts_at(quantiles.blurred(values, site.least_count), edges))
        return as_sums(counts=np.hstack(counts), blurred=site.least_count > 1)
