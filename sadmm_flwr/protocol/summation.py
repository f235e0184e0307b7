"""A site's reply as one vector that adds up over the sites, which is what masks can hide.

The vector holds whether the site could not evaluate its loss, whether it lacks each trait, and
then every quantity that `exchange` declares to add up. Its layout depends on the request alone.
"""

from typing import get_args, get_type_hints

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.protocol.exchange import IDENTIFY, MODEL, PROBE, QUANTITIES, TRAITS, Reply, Request

_COUNTS = {name for name, kind in get_type_hints(Reply).items() if int in (kind, *get_args(kind))}


def is_summable(request: Request) -> bool:
    """A proximal step's solution does not add up."""
    return request.step in (MODEL, PROBE, IDENTIFY)


def _layout(request: Request) -> dict[str, int]:
    """The number of entries of each quantity in the vector."""
    if not is_summable(request):
        raise ValueError(f"the replies to the step {request.step!r} do not add up")
    return {
        name: quantity.entries(request) if quantity.entries else 1
        for name, quantity in QUANTITIES.items()
        if quantity.adds_up and (quantity.entries is None or quantity.measured(request))
    }


def to_vector(request: Request, reply: Reply) -> Array:
    parts = [np.array([reply.loss is None, *(not getattr(reply, name) for name in TRAITS)])]
    for name, entries in _layout(request).items():
        value = getattr(reply, name)
        parts.append(np.zeros(entries) if value is None else value)
    return flatten(parts)


def from_vector(request: Request, total: Array) -> Reply:
    """The reply of one site that held all rows, from the sum of the sites' vectors."""
    layout = _layout(request)
    ends = np.cumsum([1, len(TRAITS), *layout.values()])
    if total.size != ends[-1]:
        raise ValueError(f"the sum has {total.size} entries, not {ends[-1]}")
    failures, lacking, *parts = np.split(total, ends[:-1])
    reply = Reply(request.anchor, round=request.round, step=request.step)
    for name, sites in zip(TRAITS, lacking, strict=True):
        setattr(reply, name, not round(sites))
    for name, part in zip(layout, parts, strict=True):
        quantity = QUANTITIES[name]
        if round(failures[0]) and quantity.measured(request):
            continue  # the sum would lack a site
        if quantity.entries is not None:
            setattr(reply, name, part)
        else:
            setattr(reply, name, round(part[0]) if name in _COUNTS else float(part[0]))
    return reply
