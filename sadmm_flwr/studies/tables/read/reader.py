"""This module reads a table from a file or from memory, by choosing the reader that fits it."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read import frames, text_files, typed_files, workbooks
from sadmm_flwr.studies.tables.read.frame_reader import read_frame
from sadmm_flwr.studies.tables.read.layout import ChooseKinds, ReadRequest, TrainingFormat
from sadmm_flwr.studies.tables.read.python_values import is_path, path_text
from sadmm_flwr.studies.tables.read.row_reader import read_rows
from sadmm_flwr.studies.tables.read.unpacking import unpacked
from sadmm_flwr.studies.tables.table import Table

IN_MEMORY = "the data"  # how messages refer to a table that has no path


def read_table(
    data: Any,
    options: Format,
    choose_kinds: ChooseKinds,
    expected: Collection[str] = (),
    *,
    keep_empty_rows: bool = False,
    training: TrainingFormat | None = None,
) -> Table:
    """Read a file or a table in memory. Raise an `InputError` if it is broken or ambiguous.

    A row of totals in a text file or a workbook is left out, with a note. Other tables keep it.

    Parameters
    ----------
    data : path or table
        The table to read. In memory, it may be a data frame, a dictionary of columns, a structured
        array, an array or a list of rows, or one or more rows as dictionaries.
    options : Format
        The user's options for reading it.
    choose_kinds : function
        It is called with the names of the columns, and says which to read and as what.
    expected : collection of str
        Names that the table probably has. They help to find its header and its encoding.
    keep_empty_rows : bool
        Whether a row of empty cells stays as a row of missing values, or is left out with a note.
    training : TrainingFormat, optional
        How a model's training table was read, if `data` holds new rows for that model.
    """
    request = ReadRequest(options, choose_kinds, training)
    if not is_path(data):
        return read_frame(frames.from_memory(data, IN_MEMORY), request)
    given = path_text(data)
    label = printable(given)
    with unpacked(Path(given), label) as path:
        if frame := typed_files.from_file(path, label, options.encoding):
            return read_frame(frame, request)
        try:
            if workbooks.is_workbook(path):
                sheet = workbooks.open_sheet(path, label, options)
                return read_rows(sheet, request, expected, keep_empty_rows)
            with text_files.open_text(path, label, options, expected) as stream:
                return read_rows(stream, request, expected, keep_empty_rows)
        except OSError as error:
            raise InputError(f"cannot read {label}: {error.strerror}") from None
