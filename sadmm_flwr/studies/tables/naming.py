"""The names of the sites that the user's files or data frames stand for."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.tables.sample import part_name


def by_name(sites: Any) -> dict[str, Any]:
    """Files are named by their names, and data frames by their places."""
    if isinstance(sites, Mapping) and all(map(_is_table, sites.values())):
        return {str(name): source for name, source in sites.items()}
    sources = [] if sites is None else list(sites) if isinstance(sites, list | tuple) else [sites]
    paths = [Path(source) for source in sources if isinstance(source, str | PathLike)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a file is given twice, so its rows would count twice")
    short = len({path.name for path in paths}) == len(paths)

    def name(place: int, source: Any) -> str:
        if not isinstance(source, str | PathLike):
            return part_name(place)
        return Path(source).name if short else str(source)

    return {name(place, source): source for place, source in enumerate(sources)}


def _is_table(value: Any) -> bool:
    return isinstance(value, str | PathLike | Mapping) or hasattr(value, "columns")
