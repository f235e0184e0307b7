"""Reads a table from a file or from memory."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

from sadmm_flwr.common.text import printable
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read import frames, typed
from sadmm_flwr.studies.tables.read.frame_reader import read_frame
from sadmm_flwr.studies.tables.read.layout import ChooseKinds, ReadRequest, Training
from sadmm_flwr.studies.tables.read.row_reader import read_rows
from sadmm_flwr.studies.tables.read.sources import open_source
from sadmm_flwr.studies.tables.read.unpacking import unpacked
from sadmm_flwr.studies.tables.table import Table

__all__ = ["IN_MEMORY", "ChooseKinds", "Training", "read_table"]

IN_MEMORY = "the data"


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
    request = ReadRequest(options, plan, training)
    if not isinstance(data, str | PathLike):
        return read_frame(frames.from_memory(data, IN_MEMORY), request)
    label = printable(str(data))
    with unpacked(Path(data), label) as path:
        if frame := typed.from_file(path, label, options.encoding):
            return read_frame(frame, request)
        with open_source(path, label, options, expected) as source:
            return read_rows(source, request, expected, keep_empty_rows)
