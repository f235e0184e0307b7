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
    # Unlike `Path.expanduser`, this leaves alone a name like "~$book.xlsx", which names no user.
    return Path(os.path.expanduser(value))  # noqa: PTH111


def as_flag(name: str, value: Any) -> bool:
    """Return the argument called `name` as True or False, or raise an `InputError`.

    It may also be 1, 0 or None. Text is refused, because Python would take "false" for true.
    """
    flag = plain(value)
    if flag is None or (isinstance(flag, int | float) and flag in (0, 1)):
        return bool(flag)
    raise InputError(f"{name} must be True or False, not {value!r}")


def as_list(name: str, values: Any, of: str) -> list[Any]:
    """Return the argument called `name` as a list, without converting its items.

    It may be any collection or iterator, and a data frame gives its rows. For text, a dictionary
    or a single value, raise an `InputError` that says what the argument should be a list `of`.
    """
    if is_instance_of(values, *_DATA_FRAMES):
        return list(values.to_numpy())
    is_single = isinstance(values, str | bytes | Mapping) or getattr(values, "ndim", None) == 0
    if not is_single and not is_instance_of(values, "casadi.DM", *_NOT_COLLECTIONS):
        try:
            items = iter(values)
        except TypeError:
            pass
        else:
            return list(items)
    raise InputError(f"{name} must be a list of {of}, not a {type(values).__name__}")


def site_name(key: Any) -> str:
    """Turn the label that a user gave a site, such as a number, into text to serve as its name.

    The parts of a tuple, such as a key from pandas's `groupby`, are joined by commas.
    """
    parts = key if isinstance(key, tuple) else (key,)
    return ", ".join(str(plain(part)) for part in parts)
