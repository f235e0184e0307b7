"""Reads a table. A text file goes block by block, so that its text is never in memory whole."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells, codes, frames, totals, typed
from sadmm_flwr.tables.categories import Categories, read_categories
from sadmm_flwr.tables.codes import Codes, Replacement
from sadmm_flwr.tables.column_reader import ANY_WORDS, AUTO, LARGEST, TEXTS, ColumnReader
from sadmm_flwr.tables.decimal_mark import DecimalMark
from sadmm_flwr.tables.header import Head, find_head
from sadmm_flwr.tables.options import MOST_COLUMNS, Format
from sadmm_flwr.tables.sources import Row, Source, open_source
from sadmm_flwr.tables.table import Column, Table, find_column
from sadmm_flwr.tables.unpacking import unpacked
from sadmm_flwr.text import printable, quoted

# From the column names, whether the file gave them, and its label, to the kind of each column.
ChooseKinds = Callable[[list[str], bool, str], dict[int, str]]

IN_MEMORY = "the data"
_SAMPLE_ROWS = 300
_BLOCK_CELLS = 4_000  # larger blocks keep the garbage collector busy
_MOST_FOOTERS = 3
_ROW_NAMES = ("", "unnamed: 0", "...1")  # as they are written, and as pandas and readr read them


@dataclass(frozen=True)
class Training:
    """How a model's training table was read, so that new rows are read alike."""

    na: str
    recode: str
    columns: list[str]  # to which the names and positions in `na` and `recode` refer
    locate: Callable[[list[str], bool, str], dict[str, int]]  # those columns in the new table
    nanoseconds: bool = False  # the unit of durations in the model's formats 1 and 2


def read_table(
    data: Any,
    options: Format,
    plan: ChooseKinds,
    expected: Collection[str] = (),
    *,
    keep_empty_rows: bool = False,
    training: Training | None = None,
) -> Table:
    """Read a file or a table in memory. Only text files and workbooks lose rows of totals.

    `plan` chooses the columns to read, and `expected` has names that the header should hold.
    """
    request = _Request(options, plan, training)
    if not isinstance(data, str | PathLike):
        return _read_frame(frames.from_memory(data, IN_MEMORY), request)
    label = printable(str(data))
    with unpacked(Path(data), label) as path:
        if frame := typed.from_file(path, label, options.encoding):
            return _read_frame(frame, request)
        with open_source(path, label, options, expected) as source:
            return _read_rows(source, request, expected, keep_empty_rows)


@dataclass
class _Layout:
    """A table's column names, and how to read its columns, by position."""

    names: list[str]
    kinds: dict[int, str]
    codes: dict[int, Codes]
    site: int | None  # the column that says where a site's own recodings hold
    site_codes: Codes  # the recodings of that column for all sites

    def reader(self, place: int, where: str) -> ColumnReader:
        return ColumnReader(where, self.names[place], self.kinds[place], self.codes[place].built_in)

    def table(self, label: str, named: bool, columns: dict[int, Column], rows: int) -> Table:
        for place, column in columns.items():
            column.coded = dict(self.codes[place].uses)
        matched = {text for own in self.codes.values() for text in own.matched}
        return Table(label, self.names, named, columns, rows, matched=matched)


@dataclass
class _Request:
    options: Format
    plan: ChooseKinds
    training: Training | None

    def layout(
        self, given: list[str], named: bool, where: str, first: Sequence[str], notes: list[str]
    ) -> _Layout:
        """`given` has the header's names, and `first` some cells of the first column."""
        names = [name or f"column {index}" for index, name in enumerate(given)]
        label = where.partition(", line ")[0]
        kinds = self.plan(names, named, label)
        if named and given[0].lower() in _ROW_NAMES and kinds.get(0) == AUTO and len(kinds) > 2:
            whole = all(c.strip().isdigit() or not cells.is_numeral(c.strip()) for c in first)
            if whole and len(set(first)) == len(first):
                del kinds[0]
                notes.append("left out the first column, which holds row names")
            elif whole:
                notes.append("the first column has no name; if it holds row names, pass --ignore 0")
        keys = Counter(cells.name_key(names[place]) for place in kinds)
        if repeated := [key for key, count in keys.items() if count > 1]:
            cause = f"{where}: two columns have the same name"
            raise InputError(f"{cause}, {quoted(repeated[0])}; rename one, or --ignore it", cause)
        own, site = self._replacements(names, named, label), None
        if self.options.site_column and any(r.site for column in own for r in column):
            site = find_column(self.options.site_column, names, named, label)
        site_codes = Codes([] if site is None else [r for r in own[site] if not r.site])
        return _Layout(names, kinds, {p: Codes(own[p]) for p in kinds}, site, site_codes)

    def _replacements(self, names: list[str], named: bool, label: str) -> list[list[Replacement]]:
        """Each column's: first those from training, then those of the options."""
        own = codes.by_column(codes.replacements(self.options.na, self.options.recode), names)
        if training := self.training:
            stored = codes.replacements(training.na, training.recode)
            places = training.locate(names, named, label)
            by_column = codes.by_column(stored, training.columns)
            for name, found in zip(training.columns, by_column, strict=True):
                if name in places:
                    own[places[name]][:0] = found
        return own


def _read_frame(frame: frames.Frame, request: _Request) -> Table:
    label, notes = frame.label, frame.notes
    lengths = {len(c.indices if isinstance(c, Categories) else c) for c in frame.columns}
    if len(lengths) > 1:
        raise InputError(f"the columns of {label} differ in length")
    if not (rows := max(lengths, default=0)):
        raise InputError(f"{label} has no data rows")
    if len(frame.names) > MOST_COLUMNS:
        raise InputError(f"{label} has {len(frame.names):,} columns; the limit is {MOST_COLUMNS:,}")
    first = []
    if frame.names[0].lower() in _ROW_NAMES:
        values = frames.values_of(frame.columns[0], frame.names[0])
        values = values.indices if isinstance(values, Categories) else values
        first = [cells.text_of(value) for value in values[:_SAMPLE_ROWS]]
    layout = request.layout(frame.names, frame.named, label, first, notes)
    where, lines = f"{label}, row", range(1, rows + 1)

    def read(place: int, reader: ColumnReader, own: Codes, sites: list[str] | None) -> Column:
        values = frames.values_of(frame.columns[place], reader.name)
        if isinstance(values, Categories):
            return read_categories(values, reader, own, sites, notes)
        if values.dtype.kind == "m":
            if request.training and request.training.nanoseconds:
                values = values / np.timedelta64(1, "ns")
            else:
                values = values / np.timedelta64(1, "D")
                notes.append(f"column {quoted(reader.name)} holds durations, read as days")
        plain = values.dtype == float and not (np.abs(values) > LARGEST).any()
        if plain and reader.kind not in TEXTS and not own.keys:
            return Column(values)
        texts = [cells.text_of(value) for value in values]
        decimal = DecimalMark(request.options.decimal, None, where)
        if not plain and reader.kind not in TEXTS:
            decimal.observe({reader.name: texts}, lines)
        reader.add(own.apply(texts, decimal.mark, sites), lines, decimal.mark)
        return reader.finish()

    sites = None
    if layout.site is not None:
        reader = ColumnReader(where, layout.names[layout.site], ANY_WORDS, built_in=False)
        column = read(layout.site, reader, layout.site_codes, None)
        sites = np.array([*(column.words or ()), ""], dtype=object)[column.values].tolist()
    columns = {p: read(p, layout.reader(p, where), layout.codes[p], sites) for p in layout.kinds}
    table = layout.table(label, frame.named, columns, rows)
    table.notes = notes
    if found := totals.find_row_of_sums(table):
        notes.append(_kept_sums(f"row {found[0] + 1}"))
    notes += totals.label_warnings(table)
    return table


def _kept_sums(row: str) -> str:
    return f"{row} holds the sum of the others, and was kept as data; remove it if it is a total"


def _read_rows(
    source: Source, request: _Request, expected: Collection[str], keep_empty_rows: bool
) -> Table:
    label, notes, sample = source.label, source.notes, list(islice(source.rows, _SAMPLE_ROWS))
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
            notes.append(_kept_sums(f"line {lines[row]}"))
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
    while block := list(islice(rows, max(_BLOCK_CELLS // width, _SAMPLE_ROWS))):
        yield block


class _Body:
    """Reads the rows under the header into columns."""

    def __init__(self, source: Source, head: Head, sample: list[Row], request: _Request) -> None:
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
            self._decimal.observe(numeric, lines)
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
        for line, row in footers:
            held = {number for number, _ in footers}
            others = [r for n, r in self._sample if n not in held]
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
