"""Brings the rows that people pass to `predict` into a form that `read_table` accepts."""

import re
from collections.abc import Collection, Iterator, Mapping
from keyword import iskeyword
from typing import Any

import numpy as np

from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.read.python_values import is_open_file, is_scalar


def as_rows(data: Any, columns: Collection[str]) -> Any:
    """Return the `data` of a prediction as a table. `columns` are those of the training file.

    One row may be a pandas Series, a named tuple, or a dictionary of single values. A Series is
    taken for a column instead if it has the name of one, and its index has no such names.
    """
    if hasattr(data, "_asdict"):
        data = data._asdict()
    elif getattr(data, "ndim", None) == 1 and hasattr(data, "items"):
        known = {cells.name_key(name) for name in columns}
        is_column = isinstance(data.name, str) and cells.name_key(data.name) in known
        if is_column and not any(cells.name_key(str(label)) in known for label in data.index):
            return {data.name: data}
        data = dict(data.items())
    return _with_single_values_repeated(data) if isinstance(data, Mapping) else reusable(data)


def renamed_in_named_tuple(absent: Collection[str], names: Collection[str]) -> bool:
    """Return whether a row with the columns `names` may hold an `absent` one under another name.

    A named tuple, as from pandas' `itertuples`, has a name like "_2" in place of each one that is
    not a Python identifier, is a keyword, or begins with an underscore.
    """
    has_replaced_names = any(re.fullmatch(r"_\d+", name) for name in names)
    return has_replaced_names and any(
        not name.isidentifier() or iskeyword(name) or name.startswith("_") for name in absent
    )


def reusable(values: Any) -> Any:
    """Return an iterator's items as a list, which can be read twice, and any other value as is."""
    return list(values) if isinstance(values, Iterator) and not is_open_file(values) else values


def _with_single_values_repeated(table: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a dictionary of columns in which, as in pandas, a single value fills every row."""
    columns = {name: reusable(value) for name, value in table.items()}
    rows = next((len(column) for column in columns.values() if not is_scalar(column)), 1)
    for name, value in columns.items():
        if is_scalar(value):
            columns[name] = [value[()] if isinstance(value, np.ndarray) else value] * rows
    return columns
