"""Reads a table. A text file goes block by block, so that its text is never in memory whole."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells, oddities, typed
from sadmm_flwr.tables.codes import Codes
from sadmm_flwr.tables.column_reader import AUTO, LARGEST, TEXTS, ColumnReader
from sadmm_flwr.tables.header import find_head
from sadmm_flwr.tables.options import MOST_COLUMNS, Format
from sadmm_flwr.tables.sources import Row, Source, open_source
from sadmm_flwr.tables.table import Column, Table
from sadmm_flwr.tables.unpacking import unpacked
from sadmm_flwr.text import printable, quoted

# From the column names, and whether the file gave them, to the kind of each column to read.
Plan = Callable[[list[str], bool, str], dict[int, str]]
Block = tuple[Sequence[int], list[Sequence[str]]]

IN_MEMORY = "the data"
_SAMPLE_ROWS = 300
_BLOCK_CELLS = 4_000  # larger blocks keep the garbage collector busy
_MOST_FOOTERS = 3
_ROW_NAMES = ("", "unnamed: 0", "...1")  # as they are written, and as pandas and readr read them


def read_table(
    data: Any, options: Format, plan: Plan, expected: Collection[str] = (), footers: bool = False
) -> Table:
    """`data` is a path, or a table in memory. With `footers`, a last row of totals is skipped."""
    if not isinstance(data, str | PathLike):
        return _read_typed(typed.from_memory(data, IN_MEMORY), options, plan)
    label = printable(str(data))
    with unpacked(Path(data), label) as path:
        if found := typed.from_file(path, label, options.encoding):
            return _read_typed(found, options, plan)
        with open_source(path, label, options, expected) as source:
            return _read_rows(source, options, plan, expected, footers)


def _planned(
    plan: Plan, given: list[str], named: bool, where: str, first: Sequence[str], notes: list[str]
) -> tuple[list[str], dict[int, str]]:
    """The names, and the kinds of the columns to read. `first` has cells of the first column."""
    names = [name or f"column {index}" for index, name in enumerate(given)]
    kinds = plan(names, named, where.partition(", line ")[0])
    if named and given[0].lower() in _ROW_NAMES and kinds.get(0) == AUTO and len(kinds) > 2:
        whole = all(cell.strip().isdigit() or not cells.is_numeral(cell.strip()) for cell in first)
        if whole and len(set(first)) == len(first):
            del kinds[0]
            notes.append("left out the first column, which holds row names")
        elif whole:
            notes.append("the first column has no name; if it holds row names, pass --ignore 0")
    keys = Counter(cells.name_key(names[place]) for place in kinds)
    if repeated := [key for key, count in keys.items() if count > 1]:
        cause = f"{where}: two columns have the same name"
        raise InputError(f"{cause}, {quoted(repeated[0])}; rename one, or --ignore it", cause)
    return names, kinds


def _read_typed(source: typed.Typed, options: Format, plan: Plan) -> Table:
    label, lengths = source.label, {len(column) for column in source.columns}
    if len(lengths) > 1:
        raise InputError(f"the columns of {label} differ in length")
    if not (rows := max(lengths, default=0)):
        raise InputError(f"{label} has no data rows")
    if len(source.names) > MOST_COLUMNS:
        raise InputError(
            f"{label} has {len(source.names):,} columns; the limit is {MOST_COLUMNS:,}"
        )
    first = [typed.cell_text(value) for value in islice(source.columns[0], _SAMPLE_ROWS)]
    names, kinds = _planned(plan, source.names, source.named, label, first, source.notes)
    columns = {}
    for place, kind in kinds.items():
        values = typed.as_array(source.columns[place], names[place])
        codes = Codes.of(options.na, options.recode, names[place], place)
        plain = values.dtype == float and not (np.abs(values) > LARGEST).any()
        if plain and kind not in TEXTS and not codes.changes:
            columns[place] = Column(values)
            continue
        reader = ColumnReader(f"{label}, row", names[place], kind, options.decimal or ".", codes)
        reader.add([typed.cell_text(value) for value in values], range(1, rows + 1))
        columns[place] = reader.finish()
    return Table(label, names, source.named, columns, rows, source.notes)


def _read_rows(
    source: Source, options: Format, plan: Plan, expected: Collection[str], footers: bool
) -> Table:
    label, notes, sample = source.label, source.notes, list(islice(source.rows, _SAMPLE_ROWS))
    head = find_head(sample, label, options, expected)
    if head.titles:
        notes.append(f"skipped {len(head.titles)} title line(s) above the table")
    if head.extra:
        notes.append(f"skipped {head.extra} extra header row(s) under the names")
    sample = sample[head.start :]
    if not sample:
        raise InputError(f"{label} has no data rows")
    # A column with neither a name nor values is a spreadsheet's margin.
    places = [
        place
        for place, name in enumerate(head.names)
        if name
        or any(row[place].strip() for _, row in sample if len(row) > place)
        or (place and not head.named)
    ]
    first = [row[places[0]] for _, row in sample if len(row) > places[0]]
    given, where = [head.names[place] for place in places], f"{label}, line {head.line}"
    names, kinds = _planned(plan, given, head.named, where, first, notes)
    numeric = {places[index]: names[index] for index, kind in kinds.items() if kind not in TEXTS}
    decimal = options.decimal or _decimal_mark(source, sample, numeric)
    readers = {
        i: ColumnReader(
            f"{label}, line",
            names[i],
            kind,
            decimal,
            Codes.of(options.na, options.recode, names[i], i),
        )
        for i, kind in kinds.items()
    }
    count, blocks = 0, _blocks(chain(sample, source.rows), len(head.names))
    for block in _without_footers(blocks, sample, notes) if footers else blocks:
        lines, columns = _transposed(block, len(head.names), label)
        count += len(lines)
        for index, reader in readers.items():
            reader.add(columns[places[index]], lines)
        for place in sorted(set(range(len(head.names))) - set(places)):
            for line, cell in zip(lines, columns[place], strict=True):
                if cell.strip():
                    raise InputError(f"{label}, line {line}: a value has no column name")
    return Table(
        label, names, head.named, {i: r.finish() for i, r in readers.items()}, count, notes
    )


def _blocks(rows: Iterator[Row], width: int) -> Iterator[list[Row]]:
    while block := list(islice(rows, max(_BLOCK_CELLS // width, _SAMPLE_ROWS))):
        yield block


def _without_footers(
    blocks: Iterator[list[Row]], sample: list[Row], notes: list[str]
) -> Iterator[list[Row]]:
    usual = {cell.strip() for _, row in sample[:-_MOST_FOOTERS] for cell in row}

    def is_footer(row: list[str]) -> bool:
        label = next(
            (cell.strip() for cell in row if cell.strip() and not cells.is_numeral(cell.strip())),
            "",
        )
        return oddities.is_summary_label(label) and label not in usual

    last = next(blocks)
    for block in blocks:
        if len(block) > _MOST_FOOTERS:
            yield last
            last = block
        else:
            last += block
    for _ in range(_MOST_FOOTERS):
        if len(last) > _MOST_FOOTERS and is_footer(last[-1][1]):
            notes.append(f"skipped line {last.pop()[0]}, a row of totals")
    yield last


def _transposed(block: list[Row], width: int, label: str) -> Block:
    lines, body = zip(*block, strict=True)
    for line, row in block if set(map(len, body)) != {width} else ():
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            raise InputError(
                f"{label}, line {line}: {len(row)} cells, where the table has {width}; "
                "fix the line, or pass --delimiter"
            )
    return lines, list(zip(*body, strict=False))


def _decimal_mark(source: Source, sample: list[Row], names: dict[int, str]) -> str:
    found = [
        (line, place, row[place].strip())
        for line, row in sample
        for place in names
        if place < len(row) and not isinstance(row[place], cells.Exact)
    ]

    def refuse(line: int, place: int, cell: str, cause: str) -> InputError:
        where = f"{source.label}, line {line}, column {quoted(names[place])}"
        return InputError(f"{where}: {quoted(cell)} {cause}", f"{where}: a number {cause}")

    listing = {place for _, place, cell in found if "," in cell}
    listing = {p for p in listing if cells.are_choices([c for _, at, c in found if at == p])}
    counts, ambiguous = cells.decimal_evidence("" if p in listing else c for _, p, c in found)
    # In a few rows, decimals may ascend by chance; in many, they do not.
    if listing and not counts[","] and (source.delimiter != ";" or len(sample) >= 20):
        cause = "could be a decimal or a list of choices; name the column in --categorical"
        cause += "" if counts["."] else ", or pass --decimal ,"
        raise refuse(*next(item for item in found if item[1] in listing and "," in item[2]), cause)
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    usual = "," if source.delimiter == ";" else "."
    if ambiguous is None or usual in found[ambiguous][2]:
        return usual
    cause = "could have a decimal mark or a thousands separator; pass --decimal . or --decimal ,"
    raise refuse(*found[ambiguous], cause)
