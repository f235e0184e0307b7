"""The first exchanges of `describe` and `curves`: who has which columns, and the rows' groups."""

from dataclasses import dataclass, field
from typing import Any

from sadmm_flwr.common.text import alphabetical, counted
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.fit import formulas, intake, pooled_statistics
from sadmm_flwr.studies.tables.accounts import Account
from sadmm_flwr.studies.tables.design.pooling import Pooled
from sadmm_flwr.studies.tables.design.summary import Summary
from sadmm_flwr.studies.tables.groups import Located


@dataclass
class Coverage:
    """Whose rows a result is of."""

    sites: list[str]  # none if they are made up
    masked: bool
    accounts: dict[str, Account]
    where: str
    notes: list[str] = field(default_factory=list)
    command: str = ""

    def __str__(self) -> str:
        rows = counted(sum(account.used for account in self.accounts.values()), "row")
        sites = f" at {counted(len(self.sites), 'site')}" * (len(self.sites) > 1)
        return f"{rows}{sites}{', seen only as masked sums' * self.masked}"

    def summary(self) -> dict[str, Any]:
        return {
            "rows": sum(account.used for account in self.accounts.values()),
            "masked_sites" if self.masked else "sites": self.sites,
            "where": self.where or None,
            "row_counts": {name: account.figures() for name, account in self.accounts.items()},
            "notes": self.notes,
        }


@dataclass
class Survey:
    channel: Channel  # Its job is parsed, so later questions go through this one.
    summaries: dict[str, Summary]
    pooled: Pooled
    coverage: Coverage

    @classmethod
    def of(cls, channel: Channel, notes: list[str]) -> "Survey":
        channel = pooled_statistics.with_statistics(formulas.parse_at_sites(channel), notes)
        summaries, selection = channel.summaries(notes), channel.job.selection
        notes += intake.review(summaries, selection, channel.job.format)
        members = [name for site, own in summaries.items() for name in own.members or [site]]
        made_up = any(own.made_up for own in summaries.values())
        sites, accounts = [] if made_up else alphabetical(members), intake.accounts_of(summaries)
        coverage = Coverage(sites, channel.job.secure, accounts, selection.where, notes)
        return cls(channel, summaries, Pooled.of(summaries, notes, selection.resolved), coverage)

    def locate(self, name: str) -> Located:
        """A column of 0 and 1 is counted like a category."""
        by_site = self.pooled.columns[name]
        position = self.pooled.reference.columns[list(self.pooled.columns).index(name)].position
        if any(column.counts for column in by_site.values()):
            return Located(name, position, list(self.pooled.counts(name)))
        binary = all(column.binary or not column.present for column in by_site.values())
        return Located(name, position, ["0", "1"] * (binary and self.pooled.present(name) > 0))
