"""A result that is a title, some tables and notes, shown alike in a terminal and a notebook."""

import html
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from sadmm_flwr.studies.describe.survey import Coverage
from sadmm_flwr.studies.fit import wording

_WIDTH = 120


@dataclass
class Grid:
    heading: str
    cells: list[list[str]]  # the first row is the header
    caption: str = ""

    def pieces(self, width: int = _WIDTH) -> list[list[list[str]]]:
        """Cut between its columns so that each piece fits, with the first column in all of them."""
        first, *others = zip(*self.cells, strict=True)
        pieces, used = [[first]], 0
        for column in others:
            own = max(map(len, column)) + 2
            if used and max(map(len, first)) + used + own > width:
                pieces, used = [*pieces, [first]], 0
            pieces[-1].append(column)
            used += own
        return [list(map(list, zip(*piece, strict=True))) for piece in pieces]


class Display(ABC):
    name: ClassVar[str]  # of its files
    coverage: Coverage

    @property
    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def grids(self) -> list[Grid]: ...

    @abstractmethod
    def table(self) -> list[dict[str, Any]]: ...

    @abstractmethod
    def summary(self) -> dict[str, Any]: ...

    @property
    def notes(self) -> list[str]:
        return self.coverage.notes

    def all_grids(self) -> list[Grid]:
        counts = wording.row_counts(self.coverage.accounts)
        return self.grids() + [Grid("Rows", counts)] * bool(counts)

    def text(self) -> str:
        """Without the notes."""
        blocks = [self.title]
        for grid in self.all_grids():
            pieces = ["\n".join(map(str.rstrip, wording.aligned(own))) for own in grid.pieces()]
            blocks.append(
                "\n".join(filter(None, [grid.heading, "\n\n".join(pieces), grid.caption]))
            )
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        return "\n".join([self.text(), *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
