"""This module takes the columns of a table in memory, and keeps the types that they declare.

It handles the data frames of pandas, Polars and Arrow, and plain arrays, lists and dictionaries.
"""

import datetime
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.read.categories import CategoricalColumn, Level


@dataclass
class TypedFrame:
    """A table whose columns have types, before it is read. Each is still in its library's form."""

    label: str  # how messages refer to the table
    names: list[str]
    columns: list[Any]
    named: bool = True  # whether the names were given; otherwise they are "column 0" and so on
    notes: list[str] = field(default_factory=list)  # messages for the user about the reading


def from_memory(data: Any, label: str) -> TypedFrame:
    """Take the columns of a data frame, a dictionary of columns, or an array of rows."""
    if hasattr(data, "keys"):  # This includes pandas, whose names may repeat.
        pairs = list(data.items())
    elif hasattr(data, "column_names"):  # Arrow's tables and batches
        pairs = list(zip(data.column_names, data.columns, strict=True))
    elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame):
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        pairs = [(series.name, series.to_native()) for series in frame.iter_columns()]
    elif np.ndim(data) == 2:
        rows = data if isinstance(data, np.ndarray) else np.asarray(data, dtype=object)
        names = [f"column {index}" for index in range(rows.shape[1])]
        return TypedFrame(label, names, list(rows.T), named=False)
    else:
        raise InputError(f"{label} must have the shape (rows, columns), not {np.shape(data)}")
    names = [" ".join(str(name).split()) for name, _ in pairs]
    return TypedFrame(label, names, [column for _, column in pairs])


def values_of(column: Any, name: str) -> Array | CategoricalColumn:
    """Convert a column of any library into a NumPy array, or into levels if it is categorical.

    Numbers become floats and durations become `timedelta64`. Other values stay as they are.
    """
    if isinstance(column, CategoricalColumn):
        return column
    series = _as_series(column)
    if series is None:
        values = np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)
    elif series.dtype in (nw.Categorical, nw.Enum):
        return _categories_of_series(series)
    else:
        values = _series_as_array(series)
    if values.ndim != 1:
        raise InputError(f"column {quoted(name)} must be a vector")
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

    Dates are returned as a plain array instead, so that they are refused like any other dates.
    """
    distinct = [v for v in dict.fromkeys([*(order or ()), *values]) if cells.text_of(v)]
    if any(isinstance(value, datetime.date | datetime.time) for value in distinct):
        return np.fromiter(values, dtype=object, count=len(values))
    index_of = {value: index for index, value in enumerate(distinct)}
    indices = np.fromiter((index_of.get(value, -1) for value in values), int, len(values))
    labels = [str(cells.text_of(value)) for value in distinct]
    numeric = all(map(_is_plain_number, labels))
    if numeric:  # The label keeps the spelling, such as 01, and the code holds the number.
        levels = [Level(label, cells.StoredNumber(cells.number(label, "."))) for label in labels]
    else:
        levels = [Level(label) for label in labels]
    return CategoricalColumn(indices, levels, ordered=order is not None, numeric=numeric)


def _is_plain_number(text: str) -> bool:
    """Return whether the text is a finite number without a comma, since 1,3 may list choices."""
    return "," not in text and cells.is_numeral(text) and cells.number(text, ".") is not None
