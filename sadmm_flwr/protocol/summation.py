"""Converts a site's reply to a vector that can be summed over the sites, and the sum to a reply.

Secure aggregation shows the server only such a sum. The vector begins with a flag for a loss that
is too large to report, and a flag for each property in `LossTraits`, such as convexity, that the
site's loss lacks. Then come the fields that add up, such as the loss and its gradient. Their order
and lengths depend on the request alone, so all sites agree on them.
"""

from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, flatten
from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.encoding import from_fields
from sadmm_flwr.protocol.quantities import declared_quantities, quantities_of
from sadmm_flwr.protocol.replies import TRAITS, OverflowReply, Reply, Sender
from sadmm_flwr.protocol.requests import Request

# These are the requests whose replies add up. The solutions of subproblems do not.
_SUMMED_REPLY: dict[type[Request], type[Reply]] = {
    requests.IdentityRequest: replies.IdentityReply,
    requests.GradientRequest: replies.GradientReply,
    requests.HessianRequest: replies.HessianReply,
    requests.ProductsRequest: replies.ProductsReply,
    requests.SeparationRequest: replies.SeparationReply,
}
_INTEGER_FIELDS = ("rows", "gaining", "losing")


def is_summable(request: Request) -> bool:
    """Return whether the sites' replies to this request add up to the answer for their pooled data.

    Gradients do, for example, but solutions do not. Secure aggregation shows the server only sums,
    so it can carry only such requests.
    """
    return type(request) in _SUMMED_REPLY


def _field_lengths(request: Request) -> dict[str, int | None]:
    """Return by name the length of each field that is summed over the sites' replies to `request`.

    A scalar has None. This fixes the layout of the vector that secure aggregation adds up. Raise a
    `ValueError` if the replies to this kind of request cannot be summed.
    """
    if not is_summable(request):
        raise ValueError(f"the replies to a {request.name} request do not add up")
    quantities = declared_quantities(Sender) | declared_quantities(_SUMMED_REPLY[type(request)])
    return {
        name: quantity.length(request) if quantity.length else None
        for name, quantity in quantities.items()
        if quantity.adds_up and (quantity.is_required is None or quantity.is_required(request))
    }


def to_vector(request: Request, reply: Reply) -> Array:
    """Pack a site's reply into the vector that secure aggregation adds to those of the other sites.

    It begins with flags for a loss that overflowed and for each property, such as convexity, that
    the loss lacks. The figures that add up follow, with zeros for any that the reply omits.
    """
    lacking_traits = [not getattr(reply.sender.traits, name) for name in TRAITS]
    parts = [np.array([isinstance(reply, OverflowReply), *lacking_traits])]
    values = {name: value for name, _, value in quantities_of(reply) if value is not None}
    for name, length in _field_lengths(request).items():
        parts.append(values.get(name, np.zeros(1 if length is None else length)))
    return flatten(parts)


def from_vector(request: Request, total: Array) -> Reply:
    """Turn the sum of the sites' packed replies into the reply that their pooled data would give.

    Under secure aggregation the server sees only this `total`. If any site's loss overflowed, the
    result is an `OverflowReply`. Raise a `ValueError` if `total` has the wrong length.
    """
    lengths = _field_lengths(request)
    ends = np.cumsum([1, len(TRAITS), *(1 if n is None else n for n in lengths.values())])
    if total.size != ends[-1]:
        raise ValueError(f"the sum has {total.size} entries, not {ends[-1]}")
    overflows, lacking_traits, *parts = np.split(total, ends[:-1])
    values: dict[str, Any] = {"point": request.point, "round": request.round}
    values |= {name: not round(sites) for name, sites in zip(TRAITS, lacking_traits, strict=True)}
    for (name, length), part in zip(lengths.items(), parts, strict=True):
        if length is not None:
            values[name] = part
        else:
            values[name] = round(part[0]) if name in _INTEGER_FIELDS else float(part[0])
    kind = OverflowReply if round(overflows[0]) else _SUMMED_REPLY[type(request)]
    return from_fields(kind, values)
