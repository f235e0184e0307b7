"""Converts a request or a reply to one flat dictionary of numbers, text and arrays, and back.

Requests and replies are dataclasses, which are sent and stored in this form. The fields of a nested
dataclass, such as a reply's `sender`, stand beside the message's own. A field that has its default
value is left out.
"""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from enum import StrEnum
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from sadmm_flwr.protocol.quantities import once_for_each_type

MessageT = TypeVar("MessageT")


@dataclass(frozen=True)
class _FieldSchema:
    """Holds the name, type and default of one field of a request's or a reply's dataclass.

    They guide the conversion of such a message to a flat dictionary and back.
    """

    name: str
    kind: Any  # This is bool, int, float, str, a StrEnum, np.ndarray, or a nested dataclass.
    default: Any
    is_optional: bool  # The field may be None.
    is_nested: bool  # The field is a dataclass with fields of its own.


@once_for_each_type
def _schema(message_type: Any) -> list[_FieldSchema]:
    """Return the name, type and default of each field of a request's or a reply's dataclass."""
    schema = []
    types = get_type_hints(message_type)
    for field in fields(message_type):
        choices = get_args(types[field.name])
        is_optional = type(None) in choices
        kind = choices[0] if is_optional else types[field.name]
        is_nested = is_dataclass(kind)
        is_scalar = isinstance(kind, type) and issubclass(kind, int | float | str)
        kind = kind if is_nested or is_scalar else np.ndarray
        schema.append(_FieldSchema(field.name, kind, field.default, is_optional, is_nested))
    return schema


@once_for_each_type
def field_names(message_type: Any) -> frozenset[str]:
    """Return the names of all fields that a request or reply of this type can have when sent.

    A nested dataclass is flattened, so the names of its fields stand in place of its own.
    """
    names: set[str] = set()
    for field in _schema(message_type):
        names |= field_names(field.kind) if field.is_nested else {field.name}
    return frozenset(names)


def to_fields(message: Any) -> dict[str, Any]:
    """Flatten a request or a reply into one dictionary by field name, for sending or storing.

    The fields of nested dataclasses are included. Those that are None or have their default value
    are left out.
    """
    values: dict[str, Any] = {}
    for field in _schema(type(message)):
        value = getattr(message, field.name)
        if value is None:
            continue
        if field.is_nested:
            values |= to_fields(value)
        elif field.kind is np.ndarray:
            values[field.name] = value
        elif value != field.default:
            values[field.name] = str(value) if isinstance(value, str) else field.kind(value)
    return values


def from_fields(message_type: type[MessageT], values: Mapping[str, Any]) -> MessageT:
    """Rebuild a request or a reply of this type from the flat dictionary of its fields' values.

    Nested dataclasses take their fields from the same dictionary, and a field that it lacks gets
    its default. Raise a `ValueError` if a required field is missing, or a value has the wrong type.
    """
    arguments = {}
    for field in _schema(message_type):
        if field.is_nested:
            if not field.is_optional or not field_names(field.kind).isdisjoint(values):
                arguments[field.name] = from_fields(field.kind, values)
        elif field.name in values:
            arguments[field.name] = _checked(field, values[field.name])
        elif field.default is MISSING and field.is_optional:
            arguments[field.name] = None
        elif field.default is MISSING:
            raise ValueError(f"its {field.name} is missing")
    return message_type(**arguments)


def _checked(field: _FieldSchema, value: Any) -> Any:
    """Return a value from a received message, or raise a `ValueError` if its type is not `field`'s.

    If the field is an enumeration, the text that was sent becomes the member that it names.
    """
    if isinstance(value, field.kind):
        return value
    if issubclass(field.kind, StrEnum) and value in list(field.kind):
        return field.kind(value)
    wanted = "array" if field.kind is np.ndarray else field.kind.__name__
    raise ValueError(f"its {field.name} is not of the type {wanted}")
