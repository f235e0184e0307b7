"""How many values lie below shared edges, for quantiles."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import Site
from sadmm_flwr.studies.tables import quantiles
from sadmm_flwr.studies.tables.table import find_column


@dataclass(frozen=True)
class Ranks(SumQuery):
    name = "ranks"
    sizes: dict[str, int]  # by column of the sample, how many of the edges are its own
    edges: Array

    def discloses(self) -> Disclosure:
        return Disclosure(
            "how many values of a column lie below given edges, after neighbouring values have "
            "been replaced by their rounded mean until enough rows share each"
        )

    def compute(self, site: Site) -> Sums:
        table, counts = site.sample.table, []
        parts = np.split(self.edges, np.cumsum(list(self.sizes.values())))
        for name, edges in zip(self.sizes, parts, strict=False):
            column = table.columns.get(find_column(name, table.names, table.named, table.label))
            if column is None or column.words is not None:
                raise InputError(f"{quoted(name)} is no column of numbers that the run reads")
            values = column.values[column.present & ~site.sample.held_out]
            counts.append(quantiles.counts_at(quantiles.blurred(values, site.least_count), edges))
        return as_sums(counts=np.hstack(counts), blurred=site.least_count > 1)
