"""Keeps replies that cannot be right away from the model.

Size alone proves nothing, since a site may have any scale. So a reply far larger than all that is
known is only held back, and counts once the site says the like again.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.text import quoted
from sadmm_flwr.protocol.exchange import (
    IDENTIFY,
    MODEL,
    PROBE,
    QUANTITIES,
    SURVEY,
    Reply,
    Request,
    Unit,
)

logger = logging.getLogger(__name__)

_LARGEST = 1e150
_MOST_ROWS = 10**12
_SURPRISE = 1e6  # times all that is known
_LIKENESS = 1e3
# How many times the known a quantity can be, under any choice of units for the data.
_WIDEST = {Unit.LENGTH: 1e24, Unit.AVERAGED: 1e24, Unit.CONCAVITY: math.inf}
_WIDEST_SQUARED = 1e48
_FAMILIES: dict[str, list[str]] = {
    unit.value: [name for name, quantity in QUANTITIES.items() if quantity.unit == unit]
    for unit in Unit
}

Sizes = dict[str, float]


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
        for family in _FAMILIES:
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

    def _surprise(self, site: str, number: int, sizes: Sizes, known: Sizes) -> str | None:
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
        name = max(_FAMILIES[next(iter(large))], key=lambda name: sizes.get(name, 0.0))
        cause = f"its {name} is absurdly large ({sizes[name]:.3g})"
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
    """A far anchor is the server's own doing, and so is a far answer to it."""
    known = {"concavity": 1.0}
    if reach := _largest(request.anchor):
        known["length"] = reach
        if request.rho is not None:
            known["force"] = _largest(request.rho * request.restricted().anchor)
            # Under constraints, a loss may go from rounding error to this in one step.
            if request.responses or (reply.constrained and request.subset is None):
                farthest = np.maximum(np.abs(request.anchor), np.abs(request.center))
                known["loss"] = _largest(request.rho * farthest**2)
    return known


def _sizes(request: Request, reply: Reply) -> Sizes:
    values = {name: getattr(reply, name) for name in QUANTITIES}
    sizes = {name: _largest(value) for name, value in values.items() if value is not None}
    if "products" in sizes and request.probes is not None:
        sizes["products"] /= _largest(request.probes) or 1.0
    return sizes


def _by_family(sizes: Sizes) -> Sizes:
    return {
        family: max(found)
        for family, members in _FAMILIES.items()
        if (found := [sizes[name] for name in members if name in sizes])
    }


def _fault(request: Request, reply: Reply, sizes: Sizes) -> str | None:
    if reply.error is not None:
        return reply.error
    if reply.round is not None and reply.round != request.round:
        return f"it answers round {reply.round}"
    if not 0 < reply.rows <= _MOST_ROWS:
        return f"it claims {reply.rows} examples"
    for name, size in sizes.items():
        if not math.isfinite(size):
            return f"its {name} holds NaN or infinity"
        if size > _LARGEST:
            return f"its {name} is absurdly large ({size:.3g})"
    for name in sizes:
        quantity, value = QUANTITIES[name], getattr(reply, name)
        if quantity.entries and value.size != (wanted := quantity.entries(request)):
            return f"its {name} has {value.size} entries, not {wanted}"
        if quantity.nonnegative and np.min(value) < 0:
            return f"its {name} is negative"
    if lacking := [name for name in _required(request, reply) if getattr(reply, name) is None]:
        return f"its {lacking[0]} is missing; does it run the same release of sadmm-flwr?"
    if reply.rho is not None and (request.rho is not None or not (reply.rho > 0).all()):
        return "its rho makes no sense"
    return None


def _required(request: Request, reply: Reply) -> list[str]:
    """A site whose loss overflows at the point asked owes nothing."""
    if not reply.native or request.step == IDENTIFY:
        return []
    if request.step == SURVEY:
        return [] if reply.private else ["lengths", "subgradient", "curvature"]
    if request.responses:
        return [] if reply.loss is None else ["subgradient", "responses"]
    if reply.step == SURVEY:  # a site that cannot leave its constraints aside
        return []
    if request.step in (MODEL, PROBE):
        measured = [name for name, quantity in QUANTITIES.items() if quantity.measured(request)]
        return [] if reply.loss is None else measured
    first = request.rho is None
    owed = ["rho"] if first else []
    if request.full_gradient and reply.consensus_loss is not None:
        owed.append("full_gradient")
    if request.secant:
        owed += ["consensus_gradient", "curvature", *(["gradient_change"] if first else [])]
        return [] if reply.consensus_loss is None else owed
    return owed


def _contradiction(request: Request, reply: Reply) -> str | None:
    """What a site reports twice over must agree."""
    if request.rho is not None and reply.subgradient is not None and reply.responses is not None:
        roots = np.sqrt(request.rho)
        parts = reply.subgradient / roots, reply.solution * roots, -request.anchor * roots
        allowed = 1e-6 * sum(map(norm, parts)) + 2 * norm((reply.epsilon or 0.0) / roots)
        if norm(np.sum(parts, axis=0)) > allowed:
            return "its subgradient does not fit its solution"
    if reply.native and request.step in (MODEL, PROBE):
        if not np.array_equal(reply.solution, request.anchor):
            return "it answers for another point than the one asked"
    elif reply.gradient is not None and reply.epsilon is not None:
        rho = request.rho if reply.rho is None else reply.rho
        if rho is not None:
            anchor, solution = request.restricted().anchor, reply.restricted(request).solution
            epsilon = norm(reply.gradient + rho * (solution - anchor))
            rounding = norm(reply.gradient) + norm(rho * anchor) + epsilon
            if abs(epsilon - reply.epsilon) > 1e-9 * rounding:
                return "its epsilon does not fit its solution and gradient"
    return None
