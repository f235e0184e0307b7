"""Encodes requests and replies as Flower carries them: a model's arrays and a dict of scalars.

A message's `point` travels as the model's arrays. Its other arrays travel as bytes in the config
or the metrics, under keys that begin with `PREFIX`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flwr.common import Scalar

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.protocol.encoding import field_names, from_fields, to_fields
from sadmm_flwr.protocol.replies import REPLY_TYPES, Refusal, Reply, Sender, TrainedReply
from sadmm_flwr.protocol.requests import REQUEST_TYPES, Request

PREFIX = "sadmm-"
SITE = "site"  # This key has no prefix, so that any client can name itself.
ERROR = PREFIX + "error"
# The name of a message's type stands under one of these keys.
REQUEST = PREFIX + "request"
REPLY = PREFIX + "reply"
WANTS_CLOSING = PREFIX + "wants-closing"  # The site is to be told when the run has ended.

_VERSION_KEY = PREFIX + "protocol"
# Do not raise this number, since all sites would then have to upgrade at once. Add a type of
# request, or a field with a default, instead.
_VERSION = 3
_HEADER_FIELDS = ("round", "run")  # These fields of a request have only `PREFIX`.
# A request's other fields have a prefix of their own, by which a site notices an unknown one.
_REQUEST_FIELD_PREFIX = REQUEST + "-"
# These fields are not encoded here, because they travel as Flower's arrays or under other keys.
_REQUEST_FIELDS_IN_FLOWER = frozenset({"point", "fixed", "proximal_mu", "shift"})
_REPLY_FIELDS_IN_FLOWER = frozenset({"point", "averaged", "rows", "site"})

# The suffix of an array's key gives the type of its entries. bfloat16 is float32's upper half.
_DTYPE_BY_SUFFIX = {"": "<f8", ":float32": "<f4", ":bfloat16": "<u2", ":int": "<i4"}
# The sender may have rounded these arrays, so that a narrower type holds them exactly.
_MAYBE_ROUNDED = frozenset({"rho", "vectors", "curvature", "products", "gradient_change"})


def is_sadmm_message(values: Mapping[str, Any]) -> bool:
    """Return whether a config or a dict of metrics is from this package's strategies or client."""
    return _VERSION_KEY in values


def is_request_field(key: str) -> bool:
    """Return whether a key of Flower's config holds one of the fields of the server's request.

    The keys that give the request's type, round, run and protocol version do not count.
    """
    return key.startswith(_REQUEST_FIELD_PREFIX)


def encode_request(request: Request) -> dict[str, Scalar]:
    """Encode the server's request as entries for the config that Flower sends to a site.

    The parameters are left out, since they travel as Flower's arrays. So are FedProx's μ and the
    shift of its penalty's centre, which have keys of their own.
    """
    config: dict[str, Scalar] = {_VERSION_KEY: _VERSION, REQUEST: request.name}
    for name, value in to_fields(request).items():
        if name not in _REQUEST_FIELDS_IN_FLOWER:
            _write_field(
                config, PREFIX if name in _HEADER_FIELDS else _REQUEST_FIELD_PREFIX, name, value
            )
    return config


def decode_request(model: Array, config: Mapping[str, Any]) -> Request:
    """Rebuild the server's request at a site, from Flower's config and the flattened `model`.

    Raise an `InputError` if it is malformed, or asks for something that this release lacks.
    """
    try:
        _require_same_protocol(config.get(_VERSION_KEY), sender="server", receiver="site")
        if (kind := REQUEST_TYPES.get(config.get(REQUEST, ""))) is None:
            raise ValueError(_too_old_message(f"the request {quoted(str(config.get(REQUEST)))}"))
        values = _read_fields(config, _REQUEST_FIELD_PREFIX)
        if unknown := sorted(values.keys() - field_names(kind)):
            raise ValueError(_too_old_message(f"{listed(unknown)} in a {kind.name} request"))
        values |= {
            name: config[PREFIX + name] for name in _HEADER_FIELDS if PREFIX + name in config
        }
        values["point"] = model
        if "indices" in values:
            values |= {"point": model[_checked_indices(values["indices"], model)], "fixed": model}
        return from_fields(kind, values)
    except ValueError as error:
        raise InputError(str(error)) from None


def _too_old_message(what: str) -> str:
    """Return the error message for a site whose release is too old to know `what`."""
    return f"the site's release of sadmm-flwr does not know {what}; upgrade it at the site"


def _checked_indices(indices: Any, model: Array) -> Array:
    """Check and return the `indices` of the parameters that a request allows to move.

    Raise a `ValueError` unless they are integers that increase, and lie within the vector `model`.
    """
    has_integers = isinstance(indices, np.ndarray) and indices.dtype.kind == "i" and indices.size
    if not (has_integers and (np.diff(np.r_[-1, indices, model.size]) > 0).all()):
        raise ValueError(f"a working set must be increasing indices below {model.size}")
    return indices


def encode_reply(reply: Reply) -> dict[str, Scalar]:
    """Encode a site's reply as entries for the metrics that Flower returns to the server.

    The model's arrays and the number of examples are left out, since Flower carries them itself.
    """
    # A refusal goes without a version, so that a server of any release can show it.
    is_refusal = isinstance(reply, Refusal)
    metrics: dict[str, Scalar] = {} if is_refusal else {_VERSION_KEY: _VERSION, REPLY: reply.name}
    for name, value in to_fields(reply).items():
        if name not in _REPLY_FIELDS_IN_FLOWER:
            _write_field(metrics, PREFIX, name, value)
    if reply.sender.site:
        metrics[SITE] = reply.sender.site
    return metrics


def decode_reply(
    point: Array, rows: Any, metrics: Mapping[str, Any], averaged: Array | None = None
) -> Reply:
    """Rebuild a site's reply at the server, from its flat parameters, examples and metrics.

    `point` holds the optimised parameters, `averaged` the entries that are only averaged, and
    `rows` is the number of examples. An ordinary Flower client's answer becomes a `TrainedReply`.
    Raise a `ValueError` if the reply is malformed.
    """
    kind: type[Reply] | None = TrainedReply
    values: dict[str, Any] = {}
    if ERROR in metrics:
        kind, values = Refusal, _read_fields(metrics, PREFIX)
    elif is_sadmm_message(metrics):
        _require_same_protocol(metrics[_VERSION_KEY], sender="site", receiver="server")
        kind, values = REPLY_TYPES.get(metrics.get(REPLY, "")), _read_fields(metrics, PREFIX)
    if kind is None:
        raise ValueError("its type is unknown")
    values |= {"point": point, "rows": int(rows), "averaged": averaged, "site": site_of(metrics)}
    return from_fields(kind, {name: value for name, value in values.items() if value is not None})


def sender_of(metrics: Mapping[str, Any]) -> Sender | None:
    """Return what a reply's metrics say about the site, or None if they are malformed.

    The number of rows is not among them, and is left at 1.
    """
    try:
        sender = from_fields(Sender, _read_fields(metrics, PREFIX) | {"rows": 1})
    except ValueError:
        return None
    sender.site = site_of(metrics)
    return sender


def site_of(metrics: Mapping[str, Any]) -> str | None:
    """Return the name that a client gives itself in its metrics, if it gives one."""
    site = metrics.get(SITE)
    return str(site)[:200] if isinstance(site, str | int) else None


def _require_same_protocol(version: Any, sender: str, receiver: str) -> None:
    """Raise a `ValueError` that says who must upgrade, if the protocol versions differ."""
    if version != _VERSION:
        older = receiver if isinstance(version, int) and version > _VERSION else sender
        raise ValueError(
            "the server and the site run incompatible releases of sadmm-flwr; "
            f"upgrade it at the {older}"
        )


def _write_field(values: dict[str, Scalar], prefix: str, name: str, value: Any) -> None:
    """Add one field of a message to Flower's dictionary `values`, with an array as bytes."""
    key = prefix + name.replace("_", "-")
    if isinstance(value, np.ndarray):
        suffix, value = _pack_array(name, value)
        key += suffix
    values[key] = value


def _read_fields(values: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Return the fields of a request or reply, by name, from Flower's config or metrics `values`.

    Only keys that begin with `prefix` are read, and bytes are turned back into arrays.
    """
    fields = {}
    for key, value in values.items():
        if key.startswith(prefix):
            name, colon, storage = key[len(prefix) :].partition(":")
            if isinstance(value, bytes):
                value = _unpack_array(colon + storage, value)
            fields[name.replace("-", "_")] = value
    return fields


def _pack_array(name: str, array: Array) -> tuple[str, bytes]:
    """Serialise the array in the field `name` of a request or reply, for Flower to carry as bytes.

    Return a suffix for the field's key, such as ":float32", and the bytes. The suffix tells the
    receiver the type of the entries: int32 for indices, and usually float64. To save bytes, a field
    that the sender may have rounded takes float32 or bfloat16, if that holds it exactly.
    """
    if name in ("indices", "used"):
        return ":int", array.astype("<i4").tobytes()
    if name in _MAYBE_ROUNDED:
        with np.errstate(over="ignore"):
            single = array.astype("<f4")
        if (single == array).all():
            lower_halves, upper_halves = single.view("<u2").reshape(-1, 2).T
            if lower_halves.any():
                return ":float32", single.tobytes()
            return ":bfloat16", upper_halves.tobytes()
    return "", array.astype("<f8", copy=False).tobytes()


def _unpack_array(suffix: str, data: bytes) -> Array:
    """Decode the bytes of an array in a message, as float64 or, for indices, as integers.

    `suffix` is the end of the array's key, such as ":float32", and names the type that was sent.
    """
    if suffix not in _DTYPE_BY_SUFFIX:
        raise ValueError(f"an array has the unknown type {quoted(suffix)}")
    stored = np.frombuffer(data, _DTYPE_BY_SUFFIX[suffix])
    if suffix == ":bfloat16":
        stored = (stored.astype(np.uint32) << 16).view(np.float32)
    return stored if suffix == ":int" else stored.astype(np.float64, copy=False)


def describe_array(key: str, data: bytes) -> tuple[str, int]:
    """Return the name and the number of entries of an encoded array, for an audit log."""
    name, colon, storage = key.removeprefix(PREFIX).partition(":")
    return name, len(data) // np.dtype(_DTYPE_BY_SUFFIX[colon + storage]).itemsize
