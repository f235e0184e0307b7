"""Encodes the messages between the server and sites that train a network by batches.

Such a site has a `SiteOptimizer`, or is a `SADMMClient` with a ReLU network. Their large
arrays, such as a network's gradient, travel in half precision to save bytes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.common import Scalar, ndarray_to_bytes

from sadmm_flwr.client.kronecker.local_pass import SITE_RADIUS
from sadmm_flwr.common.arrays import Array, Shape, flatten
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.npy import read_array
from sadmm_flwr.protocol.blocks import Structure
from sadmm_flwr.protocol.replies import KroneckerReply
from sadmm_flwr.protocol.requests import KroneckerRequest

# A `NumPyClient`'s optimiser sees no arrays, so a request has a checksum of their shapes.
SHAPES_KEY = wire.PREFIX + "shapes"
# With this key the server lets a `SADMMClient` with ReLU answer as a `SiteOptimizer` does.
OFFER_KEY = wire.PREFIX + "may-train"
OFFERED = "offered"
REQUIRED = "required"  # The key has this value if other sites do have `SiteOptimizer`s.
DECLINED_KEY = wire.PREFIX + "cannot-train"  # A `SADMMClient` that cannot do so says this.
ROWS_KEY = wire.PREFIX + "network-rows"  # One that can gives its number of rows here.
_PACKED_PREFIX = wire.PREFIX + "packed-"
_HALF_FIELDS = ("move", "gradient", "sketches")  # These go as Flower's arrays, before the buffers.
# Half precision serves an array whose largest entry is in this range. Below it digits are lost.
# Above it the rounding is too coarse for a bias that carries the mean of unscaled targets.
_HALF_RANGE = (1e-3, 16.0)


def in_half_precision(array: Array) -> Array:
    """Return an array of weights as float16, to save bytes when it is sent to the sites.

    It is returned unchanged if its entries are so small or so large that rounding would harm them.
    """
    largest = max(-float(array.min(initial=0)), float(array.max(initial=0)))
    fits = not largest or _HALF_RANGE[0] < largest < _HALF_RANGE[1]
    return array.astype(np.float16) if fits else array


def decode_request(config: Mapping[str, Any]) -> KroneckerRequest:
    """Return the server's request to a `SiteOptimizer`, from the config that Flower delivered.

    The request's parameters are left empty, since the user has loaded them into the model. A server
    that does not know yet that the sites use a `SiteOptimizer` sends another type of request. That
    is read as the usual first request for a pass of training, so that no round is lost.
    """
    if config.get(wire.REQUEST) != KroneckerRequest.name:
        header = {key: value for key, value in config.items() if not wire.is_request_field(key)}
        first = KroneckerRequest(np.zeros(0), SITE_RADIUS, True, True, first_contact=True)
        config = wire.encode_request(first) | header | {wire.REQUEST: first.name}
    request = wire.decode_request(np.zeros(0), config)
    assert isinstance(request, KroneckerRequest)
    return request


def is_kronecker_reply(metrics: Mapping[str, Any]) -> bool:
    """Return whether these are the metrics of a `SiteOptimizer`'s reply."""
    return bool(metrics.get(wire.REPLY) == KroneckerReply.name)


def suits_the_collector(metrics: Mapping[str, Any]) -> bool:
    """Return False if a reply's metrics show that its site cannot train by batches."""
    return DECLINED_KEY not in metrics and (wire.ERROR in metrics or is_kronecker_reply(metrics))


def structure_in(metrics: Mapping[str, Any]) -> Structure:
    """Return which of the model's arrays a `SiteOptimizer` trains, from its reply's metrics.

    Raise a `ValueError` if that list is missing or malformed.
    """
    return Structure.from_text(metrics.get(wire.PREFIX + "structure", ""))


def encode_reply(
    reply: KroneckerReply, buffers: Sequence[Array]
) -> tuple[list[Array], dict[str, Scalar]]:
    """Encode a `SiteOptimizer`'s reply as the arrays and the metrics that Flower carries.

    The arrays are the reply's large float16 fields, and then the model's `buffers` that training
    has changed, such as BatchNorm's statistics. All other fields go into the metrics.
    """
    halves = [values for name in _HALF_FIELDS if (values := getattr(reply, name)) is not None]
    without_halves = replace(reply, move=None, gradient=None, sketches=None)
    return [*halves, *buffers], wire.encode_reply(without_halves)


def as_metrics(arrays: Sequence[Array]) -> dict[str, Scalar]:
    """Return a reply's large arrays as metrics, for a client whose arrays must be its model."""
    return {f"{_PACKED_PREFIX}{k}": ndarray_to_bytes(array) for k, array in enumerate(arrays)}


def decode_reply(
    tensors: Sequence[bytes],
    rows: Any,
    metrics: Mapping[str, Any],
    structure: Structure,
    buffer_shapes: Sequence[Shape],
) -> KroneckerReply:
    """Rebuild and check a `SiteOptimizer`'s reply, from Flower's serialised arrays and metrics.

    `rows` is the site's number of examples. The site must train the arrays that `structure` lists,
    and send buffers, such as BatchNorm's statistics, of the `buffer_shapes`. A malformed reply
    raises one of `npy.READING_ERRORS`.
    """
    if not is_kronecker_reply(metrics):
        raise ValueError("it does not use a SiteOptimizer or train by batches, as other sites do")
    if packed := sorted(key for key in metrics if key.startswith(_PACKED_PREFIX)):
        tensors = [metrics[key] for key in packed]
        metrics = {key: value for key, value in metrics.items() if key not in packed}
    reply = wire.decode_reply(np.zeros(0), rows, metrics)
    assert isinstance(reply, KroneckerReply)
    if structure_in(metrics) != structure:
        raise ValueError("its model trains other arrays than the other sites' do")
    sketch_entries = sum(order * rank for order, rank in structure.sketch_shapes())
    sizes = dict(zip(_HALF_FIELDS, (structure.size, structure.size, sketch_entries), strict=True))
    sent = [name for name in _HALF_FIELDS if getattr(reply, f"{name}_scales") is not None]
    shapes = [*((sizes[name],) for name in sent), *buffer_shapes]
    if len(tensors) != len(shapes):
        raise ValueError(f"it has {len(tensors)} arrays, not {len(shapes)}")
    arrays = [read_array(*pair) for pair in zip(tensors, shapes, strict=True)]
    for name, values in zip(sent, arrays, strict=False):
        # The exponent's bits show NaN and infinity much faster than half-precision arithmetic.
        if values.dtype != np.float16 or (values.view(np.uint16) & 0x7FFF).max(initial=0) > 0x3C00:
            raise ValueError(f"its {name} does not hold half-precision numbers from -1 to 1")
        setattr(reply, name, values)
    reply.averaged = flatten(arrays[len(sent) :])
    _require_lengths(reply, len(structure.blocks))
    return reply


def _require_lengths(reply: KroneckerReply, blocks: int) -> None:
    """Raise a `ValueError` unless the small arrays in a site's reply have the right lengths.

    The scale factors, step sizes and traces need one or two entries for each of the network's
    `blocks`, which are its trained layers. The summary of the last layer's gradients needs at least
    three.
    """
    due = {
        "move": {"move_scales": blocks, "step_sizes": blocks},
        "gradient": {"gradient_scales": blocks},
        "sketches": {"sketches_scales": 2 * blocks, "traces": 2 * blocks},
    }
    for field, lengths in due.items():
        for name, length in lengths.items():
            if getattr(reply, field) is not None and np.shape(getattr(reply, name)) != (length,):
                raise ValueError(f"its {name} does not have {length} entries")
    if reply.output_moments is not None and reply.output_moments.size < 3:
        raise ValueError("its output_moments are too few")
