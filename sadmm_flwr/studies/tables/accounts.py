"""This module counts how many rows of a table were read, used and left out, and for what cause."""

from dataclasses import asdict, dataclass, field
from typing import Any

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import listed, printable, quoted

# These causes for leaving a row out follow a column's name, as in "'age' is missing".
MISSING = "is missing"
ZERO = "is 0"
# These causes concern the whole row, and stand without a column's name.
TOTALS = "a row of totals"
WITHOUT = "--without names its site"

# When one file is split into sites by a column, rows that name no site count under this name.
NO_SITE = "(no site)"

_MOST_CAUSES_SHOWN = 6


@dataclass
class RowRequirement:
    """A condition that a row must meet to be used, such as having a value in some column."""

    column: str  # the name of the column that the condition is about
    cause: str  # what is reported about a row that fails it, such as "is missing"
    met: Array  # for each row, whether it meets the condition


@dataclass
class LeftOutRows:
    """The number of rows that were left out for one cause, such as a missing value in a column."""

    column: str  # the column's name, or "" if the cause concerns the whole row
    cause: str
    rows: int

    def __str__(self) -> str:
        return f"{quoted(self.column)} {self.cause}" if self.column else printable(self.cause)


@dataclass
class RowAccount:
    """The number of rows that were read from one table, and of those left out for each cause.

    A row with several faults counts under the first one only. `left_out` may also list causes
    that applied to no row.
    """

    read: int
    left_out: list[LeftOutRows] = field(default_factory=list)

    @property
    def causes(self) -> list[LeftOutRows]:
        """Return the causes for which at least one row was left out, each with its count."""
        return [entry for entry in self.left_out if entry.rows]

    @property
    def dropped(self) -> int:
        """Return the number of rows that were left out for any cause."""
        return sum(entry.rows for entry in self.left_out)

    @property
    def used(self) -> int:
        """Return the number of rows that remain for training and testing together."""
        return self.read - self.dropped

    def figures(self) -> dict[str, Any]:
        """Return the counts of the rows read, used and left out, as a dictionary for JSON."""
        return {"read": self.read, "used": self.used, "left_out": list(map(asdict, self.causes))}


def notes_on_dropped_rows(accounts: dict[str, RowAccount]) -> list[str]:
    """Return notes that tell the user how many rows were dropped, given each site's row counts.

    One note covers all sites, and a second names any site that lost every row. Rows that held a
    spreadsheet's totals, and the sites that the user left out, are reported elsewhere.
    """
    faults: dict[str, list[LeftOutRows]] = {}
    for site, account in accounts.items():
        if entries := [entry for entry in account.causes if entry.cause not in (TOTALS, WITHOUT)]:
            faults[site] = entries
    if not faults:
        return []

    notes = [f"{_dropped_rows(accounts, faults)}, in which {_causes_at(list(faults), faults)}"]
    emptied = [site for site in faults if not accounts[site].used and site != NO_SITE]
    if emptied:
        notes.append(
            f"the model has no row of the site(s) {listed(emptied)}, "
            f"where in every row {_causes_at(emptied, faults)}"
        )
    return notes


def _dropped_rows(accounts: dict[str, RowAccount], faults: dict[str, list[LeftOutRows]]) -> str:
    """Return the start of a note for the user, such as "dropped 5 of 200 rows, at 2 sites".

    `accounts` has every site's row counts, and `faults` has the dropped rows by site and cause.
    """
    dropped = sum(entry.rows for entries in faults.values() for entry in entries)
    sites = list(faults)
    if len(sites) == 1 and sites != [NO_SITE]:
        return f"{printable(sites[0])}: dropped {dropped} of {accounts[sites[0]].read} rows"
    read = sum(account.read for account in accounts.values())
    if len(sites) > 1:
        return f"dropped {dropped} of {read} rows, at {len(sites)} sites"
    return f"dropped {dropped} of {read} rows"


def _causes_at(sites: list[str], faults: dict[str, list[LeftOutRows]]) -> str:
    """Word why these sites lost rows, as in "'age' is missing or 'weight' is 0".

    `faults` has each site's dropped rows by cause. A long list of causes is cut short.
    """
    causes = list(dict.fromkeys(str(entry) for site in sites for entry in faults[site]))
    if len(causes) > _MOST_CAUSES_SHOWN:
        causes = [*causes[:_MOST_CAUSES_SHOWN], "the like"]
    return " or ".join(causes)
