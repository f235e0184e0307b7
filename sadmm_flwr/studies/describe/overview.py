"""Asks the sites which columns and how many rows they have.

This is the first step of the commands `sadmm describe` and `sadmm curves`.
"""

from dataclasses import dataclass

from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.describe.result import Coverage
from sadmm_flwr.studies.fit import formulas, intake, pooled_statistics
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.groups import ColumnReference


@dataclass
class Overview:
    """Holds what the coordinator learns first in `sadmm describe` or `sadmm curves`.

    `pooled` has the columns' counts and moments over all sites, `coverage` says which sites and
    rows take part, and `channel` is the connection through which to ask the sites for more.
    """

    channel: Channel  # Its job has the parsed formula and filter, so later queries must use it.
    pooled: PooledSummaries
    coverage: Coverage

    @classmethod
    def collect(cls, channel: Channel, notes: list[str]) -> "Overview":
        """Ask the sites for their row counts and their columns' statistics, and pool the answers.

        Any formula or row filter is first parsed against the sites' column names, so later queries
        must use the returned object's channel. Warnings are appended to `notes`.
        """
        channel = pooled_statistics.with_statistics(formulas.parse_at_sites(channel), notes)
        summaries = channel.summaries(notes)
        job = channel.job
        notes += intake.review(summaries, job.selection, job.format)
        sites = []
        if not any(summary.simulated for summary in summaries.values()):
            for name, summary in summaries.items():
                sites += summary.members or [name]  # Under masks, one summary is of all sites.
        accounts = intake.accounts_of(summaries)
        coverage = Coverage(alphabetical(sites), job.secure, accounts, job.selection.where, notes)
        return cls(channel, PooledSummaries.of(summaries, notes, job.selection.resolved), coverage)

    def reference_to(self, name: str) -> ColumnReference:
        """Return what identifies the column `name` in a query: its name, position and categories.

        The categories are those of all sites together. A column that holds only 0 and 1 counts as
        categorical, and other numeric columns have none.
        """
        pooled = self.pooled
        at_sites = pooled.columns[name].values()
        position = pooled.reference.columns[list(pooled.columns).index(name)].position
        if any(column.counts for column in at_sites):
            return ColumnReference(name, position, list(pooled.counts(name)))
        if pooled.present(name) and all(column.binary or not column.present for column in at_sites):
            return ColumnReference(name, position, ["0", "1"])
        return ColumnReference(name, position)
