"""Begins `describe` and `curves` by asking the sites which columns and how many rows they have."""

from dataclasses import dataclass

from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.describe.result import Coverage
from sadmm_flwr.studies.fit import formulas, intake, pooled_statistics
from sadmm_flwr.studies.tables.design.pooling import PooledSummaries
from sadmm_flwr.studies.tables.groups import ColumnReference


@dataclass
class Overview:
    """Holds what the sites' summaries say about their columns and rows, for the later queries."""

    channel: Channel  # Its job has the parsed formula and filter, so later queries must use it.
    pooled: PooledSummaries
    coverage: Coverage

    @classmethod
    def collect(cls, channel: Channel, notes: list[str]) -> "Overview":
        """Ask the sites for the summaries of their tables, and append any warnings to `notes`."""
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
        """Return the reference by which a query names a column, with its levels at all sites.

        A column that holds only 0 and 1 counts as categorical. Other numeric ones have no levels.
        """
        pooled = self.pooled
        at_sites = pooled.columns[name].values()
        position = pooled.reference.columns[list(pooled.columns).index(name)].position
        if any(column.counts for column in at_sites):
            return ColumnReference(name, position, list(pooled.counts(name)))
        if pooled.present(name) and all(column.binary or not column.present for column in at_sites):
            return ColumnReference(name, position, ["0", "1"])
        return ColumnReference(name, position)
