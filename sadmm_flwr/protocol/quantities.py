"""What is known of a number in a reply before it arrives.

Each numeric field of a reply is annotated with a `Quantity`. The server's screening of replies,
the rounding on the wire and the masked sum all follow from that annotation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from functools import cache
from typing import Any, TypeVar, get_args

Cached = TypeVar("Cached", bound=Callable[[Any], Any])


class Unit(StrEnum):
    """Quantities with the same unit are of comparable size, whatever the scale of the data."""

    PARAMETER = "parameter"
    AVERAGED = "averaged"
    LOSS = "loss"
    GRADIENT = "gradient"
    CURVATURE = "curvature"
    CONCAVITY = "concavity"


@dataclass(frozen=True)
class Quantity:
    """The declaration of a numeric field. Its values must always be finite."""

    unit: Unit | None = None  # None leaves it out of the comparison of sizes
    entries: Callable[[Any], int] | None = None  # gives an array's length from the request
    due: Callable[[Any], bool] | None = None  # says if the request asks for an optional field
    nonnegative: bool = False
    approximate: bool = False  # only a Hessian approximation depends on it, so it may be rounded
    adds_up: bool = False  # its sum over the sites is what one site with all rows would report


def vector(unit: Unit | None, **facts: Any) -> Quantity:
    """Declare a field that has one entry for each parameter that may move."""
    return Quantity(unit, entries=lambda request: request.size, **facts)


def once_for_each_type(function: Cached) -> Cached:
    """Cache a function of a class. mypy refuses a dataclass as an argument of `functools.cache`."""
    return cache(function)  # type: ignore[return-value]


@once_for_each_type
def declared(kind: Any) -> dict[str, Quantity]:
    """Return the declarations of a dataclass's own numeric fields, by name."""
    return {
        each.name: annotation
        for each in fields(kind)
        for annotation in get_args(each.type)
        if isinstance(annotation, Quantity)
    }


@once_for_each_type
def _parts(kind: Any) -> list[str]:
    return [each.name for each in fields(kind) if is_dataclass(each.type)]


def quantities_of(message: Any) -> Iterator[tuple[str, Quantity, Any]]:
    """Yield the name, declaration and value of each numeric field of a reply and of its parts."""
    for name, declaration in declared(type(message)).items():
        yield name, declaration, getattr(message, name)
    for name in _parts(type(message)):
        yield from quantities_of(getattr(message, name))
