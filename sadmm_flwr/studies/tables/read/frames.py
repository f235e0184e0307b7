"""Takes the columns of pandas, Polars and Arrow frames, and of plain arrays, with their types."""

import datetime
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.read.categories import Categories, Level


@dataclass
class Frame:
    """A table whose columns have types. Each column is still in its library's own form."""

    label: str
    names: list[str]
    columns: list[Any]
    named: bool = True
    notes: list[str] = field(default_factory=list)


def from_memory(data: Any, label: str) -> Frame:
    """Take a data frame, a dictionary of columns, or an array of rows."""
    if hasattr(data, "keys"):  # pandas too, whose names may repeat
        pairs = list(data.items())
    elif hasattr(data, "column_names"):  # Arrow's tables and batches
        pairs = list(zip(data.column_names, data.columns, strict=True))
    elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame):
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        pairs = [(series.name, series.to_native()) for series in frame.iter_columns()]
    elif np.ndim(data) == 2:
        rows = data if isinstance(data, np.ndarray) else np.asarray(data, dtype=object)
        return Frame(label, [f"column {k}" for k in range(rows.shape[1])], list(rows.T), False)
    else:
        raise InputError(f"{label} must have the shape (rows, columns), not {np.shape(data)}")
    return Frame(label, [" ".join(str(name).split()) for name, _ in pairs], [c for _, c in pairs])


def values_of(column: Any, name: str) -> Array | Categories:
    """Categories, or an array of floats, of durations or of other objects."""
    if isinstance(column, Categories):
        return column
    series = _as_series(column)
    if series is None:
        values = np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)
    elif series.dtype in (nw.Categorical, nw.Enum):
        return _categories(series)
    elif series.dtype.is_integer() or series.dtype.is_float() or series.dtype == nw.Duration:
        wide = series.dtype in (nw.Int128, nw.UInt128)  # NumPy has no such type
        values = (series.cast(nw.Float64) if wide else series).to_numpy()
    else:
        values = np.fromiter(series.to_list(), dtype=object, count=len(series))
    if values.ndim != 1:
        raise InputError(f"column {quoted(name)} must be a vector")
    if values.dtype in ("m8[M]", "m8[Y]"):  # NumPy gives them their mean length only on request
        return values.astype("m8[s]")
    if values.dtype == object and _are_durations(values):
        return np.array([v if cells.text_of(v) else None for v in values], dtype="m8[us]")
    return values.astype(float, copy=False) if values.dtype.kind in "fiu" else values


def _as_series(column: Any) -> "nw.Series[Any] | None":
    pandas, arrow = nw.dependencies.get_pandas(), nw.dependencies.get_pyarrow()
    if pandas and isinstance(column, pandas.api.extensions.ExtensionArray | pandas.Index):
        column = pandas.Series(column)
    elif arrow and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    series = nw.from_native(column, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _are_durations(values: Array) -> bool:
    filled = (value for value in values if cells.text_of(value))
    kinds = datetime.timedelta, np.timedelta64
    return isinstance(next(filled, None), kinds) and all(isinstance(v, kinds) for v in filled)


def _categories(series: "nw.Series[Any]") -> Array | Categories:
    if isinstance(series.dtype, nw.Enum):
        return categories_of(series.to_list(), list(series.dtype.categories))
    if series.implementation.is_polars():  # only its Enum has an order
        return categories_of(series.to_list(), None)
    if series.implementation.is_pandas() and not hasattr(series.to_native(), "cat"):
        return values_of(series.to_arrow(), series.name)  # pandas on Arrow's types
    return categories_of(series.to_list(), series.cat.get_categories().to_list())


def categories_of(values: list[Any], order: list[Any] | None) -> Array | Categories:
    """Take `values` as categories. Dates stay as they are, to be refused like any others."""
    distinct = [v for v in dict.fromkeys([*(order or ()), *values]) if cells.text_of(v)]
    if any(isinstance(value, datetime.date | datetime.time) for value in distinct):
        return np.fromiter(values, dtype=object, count=len(values))
    places = {value: place for place, value in enumerate(distinct)}
    indices = np.fromiter((places.get(value, -1) for value in values), int, len(values))
    texts = [cells.text_of(value) for value in distinct]
    numeric = all(cells.is_numeral(t) and cells.number(t, ".") is not None for t in texts)
    # As text, 01 stays 01 and 1,3 is no number.
    numeric = numeric and not any("," in text for text in texts)
    levels = [
        Level(str(text), cells.Exact(cells.number(text, "."))) if numeric else Level(str(text))
        for text in texts
    ]
    return Categories(indices, levels, order is not None, numeric)
