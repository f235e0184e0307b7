"""Defines what the results of `describe` and `curves` have in common, and how they are printed."""

import html
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from sadmm_flwr.common.former_names import former_names
from sadmm_flwr.common.text import counted
from sadmm_flwr.studies.fit import wording
from sadmm_flwr.studies.tables.accounts import RowAccount

_LINE_WIDTH = 120
_SPACE_BETWEEN_COLUMNS = 2


@dataclass
class Coverage:
    """Says which sites and rows went into a descriptive table or into survival curves.

    As text, it reads like "400 rows at 3 sites". It also carries the run's warnings, as `notes`.
    """

    sites: list[str]  # It is empty if the sites were simulated from one table.
    masked: bool  # whether the coordinator saw only masked sums
    accounts: dict[str, RowAccount]  # by site, how many rows were read, used and left out
    where: str  # the condition by which the rows were filtered
    notes: list[str] = field(default_factory=list)
    command: str = ""  # the command or the call, as the report shows it

    @property
    def rows(self) -> int:
        """Return the number of rows that were used, at all sites together."""
        return sum(account.used for account in self.accounts.values())

    def __str__(self) -> str:
        text = counted(self.rows, "row")
        if len(self.sites) > 1:
            text += f" at {counted(len(self.sites), 'site')}"
        if self.masked:
            text += ", seen only as masked sums"
        return text

    def summary(self) -> dict[str, Any]:
        """Return the sites, the counts of rows, the row filter and the warnings, for `--json`."""
        return {
            "rows": self.rows,
            "masked_sites" if self.masked else "sites": self.sites,
            "where": self.where or None,
            "row_counts": {name: account.figures() for name, account in self.accounts.items()},
            "notes": self.notes,
        }


@dataclass
class TextTable:
    """Holds a table whose cells are formatted for printing, with its heading and its caption."""

    heading: str
    cells: list[list[str]]  # the header, followed by the rows
    caption: str = ""

    def pieces(self, width: int = _LINE_WIDTH) -> list[list[list[str]]]:
        """Cut the table between its columns into tables of at most `width` characters.

        Each of them repeats the first column, which has the rows' labels.
        """
        labels, *columns = zip(*self.cells, strict=True)
        room = width - max(map(len, labels))
        pieces = [[labels]]
        used = 0
        for column in columns:
            column_width = max(map(len, column)) + _SPACE_BETWEEN_COLUMNS
            if used and used + column_width > room:
                pieces.append([labels])
                used = 0
            pieces[-1].append(column)
            used += column_width
        return [[list(row) for row in zip(*piece, strict=True)] for piece in pieces]

    def text(self) -> str:
        """Return the heading, the aligned cells and the caption as they appear in a terminal."""
        pieces = ["\n".join(map(str.rstrip, wording.aligned(piece))) for piece in self.pieces()]
        return "\n".join(part for part in (self.heading, "\n\n".join(pieces), self.caption) if part)


@former_names(grids="main_tables", all_grids="printed_tables")
class DescriptiveResult(ABC):
    """This is the base class of descriptive tables (`describe`) and of survival curves (`curves`).

    Such a result prints as a title, some tables and any warnings, alike in a terminal and a
    notebook.
    """

    name: ClassVar[str]  # what its files are called, without their suffixes
    coverage: Coverage

    @property
    @abstractmethod
    def title(self) -> str:
        """Return one line that says what is described, and in how many rows."""

    @abstractmethod
    def main_tables(self) -> list[TextTable]:
        """Return the tables that show the result's figures, formatted for printing."""

    @abstractmethod
    def table(self) -> list[dict[str, Any]]:
        """Return the rows of the result's CSV file. `pandas.DataFrame` takes the list."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return every figure of the result in a dictionary, as `--json` prints it."""

    @property
    def notes(self) -> list[str]:
        """Return the warnings and remarks that the user should read with the result."""
        return self.coverage.notes

    def printed_tables(self) -> list[TextTable]:
        """Return all tables to print: the statistics, and the counts of any excluded rows."""
        tables = self.main_tables()
        if counts := wording.row_counts(self.coverage.accounts):
            tables.append(TextTable("Rows", counts))
        return tables

    def text(self) -> str:
        """Return the title and the tables as text for a terminal, without the run's warnings."""
        return "\n\n".join([self.title, *(table.text() for table in self.printed_tables())])

    def __repr__(self) -> str:
        return "\n".join([self.text(), *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
