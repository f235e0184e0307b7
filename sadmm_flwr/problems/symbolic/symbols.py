"""Checks a user's CasADi symbols, and the numbers that go with them, such as their bounds.

Symbols are one CasADi expression, or a dictionary of them by name.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array, Shape, finite_array, float_array, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted


class StartAndBounds(NamedTuple):
    """Holds the starting value, the lower bound and the upper bound of each variable."""

    start: Array
    lower: Array
    upper: Array


def shape_of(expression: Any) -> Shape:
    """Return the shape that an expression's value has in NumPy: a number, a vector or a matrix."""
    return tuple(size for size in expression.shape if size != 1)


def column_major(name: str, values: Any, size: int) -> Array:
    """Return the argument called `name` as `size` numbers, by repeating it if it is only one.

    A matrix is read column by column, as `casadi.vec` reads a matrix of symbols.
    """
    array = float_array(name, values).ravel(order="F")
    if array.size not in (1, size) or np.isnan(array).any():
        raise InputError(f"{name} must be one number or {size} numbers, none of them NaN")
    return np.broadcast_to(array, size).copy()


def require_symbols(name: str, value: Any, is_column: bool = False) -> None:
    """Raise an `InputError` unless the argument called `name` consists of CasADi symbols."""
    are_symbols = isinstance(value, ca.SX | ca.MX) and value.is_valid_input() and value.is_dense()
    if not are_symbols or (is_column and not value.is_column()):
        raise InputError(f"{name} must be a column of CasADi symbols, such as SX.sym('{name}', 3)")


@dataclass(frozen=True)
class VectorLayout:
    """Says where a user's variables or parameters stand in one flat vector.

    Named ones are sorted by name, so that the order in which they were given does not matter, and
    each is stored row by row. Without `names` there is one array, in the order of `casadi.vec`.
    """

    names: tuple[str, ...] | None
    shapes: tuple[Shape, ...]

    @property
    def size(self) -> int:
        """This is the number of entries in the flat vector."""
        return sum(map(math.prod, self.shapes))

    @property
    def shapes_by_name(self) -> dict[str, Shape] | None:
        """These are the shapes by name, or None if the symbols have no names."""
        return None if self.names is None else dict(zip(self.names, self.shapes, strict=True))

    def by_name(self, vector: Array) -> dict[str, Array]:
        """Cut the flat vector into an array for each name. Without names the result is empty."""
        return dict(zip(self.names or (), unflatten(vector, self.shapes), strict=False))

    def vector(self, argument: str, values: Any, default: Any) -> Array:
        """Return the flat vector for the user's `values`, given as the argument of that name.

        Named symbols take one number for all, or a dictionary. Those that it lacks get `default`,
        which is a number or a flat vector.
        """
        if self.names is None:
            return column_major(argument, values, self.size)
        if not isinstance(values, Mapping):
            if float_array(argument, values).size != 1 and len(self.names) > 1:
                raise InputError(f"{argument} must be one number, or a dictionary by name")
            values = dict.fromkeys(self.names, values)
        if unknown := [str(name) for name in values if name not in self.names]:
            known = listed(list(self.names))
            raise InputError(f"{argument} has {listed(unknown)}, but the names are {known}")
        vector = np.array(np.broadcast_to(default, self.size), dtype=float)
        for name, part in self.by_name(vector).items():
            if name in values:
                part[...] = _with_shape(f"{argument}[{quoted(name)}]", values[name], part.shape)
        return vector

    def start_and_bounds(self, prefix: str, start: Any, lower: Any, upper: Any) -> StartAndBounds:
        """Check the user's start and bounds, and move the start within the bounds.

        Messages put `prefix` before the names of the arguments, as in "local_lower".
        """
        lower = self.vector(f"{prefix}lower", lower, -np.inf)
        upper = self.vector(f"{prefix}upper", upper, np.inf)
        has_no_value = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if has_no_value.any():
            names = [name for name, part in self.by_name(has_no_value).items() if part.any()]
            where = f"for {listed(names)}" if names else f"at index {np.argmax(has_no_value)}"
            raise InputError(f"{prefix}lower exceeds {prefix}upper {where}")
        if not isinstance(start, Mapping):
            start = finite_array(f"{prefix}start", start)
        start = finite_array(f"{prefix}start", self.vector(f"{prefix}start", start, 0.0))
        return StartAndBounds(np.clip(start, lower, upper), lower, upper)


def _with_shape(name: str, values: Any, shape: Shape) -> Array:
    """Return the argument called `name` as an array of this shape, or raise an `InputError`."""
    array = float_array(name, values).squeeze()
    if array.ndim > 1 and array.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {array.shape}")
    return column_major(name, array, math.prod(shape)).reshape(shape, order="F")


class Symbols(NamedTuple):
    """Holds a user's symbols as one column, and how that relates to their flat vector."""

    column: Any  # Each matrix stands in it column by column, since CasADi needs that of an input.
    indices: Array  # This gives for each of its entries the index in the flat vector.
    layout: VectorLayout


def read_symbols(argument: str, given: Any, kind: type | None = None) -> Symbols:
    """Check the symbols in the argument of that name, which must have the type `kind` if given.

    None stands for no symbols.
    """
    if given is None or (kind is not None and isinstance(given, Mapping) and not given):
        assert kind is not None
        return Symbols(kind(0, 1), np.zeros(0, dtype=int), VectorLayout(None, ((0,),)))
    names = None
    parts = [given]
    if isinstance(given, Mapping):
        if not given or not all(isinstance(name, str) and name for name in given):
            raise InputError(f"{argument} must have one name or more, each of them text")
        names = tuple(sorted(given))
        parts = [given[name] for name in names]
    for part in parts:
        require_symbols(argument, part, is_column=names is None and kind is None)
    kind = kind or type(parts[0])
    if any(type(part) is not kind for part in parts):
        raise InputError(f"{argument} must be {kind.__name__} symbols, like x")
    column = ca.veccat(*parts)
    if names is None:
        return Symbols(column, np.arange(column.numel()), VectorLayout(None, ((column.numel(),),)))
    layout = VectorLayout(names, tuple(map(shape_of, parts)))
    indices = [part.ravel(order="F") for part in layout.by_name(np.arange(layout.size)).values()]
    return Symbols(column, np.concatenate(indices), layout)
