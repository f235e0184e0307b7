"""Turns the values that people pass to a public function into plain Python ones.

A number may come as a NumPy scalar, a list as a pandas index, and a path as text. Each public
function converts its arguments once, so that the code behind it sees only plain values.
"""

import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.common.errors import InputError


def plain(value: Any) -> Any:
    """Return `value` as built-in numbers, text, lists and dictionaries.

    A scalar of NumPy or torch becomes a number, a path becomes text, and any other collection or
    iterator becomes a list. A value that is none of these is returned as it is.
    """
    if isinstance(value, np.generic) or (getattr(value, "ndim", None) == 0):
        return value.item()
    if value is None or isinstance(value, bool | str | bytes):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):  # sorted, so that two runs get the same list
        return sorted(map(plain, value), key=str)
    if isinstance(value, Iterable):
        return [plain(item) for item in value]
    return value


def as_path(name: str, value: Any) -> Path:
    """Return the argument called `name` as a path, in which `~` stands for the home folder."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r}")
    return Path(value).expanduser()
