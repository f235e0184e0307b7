"""Converts requests and replies between all shared variables and those that one site holds."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.protocol.quantities import declared_quantities
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import Request

RequestType = TypeVar("RequestType", bound=Request)


def restricted(request: Request, held: Array) -> Request:
    """Return the request as a site sees it that has only the variables with the indices `held`."""
    if request.working_set is not None:  # It is about those variables already.
        return replace(request, working_set=None)
    vectors = {name: v[held] for name, v in vars(request).items() if isinstance(v, np.ndarray)}
    return replace(request, **vectors)  # type: ignore[arg-type]


def about_all_variables(request: RequestType) -> RequestType:
    """Extend a request about the variables that the site's model uses to those that it does not.

    The others are pulled to zero, which changes nothing else.
    """
    if (subset := request.working_set) is None:
        return request
    vectors = {}
    for name, values in vars(request).items():
        if isinstance(values, np.ndarray):
            vectors[name] = _neutral(name, subset.fixed.size)
            vectors[name][subset.indices] = values
    return replace(request, **vectors, working_set=None)  # type: ignore[arg-type]


def completed(reply: Reply, request: Request, held: Array) -> Reply:
    """Return the reply to `restricted(request, held)` as one to the whole `request`.

    A variable that the site lacks stays where the request pulls it, and has no derivatives. A
    vector of the wrong length is left as it is, so that the server's checks refuse it.
    """
    vectors = {"point": _filled(request.with_fixed_parameters(request.point), held, reply.point)}
    if request.working_set is None:
        for name in declared_quantities(type(reply)).keys() - {"point"}:
            if isinstance(values := getattr(reply, name), np.ndarray):
                vectors[name] = _filled(_neutral(name, request.size), held, values)
    return replace(reply, **vectors)  # type: ignore[arg-type]


def _neutral(field: str, size: int) -> Array:
    """Return a field's values for variables that a site lacks: one for ρ, and zero otherwise."""
    return np.full(size, float(field == "rho"))


def _filled(whole: Array, held: Array, values: Array) -> Array:
    if values.size != held.size:
        return values
    whole = whole.copy()
    whole[held] = values
    return whole
