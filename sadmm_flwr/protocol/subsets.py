"""Cuts a request down to the variables that one site holds, and fills in the rest of its reply."""

from dataclasses import replace

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.quantities import declared_quantities
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import Request


def restricted(request: Request, held: Array) -> Request:
    """Return the request as a site sees it that has only the variables with the indices `held`."""
    if request.working_set is not None:  # It is about those variables already.
        return replace(request, working_set=None)
    vectors = {name: v[held] for name, v in vars(request).items() if isinstance(v, np.ndarray)}
    return replace(request, **vectors)  # type: ignore[arg-type]


def completed(reply: Reply, request: Request, held: Array) -> Reply:
    """Return the reply to `restricted(request, held)` as one to the whole `request`.

    A variable that the site lacks stays where the request pulls it, and has no derivatives. A
    vector of the wrong length is left as it is, so that the server's checks refuse it.
    """
    vectors = {"point": _filled(request.with_fixed_parameters(request.point), held, reply.point)}
    if request.working_set is None:
        for name in declared_quantities(type(reply)).keys() - {"point"}:
            if isinstance(values := getattr(reply, name), np.ndarray):
                vectors[name] = _filled(np.full(request.size, float(name == "rho")), held, values)
    return replace(reply, **vectors)  # type: ignore[arg-type]


def _filled(whole: Array, held: Array, values: Array) -> Array:
    if values.size != held.size:
        return values
    whole = whole.copy()
    whole[held] = values
    return whole
