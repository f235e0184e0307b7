"""This module reads the rows of a text file or a sheet into a table.

It works in blocks of rows, so that the whole text of a large file is never in memory at once.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells, codes
from sadmm_flwr.studies.tables.read import totals
from sadmm_flwr.studies.tables.read.decimal_mark import DecimalMark
from sadmm_flwr.studies.tables.read.header import TableStart, find_table_start
from sadmm_flwr.studies.tables.read.layout import SAMPLE_ROWS, ReadRequest
from sadmm_flwr.studies.tables.read.rows import Row, RowStream
from sadmm_flwr.studies.tables.table import Table

_BLOCK_CELLS = 4_000  # Larger blocks are slower, because they keep the garbage collector busy.
_MOST_FOOTERS = 3  # A footer is one of the last rows, with a label such as "Total" in some cell.
# The decimal mark is looked for in this many columns at a time, so a wide table can stop early.
_COLUMNS_AT_ONCE = 2000


def read_rows(
    stream: RowStream, request: ReadRequest, expected: Collection[str], keep_empty_rows: bool
) -> Table:
    """Read the rows of a text file or a sheet into a table, without titles and rows of totals.

    `expected` holds names that the header probably has. With `keep_empty_rows`, a row of empty
    cells stays as a row of missing values. The table's notes mention whatever was skipped.
    """
    first_rows = list(islice(stream.rows, SAMPLE_ROWS))
    start = find_table_start(first_rows, stream.label, request.options, expected)
    if start.titles:
        stream.notes.append(f"skipped {start.titles} title line(s) above the table")
    if start.extra_headers:
        stream.notes.append(f"skipped {start.extra_headers} extra header row(s) under the names")
    sample = first_rows[start.rows_above_data :]
    if not sample:
        raise InputError(f"{stream.label} has no data rows")

    builder = _TableBuilder(stream, start, sample, request)
    footers = builder.add_all_but_footers(_blocks(chain(sample, stream.rows), len(start.names)))
    skipped, doubtful = builder.add_unless_totals(footers)
    table, lines = builder.finish()
    table.notes = stream.notes
    table, lines = _settle_totals(table, lines, skipped, doubtful)

    line_above_data = first_rows[start.rows_above_data - 1][0] if start.rows_above_data else 0
    empty = [line for line in stream.empty_rows if line > line_above_data]
    if len(start.names) == 1:  # In a table of one column, a blank line is an empty cell.
        empty += [line for line in stream.blank_lines if line_above_data < line < lines[-1]]
    if empty and keep_empty_rows:
        return table.with_empty_rows(np.searchsorted(lines, sorted(empty)))
    if empty:
        table.notes.append(f"skipped {len(empty)} row(s) of empty cells")
    return table


def _blocks(rows: Iterator[Row], width: int) -> Iterator[list[Row]]:
    """Yield the rows in lists of a size that is efficient for a table of `width` columns."""
    while block := list(islice(rows, max(_BLOCK_CELLS // width, SAMPLE_ROWS))):
        yield block


def _settle_totals(
    table: Table, lines: Array, skipped: list[int], doubtful: list[int]
) -> tuple[Table, Array]:
    """Remove a row that is surely the sum of the others, and add notes on totals to the table.

    Such a row is a spreadsheet's total and not data. `lines` holds each row's line number, and is
    returned with the table. `skipped` has the lines of the totals that were left out already, and
    `doubtful` those that were kept but may be totals.
    """
    if candidate := totals.find_row_of_sums(table):
        row, evidence = candidate
        if evidence.is_conclusive:
            skipped = [*skipped, int(lines[row])]
            table = table.take(lines != lines[row])
            lines = np.delete(lines, row)
        else:
            table.notes.append(totals.sum_warning(f"line {lines[row]}"))
    table.skipped = len(skipped)
    table.notes += [f"skipped line {line}, a row of totals" for line in sorted(skipped)]
    if column_warnings := list(totals.label_warnings(table)):
        table.notes += column_warnings
    else:
        table.notes += [
            f"line {line} is labelled like a total, and was kept as data; remove it if it is one"
            for line in doubtful
        ]
    return table, lines


class _TableBuilder:
    """Collects the rows of data under a header, block by block, and builds a table from them.

    A column with neither a name nor values is a spreadsheet's margin, and is not part of the table.
    So a column's `position` in the file may be larger than its `index` in the table.
    """

    def __init__(
        self, stream: RowStream, start: TableStart, sample: list[Row], request: ReadRequest
    ) -> None:
        """Prepare a reader for each column to read. `sample` holds the first rows of data."""
        self._label = stream.label
        self._start = start
        self._sample = sample
        self._positions = _positions_without_margins(start, sample)
        self._margins = sorted(set(range(len(start.names))) - set(self._positions))

        header = [start.names[position] for position in self._positions]
        leftmost = self._positions[0]
        first_column = [row[leftmost] for _, row in sample if len(row) > leftmost]
        where = f"{stream.label}, line"
        self._layout = request.layout(
            header, start.named, f"{where} {start.header_line}", first_column, stream.notes
        )
        self._readers = {index: self._layout.reader(index, where) for index in self._layout.kinds}
        self._decimal = DecimalMark(request.options.decimal, stream.delimiter, where)
        self._lines: list[Array] = []  # for each block so far, the line numbers of its rows

    def add(self, block: list[Row]) -> None:
        """Convert a block of a file's rows to numbers and categories, and append it to the table.

        The user's `--na` and `--recode` are applied first. Raise an `InputError` if a row has the
        wrong length or a cell cannot be read.
        """
        lines, file_columns = _transposed(block, len(self._start.names), self._label)
        for position in self._margins:
            for line, cell in zip(lines, file_columns[position], strict=True):
                if cell.strip():
                    raise InputError(f"{self._label}, line {line}: a value has no column name")
        columns = [file_columns[position] for position in self._positions]
        if not self._decimal.settled:
            self._look_for_decimal_mark(columns, lines)

        layout, mark = self._layout, self._decimal.mark
        sites = None
        if layout.site_column is not None:
            sites = layout.site_recoder.apply(columns[layout.site_column], mark)
        for index, reader in self._readers.items():
            reader.add(layout.recoders[index].apply(columns[index], mark, sites), lines, mark)
        consecutive = lines[-1] - lines[0] == len(lines) - 1  # Then `arange` is the faster way.
        self._lines.append(np.arange(lines[0], lines[-1] + 1) if consecutive else np.array(lines))

    def _look_for_decimal_mark(self, columns: list[Sequence[str]], lines: Sequence[int]) -> None:
        """Pass a block's columns that may hold numbers to the detector of the decimal mark."""
        by_name = {
            reader.name: columns[index]
            for index, reader in self._readers.items()
            if not reader.reads_categories
        }
        remaining = iter(by_name.items())
        while batch := dict(islice(remaining, _COLUMNS_AT_ONCE)):
            self._decimal.observe(batch, lines)

    def add_all_but_footers(self, blocks: Iterator[list[Row]]) -> list[Row]:
        """Append all rows to the table, except the last few if they have a label such as "Total".

        Return the rows that were held back, so that they can be checked against the columns' sums.
        """
        last = next(blocks)
        for block in blocks:
            if len(block) > _MOST_FOOTERS:
                self.add(last)
                last = block
            else:
                last += block
        end = len(last)
        earliest_end = max(len(last) - _MOST_FOOTERS, 1)
        while end > earliest_end and any(map(totals.is_label, last[end - 1][1])):
            end -= 1
        self.add(last[:end])
        return last[end:]

    def add_unless_totals(self, footers: list[Row]) -> tuple[list[int], list[int]]:
        """Append those of the last rows, `footers`, that are not surely rows of totals.

        Return the line numbers of the rows that were skipped, and then those of the rows that were
        appended although they may be totals.
        """
        skipped, doubtful = [], []
        footer_lines = {line for line, _ in footers}
        data = [row for line, row in self._sample if line not in footer_lines]
        for line, row in footers:
            other_footers = [other for other_line, other in footers if other_line != line]
            evidence = self._compare_with_data(row, data, other_footers)
            if evidence.is_conclusive:
                skipped.append(line)
                continue
            self.add([(line, row)])
            if evidence.labels:
                doubtful.append(line)
        return skipped, doubtful

    def _compare_with_data(
        self, row: list[str], data: list[list[str]], other_footers: list[list[str]]
    ) -> totals.TotalsEvidence:
        """Gather, cell by cell, the evidence on whether `row` holds the totals of the rows above.

        `data` holds the table's first rows, and `other_footers` the other rows that may be totals.
        """
        evidence = totals.TotalsEvidence()
        for index, position in enumerate(self._positions):
            word = _word_at(row, position)
            if word.lower() in cells.MISSING_AMONG_NUMBERS:
                evidence.missing_values += 1
                continue
            reader = self._readers.get(index)  # It is None for a column that is not read.
            if reader and not reader.reads_categories:
                if (value := cells.parse_number(row[position], self._decimal.mark)) is not None:
                    evidence.add_number(value, reader.numbers())
                    continue
                if codes.key_of(word) in self._layout.recoders[index].old_values:
                    continue
            if reader or not cells.is_numeral(word):
                self._compare_word(word, index, data, other_footers, evidence)
        return evidence

    def _compare_word(
        self,
        word: str,
        index: int,
        data: list[list[str]],
        other_footers: list[list[str]],
        evidence: totals.TotalsEvidence,
    ) -> None:
        """Record in `evidence` whether a text in one of the last rows marks it as a row of totals.

        A label such as "Total" speaks for that if no other row has it in the column at `index`, and
        a category that other rows share speaks against. `data` holds the table's first rows, and
        `other_footers` the other rows that may be totals.
        """
        position, reader = self._positions[index], self._readers.get(index)
        others = {_word_at(row, position) for row in data} - {""}
        if totals.is_label(word):
            if not (reader and reader.reads_categories) and _are_all_numbers(others):
                evidence.label_among_numbers = True
            others.update(_word_at(footer, position) for footer in other_footers)
        if reader:
            others.update(reader.words)
        evidence.add_word(word, others)

    def finish(self) -> tuple[Table, Array]:
        """Return the table of all rows that were appended, and each row's line in the file."""
        columns = {index: reader.finish() for index, reader in self._readers.items()}
        lines = np.concatenate(self._lines)
        return self._layout.table(self._label, self._start.named, columns, len(lines)), lines


def _positions_without_margins(start: TableStart, sample: list[Row]) -> list[int]:
    """Return the positions of the file's columns that have a name, or a value in the first rows.

    Without a header, columns are known by position, so only an empty first column is left out.
    """
    return [
        position
        for position, name in enumerate(start.names)
        if name
        or any(row[position].strip() for _, row in sample if len(row) > position)
        or (position > 0 and not start.named)
    ]


def _word_at(row: list[str], position: int) -> str:
    """Return the row's cell at `position` as a category's name, or "" if the row is shorter."""
    return cells.category_name(row[position]) if position < len(row) else ""


def _are_all_numbers(words: Collection[str]) -> bool:
    """Return whether the texts include a number, and nothing else apart from missing values."""
    present = [word for word in words if word.lower() not in cells.MISSING_AMONG_NUMBERS]
    return bool(present) and all(map(cells.is_numeral, present))


def _transposed(
    block: list[Row], width: int, label: str
) -> tuple[Sequence[int], list[Sequence[str]]]:
    """Return the line numbers of a block of rows, and its cells column by column.

    Raise an `InputError` if a row has fewer than `width` cells, or a value beyond them.
    """
    lines, rows = zip(*block, strict=True)
    if set(map(len, rows)) != {width}:
        for line, row in block:
            if len(row) < width or "".join(row[width:]).strip():
                raise InputError(
                    f"{label}, line {line}: {len(row)} cells, where the table has {width}; "
                    "fix the line, or pass --delimiter"
                )
    return lines, list(zip(*rows, strict=False))
