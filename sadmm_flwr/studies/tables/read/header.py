"""Finds where a table starts, and what its columns are called."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells, codes
from sadmm_flwr.studies.tables.options import MOST_COLUMNS, Format
from sadmm_flwr.studies.tables.read.sources import Row

_MOST_CELLS = 200_000  # that are looked at to tell the columns of numbers
_MOST_TITLES = 25
_MOST_EXTRA = 4


@dataclass
class Head:
    names: list[str]  # "" where a column has none
    named: bool
    start: int  # the index of the first data row in the sample
    titles: list[int]  # the lines skipped
    line: int = 0  # of the header
    extra: int = 0  # rows of questions or units under it


def find_head(sample: list[Row], label: str, options: Format, expected: Collection[str]) -> Head:
    """Find the header among the first rows. `expected` holds names that it should have."""
    mode = options.header
    if not sample:
        raise InputError(f"{label} is empty")
    rows = [[cell.strip() for cell in row] for _, row in sample]
    body = rows[len(rows) // 2 :]
    length = Counter(map(len, body)).most_common(1)[0][0]
    width = max(_used(row) for row in body if len(row) == length)
    if width > MOST_COLUMNS:
        raise InputError(f"{label} has {width:,} columns; the limit is {MOST_COLUMNS:,}")
    body = body[: max(_MOST_CELLS // max(width, 1), 10)]
    numeric = [
        index
        for index in range(width)
        if _mostly_numbers([r[index] for r in body if len(r) > index])
    ]

    def words(row: list[str]) -> list[int]:
        """The numeric columns in which this row has text."""
        return [i for i in numeric if i < len(row) and _is_word(row[i])]

    def numerals(row: list[str]) -> int:
        return sum(cells.is_numeral(cell) for cell in row)

    def is_title(row: list[str]) -> bool:
        filled = sum(map(bool, row))
        if numerals(row) > filled / 2:  # a broken data row is an error, not a title
            return False
        alone = filled == 1 and bool(row[0]) and width > 1 and (0 in numeric or not numeric)
        return len(row) < width or _used(row) > length or alone

    own_codes = {replacement.old for replacement in codes.replacements(options.na, options.recode)}

    def may_be_data(index: int) -> bool:
        """Whether a row of texts has a cell that recurs below, a user's code, or such as <5."""
        row, below = rows[index], rows[index + 1 :][: 2 * len(body) + 1]
        recurs = any(cell and [cell] == r[i : i + 1] for r in below for i, cell in enumerate(row))
        texts = [row[i] for i in words(row)]
        return recurs or any(codes.key_of(text) in own_codes or _is_value(text) for text in texts)

    rows = [_uncommented(row, length) for row in rows[:_MOST_TITLES]] + rows[_MOST_TITLES:]
    if mode != "no":
        rows = _with_room_for_row_names(rows, length)
    keys = {cells.name_key(name) for name in expected if name and not cells.is_numeral(name)}
    leading = range(min(_MOST_TITLES, len(rows)))
    first = next((index for index in leading if not is_title(rows[index])), 0)
    header = None
    if mode != "no":
        # The header is among the rows before the first that looks like data.
        end = next(
            (
                i
                for i in leading[first:]
                if numerals(rows[i]) and not words(rows[i]) and not is_title(rows[i])
            ),
            len(leading),
        )
        candidates = [
            i for i in range(first, end if numeric else first + 1) if not is_title(rows[i])
        ]
        known = [i for i in candidates if keys & set(map(cells.name_key, rows[i]))]
        textual = [i for i in candidates if words(rows[i]) and not numerals(rows[i])]
        textual = [i for i in textual if not may_be_data(i)] or textual[:1]
        if known or textual:
            header = (
                known[0]
                if known
                else max(textual, key=lambda i: (sum(map(bool, rows[i])), rows[i][0][:1] != "{", i))
            )
        elif mode == "yes":
            header = first
        else:
            header = _doubtful_header(
                rows, first, numeric, words(rows[first]), f"{label}, line {sample[first][0]}"
            )
    if header is None:
        return Head(
            [""] * max(map(_used, rows[first:])), False, first, [n for n, _ in sample[:first]]
        )
    names = [" ".join(name.split()) for name in rows[header][: _used(rows[header])]]
    names += [""] * (width - len(names))
    where = f"{label}, line {sample[header][0]}"
    if "header" in options.untrusted and len(words(rows[header])) <= numerals(rows[header]):
        raise InputError(
            f"{where} may be data, and names leave the site; if it is the header, "
            "the site has to set header to yes itself"
        )

    def is_extra(index: int) -> bool:
        """Whether the row holds questions or units."""
        row = rows[index]
        return not (numerals(row) or may_be_data(index)) and len(words(row)) > len(numeric) // 2

    start = header + 1
    while start < min(len(rows) - 1, header + 1 + _MOST_EXTRA) and is_extra(start):
        start += 1
    titles = [number for number, _ in sample[:header]]
    return Head(names, True, start, titles, sample[header][0], start - header - 1)


def _with_room_for_row_names(rows: list[list[str]], length: int) -> list[list[str]]:
    """Pad a header that has no cell for the row names, as R's write.table writes it."""
    for index, row in enumerate(rows[:_MOST_TITLES]):
        below = rows[index + 1 :]
        if len(row) == length - 1 > 1 and all(map(_is_word, row)) and below:
            full = all(len(other) == length for other in below) and any(r[-1] for r in below)
            distinct = len({other[0] for other in below}) == len(below)
            if full and distinct and any(map(cells.is_numeral, below[0])):
                return [*rows[:index], ["", *row], *below]
    return rows


def _doubtful_header(
    rows: list[list[str]], first: int, numeric: list[int], words: list[int], where: str
) -> int | None:
    row, rest = rows[first], rows[first + 1 :]
    counting = len(row) > 2 and row == [str(index) for index in range(len(row))]
    recurs = any(cell == other[i] for i, cell in enumerate(row) for other in rest if len(other) > i)
    if counting or words or not (numeric or recurs):
        column = f", column {words[0]}" if words else ""
        raise InputError(
            f"{where}{column}: cannot tell whether this is a header or data; "
            "pass --header yes or --header no"
        )
    return None


def _used(row: list[str]) -> int:
    """The row's length without the empty cells at its end."""
    return next((index + 1 for index in reversed(range(len(row))) if row[index]), 0)


def _is_word(cell: str) -> bool:
    return not cells.is_numeral(cell) and cell.lower() not in cells.MISSING_NUMBER


def _is_value(cell: str) -> bool:
    return cells.is_limit(cell) or cells.is_amount(cell) and not cell.startswith("(")


def _mostly_numbers(column: list[str]) -> bool:
    return sum(map(cells.is_numeral, column)) > sum(map(_is_word, column))


def _uncommented(row: list[str], length: int) -> list[str]:
    """Remove the comment sign that NumPy puts before its header."""
    if row[0] == "#" and len(row) == length + 1:
        return row[1:]
    return [row[0].removeprefix("# "), *row[1:]] if len(row) == length > 1 else row
