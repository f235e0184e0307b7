"""A request or a reply as one flat dictionary of numbers, text and arrays.

The fields of a message's parts, such as its `sender`, stand beside its own. A field that has its
default is left out.
"""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from enum import StrEnum
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from sadmm_flwr.protocol.quantities import once_for_each_type

Message = TypeVar("Message")


@dataclass(frozen=True)
class _Field:
    """What encoding needs to know about one field of a message."""

    name: str
    kind: Any  # bool, int, float, str, a StrEnum, np.ndarray, or the dataclass of a part
    default: Any
    optional: bool  # it may be None
    is_part: bool


@once_for_each_type
def _schema(message_type: Any) -> list[_Field]:
    schema, types = [], get_type_hints(message_type)
    for each in fields(message_type):
        choices = get_args(types[each.name])
        optional = type(None) in choices
        kind = choices[0] if optional else types[each.name]
        is_part = is_dataclass(kind)
        is_scalar = isinstance(kind, type) and issubclass(kind, int | float | str)
        kind = kind if is_part or is_scalar else np.ndarray
        schema.append(_Field(each.name, kind, each.default, optional, is_part))
    return schema


@once_for_each_type
def field_names(message_type: Any) -> frozenset[str]:
    """Return the names that the flat form of a message of this type can have."""
    names: set[str] = set()
    for each in _schema(message_type):
        names |= field_names(each.kind) if each.is_part else {each.name}
    return frozenset(names)


def to_fields(message: Any) -> dict[str, Any]:
    """Return the flat form of a message."""
    values: dict[str, Any] = {}
    for each in _schema(type(message)):
        value = getattr(message, each.name)
        if value is None:
            continue
        if each.is_part:
            values |= to_fields(value)
        elif each.kind is np.ndarray:
            values[each.name] = value
        elif value != each.default:
            values[each.name] = str(value) if isinstance(value, str) else each.kind(value)
    return values


def from_fields(message_type: type[Message], values: Mapping[str, Any]) -> Message:
    """Build a message from its flat form. Raise ValueError if a field is missing or malformed."""
    arguments = {}
    for each in _schema(message_type):
        if each.is_part:
            if not each.optional or not field_names(each.kind).isdisjoint(values):
                arguments[each.name] = from_fields(each.kind, values)
        elif each.name in values:
            arguments[each.name] = _checked(each, values[each.name])
        elif each.default is MISSING and each.optional:
            arguments[each.name] = None
        elif each.default is MISSING:
            raise ValueError(f"its {each.name} is missing")
    return message_type(**arguments)


def _checked(field: _Field, value: Any) -> Any:
    if isinstance(value, field.kind):
        return value
    if issubclass(field.kind, StrEnum) and value in list(field.kind):
        return field.kind(value)
    wanted = "array" if field.kind is np.ndarray else field.kind.__name__
    raise ValueError(f"its {field.name} is not of the type {wanted}")
