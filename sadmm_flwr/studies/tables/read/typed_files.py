"""This module loads the files whose columns have types: Parquet, Stata, SPSS and SAS."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import printable
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.read.categories import (
    CategoricalColumn,
    Level,
    partly_labelled_note,
)
from sadmm_flwr.studies.tables.read.frames import TypedFrame, categories_of
from sadmm_flwr.studies.tables.read.unpacking import require_size


class _FileType(NamedTuple):
    """A file format, with the library and the function in it that open such a file."""

    name: str
    library: str
    function: str


_PARQUET = _FileType("Parquet", "pyarrow.parquet", "ParquetFile")
_SPSS = _FileType("SPSS", "pyreadstat", "read_sav")
_SPSS_PORTABLE = _FileType("SPSS", "pyreadstat", "read_por")
_STATA = _FileType("Stata", "pyreadstat", "read_dta")
_BY_FIRST_BYTES = {
    b"PAR1": _PARQUET,
    b"$FL2": _SPSS,
    b"$FL3": _SPSS,
    b"<stata_dta>": _STATA,
    b"HEADER RECORD*******LIB": _FileType("SAS transport", "pyreadstat", "read_xport"),
    bytes(12) + b"\xc2\xea\x81\x60": _FileType("SAS", "pyreadstat", "read_sas7bdat"),
}
# A portable SPSS file is text in lines of 80. Its signature follows a banner and a code table.
_PORTABLE_SIGNATURE = re.compile(rb".{456}SPSSPORT", re.S)
_CHUNK_CELLS = 10**7  # pyreadstat loads this many cells at a time, between checks of the size.
_PARQUET_BATCH_ROWS = 8192
_NUMBER_BYTES = 8


def from_file(path: Path, label: str, encoding: str) -> TypedFrame | None:
    """Load a Parquet, Stata, SPSS or SAS file. Return None if the file is of none of these types.

    `encoding` overrides the encoding that the file declares, unless it is empty.
    """
    file_type = _detect_type(path)
    if file_type is None:
        return None
    try:
        library = import_module(file_type.library)
    except ImportError:
        raise InputError(
            f"{label} is a {file_type.name} file, which needs the extra 'formats': "
            "pip install 'sadmm-flwr[formats]'"
        ) from None
    try:
        read = getattr(library, file_type.function)
        if file_type is _PARQUET:
            return _load_parquet(read(path), label)
        if file_type is _SPSS_PORTABLE:
            encoding = ""  # Such a file carries a table of its characters.
        return _load_with_pyreadstat(read, path, label, encoding)
    except InputError:
        raise
    except Exception as error:  # Each library raises errors of its own types.
        cause = f"{label} is not a readable {file_type.name} file"
        raise InputError(f"{cause}: {printable(str(error))}", cause) from None


def _detect_type(path: Path) -> _FileType | None:
    """Tell from its first bytes whether a file is Parquet, Stata, SPSS or SAS, or none of them."""
    with path.open("rb") as file:
        start = file.read(512)
    suffix = path.suffix.lower()
    unwrapped = start.translate(None, b"\r\n")
    if _PORTABLE_SIGNATURE.match(unwrapped) or (suffix == ".por" and b"SPSS" in unwrapped):
        return _SPSS_PORTABLE
    for signature, file_type in _BY_FIRST_BYTES.items():
        if start.startswith(signature):
            return file_type
    if suffix == ".dta" and b"\0" in start[:32]:  # Older releases of Stata write no signature.
        return _STATA
    return None


def _load_parquet(file: Any, label: str) -> TypedFrame:
    """Load the columns of an open `pyarrow.parquet.ParquetFile`, unless they are too large."""
    metadata, schema = file.metadata, file.schema_arrow
    stored = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    as_numbers = _NUMBER_BYTES * metadata.num_rows * metadata.num_columns
    require_size(label, max(stored, as_numbers), "unpacks to")

    # pandas stores a frame's nameless index as a column, which is not data.
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    batches = []
    size = 0
    for batch in file.iter_batches(_PARQUET_BATCH_ROWS, columns=names):
        size += batch.nbytes  # The file stores a repeated text once, so its size may mislead.
        require_size(label, size, "unpacks to")
        batches.append(batch)
    if not batches:
        return TypedFrame(label, names, [])

    from_pandas = (schema.pandas_metadata or {}).get("columns", ())
    categorical = {c["field_name"] for c in from_pandas if c["pandas_type"] == "categorical"}
    arrow_table = import_module("pyarrow").Table.from_batches(batches)
    columns = [
        _with_categories(column, schema.field(name), name in categorical)
        for name, column in zip(names, arrow_table.columns, strict=True)
    ]
    return TypedFrame(label, names, columns)


def _with_categories(column: Any, field: Any, categorical_in_pandas: bool) -> Any:
    """Return a Parquet column as categories if the metadata of pandas or Polars say that it is one.

    `field` is the column's entry in the Arrow schema. Any other column is returned as it is.
    """
    for key, text in (field.metadata or {}).items():
        if key.startswith(b"_PL_ENUM_VALUES"):
            return categories_of(column.to_pylist(), _parse_polars_levels(text))
        if key.startswith(b"_PL_CATEGORICAL"):
            return categories_of(column.to_pylist(), None)
    if categorical_in_pandas and not str(field.type).startswith("dictionary"):
        values = column.to_pylist()  # Parquet keeps the order of levels only if they are texts.
        return categories_of(values, sorted(set(values) - {None}))
    return column


def _parse_polars_levels(text: bytes) -> list[str]:
    """Parse the levels of a Polars Enum from Parquet metadata such as `3;low4;high`.

    Each level is written as its length in bytes, a semicolon and its text.
    """
    levels = []
    while text:
        size, _, text = text.partition(b";")
        levels.append(text[: int(size)].decode())
        text = text[int(size) :]
    return levels


def _load_with_pyreadstat(read: Any, path: Path, label: str, encoding: str) -> TypedFrame:
    """Load a Stata, SPSS or SAS file with `read`, which is pyreadstat's function for its type.

    Values that the file declares as missing become missing, and value labels become levels.
    """
    options = {"output_format": "dict"}
    if encoding:
        options["encoding"] = encoding
    _, metadata = read(str(path), metadataonly=True, **options)
    names = list(metadata.column_names)
    widths = metadata.variable_storage_width
    row_bytes = sum(max(_NUMBER_BYTES, widths.get(name) or 0) for name in names)
    require_size(label, (metadata.number_rows or 0) * row_bytes, "unpacks to")

    # Some files do not state their number of rows, so chunks are read until one comes out short.
    chunk_rows = max(_CHUNK_CELLS // max(len(names), 1), 1)
    chunks: list[list[Array]] = []
    while not chunks or len(chunks[-1][0]) == chunk_rows:
        rows_read = len(chunks) * chunk_rows
        require_size(label, rows_read * row_bytes, "unpacks to")
        chunk, _ = read(str(path), row_offset=rows_read, row_limit=chunk_rows, **options)
        chunks.append([_as_array(values) for values in chunk.values()])

    frame = TypedFrame(label, names, [np.concatenate(parts) for parts in zip(*chunks, strict=True)])
    for index, name in enumerate(names):
        if labels := metadata.variable_value_labels.get(name):
            frame.columns[index] = _with_labels(frame.columns[index], labels, name, frame.notes)
    return frame


def _with_labels(
    values: Array, labels: dict[Any, str], name: str, notes: list[str]
) -> Array | CategoricalColumn:
    """Combine a column's codes and their value labels into levels, in the order of the codes.

    The values are returned unchanged if none has a label. So are codes that are texts if only some
    have a label, and then `notes` gets a warning about the column `name`.
    """
    codes = values.tolist()
    # NaN is the one value that differs from itself.
    occurring = {code for code in codes if code == code and code not in (None, "")}
    if not occurring & labels.keys():
        return values
    numeric = values.dtype == float
    if not (numeric or occurring <= labels.keys()):
        notes.append(partly_labelled_note(name))
        return values
    # Stata labels a numeric column's missing values too, under letters. Those are not levels.
    declared = sorted(occurring | {code for code in labels if isinstance(code, str) != numeric})
    index_of = {code: index for index, code in enumerate(declared)}
    levels = [Level(labels.get(code, "").strip(), cells.text_of(code)) for code in declared]
    return CategoricalColumn(np.array([index_of.get(code, -1) for code in codes]), levels)


def _as_array(values: Any) -> Array:
    """Return an array of floats if all values are numbers or None, and else one of objects."""
    numeric = all(value is None or isinstance(value, float | int | np.number) for value in values)
    return np.array(values, dtype=float if numeric else object)
