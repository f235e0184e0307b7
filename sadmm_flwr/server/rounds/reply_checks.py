"""Finds what is wrong with a single reply, without comparing it with any other."""

import math
from typing import NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.quantities import Unit, quantities_of
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import Request

_LARGEST_VALUE = 1e150  # The square of anything much larger would overflow.
_MOST_ROWS = 10**12


class FieldSize(NamedTuple):
    """Holds the largest absolute value in one numeric field of a site's reply.

    The server uses it to reject replies whose numbers are not finite or are absurdly large.
    """

    name: str
    unit: Unit | None
    value: float

    def too_large(self) -> str:
        """Return the message that says a reply is rejected because this field is too large."""
        return f"its {_field_label(self.name)} is absurdly large ({self.value:.3g})"


def largest_entry(values: Array | float) -> float:
    """Return the largest absolute value in an array, or the absolute value of a number."""
    if isinstance(values, np.ndarray):
        return float(np.abs(values).max(initial=0.0))
    if isinstance(values, int):  # A whole number may be beyond the range of a float.
        return float(min(abs(values), 10**300))
    return float(abs(values))


def field_sizes(request: Request, reply: Reply) -> list[FieldSize]:
    """Return the largest absolute value in each numeric field of a reply, to spot absurd ones.

    For Hessian-vector products it is divided by the largest entry of the request's vectors, so that
    it measures the Hessian alone. Fields that were checked during decoding are skipped.
    """
    sizes = []
    for name, quantity, value in quantities_of(reply):
        if value is not None and not quantity.checked_when_read:
            size = largest_entry(value)
            if name == "products" and (vectors := getattr(request, "vectors", None)) is not None:
                size /= largest_entry(vectors) or 1.0
            sizes.append(FieldSize(name, quantity.unit, size))
    return sizes


def _field_label(field_name: str) -> str:
    """Return the word for a reply's field in a message to the user."""
    return "solution" if field_name == "point" else field_name


def malformation(request: Request, reply: Reply, sizes: list[FieldSize]) -> str | None:
    """Return why a site's reply is no valid answer to the request, or None if it is well formed.

    It may be a refusal, answer another round or request, or hold impossible numbers. `sizes` has
    the largest absolute value in each of its numeric fields.
    """
    sender = reply.sender
    if isinstance(reply, replies.Refusal):
        return reply.error
    if sender.round is not None and sender.round != request.round:
        return f"it answers round {sender.round}"
    if not isinstance(request, reply.answers):
        return f"it answers another kind of request than the {request.name} request"
    if not 0 < sender.rows <= _MOST_ROWS:
        return f"it claims {sender.rows} examples"
    if sender.used is not None and not _are_indices(sender.used, request):
        return "its list of the variables that it uses is malformed"
    for size in sizes:
        if not math.isfinite(size.value):
            return f"its {_field_label(size.name)} holds NaN or infinity"
        if size.value > _LARGEST_VALUE:
            return size.too_large()
    return _malformed_field(request, reply)


def _are_indices(values: Array, request: Request) -> bool:
    """Return whether these are one or more increasing indices of the model's parameters."""
    size = request.size if request.working_set is None else request.working_set.fixed.size
    if values.dtype.kind != "i" or not values.size:
        return False
    return bool(values[0] >= 0 and values[-1] < size and (np.diff(values) > 0).all())


def _malformed_field(request: Request, reply: Reply) -> str | None:
    """Return a message that names a faulty field of a site's reply, or None if there is none.

    A field is faulty if the request requires it and it is missing, or if it has the wrong length or
    sign. ADMM's weight `rho` is also faulty if the site was not asked to choose it.
    """
    for name, quantity, value in quantities_of(reply):
        if value is None:
            if quantity.is_required is not None and quantity.is_required(request):
                return f"its {name} is missing"
        elif quantity.length and value.size != (wanted := quantity.length(request)):
            return f"its {_field_label(name)} has {value.size} entries, not {wanted}"
        elif quantity.nonnegative and np.any(value < 0):
            return f"its {name} is negative"
    if isinstance(reply, replies.ProximalReply) and reply.rho is not None:
        was_asked = isinstance(request, requests.ProximalRequest) and request.rho is None
        if not (was_asked and (reply.rho > 0).all()):
            return "its rho makes no sense"
    return None


def contradiction(request: Request, reply: Reply) -> str | None:
    """Return how the numbers in a site's reply contradict each other or the request, or else None.

    For example, at a minimum of the site's loss plus ADMM's penalty, the loss's gradient must
    cancel the penalty's, up to the error that the site reports.
    """
    if not isinstance(request, requests.SubproblemRequest):
        is_evaluation = isinstance(reply, replies.GradientReply | replies.OverflowReply)
        if is_evaluation and not np.array_equal(reply.point, request.point):
            return "it answers for another point than the one asked"
    elif isinstance(reply, replies.SensitivityReply) and request.rho is not None:
        roots = np.sqrt(request.rho)
        terms = reply.subgradient / roots, reply.point * roots, -request.anchor * roots
        allowed = 1e-6 * sum(map(norm, terms)) + 2 * norm(reply.epsilon / roots)
        if norm(np.sum(terms, axis=0)) > allowed:
            return "its subgradient does not fit its solution"
    elif isinstance(reply, replies.ProximalReply) and reply.gradient is not None:
        rho = request.rho if reply.rho is None else reply.rho
        assert rho is not None  # A reply without the rho that it owes is malformed.
        epsilon = norm(reply.gradient + rho * (reply.point - request.anchor))
        size = norm(reply.gradient) + norm(rho * request.anchor) + epsilon
        if abs(epsilon - reply.epsilon) > 1e-9 * size:
            return "its epsilon does not fit its solution and gradient"
    return None
