"""This module finds where the table in a text file or a sheet starts, and its columns' names.

From the top, a file may have lines of titles, a header with the columns' names, further header rows
with questions or units, and then the data. The main clue is text above a column of numbers.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells, codes
from sadmm_flwr.studies.tables.options import MOST_COLUMNS, Format
from sadmm_flwr.studies.tables.read.rows import Row

_MOST_CELLS_EXAMINED = 200_000  # This many cells are enough to tell which columns hold numbers.
_MOST_LEADING_ROWS = 25  # The header is looked for in this many rows.
_MOST_EXTRA_HEADERS = 4  # This many rows of questions or units may follow the header.


@dataclass
class TableStart:
    """What stands above the data in a file: the columns' names, and the rows to skip."""

    names: list[str]  # "" for a column without a name
    named: bool  # whether there is a header
    titles: int  # the number of rows above the header, or above the data if there is no header
    header_line: int = 0  # the header's line number in the file
    extra_headers: int = 0  # the number of rows of questions or units under the header

    @property
    def rows_above_data(self) -> int:
        """Return the number of rows that are titles or headers, not counting empty ones."""
        return self.titles + int(self.named) + self.extra_headers


def find_table_start(
    sample: list[Row], label: str, options: Format, expected: Collection[str]
) -> TableStart:
    """Tell the titles, the header and the data apart in `sample`, the first rows of a file.

    `expected` holds names that the header probably has. Raise an `InputError` if a row could be
    either the header or data.
    """
    if not sample:
        raise InputError(f"{label} is empty")
    top = _FirstRows(sample, label, options)
    first = top.count_titles()
    header = None if options.header == "no" else _find_header(top, first, options, expected)
    if header is None:
        width = max(map(_filled_length, top.rows[first:]))
        return TableStart([""] * width, named=False, titles=first)

    row = top.rows[header]
    if "header" in options.untrusted and len(top.text_above_numbers(row)) <= _count_numbers(row):
        raise InputError(
            f"{top.locate(header)} may be data, which would leave the site as the names of the "
            "columns; if it is the header, the site has to set header to yes itself"
        )
    names = [" ".join(name.split()) for name in row[: _filled_length(row)]]
    names += [""] * (top.width - len(names))
    return TableStart(
        names,
        named=True,
        titles=header,
        header_line=sample[header][0],
        extra_headers=top.count_extra_headers(header),
    )


class _FirstRows:
    """The first rows of a file, with tests for whether a row is a title, a header or data.

    The later half of the rows is taken to be data. It shows how wide the table is and which of its
    columns hold numbers.
    """

    def __init__(self, sample: list[Row], label: str, options: Format) -> None:
        self._label = label
        self._lines = [line for line, _ in sample]
        rows = [[cell.strip() for cell in row] for _, row in sample]
        data = rows[len(rows) // 2 :]
        # Most rows have `_usual_length` cells. The `width` omits empty columns at the right.
        self._usual_length = Counter(map(len, data)).most_common(1)[0][0]
        self.width = max(_filled_length(row) for row in data if len(row) == self._usual_length)
        if self.width > MOST_COLUMNS:
            raise InputError(f"{label} has {self.width:,} columns; the limit is {MOST_COLUMNS:,}")

        data = data[: max(_MOST_CELLS_EXAMINED // max(self.width, 1), 10)]
        self.numeric_columns = _numeric_columns(data, self.width)
        self._rows_to_compare = 2 * len(data) + 1
        self._user_codes = {each.old for each in codes.replacements(options.na, options.recode)}

        self.leading = min(_MOST_LEADING_ROWS, len(rows))  # The header is among so many rows.
        for index in range(self.leading):
            rows[index] = _without_comment_sign(rows[index], self._usual_length)
        if options.header != "no":
            rows = _with_room_for_row_names(rows, self._usual_length)
        self.rows = rows

    def locate(self, index: int) -> str:
        """Return the file and the line of the row at `index`, for the start of a message."""
        return f"{self._label}, line {self._lines[index]}"

    def text_above_numbers(self, row: list[str]) -> list[int]:
        """Return the indices of the numeric columns in which this row has text, as a header has."""
        return [
            index for index in self.numeric_columns if index < len(row) and _is_text(row[index])
        ]

    def is_title(self, row: list[str]) -> bool:
        """Return whether the row is a title above the table: mostly text, and of another width.

        A row with only its first cell filled can be one too, since spreadsheets pad titles.
        """
        filled = sum(map(bool, row))
        if _count_numbers(row) > filled / 2:  # A broken row of data must give an error later.
            return False
        if len(row) < self.width or _filled_length(row) > self._usual_length:
            return True
        # A spreadsheet pads a title with empty cells to the width of the table.
        only_first_cell = filled == 1 and bool(row[0]) and self.width > 1
        return only_first_cell and (0 in self.numeric_columns or not self.numeric_columns)

    def is_data(self, row: list[str]) -> bool:
        """Return whether the row is plainly data: it has numbers, and no text in their columns."""
        has_numbers = _count_numbers(row) > 0
        return has_numbers and not self.text_above_numbers(row) and not self.is_title(row)

    def may_be_data(self, index: int) -> bool:
        """Return whether the row at `index` could be data, although it has text as a header does.

        That is so if one of its cells recurs further down in the same column, or if its text in a
        numeric column is a value such as <5 or 12%, or one that the user named in `--na` or
        `--recode`.
        """
        row = self.rows[index]
        for below in self.rows[index + 1 : index + 1 + self._rows_to_compare]:
            if any(cell and cell == other for cell, other in zip(row, below, strict=False)):
                return True
        texts = [row[column] for column in self.text_above_numbers(row)]
        return any(codes.key_of(text) in self._user_codes or _is_value(text) for text in texts)

    def count_titles(self) -> int:
        """Count the title lines above the table, or return 0 if all first rows look like titles."""
        return next((i for i in range(self.leading) if not self.is_title(self.rows[i])), 0)

    def header_candidates(self, first: int) -> list[int]:
        """Return the indices of the rows that could be the header, from `first` down to the data.

        Without a numeric column nothing shows where the data start, so only `first` is considered.
        """
        end = first + 1
        if self.numeric_columns:
            data_rows = (i for i in range(first, self.leading) if self.is_data(self.rows[i]))
            end = next(data_rows, self.leading)
        return [index for index in range(first, end) if not self.is_title(self.rows[index])]

    def count_extra_headers(self, header: int) -> int:
        """Count the rows between the header, at the index `header`, and the data.

        Such rows hold text above the numeric columns, such as units or a survey's questions.
        """
        below = range(header + 1, min(header + 1 + _MOST_EXTRA_HEADERS, len(self.rows) - 1))
        for count, index in enumerate(below):
            row = self.rows[index]
            mostly_text = len(self.text_above_numbers(row)) > len(self.numeric_columns) // 2
            if _count_numbers(row) or not mostly_text or self.may_be_data(index):
                return count
        return len(below)


def _find_header(
    top: _FirstRows, first: int, options: Format, expected: Collection[str]
) -> int | None:
    """Return the index of the header row, or None if the table has none.

    `first` is the index of the first row under the titles. A row with one of the `expected` names
    is preferred, and next a row that has only text above the columns of numbers.
    """
    candidates = top.header_candidates(first)
    expected_keys = {cells.name_key(n) for n in expected if n and not cells.is_numeral(n)}
    for index in candidates:
        if not expected_keys.isdisjoint(map(cells.name_key, top.rows[index])):
            return index
    if (index_by_text := _best_row_of_text(top, candidates)) is not None:
        return index_by_text
    if options.header == "yes":
        return first
    _require_clear_data(top, first)
    return None


def _best_row_of_text(top: _FirstRows, candidates: list[int]) -> int | None:
    """Among the candidate rows that have only text, return the index of the likeliest header.

    Rows that could be data are passed over, and if all could be, the first is taken. Otherwise it
    is the row with the most filled cells, and in a tie the one nearest the data. Return None if no
    candidate has text above a column of numbers.
    """
    textual = [
        index
        for index in candidates
        if top.text_above_numbers(top.rows[index]) and not _count_numbers(top.rows[index])
    ]

    def preference(index: int) -> tuple[int, bool, int]:
        """Return a sort key for the row at `index` that is larger for a likelier header."""
        row = top.rows[index]
        # A survey tool such as Qualtrics writes a row of JSON under the names.
        return sum(map(bool, row)), not row[0].startswith("{"), index

    surely_not_data = [index for index in textual if not top.may_be_data(index)]
    return max(surely_not_data or textual[:1], key=preference, default=None)


def _require_clear_data(top: _FirstRows, first: int) -> None:
    """Raise an `InputError` if the row at `first`, about to be read as data, may be a header."""
    row, below = top.rows[first], top.rows[first + 1 :]
    text_columns = top.text_above_numbers(row)
    # pandas names columns 0, 1, 2 and so on if it is given no names.
    counts_up = len(row) > 2 and row == [str(index) for index in range(len(row))]
    recurs = any(a == b for other in below for a, b in zip(row, other, strict=False))
    if counts_up or text_columns or not (top.numeric_columns or recurs):
        column = f", column {text_columns[0]}" if text_columns else ""
        raise InputError(
            f"{top.locate(first)}{column}: cannot tell whether this is a header or data; "
            "pass --header yes or --header no"
        )


def _without_comment_sign(row: list[str], usual_length: int) -> list[str]:
    """Return the row without the # that `numpy.savetxt` puts before a header."""
    if row[0] == "#" and len(row) == usual_length + 1:
        return row[1:]
    if len(row) == usual_length > 1:
        return [row[0].removeprefix("# "), *row[1:]]
    return row


def _with_room_for_row_names(rows: list[list[str]], usual_length: int) -> list[list[str]]:
    """Return the rows with an empty cell put before a header that is one cell too short.

    R's `write.table` writes such a header, which has no cell above the column of row names.
    """
    for index, row in enumerate(rows[:_MOST_LEADING_ROWS]):
        is_short_header = len(row) == usual_length - 1 > 1 and all(map(_is_text, row))
        if is_short_header and _start_with_row_names(rows[index + 1 :], usual_length):
            return [*rows[:index], ["", *row], *rows[index + 1 :]]
    return rows


def _start_with_row_names(rows: list[list[str]], length: int) -> bool:
    """Return whether these are rows of data, of `length` cells, whose first cells all differ."""
    if not all(len(row) == length for row in rows) or not any(row[-1] for row in rows):
        return False
    return len({row[0] for row in rows}) == len(rows) and _count_numbers(rows[0]) > 0


def _numeric_columns(rows: list[list[str]], width: int) -> list[int]:
    """Return the indices of the columns in which more cells hold numbers than hold text."""
    numeric = []
    for index in range(width):
        column = [row[index] for row in rows if len(row) > index]
        if _count_numbers(column) > sum(map(_is_text, column)):
            numeric.append(index)
    return numeric


def _filled_length(row: list[str]) -> int:
    """Return the length of the row without the empty cells at its end."""
    return next((index + 1 for index in reversed(range(len(row))) if row[index]), 0)


def _count_numbers(texts: list[str]) -> int:
    """Count the texts that are numbers."""
    return sum(map(cells.is_numeral, texts))


def _is_text(cell: str) -> bool:
    """Return whether the cell is neither a number nor a missing value."""
    return not cells.is_numeral(cell) and cell.lower() not in cells.MISSING_AMONG_NUMBERS


def _is_value(cell: str) -> bool:
    """Return whether the cell is a value such as <5, $3 or 12%, and so not a column's name.

    A number in parentheses does not count, since a header may number its columns like (1).
    """
    return cells.is_limit(cell) or (cells.is_amount(cell) and not cell.startswith("("))
