"""Keeps replies that cannot be right away from the model.

Size alone proves nothing, since a site may have any scale. So a reply far larger than all that is
known is only held back, and counts once the site says the like again.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.text import quoted
from sadmm_flwr.protocol import replies, requests
from sadmm_flwr.protocol.quantities import Unit, quantities_of
from sadmm_flwr.protocol.replies import Reply
from sadmm_flwr.protocol.requests import Request

logger = logging.getLogger(__name__)

_LARGEST = 1e150
_MOST_ROWS = 10**12
_SURPRISE = 1e6  # times all that is known
_LIKENESS = 1e3
# How many times the known a quantity can be, under any choice of units for the data.
_WIDEST = {Unit.PARAMETER: 1e24, Unit.AVERAGED: 1e24, Unit.CONCAVITY: math.inf}
_WIDEST_SQUARED = 1e48
_WITH_RHO = (requests.SubproblemRequest, requests.ConstrainedCurvatureRequest)

Sizes = dict[str, float]  # the largest absolute value of each unit


class _Size(NamedTuple):
    """The largest absolute value in one field of a reply."""

    name: str
    unit: Unit | None
    value: float


@dataclass
class Suspicion:
    round: int
    sizes: Sizes  # by family
    cause: str


@dataclass
class Screen:
    seen: dict[str, Sizes] = field(default_factory=dict)  # by site: each family's largest entry
    suspicions: dict[str, Suspicion] = field(default_factory=dict)

    def faults(self, exchanges: Sequence[tuple[str, Request, Reply]]) -> list[str | None]:
        """For each site's reply, why it does not count, or None."""
        sizes = [_sizes(request, reply) for _, request, reply in exchanges]
        faults = [_fault(*e[1:], size) for e, size in zip(exchanges, sizes, strict=True)]
        sound = {i: _by_family(sizes[i]) for i, fault in enumerate(faults) if not fault}
        typical, anywhere = {}, {}
        for family in map(str, Unit):
            values = sorted(each[family] for each in sound.values() if family in each)
            if len(values) > 1:  # a lone reply cannot vouch for itself
                typical[family] = values[(len(values) - 1) // 2]
            if earlier := [each[family] for each in self.seen.values() if family in each]:
                anywhere[family] = max(earlier)
        for index, families in sound.items():
            site, request, reply = exchanges[index]
            known = anywhere | self.seen.get(site, {})
            for source in (typical, _expected(request, reply)):
                known |= {name: max(size, known.get(name, 0.0)) for name, size in source.items()}
            faults[index] = self._surprise(site, request.round, sizes[index], known)
            faults[index] = faults[index] or _contradiction(request, reply)
            if not faults[index]:
                seen = self.seen.setdefault(site, {})
                seen |= {name: max(size, seen.get(name, 0.0)) for name, size in families.items()}
        return faults

    def _surprise(self, site: str, number: int, sizes: list[_Size], known: Sizes) -> str | None:
        families, earlier = _by_family(sizes), self.suspicions.pop(site, None)
        # Zeros say nothing of the scale.
        large = {f: v for f, v in families.items() if v > _SURPRISE * (known.get(f, math.inf) or 1)}
        if earlier is not None:
            repeated = [
                f for f in large if 1 / _LIKENESS < earlier.sizes.get(f, 0) / large[f] < _LIKENESS
            ]
            if len(repeated) == len(large) and any(
                families.get(f, 0.0) > size / _LIKENESS for f, size in earlier.sizes.items()
            ):
                large = {f: v for f, v in large.items() if v > _widest(f) * known[f] > 0}
            else:
                logger.warning(
                    "Round %d: set aside the reply of site %s: %s",
                    *(earlier.round, quoted(site), earlier.cause),
                )
        if not large:
            return None
        unit = next(iter(large))
        largest = max((size for size in sizes if size.unit == unit), key=lambda size: size.value)
        cause = f"its {_label(largest.name)} is absurdly large ({largest.value:.3g})"
        self.suspicions[site] = Suspicion(number, large, cause)
        return cause


def _widest(family: str) -> float:
    return _WIDEST.get(Unit(family), _WIDEST_SQUARED)


def _largest(values: Array | float) -> float:
    if isinstance(values, np.ndarray):
        return float(np.abs(values).max(initial=0.0))
    # A whole number may be beyond the range of a float.
    return float(min(abs(values), 10**300) if isinstance(values, int) else abs(values))


def _expected(request: Request, reply: Reply) -> Sizes:
    """Return the sizes that the request explains. A far anchor makes the answer far too."""
    known: Sizes = {Unit.CONCAVITY.value: 1.0}
    reach = _largest(request.whole(request.point))
    if not reach:
        return known
    known[Unit.PARAMETER.value] = reach
    if isinstance(request, _WITH_RHO) and request.rho is not None:
        known[Unit.GRADIENT.value] = _largest(request.rho * request.point)
        # Under constraints, a loss may go from rounding error to this in one step.
        if isinstance(request, requests.SensitivityRequest) or reply.sender.constrained:
            farthest = np.maximum(np.abs(request.point), np.abs(request.center))
            known[Unit.LOSS.value] = _largest(request.rho * farthest**2)
    return known


def _sizes(request: Request, reply: Reply) -> list[_Size]:
    """Return the size of each numeric field. Products count for each unit of their vectors."""
    sizes = []
    for name, quantity, value in quantities_of(reply):
        if value is not None:
            size = _largest(value)
            if name == "products" and (vectors := getattr(request, "vectors", None)) is not None:
                size /= _largest(vectors) or 1.0
            sizes.append(_Size(name, quantity.unit, size))
    return sizes


def _by_family(sizes: list[_Size]) -> Sizes:
    largest: Sizes = {}
    for _, unit, value in sizes:
        if unit is not None:
            largest[unit.value] = max(value, largest.get(unit.value, 0.0))
    return largest


def _label(field_name: str) -> str:
    return "solution" if field_name == "point" else field_name


def _fault(request: Request, reply: Reply, sizes: list[_Size]) -> str | None:
    """Return what is wrong with a reply in itself, or None if it is sound."""
    sender = reply.sender
    if isinstance(reply, replies.Refusal):
        return reply.error
    if sender.round is not None and sender.round != request.round:
        return f"it answers round {sender.round}"
    if not isinstance(request, reply.answers):
        return f"it answers another kind of request than the {request.name} request"
    if not 0 < sender.rows <= _MOST_ROWS:
        return f"it claims {sender.rows} examples"
    for name, _, size in sizes:
        if not math.isfinite(size):
            return f"its {_label(name)} holds NaN or infinity"
        if size > _LARGEST:
            return f"its {_label(name)} is absurdly large ({size:.3g})"
    return _fault_of_fields(request, reply)


def _fault_of_fields(request: Request, reply: Reply) -> str | None:
    """Return how a field of the reply differs from its declaration, or None if none does."""
    for name, quantity, value in quantities_of(reply):
        if value is None:
            if quantity.due is not None and quantity.due(request):
                return f"its {name} is missing"
        elif quantity.entries and value.size != (wanted := quantity.entries(request)):
            return f"its {_label(name)} has {value.size} entries, not {wanted}"
        elif quantity.nonnegative and np.any(value < 0):
            return f"its {name} is negative"
    if isinstance(reply, replies.ProximalReply) and reply.rho is not None:
        was_asked = isinstance(request, requests.ProximalRequest) and request.rho is None
        if not (was_asked and (reply.rho > 0).all()):
            return "its rho makes no sense"
    return None


def _contradiction(request: Request, reply: Reply) -> str | None:
    """Return how two figures of a reply disagree that say the same thing, or None."""
    if not isinstance(request, requests.SubproblemRequest):
        is_evaluation = isinstance(reply, replies.GradientReply | replies.OverflowReply)
        if is_evaluation and not np.array_equal(reply.point, request.point):
            return "it answers for another point than the one asked"
    elif isinstance(reply, replies.SensitivityReply) and request.rho is not None:
        roots = np.sqrt(request.rho)
        parts = reply.subgradient / roots, reply.point * roots, -request.anchor * roots
        allowed = 1e-6 * sum(map(norm, parts)) + 2 * norm(reply.epsilon / roots)
        if norm(np.sum(parts, axis=0)) > allowed:
            return "its subgradient does not fit its solution"
    elif isinstance(reply, replies.ProximalReply) and reply.gradient is not None:
        rho = request.rho if reply.rho is None else reply.rho
        assert rho is not None  # a reply without the rho that it owes is a fault already
        epsilon = norm(reply.gradient + rho * (reply.point - request.anchor))
        rounding = norm(reply.gradient) + norm(rho * request.anchor) + epsilon
        if abs(epsilon - reply.epsilon) > 1e-9 * rounding:
            return "its epsilon does not fit its solution and gradient"
    return None
