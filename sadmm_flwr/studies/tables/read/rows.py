"""This module defines the stream of rows in which a text file or a workbook's sheet is read."""

from collections.abc import Iterator
from dataclasses import dataclass, field

# A row's line number in the file, counted from 1, and the text of its cells.
Row = tuple[int, list[str]]


@dataclass
class RowStream:
    """The rows of a text file or a sheet, which can be iterated over once.

    `rows` passes over the lines that hold no value, and records their numbers as it goes.
    """

    label: str  # how messages refer to the file
    delimiter: str | None = None  # None for a workbook
    rows: Iterator[Row] = iter(())
    notes: list[str] = field(default_factory=list)  # messages for the user about the reading
    empty_rows: list[int] = field(default_factory=list)  # lines with only empty cells, such as ",,"
    blank_lines: list[int] = field(default_factory=list)  # lines without any cell
