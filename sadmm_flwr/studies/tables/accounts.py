"""What became of every row that was read."""

from dataclasses import asdict, dataclass, field
from typing import Any

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import listed, printable, quoted

MISSING, ZERO, TOTALS = "is missing", "is 0", "a row of totals"
WITHOUT = "--without names its site"
NO_SITE = "(no site)"  # the rows of one file whose site is not known


@dataclass
class Need:
    """What a row must meet to be used, and the cause under which it is counted if it does not."""

    column: str
    cause: str
    met: Array


@dataclass
class LeftOut:
    column: str  # empty if the cause is the whole row's
    cause: str
    rows: int

    def __str__(self) -> str:
        return f"{quoted(self.column)} {self.cause}" if self.column else printable(self.cause)


@dataclass
class Account:
    """A row that has several faults counts under the first. A cause may have no rows."""

    read: int
    left_out: list[LeftOut] = field(default_factory=list)

    @property
    def causes(self) -> list[LeftOut]:
        return [entry for entry in self.left_out if entry.rows]

    @property
    def dropped(self) -> int:
        return sum(entry.rows for entry in self.left_out)

    def figures(self) -> dict[str, Any]:
        return {"read": self.read, "used": self.used, "left_out": list(map(asdict, self.causes))}

    @property
    def used(self) -> int:
        """For training and for testing."""
        return self.read - self.dropped


def notes_on(accounts: dict[str, Account]) -> list[str]:
    """One note on all sites' incomplete rows, and one on the sites that have no other rows."""
    faults = {
        name: entries
        for name, account in accounts.items()
        if (entries := [entry for entry in account.causes if entry.cause not in (TOTALS, WITHOUT)])
    }

    def causes(names: list[str]) -> str:
        found = list(dict.fromkeys(str(entry) for name in names for entry in faults[name]))
        return " or ".join(found[:6]) + " or the like" * (len(found) > 6)

    if not faults:
        return []
    dropped = sum(entry.rows for entries in faults.values() for entry in entries)
    sites = list(faults)
    if len(sites) == 1 and sites != [NO_SITE]:
        note = f"{printable(sites[0])}: dropped {dropped} of {accounts[sites[0]].read} rows"
    else:
        read = sum(account.read for account in accounts.values())
        note = f"dropped {dropped} of {read} rows" + f", at {len(sites)} sites" * (len(sites) > 1)
    notes = [f"{note}, in which {causes(sites)}"]
    if lost := [name for name in sites if not accounts[name].used and name != NO_SITE]:
        notes.append(
            f"the model has no row of the site(s) {listed(lost)}, where in every row {causes(lost)}"
        )
    return notes
