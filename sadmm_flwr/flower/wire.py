"""Requests and replies as Flower's arrays plus flat dictionaries of scalars and bytes."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import lru_cache
from typing import Any, get_args

import numpy as np
from flwr.common import Parameters, Scalar

from sadmm_flwr.arrays import Array, Shape
from sadmm_flwr.exchange import Reply, Request
from sadmm_flwr.layout import Layout

PREFIX = "sadmm-"
SITE = "site"  # unprefixed, so that any client can name itself
_PROTOCOL, _VERSION = PREFIX + "protocol", 1
_IN_FLOWER_FIELDS = {"anchor", "solution", "averaged", "rows", "site", "proximal_mu", "native"}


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
    values: dict[str, Scalar] = {_PROTOCOL: _VERSION}
    for name, key, kind, default in _SCHEMAS[type(message)]:
        value = getattr(message, name)
        if kind is bytes and value is not None:
            values[key] = value.astype("<f8", copy=False).tobytes()
        elif value != default:
            values[key] = kind(value)
    return values


def is_ours(values: Mapping[str, Any]) -> bool:
    return _PROTOCOL in values


def decode(message: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of a `Request` or `Reply`; ValueError if they are malformed."""
    if values.get(_PROTOCOL, _VERSION) != _VERSION:
        raise ValueError("the server and the site run incompatible releases of sadmm-flwr")
    found = {}
    for name, key, kind, _ in _SCHEMAS[message]:
        if (value := values.get(key)) is not None:
            if not isinstance(value, kind):
                raise ValueError(f"its {name} is not of the type {kind.__name__}")
            found[name] = np.frombuffer(value, dtype="<f8") if kind is bytes else value
    return found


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
    except (ValueError, TypeError, OverflowError) as error:
        return Reply(np.zeros(0), site=site, error=str(error))


@lru_cache(maxsize=1024)
def _header(shape: Shape, dtype: np.dtype[Any]) -> bytes:
    buffer = io.BytesIO()
    description = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, description)
    return buffer.getvalue()


@lru_cache(maxsize=1024)  # NumPy's header parser would be most of a small round's cost
def _parse_header(header: bytes) -> tuple[Shape, bool, np.dtype[Any]]:
    buffer = io.BytesIO(header)
    if np.lib.format.read_magic(buffer) != (1, 0):
        raise ValueError("an array is not in NumPy's format")
    return np.lib.format.read_array_header_1_0(buffer)


def read_array(tensor: bytes, shape: Shape | None = None) -> Array:
    """A read-only view of a .npy payload, whose header must fit `shape` if that is given."""
    end = 10 + int.from_bytes(tensor[8:10], "little")  # the magic, then the header's length
    found, fortran, dtype = _parse_header(tensor[:end])
    shape = found if shape is None else shape
    # Some frameworks turn a scalar into a vector of one entry.
    if found != shape and {found, shape} != {(), (1,)}:
        raise ValueError(f"an array has the shape {found}, not {shape}")
    if dtype.kind not in "fiub":
        raise ValueError(f"an array holds {dtype}, not real numbers")
    return np.frombuffer(tensor, dtype, offset=end).reshape(shape, order="F" if fortran else "C")


def to_parameters(arrays: Sequence[Array]) -> Parameters:
    """What `ndarrays_to_parameters` gives, without formatting each header anew."""
    return Parameters(
        [_header(a.shape, a.dtype) + a.tobytes() for a in map(np.asarray, arrays)], "numpy.ndarray"
    )
