"""Turns the tables that people pass in Python into the few forms that the reader knows."""

import os
from collections.abc import Collection, Iterator, Mapping, Sized, ValuesView
from typing import Any

import numpy as np

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.studies.tables import cells


def as_sites(sites: Any) -> Any:
    """Return the `sites` argument as one table, or as a list or a dictionary of tables.

    Several tables may come in any collection or iterator, such as the result of `Path.glob`.
    """
    if isinstance(sites, set | frozenset):  # Sorted, so that two runs have the same first site.
        sites = sorted(sites, key=str)
    is_vector = getattr(sites, "ndim", None) == 1
    if is_vector or isinstance(sites, list | tuple | Iterator | ValuesView):
        return [_as_table(table) for table in sites]
    if isinstance(sites, Mapping):  # Its values are the sites' tables, or one table's columns.
        return {name: _as_table(value) for name, value in sites.items()}
    return _as_table(sites)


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
    data = _as_table(data)
    return _with_single_values_repeated(data) if isinstance(data, Mapping) else data


def _as_table(table: Any) -> Any:
    """Return a path as text with `~` expanded, and any iterator in a table as a list."""
    if getattr(table, "ndim", None) == 0:
        table = plain(table)
    if isinstance(table, str | os.PathLike):
        return os.path.expanduser(table)  # noqa: PTH111, since a Path would rewrite "./a.csv"
    if isinstance(table, Mapping):
        return {name: _with_length(column) for name, column in table.items()}
    return _with_length(table)


def _with_length(values: Any) -> Any:
    return list(values) if isinstance(values, Iterator | ValuesView) else values


def _with_single_values_repeated(table: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a dictionary of columns in which, as in pandas, a single value fills every row."""
    single = {name for name, value in table.items() if _is_single_value(value)}
    rows = next((len(column) for name, column in table.items() if name not in single), 1)
    columns = dict(table)
    for name in single:
        value = table[name]
        columns[name] = [value[()] if isinstance(value, np.ndarray) else value] * rows
    return columns


def _is_single_value(value: Any) -> bool:
    is_text = isinstance(value, str | bytes)
    return is_text or getattr(value, "ndim", None) == 0 or not isinstance(value, Sized)
