"""Turns the values that people pass to a public function into plain Python ones.

A number may come as a NumPy scalar, a list as a pandas index, and a path as text. Each public
function converts its arguments once, so that the code behind it sees only plain values.
"""

import os
import sys
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.common.errors import InputError

_DATA_FRAMES = ("pandas.DataFrame", "polars.DataFrame")
# These classes claim to be iterable, but iterating over them fails or never reaches a number.
_NOT_COLLECTIONS = ("casadi.SX", "casadi.MX", "scipy.sparse.sparray", "scipy.sparse.spmatrix")


def is_instance_of(value: object, *class_paths: str) -> bool:
    """Return whether `value` belongs to one of the classes, named as in "torch.Tensor".

    No library is imported for the test. Whoever holds such a value has imported its library.
    """
    for path in class_paths:
        module, _, name = path.rpartition(".")
        if isinstance(value, getattr(sys.modules.get(module), name, ())):
            return True
    return False


def plain(value: Any) -> Any:
    """Return `value` as built-in numbers, text, lists and dictionaries.

    A scalar of NumPy, torch or CasADi becomes a number, a path becomes text, a data frame becomes
    a list of rows, and any other collection or iterator becomes a list. A masked entry becomes
    None. A value that is none of these is returned as it is.
    """
    value = _unpack_array(value)
    if value is None or isinstance(value, bool | str | bytes):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):  # It is sorted, so that two runs get the same list.
        return sorted(map(plain, value), key=str)
    if isinstance(value, Iterable) and not is_instance_of(value, *_NOT_COLLECTIONS):
        return [plain(item) for item in value]
    return value


def _unpack_array(value: Any) -> Any:
    """Return an array, tensor or data frame as nested lists or a scalar, and other values as is."""
    if isinstance(value, str | int | float) and not isinstance(value, np.generic):
        return value
    if is_instance_of(value, "casadi.DM"):
        value = value.full().squeeze()  # CasADi stores even a number or a vector as a matrix.
    elif is_instance_of(value, *_DATA_FRAMES):
        value = value.to_numpy()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype in ("datetime64[ns]", "timedelta64[ns]"):
            # NumPy would turn nanoseconds into integers, which could pass for numbers.
            value = value.astype(value.dtype.name.replace("[ns]", "[us]"))
        return value.tolist()
    return value.item() if getattr(value, "ndim", None) == 0 else value


def as_path(name: str, value: Any) -> Path:
    """Return the argument called `name` as a path, in which `~` stands for the home folder."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {value!r}")
    return Path(value).expanduser()
