"""Opens a text file or a workbook as a stream of numbered rows."""

import csv
import re
import shlex
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, printable, quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.options import MOST_WORKBOOK_BYTES, Format
from sadmm_flwr.studies.tables.read.decoding import choose_encoding

Row = tuple[int, list[str]]

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_SINGLE_QUOTED = re.compile(r"(^|[,;|\s])'[^']*'($|[,;|\s])")
# What a split at decimal commas leaves of cells with another delimiter, such as 5;red;3.
_TORN = re.compile(r"\d+[;|].*[^\d;|]|.*[^\d;|].*[;|]-?\d+$")
_SAMPLE_LINES = 60
_LONGEST_LINE = 1 << 20


@dataclass
class Source:
    label: str
    rows: Iterator[Row]  # without the empty ones
    delimiter: str | None = None  # None for a workbook
    notes: list[str] = field(default_factory=list)
    # The numbers of the lines that `rows` has passed over so far.
    empty_rows: list[int] = field(default_factory=list)  # with cells, all of them empty
    blank_lines: list[int] = field(default_factory=list)


@contextmanager
def open_source(
    path: Path, label: str, options: Format, expected: Collection[str]
) -> Iterator[Source]:
    try:
        with path.open("rb") as file:
            is_workbook = file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
        if is_workbook:
            yield _workbook(path, label, options)
            return
        encoding, guessed = choose_encoding(path, label, options, expected)
        with path.open(encoding=encoding, newline="") as text:
            source = _text(
                iter(partial(text.readline, _LONGEST_LINE), ""), label, options.separator
            )
            if guessed:
                source.notes.append(
                    f"not UTF-8, so it was read as {encoding}; pass --encoding if that is wrong"
                )
            yield source
    except OSError as error:
        raise InputError(f"cannot read {label}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{label} is not valid {encoding}; pass the right --encoding") from None


def _text(lines: Iterator[str], label: str, delimiter: str) -> Source:
    head: list[str] = []
    filled: list[str] = []
    for line in lines:
        if len(line) >= _LONGEST_LINE:
            raise InputError(f"{label}, line {len(head) + 1}: the line is longer than 1 MB")
        head.append(line if head else line.lstrip("\ufeff"))
        filled += [head[-1]] if line.strip() else []
        if len(filled) >= _SAMPLE_LINES:
            break
    first = head[0].strip().strip('"') if head else ""
    if len(first) == 5 and first.lower().startswith("sep="):  # Excel's hint
        delimiter, head[0] = delimiter or first[4], "\n"
    single = sum(bool(_SINGLE_QUOTED.search(line)) for line in filled)
    quote = "'" if single > 0.6 * len(filled) and not any('"' in line for line in filled) else '"'
    if not delimiter:
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(filled, candidate, quote))
        delimiter = delimiter if _fit(filled, delimiter, quote)[0] else "\t"  # a single column
    source = Source(label, iter(()), delimiter)
    source.rows = _split(chain(head, lines), delimiter, quote, source)
    return source


def _fit(lines: list[str], delimiter: str, quote: str) -> tuple[bool, bool, float]:
    """Whether the delimiter gives a table, whether it is regular, and its share of numbers."""
    rows = []
    try:
        for _, row in _split(lines, delimiter, quote, Source("", iter(()))):
            rows.append(row)
    except InputError:  # the sample may end inside a quoted cell
        pass
    rows = rows[len(rows) // 2 :]  # past any titles
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    if width < 2:
        return False, False, 0.0
    values = [cell.strip() for row in islice(rows, 10) for cell in row[:2000]]
    numbers = sum(cells.is_numeral(cell) or cell.lower() in cells.MISSING for cell in values)
    # Spaces also occur inside cells, so they must do clearly better to count as the delimiter.
    others = sum(
        any(mark in cell for mark in ";|,") and not cells.is_numeral(cell) for cell in values
    )
    torn = sum(bool(_TORN.match(cell)) for cell in values if len(cell) < 500)
    share = (numbers - 2 * torn - (10 if delimiter == WHITESPACE else 0.1) * others) / len(values)
    # A tab is hardly ever data, but it may be only one of the gaps between aligned numbers.
    aligned = sum(
        not cells.is_numeral(c) and len(c.split()) > 1 and all(map(cells.is_numeral, c.split()))
        for c in values
    )
    return True, count >= 0.8 * len(rows), 2.0 if delimiter == "\t" and not aligned else share


def _split(lines: Iterable[str], delimiter: str, quote: str, source: Source) -> Iterator[Row]:
    """The rows that have a value. The other lines are noted in `source`."""
    label = source.label
    if delimiter == WHITESPACE:
        for number, line in enumerate(lines, 1):
            try:
                row = (
                    shlex.split(line.replace("'", "\\'") if quote == '"' else line)
                    if quote in line
                    else line.split()
                )
            except ValueError:
                raise InputError(f"{label}, line {number}: a quote is never closed") from None
            if row and row != ["\x1a"]:
                yield number, row
        return
    reader, start = (
        csv.reader(lines, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=True),
        1,
    )
    try:
        for row in reader:
            if (row and row[0].strip(" \t\x1a\u00a0")) or "".join(row[1:]).strip():
                yield start, row
            elif len(row) > 1 or row == [""]:
                source.empty_rows.append(start)
            else:
                source.blank_lines.append(start)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{label}, line {start}: broken quoting ({error})") from None


def _workbook(path: Path, label: str, options: Format) -> Source:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
            if size > MOST_WORKBOOK_BYTES:
                raise InputError(
                    f"{label} unpacks to {size / 1e6:,.0f} MB, and the limit for a workbook is "
                    f"{MOST_WORKBOOK_BYTES / 1e6:g} MB; save it as CSV"
                )
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        shown = [s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        wanted = options.sheet
        names = shown if "sheet" in options.untrusted else names
        candidates = (
            [n for n in names if cells.name_key(n) == cells.name_key(wanted)] if wanted else shown
        )
        if wanted and not candidates:
            cause = f"{label} has no sheet {quoted(wanted)}"
            raise InputError(f"{cause}; it has {listed(names)}", cause)
        for name in candidates:
            sheet = workbook.get_sheet_by_name(name)
            if wanted or (sheet.height > 1 and (sheet.width > 1 or len(candidates) == 1)):
                break
        else:
            raise InputError(f"{label} has no sheet with a table")
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{label} is not a readable workbook: {printable(str(error))}") from None
    stored = sheet.iter_rows() if sheet.height else ()  # some releases panic on an empty sheet
    source = Source(label, iter(()))
    source.rows = _filled_rows(stored, source.empty_rows)
    hint = f" of {len(names)}; --sheet picks another" if len(names) > 1 else ""
    source.notes.append(f"read the sheet {quoted(name)}{hint}")
    return source


def _filled_rows(stored: Iterable[Iterable[object]], empty_rows: list[int]) -> Iterator[Row]:
    for number, values in enumerate(stored, 1):
        row = [cells.text_of(value) for value in values]
        if "".join(row).strip():
            yield number, row
        else:
            empty_rows.append(number)
