"""Declares what the numbers in a reply must look like.

Each numeric field of a reply is annotated with a `Quantity`. That annotation tells the server how
to check the field, a site whether it may round it, and secure aggregation whether it can be summed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from enum import StrEnum
from functools import cache
from typing import Any, TypeVar, get_args

Cached = TypeVar("Cached", bound=Callable[[Any], Any])


class Unit(StrEnum):
    """Names what a number in a site's reply measures, such as a loss or a gradient.

    The server compares the sizes of numbers that have the same unit, to spot absurd values.
    """

    PARAMETER = "parameter"
    AVERAGED = "averaged"
    LOSS = "loss"
    GRADIENT = "gradient"
    CURVATURE = "curvature"
    CONCAVITY = "concavity"


@dataclass(frozen=True)
class Quantity:
    """Annotates a numeric field of a site's reply with the rules that its values must follow.

    The server checks the field's presence, length, sign and size by it. It also says whether a site
    may round the field, and whether the field can be summed over the sites.
    """

    unit: Unit | None = None  # With None, the server does not compare its size with other fields'.
    length: Callable[[Any], int] | None = None  # This gives an array's length from the request.
    # This says whether a request requires the optional field.
    is_required: Callable[[Any], bool] | None = None
    nonnegative: bool = False
    approximate: bool = False  # It may be rounded, as only a Hessian approximation depends on it.
    adds_up: bool = False  # Its sum over the sites is what one site with all rows would report.
    checked_when_read: bool = False  # Decoding has checked it, and a second look would be slow.


def per_parameter(unit: Unit | None, **properties: Any) -> Quantity:
    """Return the annotation for a reply's array that has one entry for each requested parameter.

    The server checks the array's length by it. The arguments are passed on to `Quantity`.
    """
    return Quantity(unit, length=lambda request: request.size, **properties)


def once_for_each_type(function: Cached) -> Cached:
    """Decorate a function whose argument is a class, so that it runs only once for each class.

    This is `functools.cache`, to which mypy would refuse a dataclass as an argument.
    """
    return cache(function)  # type: ignore[return-value]


@once_for_each_type
def declared_quantities(kind: Any) -> dict[str, Quantity]:
    """Return, by field name, the `Quantity` annotations of the dataclass `kind`.

    A `Quantity` says how a numeric field of a reply is to be checked. The fields of nested
    dataclasses are not included.
    """
    return {
        each.name: annotation
        for each in fields(kind)
        for annotation in get_args(each.type)
        if isinstance(annotation, Quantity)
    }


@once_for_each_type
def _nested_fields(kind: Any) -> list[str]:
    """Return the names of those fields of a dataclass that are dataclasses themselves."""
    return [each.name for each in fields(kind) if is_dataclass(each.type)]


def quantities_of(message: Any) -> Iterator[tuple[str, Quantity, Any]]:
    """Yield the name, `Quantity` and value of each numeric field of a reply, nested or not.

    The `Quantity` is the field's annotation, which says how to check it and whether it may be
    rounded or summed over the sites. Fields without one are skipped.
    """
    for name, declaration in declared_quantities(type(message)).items():
        yield name, declaration, getattr(message, name)
    for name in _nested_fields(type(message)):
        yield from quantities_of(getattr(message, name))
