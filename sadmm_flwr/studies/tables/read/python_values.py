"""This module tells what a Python value that was passed as data is: a path, a table or a row."""

import os
from collections.abc import Iterable, Mapping, Sized
from typing import Any


def is_path(value: Any) -> bool:
    """Return whether the value names a file, as text or as an object such as a `Path`."""
    return isinstance(value, str | os.PathLike)


def path_text(path: str | os.PathLike[Any]) -> str:
    """Return a path as text, with a leading `~` replaced by the home folder."""
    # `Path.expanduser` would raise for a file whose name merely starts with a tilde.
    return os.path.expanduser(os.fsdecode(path))  # noqa: PTH111


def is_open_file(value: Any) -> bool:
    """Return whether the value is an open file or a buffer, such as `io.StringIO`."""
    return callable(getattr(value, "read", None))


def is_scalar(value: Any) -> bool:
    """Return whether the value could fill one cell: a number, a text or the like, not a list."""
    if isinstance(value, str | bytes) or getattr(value, "shape", None) == ():
        return True
    return not isinstance(value, Iterable | Sized)


def is_record(value: Any) -> bool:
    """Return whether the value is one row as a dictionary, such as {"age": 61, "arm": "low"}."""
    return isinstance(value, Mapping) and bool(value) and all(map(is_scalar, value.values()))


def are_records(value: Any) -> bool:
    """Return whether the value is a table as a list of rows, each of which is a dictionary."""
    return isinstance(value, list | tuple) and bool(value) and all(map(is_record, value))


def field_names(value: Any) -> tuple[str, ...]:
    """Return the names of the fields of a structured NumPy array, or none for any other value."""
    return getattr(getattr(value, "dtype", None), "names", None) or ()


def is_table(value: Any) -> bool:
    """Return whether the value is a whole table, or the path of one, and not a column or a row."""
    if isinstance(value, Mapping):
        return not is_record(value)
    if isinstance(value, list | tuple):  # A list is a table if it holds rows.
        return bool(value) and not any(map(is_scalar, value))
    # The class is asked first, because asking a lazy Polars frame for its columns gives a warning.
    if hasattr(type(value), "columns") or hasattr(value, "columns"):
        return True
    if is_path(value) or field_names(value):
        return True
    return len(getattr(value, "shape", ())) >= 2
