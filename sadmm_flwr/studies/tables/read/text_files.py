"""This module opens a delimited text file as a stream of rows, and detects its delimiter."""

import csv
import re
import shlex
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.decoding import choose_encoding
from sadmm_flwr.studies.tables.read.rows import Row, RowStream

_WHITESPACE = " "  # As a delimiter, this stands for any run of spaces and tabs.
_DELIMITERS = ("\t", ";", "|", ",", _WHITESPACE)  # If two fit equally well, the earlier one wins.
_SINGLE_QUOTED_CELL = re.compile(r"(^|[,;|\s])'[^']*'($|[,;|\s])")
# Splitting 1,5;red;3,5 at its decimal commas leaves a fragment like 5;red;3, which this matches.
_FRAGMENT = re.compile(r"\d+[;|].*[^\d;|]|.*[^\d;|].*[;|]-?\d+$")
_SAMPLE_LINES = 60  # The delimiter and the quote are detected from this many lines.
_LONGEST_LINE = 1 << 20  # in characters
_DOS_END_OF_FILE = "\x1a"
_PADDING = f" \t\u00a0{_DOS_END_OF_FILE}"


class _DelimiterScore(NamedTuple):
    """How well a candidate delimiter splits a file's lines into a table; the highest score wins.

    Giving several columns counts first, then rows of equal length, and then plausible cells.
    """

    several_columns: bool
    even_rows: bool  # whether most rows have the same number of cells
    plausibility: float  # higher if the cells look like the values of a table


@contextmanager
def open_text(
    path: Path, label: str, options: Format, expected: Collection[str]
) -> Iterator[RowStream]:
    """Open a text file as a stream of rows, and detect its encoding, delimiter and quoting.

    `expected` holds names that the header probably has, which help to tell the encoding.
    """
    encoding, guessed = choose_encoding(path, label, options, expected)
    try:
        with path.open(encoding=encoding, newline="") as file:
            lines = iter(partial(file.readline, _LONGEST_LINE), "")
            stream = _stream_of(lines, label, options.separator)
            if guessed:
                stream.notes.append(
                    f"not UTF-8, so it was read as {encoding}; pass --encoding if that is wrong"
                )
            yield stream
    except UnicodeError:
        raise InputError(f"{label} is not valid {encoding}; pass the right --encoding") from None


def _stream_of(lines: Iterator[str], label: str, delimiter: str) -> RowStream:
    """Turn lines of text into a stream of rows. If `delimiter` is empty, it is detected."""
    first_lines, sample = _take_first_lines(lines, label)
    hint = first_lines[0].strip().strip('"') if first_lines else ""
    if len(hint) == 5 and hint.lower().startswith("sep="):  # Excel's way to name the delimiter
        delimiter = delimiter or hint[4]
        first_lines[0] = "\n"
    quote = _detect_quote(sample)
    delimiter = delimiter or _detect_delimiter(sample, quote)
    stream = RowStream(label, delimiter)
    stream.rows = _split(chain(first_lines, lines), delimiter, quote, stream)
    return stream


def _take_first_lines(lines: Iterator[str], label: str) -> tuple[list[str], list[str]]:
    """Take enough lines from the iterator to detect the file's format.

    Return all lines that were taken, and then those of them that are not blank.
    """
    taken: list[str] = []
    filled: list[str] = []
    for line in lines:
        if len(line) >= _LONGEST_LINE:
            raise InputError(f"{label}, line {len(taken) + 1}: the line is longer than 1 MB")
        taken.append(line if taken else line.lstrip("\ufeff"))
        if line.strip():
            filled.append(taken[-1])
        if len(filled) >= _SAMPLE_LINES:
            break
    return taken, filled


def _detect_quote(lines: list[str]) -> str:
    """Return the character that quotes cells: ' if most lines use it and none has ", else "."""
    single_quoted = sum(bool(_SINGLE_QUOTED_CELL.search(line)) for line in lines)
    if single_quoted > 0.6 * len(lines) and not any('"' in line for line in lines):
        return "'"
    return '"'


def _detect_delimiter(lines: list[str], quote: str) -> str:
    """Return the delimiter that splits the lines into the most plausible table.

    For a file with a single column this is the tab, which leaves every line whole.
    """
    scores = {delimiter: _score(lines, delimiter, quote) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best].several_columns else "\t"


def _score(lines: list[str], delimiter: str, quote: str) -> _DelimiterScore:
    """Split the lines at `delimiter`, and rate how much the result looks like a table."""
    rows = []
    with suppress(InputError):  # The lines may end inside a quoted cell.
        for _, row in _split(lines, delimiter, quote, RowStream("")):
            rows.append(row)
    rows = rows[len(rows) // 2 :]  # The later half is below any titles.
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    if width < 2:
        return _DelimiterScore(False, False, 0.0)
    values = [cell.strip() for row in rows[:10] for cell in row[:2000]]
    return _DelimiterScore(True, count >= 0.8 * len(rows), _plausibility(values, delimiter))


def _plausibility(values: list[str], delimiter: str) -> float:
    """Score how likely `delimiter` is the file's, from the cells (`values`) that it splits off.

    The score is the share of cells that are numbers or missing, less penalties for cells that seem
    cut at a decimal comma or hold another delimiter. A tab nearly always gets the top score, 2.
    """
    # A tab is hardly ever data, so it beats any share, unless spaces separate numbers as well.
    if delimiter == "\t" and not any(map(_holds_several_numbers, values)):
        return 2.0
    numbers = sum(cells.is_numeral(cell) or cell.lower() in cells.MISSING for cell in values)
    fragments = sum(bool(_FRAGMENT.match(cell)) for cell in values if len(cell) < 500)
    with_other_delimiter = sum(
        any(mark in cell for mark in ";|,") and not cells.is_numeral(cell) for cell in values
    )
    # Spaces also occur inside cells, so they must do clearly better to count as the delimiter.
    penalty = 10 if delimiter == _WHITESPACE else 0.1
    return (numbers - 2 * fragments - penalty * with_other_delimiter) / len(values)


def _holds_several_numbers(cell: str) -> bool:
    """Return whether the cell consists of two or more numbers with spaces between them."""
    parts = cell.split()
    return not cells.is_numeral(cell) and len(parts) > 1 and all(map(cells.is_numeral, parts))


def _split(lines: Iterable[str], delimiter: str, quote: str, stream: RowStream) -> Iterator[Row]:
    """Split lines into cells, and return an iterator over the rows that hold a value."""
    if delimiter == _WHITESPACE:
        return _split_at_whitespace(lines, quote, stream.label)
    return _split_at_delimiter(lines, delimiter, quote, stream)


def _split_at_whitespace(lines: Iterable[str], quote: str, label: str) -> Iterator[Row]:
    """Yield the rows of a file whose cells are separated by runs of spaces or tabs."""
    for number, line in enumerate(lines, 1):
        if quote not in line:
            row = line.split()
        else:
            try:
                # Where cells have double quotes, an apostrophe is ordinary text.
                row = shlex.split(line.replace("'", "\\'") if quote == '"' else line)
            except ValueError:
                raise InputError(f"{label}, line {number}: a quote is never closed") from None
        if row and row != [_DOS_END_OF_FILE]:
            yield number, row


def _split_at_delimiter(
    lines: Iterable[str], delimiter: str, quote: str, stream: RowStream
) -> Iterator[Row]:
    """Yield the rows of a CSV file that hold a value, and record the other lines in `stream`."""
    reader = csv.reader(
        lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=True
    )
    number = 1  # the line on which the next row starts; a quoted cell may span several
    try:
        for row in reader:
            if (row and row[0].strip(_PADDING)) or "".join(row[1:]).strip():
                yield number, row
            elif len(row) > 1 or row == [""]:
                stream.empty_rows.append(number)
            else:
                stream.blank_lines.append(number)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{stream.label}, line {number}: broken quoting ({error})") from None
