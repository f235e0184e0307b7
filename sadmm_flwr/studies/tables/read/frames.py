"""This module takes the columns of a table in memory, and keeps the types that they declare.

It handles the data frames of pandas, Polars and Arrow, and plain arrays, lists and dictionaries.
"""

import datetime
from collections.abc import Iterator, KeysView, Mapping, Sized, ValuesView
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.read.categories import CategoricalColumn, Level
from sadmm_flwr.studies.tables.read.python_values import (
    are_records,
    field_names,
    is_open_file,
    is_record,
    is_scalar,
)


@dataclass
class TypedFrame:
    """A table whose columns have types, before it is read. Each is still in its library's form."""

    label: str  # how messages refer to the table
    names: list[str]
    columns: list[Any]
    named: bool = True  # whether the names were given; otherwise they are "column 0" and so on
    notes: list[str] = field(default_factory=list)  # messages for the user about the reading


def from_memory(data: Any, label: str) -> TypedFrame:
    """Take the columns of a table in memory, or raise an `InputError` if `data` is not one.

    `data` may be a data frame, a dictionary of columns, a structured array, an array or a list of
    rows, or one or more rows as dictionaries. `label` is how messages refer to it.
    """
    if is_open_file(data):
        raise InputError(f"{label} is an open file; pass its path, or read it into a data frame")
    if isinstance(data, Iterator):  # A table may have to be read more than once.
        raise InputError(f"{label} is an iterator; pass a data frame or a list of its rows")
    pairs = _named_columns(data)
    if pairs is None:
        rows = _as_matrix(data, label)
        names = [f"column {index}" for index in range(rows.shape[1])]
        return TypedFrame(label, names, list(rows.T), named=False)

    names = [" ".join(str(name).split()) for name, _ in pairs]
    frame = TypedFrame(label, names, [column for _, column in pairs])
    for name, column in zip(names, frame.columns, strict=True):
        if is_scalar(column) or not isinstance(column, Sized):
            raise InputError(f"{label}: {_not_a_column(name, column)}")
    if isinstance(data, Mapping) and _indexes_differ(frame.columns):
        frame.notes.append(
            "the columns are Series with different indexes, and their rows were matched by "
            "position; to match them by index, pass a data frame"
        )
    return frame


def _named_columns(data: Any) -> list[tuple[Any, Any]] | None:
    """Return a table's columns, each paired with its name, or None if it has no column names."""
    if fields := field_names(data):
        return [(name, np.atleast_1d(data[name])) for name in fields]
    if is_record(data):
        data = [data]
    if are_records(data):
        names = dict.fromkeys(name for record in data for name in record)
        return [(name, [record.get(name) for record in data]) for name in names]
    # This takes dictionaries and pandas frames, whose names may repeat, but not a pandas Series.
    if hasattr(data, "keys") and hasattr(data, "items") and getattr(data, "ndim", 2) != 1:
        return list(data.items())
    if hasattr(data, "column_names"):  # Arrow's tables and batches
        return list(zip(data.column_names, data.columns, strict=True))
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        return [(series.name, series.to_native()) for series in frame.iter_columns()]
    return None


def _as_matrix(data: Any, label: str) -> Array:
    """Convert rows without column names into a 2-D array, or raise an `InputError`."""
    if isinstance(data, np.ndarray):
        rows = data if np.ma.isMaskedArray(data) else np.asarray(data)
    else:
        try:
            rows = np.asarray(data, dtype=object)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{label} cannot be made an array: {printable(str(error))}") from None
    if rows.ndim == 2:
        return rows
    if rows.ndim == 0:
        raise InputError(
            f"{label} must be a path, a data frame, a dictionary of columns or a dense array, "
            f"not a value of the type {type(data).__name__}"
        )
    if rows.ndim == 1 and len(rows) and all(isinstance(row, list | tuple) for row in rows):
        raise InputError(f"{label} must be rows of equal length, in a list or a 2-D array")
    raise InputError(f"{label} must have the shape (rows, columns), not {rows.shape}")


def _indexes_differ(columns: list[Any]) -> bool:
    """Return whether the columns include pandas Series whose rows are labelled differently."""
    pandas = nw.dependencies.get_pandas()
    indexes = [column.index for column in columns if pandas and isinstance(column, pandas.Series)]
    return not all(index.equals(indexes[0]) for index in indexes)


def _not_a_column(name: str, column: Any) -> str:
    """Word the error for a value that was given as the column `name`, but cannot be one."""
    given = f"a value of the type {type(column).__name__}"
    if shape := getattr(column, "shape", None):
        given = f"an array of the shape {tuple(shape)}"
    return f"column {quoted(name)} must be a list or an array with a value per row, not {given}"


def values_of(column: Any, name: str) -> Array | CategoricalColumn:
    """Convert a column of any library into a NumPy array, or into levels if it is categorical.

    Numbers become floats and durations become `timedelta64`. Other values stay as they are.
    """
    if isinstance(column, CategoricalColumn):
        return column
    series = _as_series(column)
    if series is None:
        values = _sequence_as_array(column)
    elif series.dtype in (nw.Categorical, nw.Enum):
        return _categories_of_series(series)
    else:
        values = _series_as_array(series)
    if values.ndim != 1:
        raise InputError(_not_a_column(name, column))
    if values.dtype in ("m8[M]", "m8[Y]"):  # NumPy cannot divide months or years by days.
        return values.astype("m8[s]")
    if values.dtype == object and _are_durations(values):
        return np.array([value if cells.text_of(value) else None for value in values], "m8[us]")
    return values.astype(float, copy=False) if values.dtype.kind in "fiu" else values


def _as_series(column: Any) -> "nw.Series[Any] | None":
    """Wrap a column of pandas, Polars or Arrow as a Narwhals series. Return None for any other."""
    pandas, arrow = nw.dependencies.get_pandas(), nw.dependencies.get_pyarrow()
    if pandas and isinstance(column, pandas.api.extensions.ExtensionArray | pandas.Index):
        column = pandas.Series(column)
    elif arrow and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    series = nw.from_native(column, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _sequence_as_array(column: Any) -> Array:
    """Convert a list or an array to a plain NumPy array, in which masked values are missing."""
    if isinstance(column, list | tuple | KeysView | ValuesView):
        return np.asarray(list(column), dtype=object)
    if not np.ma.is_masked(column):
        return np.asarray(column)
    if column.dtype.kind in "fiu":
        return column.astype(float).filled(np.nan)
    if column.dtype.kind in "mM":  # durations and dates
        return column.filled(column.dtype.type("NaT"))
    return np.where(column.mask, np.array(None), column.data.astype(object))


def _series_as_array(series: "nw.Series[Any]") -> Array:
    """Convert a series to a NumPy array: of numbers or durations if it has those, else objects."""
    if series.dtype in (nw.Int128, nw.UInt128):  # NumPy has no integers of this width.
        return series.cast(nw.Float64).to_numpy()
    if series.dtype.is_integer() or series.dtype.is_float() or series.dtype == nw.Duration:
        return series.to_numpy()
    return np.fromiter(series.to_list(), dtype=object, count=len(series))


def _are_durations(values: Array) -> bool:
    """Return whether an array of objects holds durations, and otherwise only missing values."""
    present = (value for value in values if cells.text_of(value))
    types = (datetime.timedelta, np.timedelta64)
    first = next(present, None)
    return isinstance(first, types) and all(isinstance(value, types) for value in present)


def _categories_of_series(series: "nw.Series[Any]") -> Array | CategoricalColumn:
    """Take the levels of a categorical series, in their order if its library declares one."""
    if isinstance(series.dtype, nw.Enum):
        return categories_of(series.to_list(), list(series.dtype.categories))
    if series.implementation.is_polars():  # In Polars, only an Enum has an order.
        return categories_of(series.to_list(), None)
    if series.implementation.is_pandas() and not hasattr(series.to_native(), "cat"):
        return values_of(series.to_arrow(), series.name)  # This pandas column has an Arrow type.
    return categories_of(series.to_list(), series.cat.get_categories().to_list())


def categories_of(values: list[Any], order: list[Any] | None) -> Array | CategoricalColumn:
    """Build a categorical column from each row's value and the declared `order` of levels, if any.

    Dates are returned as a plain array instead. The reader then rejects them, as it does all dates,
    and asks for a number of days.
    """
    distinct = [v for v in dict.fromkeys([*(order or ()), *values]) if cells.text_of(v)]
    if any(isinstance(value, datetime.date | datetime.time) for value in distinct):
        return np.fromiter(values, dtype=object, count=len(values))
    index_of = {value: index for index, value in enumerate(distinct)}
    indices = np.fromiter((index_of.get(value, -1) for value in values), int, len(values))
    labels = [str(cells.text_of(value)) for value in distinct]
    numeric = all(map(_is_plain_number, labels))
    if numeric:  # The label keeps the spelling, such as 01, and the code holds the number.
        levels = [
            Level(label, cells.StoredNumber(cells.parse_number(label, "."))) for label in labels
        ]
    else:
        levels = [Level(label) for label in labels]
    return CategoricalColumn(indices, levels, ordered=order is not None, numeric=numeric)


def _is_plain_number(text: str) -> bool:
    """Return whether a category's label is a finite number that is written without a comma.

    A label such as 1,3 does not count, since it may list the boxes ticked in a questionnaire.
    """
    return "," not in text and cells.is_numeral(text) and cells.parse_number(text, ".") is not None
