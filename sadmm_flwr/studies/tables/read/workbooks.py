"""This module opens one sheet of an Excel or OpenDocument workbook as a stream of rows."""

import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, printable, quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.options import MOST_WORKBOOK_BYTES, Format
from sadmm_flwr.studies.tables.read.rows import Row, RowStream

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

# The first bytes of a ZIP archive (.xlsx, .ods) and of Microsoft's older container (.xls).
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_workbook(path: Path) -> bool:
    """Return whether the file starts with the bytes of a workbook, whatever its suffix is."""
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def open_sheet(path: Path, label: str, options: Format) -> RowStream:
    """Return the rows of the sheet that `options` names, or else of the first one with a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        _require_workbook_size(path, label)
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        visible = [
            sheet.name
            for sheet in workbook.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible
        ]
        # A coordinator must not read a hidden sheet, or even learn its name.
        available = visible if "sheet" in options.untrusted else workbook.sheet_names
        if options.sheet:
            sheet = workbook.get_sheet_by_name(_find_sheet(options.sheet, available, label))
        else:
            sheet = _first_sheet_with_table(workbook, visible, label)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{label} is not a readable workbook: {printable(str(error))}") from None

    note = f"read the sheet {quoted(sheet.name)}"
    if len(available) > 1:
        note += f" of {len(available)}; --sheet picks another"
    stream = RowStream(label, notes=[note])
    if sheet.height:  # Some releases of calamine panic on iterating over an empty sheet.
        stream.rows = _filled_rows(sheet.iter_rows(), stream.empty_rows)
    return stream


def _require_workbook_size(path: Path, label: str) -> None:
    """Raise an `InputError` if the workbook would be too large once it is unpacked."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MOST_WORKBOOK_BYTES:
        raise InputError(
            f"{label} unpacks to {size / 1e6:,.0f} MB, and the limit for a workbook is "
            f"{MOST_WORKBOOK_BYTES / 1e6:g} MB; save it as CSV"
        )


def _find_sheet(wanted: str, names: list[str], label: str) -> str:
    """Return the sheet name that matches `wanted` whatever its case, or raise an `InputError`."""
    for name in names:
        if cells.name_key(name) == cells.name_key(wanted):
            return name
    cause = f"{label} has no sheet {quoted(wanted)}"
    raise InputError(f"{cause}; it has {listed(names)}", cause)


def _first_sheet_with_table(
    workbook: "CalamineWorkbook", names: list[str], label: str
) -> "CalamineSheet":
    """Return the first of the named sheets that has at least two rows and two columns.

    This passes over a cover sheet. If there is only one sheet, a single column is enough.
    """
    for name in names:
        sheet = workbook.get_sheet_by_name(name)
        if sheet.height > 1 and (sheet.width > 1 or len(names) == 1):
            return sheet
    raise InputError(f"{label} has no sheet with a table")


def _filled_rows(stored: Iterable[Iterable[object]], empty_rows: list[int]) -> Iterator[Row]:
    """Yield a sheet's rows as text, and append the numbers of the empty ones to `empty_rows`."""
    for number, values in enumerate(stored, 1):
        row = [cells.text_of(value) for value in values]
        if "".join(row).strip():
            yield number, row
        else:
            empty_rows.append(number)
