"""Reads the files whose columns have types: Parquet, Stata, SPSS and SAS."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.read.categories import Categories, Level, partly_labelled
from sadmm_flwr.studies.tables.read.frames import Frame, categories_of
from sadmm_flwr.studies.tables.read.unpacking import require_size

# By the first bytes: the format's name, and pyreadstat's reader.
_FORMATS = {
    b"PAR1": ("Parquet", ""),
    b"$FL2": ("SPSS", "read_sav"),
    b"$FL3": ("SPSS", "read_sav"),
    b"<stata_dta>": ("Stata", "read_dta"),
    b"HEADER RECORD*******LIB": ("SAS transport", "read_xport"),
    bytes(12) + b"\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
}
# A portable SPSS file is text in lines of 80. Its signature follows a banner and a code table.
_PORTABLE = re.compile(rb".{456}SPSSPORT", re.S)
_CHUNK_CELLS = 10**7


def from_file(path: Path, label: str, encoding: str) -> Frame | None:
    """None if the file is of none of these formats."""
    with path.open("rb") as file:
        head = file.read(512)
    found = next((found for magic, found in _FORMATS.items() if head.startswith(magic)), None)
    if found is None and b"\0" in head[:32] and path.suffix.lower() == ".dta":
        found = "Stata", "read_dta"  # older releases have no signature
    portable = head.translate(None, b"\r\n")
    if _PORTABLE.match(portable) or (path.suffix.lower() == ".por" and b"SPSS" in portable):
        found, encoding = ("SPSS", "read_por"), ""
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


def _parquet(file: Any, label: str) -> Frame:
    about, schema = file.metadata, file.schema_arrow
    stored = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    require_size(label, max(stored, 8 * about.num_rows * about.num_columns), "unpacks to")
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    batches, size = [], 0
    for batch in file.iter_batches(8192, columns=names):  # repeated texts are stored once
        require_size(label, size := size + batch.nbytes, "unpacks to")
        batches.append(batch)
    if not batches:
        return Frame(label, names, [])
    columns = import_module("pyarrow").Table.from_batches(batches).columns
    described = (schema.pandas_metadata or {}).get("columns", ())
    categorical = {c["field_name"] for c in described if c["pandas_type"] == "categorical"}
    return Frame(
        label,
        names,
        [
            _with_categories(column, schema.field(name), name in categorical)
            for name, column in zip(names, columns, strict=True)
        ],
    )


def _with_categories(column: Any, field: Any, categorical: bool) -> Any:
    """Restore the categories that pandas and Polars describe only in a Parquet file's metadata."""
    for key, text in (field.metadata or {}).items():
        if key.startswith(b"_PL_ENUM_VALUES"):
            return categories_of(column.to_pylist(), _polars_levels(text))
        if key.startswith(b"_PL_CATEGORICAL"):
            return categories_of(column.to_pylist(), None)
    if categorical and not str(field.type).startswith("dictionary"):
        values = column.to_pylist()  # Parquet keeps the order of texts only
        return categories_of(values, sorted(set(values) - {None}))
    return column


def _polars_levels(text: bytes) -> list[str]:
    """Each level is written as its length in bytes, a semicolon and its text."""
    levels = []
    while text:
        size, _, text = text.partition(b";")
        levels.append(text[: int(size)].decode())
        text = text[int(size) :]
    return levels


def _statistical(read: Any, path: Path, label: str, encoding: str) -> Frame:
    """Read a file with pyreadstat. Its declared missing values come back as missing."""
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
    frame = Frame(
        label, list(about.column_names), [np.concatenate(p) for p in zip(*parts, strict=True)]
    )
    for place, name in enumerate(frame.names):
        if labels := about.variable_value_labels.get(name):
            frame.columns[place] = _labelled(frame.columns[place], labels, name, frame.notes)
    return frame


def _labelled(
    values: Array, labels: dict[Any, str], name: str, notes: list[str]
) -> Array | Categories:
    """A column with value labels, as levels in the order of their codes."""
    codes = values.tolist()
    occurring = {code for code in codes if code == code and code not in (None, "")}  # not NaN
    if not occurring & labels.keys():
        return values
    numeric = values.dtype == float
    if not (numeric or occurring <= labels.keys()):
        notes.append(partly_labelled(name))
        return values
    # Stata labels its missing values too, under letters.
    declared = sorted(occurring | {code for code in labels if isinstance(code, str) != numeric})
    places = {code: place for place, code in enumerate(declared)}
    levels = [Level(labels.get(code, "").strip(), cells.text_of(code)) for code in declared]
    return Categories(np.array([places.get(code, -1) for code in codes]), levels)


def _numbers_if_possible(values: Any) -> Array:
    numeric = all(value is None or isinstance(value, float | int | np.number) for value in values)
    return np.array(values, dtype=float if numeric else object)
