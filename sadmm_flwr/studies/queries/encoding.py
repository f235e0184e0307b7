"""Writes a run's settings or a query as JSON, so that different releases can work together.

A field that has its default is not sent, and a site refuses a field that it does not know. A site
with an older release thus serves every run that leaves the newer fields at their defaults, and
never ignores one that is set. For this to hold, a new field needs a default that means what earlier
releases did, and no default may change.
"""

import json
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed

MUST_UPGRADE = "must upgrade"  # Every refusal that is due to a release has these words.


def upgrade_message(what: str) -> str:
    """Return the error text of a site whose version of this package is too old to know `what`.

    `what` is a part of the request, such as "the query 'score'".
    """
    return f"its release of sadmm-flwr does not know {what}; it {MUST_UPGRADE}"


def to_json(value: Any) -> str:
    """Return `value` as JSON, in which every dataclass leaves out the fields at their defaults.

    A site with an older release can thus read a request that uses none of the newer fields.
    """
    return json.dumps(value, default=_without_defaults)


def to_full_json(value: Any) -> str:
    """Return `value` as JSON, in which every dataclass has all of its fields."""
    # `dataclasses.asdict` would copy every value first, which is slow for a wide table.
    return json.dumps(value, default=_all_fields)


def fields_to_send(record: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that differ from their defaults, in alphabetical order."""
    changed = {}
    for name, default in _defaults(record.__class__).items():
        value = getattr(record, name)
        if not _is_default(value, default):
            changed[name] = value
    return changed


def _without_defaults(value: Any) -> Any:
    """Convert a value that `json.dumps` cannot write by itself into one that it can.

    A NumPy value becomes a number or a list. A dataclass becomes a dictionary of the fields that
    differ from their defaults.
    """
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else fields_to_send(value)


def _all_fields(record: Any) -> dict[str, Any]:
    """Return the values of a dataclass by the names of its fields, without copying them."""
    return {name: getattr(record, name) for name in _defaults(record.__class__)}


@cache
def _defaults(kind: Any) -> dict[str, Any]:
    """Return the default of each field of a dataclass, or `MISSING` if a field has none."""
    # Sites identify a job by a hash of its text, so the order must be the same in every release.
    return {
        each.name: each.default if each.default_factory is MISSING else each.default_factory()
        for each in sorted(fields(kind), key=lambda each: each.name)
    }


def _is_default(value: Any, default: Any) -> bool:
    """Return whether a field's value equals its default. An array never counts as the default."""
    if default is MISSING or isinstance(value, np.ndarray) or isinstance(default, np.ndarray):
        return False
    if isinstance(value, list) and isinstance(default, tuple):  # JSON writes them alike.
        return tuple(value) == default
    return bool(value == default)


@cache
def field_types(kind: Any) -> dict[str, Any]:
    """Return the declared type of each field of a dataclass, by the field's name."""
    hints = get_type_hints(kind)
    return {each.name: hints[each.name] for each in fields(kind)}


def require_known_fields(kind: Any, values: dict[str, Any], owner: str) -> None:
    """Raise an `InputError` if the JSON `values` have a field that the dataclass `kind` lacks.

    Such a field, at any depth, comes from a newer release and must not be ignored. The message asks
    the site to upgrade, and names the fields and their `owner`, such as "the query 'score'".
    """
    if unknown := list(dict.fromkeys(_unknown_fields(kind, values))):
        noun = "field" if len(unknown) == 1 else "fields"
        raise InputError(upgrade_message(f"the {noun} {listed(unknown)} of {owner}"))


def _unknown_fields(kind: Any, value: Any) -> list[str]:
    """Return the dotted names of the fields in a JSON value that the type `kind` does not have."""
    if not (isinstance(value, dict | list) and _contains_dataclass(kind)):
        return []
    if is_dataclass(kind):
        return _unknown_fields_of_record(kind, value) if isinstance(value, dict) else []
    parts = get_args(kind)
    if get_origin(kind) in (Union, UnionType):
        alternatives = [_unknown_fields(part, value) for part in parts if _contains_dataclass(part)]
        return min(alternatives, key=len)
    if isinstance(value, dict):
        typed_items = [(parts[-1], item) for item in value.values()]
    elif get_origin(kind) is tuple and Ellipsis not in parts:
        typed_items = list(zip(parts, value, strict=False))
    else:
        typed_items = [(parts[0], item) for item in value]
    return [name for part, item in typed_items for name in _unknown_fields(part, item)]


def _unknown_fields_of_record(kind: Any, values: dict[str, Any]) -> list[str]:
    """Return the keys of the JSON object `values` that are not fields of the dataclass `kind`.

    Nested dataclasses are searched too, and a key within one is named like "outer.inner".
    """
    types = field_types(kind)
    unknown = []
    for name, value in values.items():
        if name in types:
            unknown += [f"{name}.{inner}" for inner in _unknown_fields(types[name], value)]
        else:
            unknown.append(name)
    return unknown


@cache
def _contains_dataclass(kind: Any) -> bool:
    """Return whether a type is a dataclass, or is built from one as `list[Feature]` is."""
    return is_dataclass(kind) or any(map(_contains_dataclass, get_args(kind)))
