"""This module reads a data frame, or a file whose columns have types, into a table.

Every row is kept. One that looks like a row of totals only gets a warning.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.codes import ColumnRecoder
from sadmm_flwr.studies.tables.options import MOST_COLUMNS
from sadmm_flwr.studies.tables.read import totals
from sadmm_flwr.studies.tables.read.categories import CategoricalColumn, read_categories
from sadmm_flwr.studies.tables.read.column_reader import (
    LARGEST_NUMBER,
    UNLIMITED_CATEGORIES,
    ColumnReader,
)
from sadmm_flwr.studies.tables.read.decimal_mark import DecimalMark
from sadmm_flwr.studies.tables.read.frames import TypedFrame, values_of
from sadmm_flwr.studies.tables.read.layout import ROW_NAMES, SAMPLE_ROWS, ReadRequest
from sadmm_flwr.studies.tables.table import Column, Table


def read_frame(frame: TypedFrame, request: ReadRequest) -> Table:
    """Read the requested columns of a data frame into a table of numbers and categories."""
    rows = _count_rows(frame)
    if len(frame.names) > MOST_COLUMNS:
        raise InputError(
            f"{frame.label} has {len(frame.names):,} columns; the limit is {MOST_COLUMNS:,}"
        )
    first_column = _possible_row_names(frame)
    layout = request.layout(frame.names, frame.named, frame.label, first_column, frame.notes)
    converter = _FrameConverter(frame, request)

    sites = None
    if (index := layout.site_column) is not None:
        sites = converter.site_of_each_row(index, layout.names[index], layout.site_recoder)
    columns = {}
    for index in layout.kinds:
        reader = layout.reader(index, converter.where)
        columns[index] = converter.convert(index, reader, layout.recoders[index], sites)

    table = layout.table(frame.label, frame.named, columns, rows)
    table.notes = frame.notes
    if candidate := totals.find_row_of_sums(table):
        row, _ = candidate
        table.notes.append(totals.sum_warning(f"row {row + 1}"))
    table.notes += totals.label_warnings(table)
    return table


def _count_rows(frame: TypedFrame) -> int:
    """Return the number of rows. Raise an `InputError` if it is 0 or differs between columns."""
    lengths = {
        len(column.indices if isinstance(column, CategoricalColumn) else column)
        for column in frame.columns
    }
    if len(lengths) > 1:
        raise InputError(f"the columns of {frame.label} differ in length")
    rows = max(lengths, default=0)
    if not rows:
        raise InputError(f"{frame.label} has no data rows")
    return rows


def _possible_row_names(frame: TypedFrame) -> list[str]:
    """Return the first cells of the first column if it may hold row names, and otherwise [].

    It may if it has no name, or one that pandas or R's readr makes up, such as "Unnamed: 0".
    """
    if frame.names[0].lower() not in ROW_NAMES:
        return []
    values = values_of(frame.columns[0], frame.names[0])
    if isinstance(values, CategoricalColumn):
        values = values.indices
    return [cells.text_of(value) for value in values[:SAMPLE_ROWS]]


class _FrameConverter:
    """Converts the columns of one data frame, one at a time, into numbers or categories."""

    def __init__(self, frame: TypedFrame, request: ReadRequest) -> None:
        self._frame = frame
        self._request = request
        self.where = f"{frame.label}, row"  # what a message puts before a row's number

    def site_of_each_row(self, index: int, name: str, recoder: ColumnRecoder) -> list[str]:
        """Read the column at `index` as the name of each row's site, with "" where it has none."""
        reader = ColumnReader(self.where, name, UNLIMITED_CATEGORIES, built_in_missing=False)
        column = self.convert(index, reader, recoder, None)
        return np.array([*(column.words or ()), ""], dtype=object)[column.values].tolist()

    def convert(
        self, index: int, reader: ColumnReader, recoder: ColumnRecoder, sites: list[str] | None
    ) -> Column:
        """Convert the frame's column at `index` into numbers or categories, as `reader` is set to.

        `recoder` applies `--na` and `--recode`, for which `sites` names each row's site if the
        frame holds several.
        """
        values = values_of(self._frame.columns[index], reader.name)
        if isinstance(values, CategoricalColumn):
            return read_categories(values, reader, recoder, sites, self._frame.notes)
        if values.dtype.kind == "m":
            values = self._durations_as_numbers(values, reader.name)
        are_numbers = values.dtype == float and not (np.abs(values) > LARGEST_NUMBER).any()
        if are_numbers and not reader.reads_categories and not recoder.old_values:
            return Column(values)

        # Any other column is read like the cells of a text file.
        texts = [cells.text_of(value) for value in values]
        row_numbers = range(1, len(texts) + 1)
        decimal = DecimalMark(self._request.options.decimal, None, self.where)
        if not are_numbers and not reader.reads_categories:
            decimal.observe({reader.name: texts}, row_numbers)
        reader.add(recoder.apply(texts, decimal.mark, sites), row_numbers, decimal.mark)
        return reader.finish()

    def _durations_as_numbers(self, durations: Array, name: str) -> Array:
        """Convert a column of durations to numbers of days, and add a note that says so.

        If the rows are for a saved model whose older file format used nanoseconds, they are
        converted to those instead.
        """
        training = self._request.training
        if training and training.nanoseconds:
            return durations / np.timedelta64(1, "ns")
        self._frame.notes.append(f"column {quoted(name)} holds durations, read as days")
        return durations / np.timedelta64(1, "D")
