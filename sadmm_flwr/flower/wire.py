"""Requests and replies as Flower carries them: a model's arrays and a dictionary of scalars.

A message's `point` travels as the model's arrays. Its other arrays travel as bytes in the config
or the metrics, under keys that begin with `PREFIX`.
"""

import io
from collections.abc import Mapping, Sequence
from tokenize import TokenError
from typing import Any

import numpy as np
from flwr.common import Scalar

from sadmm_flwr.common.arrays import Array, Shape
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.protocol.encoding import field_names, from_fields, to_fields
from sadmm_flwr.protocol.layout import Layout
from sadmm_flwr.protocol.replies import REPLY_TYPES, Refusal, Reply, TrainedReply
from sadmm_flwr.protocol.requests import REQUEST_TYPES, Request

PREFIX = "sadmm-"
SITE = "site"  # has no prefix, so that any client can name itself
ERROR = PREFIX + "error"
REQUEST, REPLY = PREFIX + "request", PREFIX + "reply"  # the name of the message's type

# This number is to stay. A new release adds types of request, or fields with defaults, instead.
_PROTOCOL, _VERSION = PREFIX + "protocol", 3
_HEADER = ("round", "run")
# A request's other fields have a prefix of their own, by which a site notices an unknown one.
_ARGUMENT = REQUEST + "-"
# Flower has its own place for these fields.
_REQUEST_FIELDS_IN_FLOWER = frozenset({"point", "fixed", "proximal_mu", "shift"})
_REPLY_FIELDS_IN_FLOWER = frozenset({"point", "averaged", "rows", "site"})

# How an array's entries are stored, by the suffix of its key. bfloat16 is float32's upper half.
_STORAGE = {"": "<f8", ":float32": "<f4", ":bfloat16": "<u2", ":int": "<i4"}
# The arrays that their sender may have rounded, so that a narrower type holds them exactly.
_MAYBE_ROUNDED = frozenset({"rho", "vectors", "curvature", "products", "gradient_change"})

UNREADABLE = (ValueError, TypeError, OverflowError, SyntaxError, TokenError)


def is_ours(values: Mapping[str, Any]) -> bool:
    """Return whether a config comes from `SADMM` or `MessageSADMM`."""
    return _PROTOCOL in values


def encode_request(request: Request) -> dict[str, Scalar]:
    """Return the config that goes with the request's arrays."""
    config: dict[str, Scalar] = {_PROTOCOL: _VERSION, REQUEST: request.name}
    for name, value in to_fields(request).items():
        if name not in _REQUEST_FIELDS_IN_FLOWER:
            _put(config, PREFIX if name in _HEADER else _ARGUMENT, name, value)
    return config


def decode_request(model: Array, config: Mapping[str, Any]) -> Request:
    """Return the request in a config, whose arrays have been flattened into `model`.

    Raises an `InputError` if it is malformed, or asks for something that this release lacks.
    """
    try:
        _require_same_protocol(config.get(_PROTOCOL), sender="server", receiver="site")
        if (kind := REQUEST_TYPES.get(config.get(REQUEST, ""))) is None:
            raise ValueError(unknown_request(f"the request {quoted(str(config.get(REQUEST)))}"))
        values = _take(config, _ARGUMENT)
        if unknown := sorted(values.keys() - field_names(kind)):
            raise ValueError(unknown_request(f"{listed(unknown)} in a {kind.name} request"))
        values |= {name: config[PREFIX + name] for name in _HEADER if PREFIX + name in config}
        values["point"] = model
        if "indices" in values:
            values |= {"point": model[_checked_indices(values["indices"], model)], "fixed": model}
        return from_fields(kind, values)
    except ValueError as error:
        raise InputError(str(error)) from None


def unknown_request(what: str) -> str:
    """Return the message for a site whose release is too old for a run."""
    return f"the site's release of sadmm-flwr does not know {what}; upgrade it at the site"


def _checked_indices(indices: Any, model: Array) -> Array:
    is_sound = isinstance(indices, np.ndarray) and indices.dtype.kind == "i" and indices.size
    if not (is_sound and (np.diff(np.r_[-1, indices, model.size]) > 0).all()):
        raise ValueError(f"a working set must be increasing indices below {model.size}")
    return indices


def encode_reply(reply: Reply) -> dict[str, Scalar]:
    """Return the metrics that go with the reply's arrays."""
    # A refusal goes without a version, so that a server of any release can show it.
    is_refusal = isinstance(reply, Refusal)
    metrics: dict[str, Scalar] = {} if is_refusal else {_PROTOCOL: _VERSION, REPLY: reply.name}
    for name, value in to_fields(reply).items():
        if name not in _REPLY_FIELDS_IN_FLOWER:
            _put(metrics, PREFIX, name, value)
    if reply.sender.site:
        metrics[SITE] = reply.sender.site
    return metrics


def decode_reply(
    point: Array, rows: Any, metrics: Mapping[str, Any], averaged: Array | None = None
) -> Reply:
    """Return the reply in a client's metrics. Raise ValueError if it is malformed."""
    kind: type[Reply] | None = TrainedReply
    values: dict[str, Any] = {}
    if ERROR in metrics:
        kind, values = Refusal, _take(metrics, PREFIX)
    elif is_ours(metrics):
        _require_same_protocol(metrics[_PROTOCOL], sender="site", receiver="server")
        kind, values = REPLY_TYPES.get(metrics.get(REPLY, "")), _take(metrics, PREFIX)
    if kind is None:
        raise ValueError("its type is unknown")
    values |= {"point": point, "rows": int(rows), "averaged": averaged, "site": site_of(metrics)}
    return from_fields(kind, {name: value for name, value in values.items() if value is not None})


def site_of(metrics: Mapping[str, Any]) -> str | None:
    """Return the name that a client gives itself in its metrics, if it gives one."""
    site = metrics.get(SITE)
    return str(site)[:200] if isinstance(site, str | int) else None


def _require_same_protocol(version: Any, sender: str, receiver: str) -> None:
    if version != _VERSION:
        older = receiver if isinstance(version, int) and version > _VERSION else sender
        raise ValueError(
            "the server and the site run incompatible releases of sadmm-flwr; "
            f"upgrade it at the {older}"
        )


def _put(values: dict[str, Scalar], prefix: str, name: str, value: Any) -> None:
    key = prefix + name.replace("_", "-")
    if isinstance(value, np.ndarray):
        suffix, value = _pack(name, value)
        key += suffix
    values[key] = value


def _take(values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the fields whose keys have this prefix, with bytes turned into arrays."""
    fields = {}
    for key, value in values.items():
        if key.startswith(prefix):
            name, colon, storage = key[len(prefix) :].partition(":")
            if isinstance(value, bytes):
                value = _unpack(colon + storage, value)
            fields[name.replace("-", "_")] = value
    return fields


def _pack(name: str, array: Array) -> tuple[str, bytes]:
    """Return the suffix and the bytes of an array in the narrowest type that loses nothing."""
    if name == "indices":
        return ":int", array.astype("<i4").tobytes()
    if name in _MAYBE_ROUNDED:
        with np.errstate(over="ignore"):
            single = array.astype("<f4")
        if (single == array).all():
            lower, upper = single.view("<u2").reshape(-1, 2).T
            return (":float32", single.tobytes()) if lower.any() else (":bfloat16", upper.tobytes())
    return "", array.astype("<f8", copy=False).tobytes()


def _unpack(suffix: str, data: bytes) -> Array:
    if suffix not in _STORAGE:
        raise ValueError(f"an array has the unknown type {quoted(suffix)}")
    stored = np.frombuffer(data, _STORAGE[suffix])
    if suffix == ":bfloat16":
        stored = (stored.astype(np.uint32) << 16).view(np.float32)
    return stored if suffix == ":int" else stored.astype(np.float64, copy=False)


def describe(key: str, data: bytes) -> tuple[str, int]:
    """Return the name and the number of entries of an encoded array, for an audit log."""
    name, colon, storage = key.removeprefix(PREFIX).partition(":")
    return name, len(data) // np.dtype(_STORAGE[colon + storage]).itemsize


def read_reply(
    layout: Layout, tensors: Sequence[bytes], rows: Any, metrics: Mapping[str, Any]
) -> Reply:
    """Return the reply that a client sent. One that cannot be read becomes a `Refusal`."""
    try:
        if ERROR in metrics:
            return decode_reply(np.zeros(0), 1, metrics)
        if len(tensors) != len(layout.shapes):
            raise ValueError(f"it has {len(tensors)} arrays, not {len(layout.shapes)}")
        arrays = [read_array(*pair) for pair in zip(tensors, layout.shapes, strict=True)]
        point, averaged = layout.split(arrays)
        return decode_reply(point, rows, metrics, averaged)
    except UNREADABLE as error:
        return Refusal.because(str(error), site_of(metrics))


def read_array(tensor: bytes, shape: Shape) -> Array:
    """Read the bytes of a .npy file. Its header is checked before any memory is allocated."""
    buffer = io.BytesIO(tensor)
    if np.lib.format.read_magic(buffer) != (1, 0):
        raise ValueError("an array is not in NumPy's format")
    sent_shape, fortran, dtype = np.lib.format.read_array_header_1_0(buffer)
    # Some frameworks turn a scalar into a vector of one entry.
    if sent_shape != shape and {sent_shape, shape} != {(), (1,)}:
        raise ValueError(f"an array has the shape {sent_shape}, not {shape}")
    if dtype.kind not in "fiub":
        raise ValueError(f"an array holds {dtype}, not real numbers")
    return np.frombuffer(buffer.read(), dtype).reshape(shape, order="F" if fortran else "C")
