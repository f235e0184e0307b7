"""Reads a table whose columns have types. It never loses a row."""

import numpy as np

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.codes import Codes
from sadmm_flwr.studies.tables.options import MOST_COLUMNS
from sadmm_flwr.studies.tables.read import frames, totals
from sadmm_flwr.studies.tables.read.categories import Categories, read_categories
from sadmm_flwr.studies.tables.read.column_reader import ANY_WORDS, LARGEST, TEXTS, ColumnReader
from sadmm_flwr.studies.tables.read.decimal_mark import DecimalMark
from sadmm_flwr.studies.tables.read.layout import ROW_NAMES, SAMPLE_ROWS, ReadRequest
from sadmm_flwr.studies.tables.table import Column, Table


def read_frame(frame: frames.Frame, request: ReadRequest) -> Table:
    label, notes = frame.label, frame.notes
    lengths = {len(c.indices if isinstance(c, Categories) else c) for c in frame.columns}
    if len(lengths) > 1:
        raise InputError(f"the columns of {label} differ in length")
    if not (rows := max(lengths, default=0)):
        raise InputError(f"{label} has no data rows")
    if len(frame.names) > MOST_COLUMNS:
        raise InputError(f"{label} has {len(frame.names):,} columns; the limit is {MOST_COLUMNS:,}")
    first = []
    if frame.names[0].lower() in ROW_NAMES:
        values = frames.values_of(frame.columns[0], frame.names[0])
        values = values.indices if isinstance(values, Categories) else values
        first = [cells.text_of(value) for value in values[:SAMPLE_ROWS]]
    layout = request.layout(frame.names, frame.named, label, first, notes)
    where, lines = f"{label}, row", range(1, rows + 1)

    def read(place: int, reader: ColumnReader, own: Codes, sites: list[str] | None) -> Column:
        values = frames.values_of(frame.columns[place], reader.name)
        if isinstance(values, Categories):
            return read_categories(values, reader, own, sites, notes)
        if values.dtype.kind == "m":
            if request.training and request.training.nanoseconds:
                values = values / np.timedelta64(1, "ns")
            else:
                values = values / np.timedelta64(1, "D")
                notes.append(f"column {quoted(reader.name)} holds durations, read as days")
        plain = values.dtype == float and not (np.abs(values) > LARGEST).any()
        if plain and reader.kind not in TEXTS and not own.keys:
            return Column(values)
        texts = [cells.text_of(value) for value in values]
        decimal = DecimalMark(request.options.decimal, None, where)
        if not plain and reader.kind not in TEXTS:
            decimal.observe({reader.name: texts}, lines)
        reader.add(own.apply(texts, decimal.mark, sites), lines, decimal.mark)
        return reader.finish()

    sites = None
    if layout.site is not None:
        reader = ColumnReader(where, layout.names[layout.site], ANY_WORDS, built_in=False)
        column = read(layout.site, reader, layout.site_codes, None)
        sites = np.array([*(column.words or ()), ""], dtype=object)[column.values].tolist()
    columns = {p: read(p, layout.reader(p, where), layout.codes[p], sites) for p in layout.kinds}
    table = layout.table(label, frame.named, columns, rows)
    table.notes = notes
    if found := totals.find_row_of_sums(table):
        notes.append(totals.sum_warning(f"row {found[0] + 1}"))
    notes += totals.label_warnings(table)
    return table
