"""Reads a table block by block, so that its text is never in memory whole."""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells
from sadmm_flwr.tables.header import find_head
from sadmm_flwr.tables.options import MOST_CATEGORIES, Format
from sadmm_flwr.tables.sources import Row, Source, open_source
from sadmm_flwr.tables.table import Column, Table
from sadmm_flwr.text import quoted

AUTO, NUMBERS, WORDS, ANY_WORDS = "auto", "numbers", "words", "any number of words"
# From the column names, and whether the file gave them, to the kind of each column to read.
Plan = Callable[[list[str], bool, str], dict[int, str]]

_SAMPLE_ROWS = 300
_BLOCK_CELLS = 40_000
_LARGEST = 1e150  # its square is still finite


def read_table(path: Path, options: Format, plan: Plan, expected: Collection[str] = ()) -> Table:
    with open_source(path, options) as source:
        sample = list(islice(source.rows, _SAMPLE_ROWS))
        head = find_head(sample, source.label, options.header, expected)
        sample = sample[head.start :]
        if not sample:
            raise InputError(f"{source.label} has no data rows")
        # A column with neither a name nor values is a spreadsheet's margin.
        places = [
            place
            for place, name in enumerate(head.names)
            if name
            or any(row[place].strip() for _, row in sample if len(row) > place)
            or (place and not head.named)
        ]
        names = [head.names[place] or f"column {index}" for index, place in enumerate(places)]
        kinds = plan(names, head.named, source.label)
        decimal = options.decimal or _decimal_mark(
            source, sample, {places[i]: names[i] for i in kinds}
        )
        readers = {
            i: _ColumnReader(source.label, names[i], kind, decimal) for i, kind in kinds.items()
        }
        count = 0
        for lines, block in _blocks(chain(sample, source.rows), len(head.names), source.label):
            count += len(lines)
            for index, reader in readers.items():
                reader.add(block[places[index]], lines)
            for place in sorted(set(range(len(head.names))) - set(places)):
                for line, cell in zip(lines, block[place], strict=True):
                    if cell.strip():
                        raise InputError(f"{source.label}, line {line}: a value has no column name")
    notes = source.notes
    if head.titles:
        notes.append(f"skipped {len(head.titles)} title line(s) above the table")
    columns = {index: reader.finish() for index, reader in readers.items()}
    return Table(source.label, names, head.named, columns, count, notes)


def _blocks(
    rows: Iterator[Row], width: int, label: str
) -> Iterator[tuple[Sequence[int], list[Sequence[str]]]]:
    while block := list(islice(rows, max(_BLOCK_CELLS // width, _SAMPLE_ROWS))):
        for line, row in block:
            if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
                raise InputError(
                    f"{label}, line {line}: {len(row)} cells, where the table has {width}"
                )
        lines, body = zip(*block, strict=True)
        yield lines, list(zip(*body, strict=False))


def _decimal_mark(source: Source, sample: list[Row], names: dict[int, str]) -> str:
    found = [(line, i, row[i].strip()) for line, row in sample for i in names if i < len(row)]
    counts, ambiguous = cells.decimal_evidence(cell for _, _, cell in found)
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    usual = "," if source.delimiter == ";" else "."
    if ambiguous is None or usual in found[ambiguous][2]:
        return usual
    line, place, cell = found[ambiguous]
    where = f"{source.label}, line {line}, column {quoted(names[place])}"
    cause = "could have a decimal mark or a thousands separator; pass --decimal . or --decimal ,"
    raise InputError(f"{where}: {quoted(cell)} {cause}", f"{where}: a number {cause}")


class _ColumnReader:
    def __init__(self, label: str, name: str, kind: str, decimal: str) -> None:
        self._label, self._name, self._kind, self._decimal = label, name, kind, decimal
        self._chunks: list[Array] = []
        self._undecided: list[tuple[Sequence[str], Sequence[int]]] = []
        self._codes: dict[str, int] = {}  # by raw cell
        self._words: dict[str, int] = {}

    def _refuse(self, line: int, cell: str, cause: str) -> InputError:
        where = f"{self._label}, line {line}, column {quoted(self._name)}"
        return InputError(f"{where}: {quoted(cell)} {cause}", f"{where}: a cell {cause}")

    def add(self, column: Sequence[str], lines: Sequence[int]) -> None:
        if self._kind == AUTO:
            self._kind = self._detect(column, lines)
        if self._kind == AUTO:
            # Equal cells share one string, so a long empty stretch costs little.
            same: dict[str, str] = {}
            self._undecided.append(([same.setdefault(cell, cell) for cell in column], lines))
            return
        read = self._numbers if self._kind == NUMBERS else self._categories
        self._chunks += [read(*block) for block in (*self._undecided, (column, lines))]
        self._undecided = []

    def _detect(self, column: Sequence[str], lines: Sequence[int]) -> str:
        stripped = zip(map(str.strip, column), lines, strict=True)
        filled = list(
            islice((c for c in stripped if c[0].lower() not in cells.MISSING_NUMBER), 500)
        )
        if not filled:
            return AUTO
        if 2 * sum(cells.is_numeral(cell) for cell, _ in filled) >= len(filled):
            return NUMBERS
        for looks_like, cause in (
            (cells.is_date, "looks like a date or a time; leave the column out with --ignore"),
            (cells.is_amount, "is a number with a sign or brackets; save it as a plain number"),
        ):
            found = [(line, cell) for cell, line in filled if looks_like(cell)]
            if 2 * len(found) >= len(filled):
                raise self._refuse(*found[0], f"{cause}, or pass --categorical")
        return WORDS

    def _numbers(self, column: Sequence[str], lines: Sequence[int]) -> Array:
        joined = "\0".join(column)
        # float() is far faster than the careful path, but accepts more: 1_000, inf, other scripts.
        if joined.isascii() and "_" not in joined and (self._decimal == "." or "." not in joined):
            plain = column if self._decimal == "." else joined.replace(",", ".").split("\0")
            try:
                values = np.array([float(cell or "nan") for cell in plain])
                if len(values) == len(column) and not (np.abs(values) > _LARGEST).any():
                    return values
            except ValueError:
                pass
        values = np.empty(len(column))
        for index, cell in enumerate(map(str.strip, column)):
            value = cells.number(cell, self._decimal)
            if value is None or abs(value) > _LARGEST:
                raise self._refuse(lines[index], cell, self._why_not(cell))
            values[index] = value
        return values

    def _why_not(self, cell: str) -> str:
        if cells.number(cell, "," if self._decimal == "." else ".") is not None and (
            "," in cell or "." in cell
        ):
            return f"does not fit the decimal mark {self._decimal!r}; fix it, or pass --decimal"
        if cells.is_numeral(cell) or cell.lower().lstrip("+-") in ("inf", "infinity"):
            return "is too large a number"
        return "is not a number; fix it, or name the column in --categorical or --ignore"

    def _categories(self, column: Sequence[str], lines: Sequence[int]) -> Array:
        for cell in dict.fromkeys(column):
            if cell not in self._codes:
                word = cells.word(cell)
                missing = word.lower() in cells.MISSING
                self._codes[cell] = (
                    -1 if missing else self._words.setdefault(word, len(self._words))
                )
                if len(self._words) > MOST_CATEGORIES and self._kind == WORDS:
                    raise self._refuse(
                        lines[column.index(cell)],
                        cell,
                        f"is one of more than {MOST_CATEGORIES} different texts, the limit; "
                        "if the column is an id or free text, leave it out with --ignore",
                    )
        return np.array([self._codes[cell] for cell in column], dtype=np.int32)

    def finish(self) -> Column:
        self._chunks += [self._numbers(*block) for block in self._undecided]
        values, self._chunks = np.concatenate(self._chunks), []
        return Column(values, list(self._words) if self._kind in (WORDS, ANY_WORDS) else None)
