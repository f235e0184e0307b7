"""Tables whose columns have types: data frames, and Parquet, Stata, SPSS and SAS files."""

import datetime
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.tables import cells
from sadmm_flwr.tables.unpacking import require_size
from sadmm_flwr.text import printable, quoted

# By the first bytes: the format's name, and pyreadstat's reader.
_FORMATS = {
    b"PAR1": ("Parquet", ""),
    b"$FL2": ("SPSS", "read_sav"),
    b"$FL3": ("SPSS", "read_sav"),
    b"<stata_dta>": ("Stata", "read_dta"),
    b"HEADER RECORD*******LIB": ("SAS transport", "read_xport"),
    bytes(12) + b"\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
}
_BY_SUFFIX = {".dta": ("Stata", "read_dta"), ".por": ("SPSS", "read_por")}
_CHUNK_CELLS = 10**7


@dataclass
class Typed:
    """A column of floats has NaN for missing; any other holds objects, with None."""

    label: str
    names: list[str]
    columns: list[Any]
    named: bool = True
    notes: list[str] = field(default_factory=list)


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.date | datetime.time | np.datetime64):
        return str(value)
    try:
        return cells.Exact(cells.spell(float(value)))
    except (TypeError, ValueError):
        return str(value)


def as_array(column: Any, name: str) -> Array:
    values = np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)
    if values.ndim != 1:
        raise InputError(f"column {quoted(name)} must be a vector")
    return values.astype(float, copy=False) if values.dtype.kind in "fiu" else values


def from_memory(data: Any, label: str) -> Typed:
    """A data frame, a dictionary of columns, or an array of rows."""
    if hasattr(data, "keys"):
        pairs = list(data.items())
    elif hasattr(data, "column_names") or hasattr(data, "get_columns"):  # Arrow and Polars
        pairs = [(name, data[name]) for name in getattr(data, "column_names", None) or data.columns]
    elif np.ndim(data) == 2:
        rows = data if isinstance(data, np.ndarray) else np.asarray(data, dtype=object)
        return Typed(label, [f"column {k}" for k in range(rows.shape[1])], list(rows.T), False)
    else:
        raise InputError(f"{label} must have the shape (rows, columns), not {np.shape(data)}")
    return Typed(label, [" ".join(str(name).split()) for name, _ in pairs], [c for _, c in pairs])


def from_file(path: Path, label: str, encoding: str) -> Typed | None:
    """None if the file is of none of these formats."""
    with path.open("rb") as file:
        head = file.read(32)
    found = next((found for magic, found in _FORMATS.items() if head.startswith(magic)), None)
    if found is None and b"\0" in head:
        found = _BY_SUFFIX.get(path.suffix.lower())
    if found is None:
        return None
    kind, reader = found
    try:
        library = import_module("pyreadstat" if reader else "pyarrow.parquet")
    except ImportError:
        raise InputError(
            f"{label} is a {kind} file, which needs the extra 'formats': "
            "pip install 'sadmm-flwr[formats]'"
        ) from None
    try:
        if not reader:
            return _parquet(library.ParquetFile(path), label)
        return _statistical(getattr(library, reader), path, label, encoding)
    except InputError:
        raise
    except Exception as error:  # each library has its own
        cause = f"{label} is not a readable {kind} file"
        raise InputError(f"{cause}: {printable(str(error))}", cause) from None


def _parquet(file: Any, label: str) -> Typed:
    about, schema = file.metadata, file.schema_arrow
    stored = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    require_size(label, max(stored, 8 * about.num_rows * about.num_columns), "unpacks to")
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    batches, size = [], 0
    for batch in file.iter_batches(8192, columns=names):  # repeated texts are stored once
        require_size(label, size := size + batch.nbytes, "unpacks to")
        batches.append([_from_arrow(column) for column in batch.columns])
    return Typed(label, names, [np.concatenate(parts) for parts in zip(*batches, strict=True)])


def _from_arrow(column: Any) -> Array:
    if str(column.type).startswith(("int", "uint", "float", "double")):
        return np.asarray(column.to_numpy(zero_copy_only=False), dtype=float)
    return np.fromiter(column.to_pylist(), dtype=object, count=len(column))


def _statistical(read: Any, path: Path, label: str, encoding: str) -> Typed:
    """Declared missing values come back as missing."""
    options = {"output_format": "dict"} | ({"encoding": encoding} if encoding else {})
    about = read(str(path), metadataonly=True, **options)[1]
    widths = [about.variable_storage_width.get(name) or 8 for name in about.column_names]
    width = sum(max(8, size) for size in widths)
    require_size(label, (about.number_rows or 0) * width, "unpacks to")
    parts: list[list[Array]] = []
    step = max(_CHUNK_CELLS // max(len(widths), 1), 1)
    while not parts or len(parts[-1][0]) == step:  # the header need not have the row count
        require_size(label, len(parts) * step * width, "unpacks to")
        chunk = read(str(path), row_offset=len(parts) * step, row_limit=step, **options)[0]
        parts.append([_numbers_if_possible(values) for values in chunk.values()])
    typed = Typed(
        label, list(about.column_names), [np.concatenate(p) for p in zip(*parts, strict=True)]
    )
    for place, name in enumerate(typed.names):
        labels, values = about.variable_value_labels.get(name), typed.columns[place].tolist()
        known = {value for value in values if cell_text(value)} if labels else set()
        if labels and known <= labels.keys():
            typed.columns[place] = [labels.get(value) for value in values]
        elif labels and known & labels.keys():
            typed.notes.append(
                f"only some values of {quoted(name)} have a label, so its codes are read as they "
                "are; name those that stand for missing in --na"
            )
    return typed


def _numbers_if_possible(values: Any) -> Array:
    numeric = all(value is None or isinstance(value, float | int | np.number) for value in values)
    return np.array(values, dtype=float if numeric else object)
