"""Converts a request or a reply to one flat dictionary of numbers, text and arrays, and back.

The fields of a nested dataclass, such as a reply's `sender`, stand beside the message's own. A
field that has its default value is left out.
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
    """Describes one field of a message, as far as encoding and decoding need it."""

    name: str
    kind: Any  # This is bool, int, float, str, a StrEnum, np.ndarray, or a nested dataclass.
    default: Any
    is_optional: bool  # The field may be None.
    is_nested: bool  # The field is a dataclass with fields of its own.


@once_for_each_type
def _schema(message_type: Any) -> list[_FieldSchema]:
    """Describe each field of a message's dataclass, from its type annotation."""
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
    """Return every key that `to_fields` can give for a message of this type."""
    names: set[str] = set()
    for field in _schema(message_type):
        names |= field_names(field.kind) if field.is_nested else {field.name}
    return frozenset(names)


def to_fields(message: Any) -> dict[str, Any]:
    """Return a message's fields, and those nested in it, as one dictionary without defaults."""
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
    """Build a message of this type from a dictionary like those that `to_fields` returns.

    Raise a `ValueError` if a required field is missing, or a value has the wrong type.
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
    """Return a received value as the type of its field, or raise a `ValueError`."""
    if isinstance(value, field.kind):
        return value
    if issubclass(field.kind, StrEnum) and value in list(field.kind):
        return field.kind(value)
    wanted = "array" if field.kind is np.ndarray else field.kind.__name__
    raise ValueError(f"its {field.name} is not of the type {wanted}")
