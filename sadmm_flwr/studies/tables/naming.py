"""This module gives a name to each site whose file or data frame the user passed."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from sadmm_flwr.common.arguments import site_name
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.read.python_values import (
    are_records,
    is_open_file,
    is_path,
    is_scalar,
    is_table,
    path_text,
)
from sadmm_flwr.studies.tables.sample import default_site_name


def tables_by_site(sites: Any) -> dict[str, Any]:
    """Return each site's table or path by the site's name, from whatever was passed as `sites`.

    `sites` may be one table, a dictionary of tables by name, pairs of a name and a table (such as
    `frame.groupby("site")`), or any other collection of tables. Where it gives no names, a file's
    site is named after the file, and a data frame's is "site 1", "site 2" and so on.

    An iterator is used up, so a caller that needs the sites twice must keep the result.
    """
    if isinstance(sites, Mapping) and _maps_names_to_tables(sites):
        pairs = list(sites.items())
    else:
        entries = _entries_of(sites)
        pairs = entries if all(map(_is_named_table, entries)) else _with_default_names(entries)
        # Grouping a data frame by a list of columns gives tuples of their values as keys.
        pairs = [(site_name(key), table) for key, table in pairs]

    named: dict[str, Any] = {}
    for key, table in pairs:
        name = str(key)
        if name in named:
            raise InputError(f"two sites have the name {quoted(name)}; give each its own name")
        named[name] = path_text(table) if is_path(table) else table
    return named


def _maps_names_to_tables(mapping: Mapping[Any, Any]) -> bool:
    """Return whether a dictionary holds a table for each site, and not the columns of one table.

    Raise an `InputError` if it mixes tables with values that are neither tables nor columns.
    """
    tables = [key for key, value in mapping.items() if is_table(value)]
    scalars = [key for key, value in mapping.items() if is_scalar(value) and not is_path(value)]
    if tables and scalars:
        raise InputError(
            f"the site {quoted(str(scalars[0]))} needs a table or a path, as "
            f"{quoted(str(tables[0]))} has, and not {mapping[scalars[0]]!r}"
        )
    return len(tables) == len(mapping)


def _entries_of(sites: Any) -> list[Any]:
    """Return the user's argument `sites` as a list with an entry for each site.

    An entry is a table, a path, or a pair of a name and one of those. A single table, even one that
    is given as a list of dictionaries, becomes a list of one entry.
    """
    if sites is None:
        return []
    if not _may_hold_several_tables(sites):
        return [sites]
    # A set has no order, and sorting lets two runs give the same result.
    entries = sorted(sites, key=str) if isinstance(sites, set | frozenset) else list(sites)
    if isinstance(sites, Iterator) and not entries:
        raise InputError(
            "the iterator of the sites' tables is empty or has been used up; pass a list of them"
        )
    if are_records(entries):
        return [entries]
    if isinstance(sites, list | tuple | Iterator) or not entries:
        return entries
    holds_tables = any(is_table(entry) or _is_named_table(entry) for entry in entries)
    return entries if holds_tables else [sites]


def _may_hold_several_tables(value: Any) -> bool:
    """Return whether the value is a collection, and not plainly a single table or file."""
    if isinstance(value, list | tuple):
        return True
    if isinstance(value, Mapping) or is_table(value) or is_open_file(value):
        return False
    return isinstance(value, Iterable) and not is_scalar(value)


def _is_named_table(entry: Any) -> bool:
    """Return whether the entry is a pair of a site's name and its table or path."""
    if not (isinstance(entry, tuple) and len(entry) == 2):
        return False
    name, table = entry
    if is_path(name) and is_path(table) and _is_another_file(name, table):
        return False  # Taking the first of two files for a name would lose its rows.
    # Grouping by a list of columns gives tuples as names.
    return (is_scalar(name) or isinstance(name, tuple)) and is_table(table)


def _is_another_file(first: Any, second: Any) -> bool:
    """Return whether the path `first` is that of an existing file, other than `second`.

    This tells a pair of two sites' files from a pair of a site's name and its file.
    """
    first, second = Path(path_text(first)), Path(path_text(second))
    return first.is_file() and first.resolve() != second.resolve()


def _with_default_names(tables: list[Any]) -> list[tuple[str, Any]]:
    """Pair each site's table with a name: its file's, or "site 2" if the second is in memory.

    If two files in different folders have the same name, all files are named by their paths.
    """
    paths = [Path(path_text(table)) for table in tables if is_path(table)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a file is given twice, so its rows would count twice")
    names_differ = len({path.name for path in paths}) == len(paths)

    pairs = []
    for index, table in enumerate(tables):
        if not is_path(table):
            pairs.append((default_site_name(index), table))
        elif names_differ:
            pairs.append((Path(path_text(table)).name, table))
        else:
            pairs.append((path_text(table), table))
    return pairs
