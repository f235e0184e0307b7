"""These helpers build files for the reader's tests, and show what it read as plain lists."""

import io

import numpy as np
import openpyxl

from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.column_reader import AUTO
from sadmm_flwr.studies.tables.read.reader import read_table


def read_all_columns(data, kind=AUTO, training=None, **options):
    """Read every column of a table as `kind`, with these options of `Format`."""

    def choose_kinds(names, *_):
        return dict.fromkeys(range(len(names)), kind)

    return read_table(data, Format(**options), choose_kinds, training=training)


def values_in(column):
    """Return a column's numbers or categories as a list, with None for missing."""
    if column.words is None:
        return [None if np.isnan(value) else value for value in column.values]
    return [None if index < 0 else column.words[index] for index in column.values]


def rows_in(table):
    """Return a table's values as a list of rows, with None for missing."""
    return [list(row) for row in zip(*map(values_in, table.columns.values()), strict=True)]


def workbook(*sheets):
    """Return the bytes of an Excel file whose sheets S0, S1 and so on hold these lists of rows."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{index}")
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
