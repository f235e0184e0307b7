"""Requests and replies as Flower's arrays plus flat dictionaries of scalars and bytes."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import fields
from tokenize import TokenError
from typing import Any, get_args

import numpy as np
from flwr.common import Scalar

from sadmm_flwr.common.arrays import Array, Shape
from sadmm_flwr.protocol.exchange import APPROXIMATE, Reply, Request
from sadmm_flwr.protocol.layout import Layout

PREFIX = "sadmm-"
SITE = "site"  # unprefixed, so that any client can name itself
_PROTOCOL, _VERSION = PREFIX + "protocol", 2
# How an array's entries are stored, by the suffix of its key. bfloat16 is float32's upper half.
_STORAGE = {"": "<f8", ":float32": "<f4", ":bfloat16": "<u2", ":int": "<i4"}
_ROUNDED = {"rho", "probes", *APPROXIMATE}
_IN_FLOWER_FIELDS = {
    "anchor",
    "solution",
    "averaged",
    "rows",
    "site",
    "proximal_mu",
    "native",
    "shift",
}


def _schema(message: Any) -> list[tuple[str, str, Any, Any]]:
    """Each field's name, key, type and default."""
    schema = []
    for field in fields(message):
        if field.name not in _IN_FLOWER_FIELDS:
            kinds = get_args(field.type) or [field.type]
            kind = kinds[0] if kinds[0] in (bool, int, float, str) else bytes
            schema.append((field.name, PREFIX + field.name.replace("_", "-"), kind, field.default))
    return schema


_SCHEMAS = {Request: _schema(Request), Reply: _schema(Reply)}


def encode(message: Request | Reply) -> dict[str, Scalar]:
    # An error goes without a version, so that a server of any release can show it.
    values: dict[str, Scalar] = {} if getattr(message, "error", None) else {_PROTOCOL: _VERSION}
    for name, key, kind, default in _SCHEMAS[type(message)]:
        value = getattr(message, name)
        if kind is bytes and value is not None:
            suffix, data = _pack(name, value)
            values[key + suffix] = data
        elif value != default:
            values[key] = kind(value)
    return values


def is_ours(values: Mapping[str, Any]) -> bool:
    return _PROTOCOL in values


def decode(message: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of a `Request` or `Reply`; ValueError if they are malformed."""
    _require_same_protocol(message, values.get(_PROTOCOL, _VERSION))
    found = {}
    for name, key, kind, _ in _SCHEMAS[message]:
        for suffix in _STORAGE if kind is bytes else ("",):
            if (value := values.get(key + suffix)) is None:
                continue
            if not isinstance(value, kind):
                raise ValueError(f"its {name} is not of the type {kind.__name__}")
            found[name] = _unpack(suffix, value) if kind is bytes else value
            break
    return found


def _require_same_protocol(message: type, version: Any) -> None:
    if version != _VERSION:
        sender, receiver = ("server", "site") if message is Request else ("site", "server")
        older = receiver if isinstance(version, int) and version > _VERSION else sender
        raise ValueError(
            "the server and the site run incompatible releases of sadmm-flwr; "
            f"upgrade it at the {older}"
        )


def _pack(name: str, array: Array) -> tuple[str, bytes]:
    """In the narrowest type that loses nothing."""
    if name == "subset":
        return ":int", array.astype("<i4").tobytes()
    if name in _ROUNDED:
        with np.errstate(over="ignore"):
            single = array.astype("<f4")
        if (single == array).all():
            lower, upper = single.view("<u2").reshape(-1, 2).T
            return (":float32", single.tobytes()) if lower.any() else (":bfloat16", upper.tobytes())
    return "", array.astype("<f8", copy=False).tobytes()


def _unpack(suffix: str, data: bytes) -> Array:
    stored = np.frombuffer(data, _STORAGE[suffix])
    if suffix == ":bfloat16":
        stored = (stored.astype(np.uint32) << 16).view(np.float32)
    return stored if suffix == ":int" else stored.astype(np.float64, copy=False)


def describe(key: str, data: bytes) -> tuple[str, int]:
    """The name and the number of entries of an encoded array."""
    name, colon, storage = key.removeprefix(PREFIX).partition(":")
    return name, len(data) // np.dtype(_STORAGE[colon + storage]).itemsize


def read_reply(
    layout: Layout, tensors: Sequence[bytes], rows: Any, metrics: Mapping[str, Any]
) -> Reply:
    """Never raises: whatever is wrong with a reply becomes its `error`."""
    site = metrics.get(SITE)
    site = str(site)[:200] if isinstance(site, str | int) else None
    try:
        values = decode(Reply, metrics)
        if "error" in values:
            return Reply(np.zeros(0), site=site, **values)
        if len(tensors) != len(layout.shapes):
            raise ValueError(f"it has {len(tensors)} arrays, not {len(layout.shapes)}")
        arrays = [read_array(*pair) for pair in zip(tensors, layout.shapes, strict=True)]
        solution, averaged = layout.split(arrays)
        return Reply(solution, int(rows), averaged, site, **values)
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError) as error:
        return Reply(np.zeros(0), site=site, error=str(error))


def read_array(tensor: bytes, shape: Shape) -> Array:
    """A .npy payload, whose header is checked against `shape` before anything is allocated."""
    buffer = io.BytesIO(tensor)
    if np.lib.format.read_magic(buffer) != (1, 0):
        raise ValueError("an array is not in NumPy's format")
    found, fortran, dtype = np.lib.format.read_array_header_1_0(buffer)
    # Some frameworks turn a scalar into a vector of one entry.
    if found != shape and {found, shape} != {(), (1,)}:
        raise ValueError(f"an array has the shape {found}, not {shape}")
    if dtype.kind not in "fiub":
        raise ValueError(f"an array holds {dtype}, not real numbers")
    return np.frombuffer(buffer.read(), dtype).reshape(shape, order="F" if fortran else "C")
