"""Reads a text file or a sheet block by block, so that its text is never in memory whole."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells, codes
from sadmm_flwr.studies.tables.read import totals
from sadmm_flwr.studies.tables.read.column_reader import TEXTS
from sadmm_flwr.studies.tables.read.decimal_mark import DecimalMark
from sadmm_flwr.studies.tables.read.header import Head, find_head
from sadmm_flwr.studies.tables.read.layout import SAMPLE_ROWS, ReadRequest
from sadmm_flwr.studies.tables.read.sources import Row, Source
from sadmm_flwr.studies.tables.table import Table

_BLOCK_CELLS = 4_000  # larger blocks keep the garbage collector busy
_MOST_FOOTERS = 3
_COLUMNS_AT_ONCE = 2000  # in a wide table, the first ones settle the decimal mark


def read_rows(
    source: Source, request: ReadRequest, expected: Collection[str], keep_empty_rows: bool
) -> Table:
    label, notes, sample = source.label, source.notes, list(islice(source.rows, SAMPLE_ROWS))
    head = find_head(sample, label, request.options, expected)
    if head.titles:
        notes.append(f"skipped {len(head.titles)} title line(s) above the table")
    if head.extra:
        notes.append(f"skipped {head.extra} extra header row(s) under the names")
    above = sample[head.start - 1][0] if head.start else 0
    sample = sample[head.start :]
    if not sample:
        raise InputError(f"{label} has no data rows")
    body = _Body(source, head, sample, request)
    rows = chain(sample, source.rows)
    footers = body.add_all_but_footers(_blocks(rows, len(head.names)))
    skipped, doubtful = body.add_unless_totals(footers)
    table, lines = body.finish()
    table.notes = notes
    if found := totals.find_row_of_sums(table):
        row, evidence = found
        if evidence.is_conclusive:
            skipped.append(int(lines[row]))
            table, lines = table.take(lines != lines[row]), np.delete(lines, row)
        else:
            notes.append(totals.sum_warning(f"line {lines[row]}"))
    table.skipped = len(skipped)
    notes += [f"skipped line {line}, a row of totals" for line in sorted(skipped)]
    notes += list(totals.label_warnings(table)) or [
        f"line {line} is labelled like a total, and was kept as data; remove it if it is one"
        for line in doubtful
    ]
    empty = [line for line in source.empty_rows if line > above]
    if len(head.names) == 1:  # in one column, a blank line is an empty cell
        empty = sorted(empty + [line for line in source.blank_lines if above < line < lines[-1]])
    if empty and keep_empty_rows:
        return table.with_empty_rows(np.searchsorted(lines, empty))
    if empty:
        notes.append(f"skipped {len(empty)} row(s) of empty cells")
    return table


def _blocks(rows: Iterator[Row], width: int) -> Iterator[list[Row]]:
    while block := list(islice(rows, max(_BLOCK_CELLS // width, SAMPLE_ROWS))):
        yield block


class _Body:
    """Reads the rows under the header into columns."""

    def __init__(self, source: Source, head: Head, sample: list[Row], request: ReadRequest) -> None:
        self._label, self._head, self._sample = source.label, head, sample
        # A column with neither a name nor values is a spreadsheet's margin.
        self._places = places = [
            place
            for place, name in enumerate(head.names)
            if name
            or any(row[place].strip() for _, row in sample if len(row) > place)
            or (place and not head.named)
        ]
        self._margins = sorted(set(range(len(head.names))) - set(places))
        first = [row[places[0]] for _, row in sample if len(row) > places[0]]
        given, where = [head.names[place] for place in places], f"{source.label}, line"
        layout = request.layout(given, head.named, f"{where} {head.line}", first, source.notes)
        self._layout, self._readers = layout, {i: layout.reader(i, where) for i in layout.kinds}
        self._decimal = DecimalMark(request.options.decimal, source.delimiter, where)
        self._lines: list[Array] = []

    def add(self, block: list[Row]) -> None:
        lines, all_columns = _transposed(block, len(self._head.names), self._label)
        for place in self._margins:
            for line, cell in zip(lines, all_columns[place], strict=True):
                if cell.strip():
                    raise InputError(f"{self._label}, line {line}: a value has no column name")
        layout, columns = self._layout, [all_columns[place] for place in self._places]
        if not self._decimal.settled:
            numeric = {r.name: columns[i] for i, r in self._readers.items() if r.kind not in TEXTS}
            named = iter(numeric.items())
            while some := dict(islice(named, _COLUMNS_AT_ONCE)):
                self._decimal.observe(some, lines)
        mark = self._decimal.mark
        sites = None if layout.site is None else layout.site_codes.apply(columns[layout.site], mark)
        for index, reader in self._readers.items():
            reader.add(layout.codes[index].apply(columns[index], mark, sites), lines, mark)
        unbroken = lines[-1] - lines[0] == len(lines) - 1
        self._lines.append(np.arange(lines[0], lines[-1] + 1) if unbroken else np.array(lines))

    def add_all_but_footers(self, blocks: Iterator[list[Row]]) -> list[Row]:
        """Returns the last rows that are labelled like totals, which it has not added."""
        last = next(blocks)
        for block in blocks:
            if len(block) > _MOST_FOOTERS:
                self.add(last)
                last = block
            else:
                last += block
        end = len(last)
        while end > max(len(last) - _MOST_FOOTERS, 1) and any(
            map(totals.is_label, last[end - 1][1])
        ):
            end -= 1
        self.add(last[:end])
        return last[end:]

    def add_unless_totals(self, footers: list[Row]) -> tuple[list[int], list[int]]:
        """Returns the lines that were skipped, and those that were added but may be totals."""
        skipped, doubtful = [], []
        others = [row for line, row in self._sample if line not in dict(footers)]
        for line, row in footers:
            evidence, misplaced = self._evidence(row, others, [r for n, r in footers if n != line])
            if evidence.is_conclusive or misplaced:
                skipped.append(line)
                continue
            self.add([(line, row)])
            doubtful += [line] if evidence.labels else []
        return skipped, doubtful

    def _evidence(
        self, row: list[str], others: list[list[str]], footers: list[list[str]]
    ) -> tuple[totals.Evidence, bool]:
        """Compare a footer with the rest. Also says whether its label stands among numbers."""
        evidence, misplaced = totals.Evidence(), False
        for index, place in enumerate(self._places):
            cell, reader = _word_at(row, place), self._readers.get(index)
            if cell.lower() in cells.MISSING_NUMBER:
                evidence.gaps += 1
                continue
            if reader and reader.kind not in TEXTS:
                if (value := cells.number(row[place], self._decimal.mark)) is not None:
                    evidence.add_number(value, reader.numbers())
                    continue
                if codes.key_of(cell) in self._layout.codes[index].keys:
                    continue
            words = {_word_at(other, place) for other in others} - {""}
            if totals.is_label(cell) and not (reader and reader.kind in TEXTS):
                present = [word for word in words if word.lower() not in cells.MISSING_NUMBER]
                misplaced |= bool(present) and all(map(cells.is_numeral, present))
            words.update(reader.words if reader else ())
            if totals.is_label(cell):
                words.update(_word_at(footer, place) for footer in footers)
            if reader or not cells.is_numeral(cell):
                evidence.add_word(cell, words)
        return evidence, misplaced

    def finish(self) -> tuple[Table, Array]:
        """The table, and the line of each of its rows."""
        columns = {index: reader.finish() for index, reader in self._readers.items()}
        lines = np.concatenate(self._lines)
        return self._layout.table(self._label, self._head.named, columns, len(lines)), lines


def _word_at(row: list[str], place: int) -> str:
    return cells.word(row[place]) if place < len(row) else ""


def _transposed(
    block: list[Row], width: int, label: str
) -> tuple[Sequence[int], list[Sequence[str]]]:
    lines, body = zip(*block, strict=True)
    for line, row in block if set(map(len, body)) != {width} else ():
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            raise InputError(
                f"{label}, line {line}: {len(row)} cells, where the table has {width}; "
                "fix the line, or pass --delimiter"
            )
    return lines, list(zip(*body, strict=False))
