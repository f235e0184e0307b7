"""Keeps replies that cannot be right away from the model.

Size alone proves nothing, since a site may have any scale. So a reply far larger than all that is
known is only held back, and counts once the site says the like again.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.arrays import Array, norm
from sadmm_flwr.exchange import IDENTIFY, MODEL, PROBE, Reply, Request
from sadmm_flwr.text import quoted

logger = logging.getLogger(__name__)

_LARGEST = 1e150
_MOST_ROWS = 10**12
_SURPRISE = 1e6  # times all that is known
_LIKENESS = 1e3
# The fields that share a unit, and how many times the known they can be under any choice of units.
_FAMILIES = {
    "length": (("solution",), 1e24),
    "averaged": (("averaged",), 1e24),
    "loss": (("loss", "consensus_loss"), 1e48),
    "force": (("gradient", "consensus_gradient", "epsilon", "bend"), 1e48),
    "curvature": (("curvature", "hessian", "rho", "products"), 1e48),
    "concavity": (("concavity",), math.inf),
}
_OTHERS = ("released", "seconds", "fingerprint")
_LIKE_ANCHOR = ("solution", "gradient", "consensus_gradient", "rho", "curvature", "bend")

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
            for source in (typical, _expected(request)):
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
                large = {f: v for f, v in large.items() if v > _FAMILIES[f][1] * known[f] > 0}
            else:
                logger.warning(
                    "Round %d: set aside the reply of site %s: %s",
                    *(earlier.round, quoted(site), earlier.cause),
                )
        if not large:
            return None
        name = max(_FAMILIES[next(iter(large))][0], key=lambda name: sizes.get(name, 0.0))
        cause = f"its {name} is absurdly large ({sizes[name]:.3g})"
        self.suspicions[site] = Suspicion(number, large, cause)
        return cause


def _largest(values: Array | float) -> float:
    return float(np.abs(values).max(initial=0.0) if isinstance(values, np.ndarray) else abs(values))


def _expected(request: Request) -> Sizes:
    """A far anchor is the server's own doing, and so is a far answer to it."""
    known = {"concavity": 1.0}
    if reach := _largest(request.anchor):
        known["length"] = reach
        if request.rho is not None:
            known["force"] = _largest(request.rho * request.anchor)
    return known


def _sizes(request: Request, reply: Reply) -> Sizes:
    names = [name for members, _ in _FAMILIES.values() for name in members]
    values = {name: getattr(reply, name) for name in (*names, *_OTHERS)}
    sizes = {name: _largest(value) for name, value in values.items() if value is not None}
    if "products" in sizes and request.probes is not None:
        sizes["products"] /= _largest(request.probes) or 1.0
    return sizes


def _by_family(sizes: Sizes) -> Sizes:
    return {
        family: max(found)
        for family, (members, _) in _FAMILIES.items()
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
    count = request.anchor.size
    expected = dict.fromkeys(_LIKE_ANCHOR, count) | {"hessian": count * (count + 1) // 2}
    expected["products"] = 0 if request.probes is None else request.probes.size
    for name, wanted in expected.items():
        if (value := getattr(reply, name)) is not None and value.size != wanted:
            return f"its {name} has {value.size} entries, not {wanted}"
    if lacking := [name for name in _required(request, reply) if getattr(reply, name) is None]:
        return f"its {lacking[0]} is missing; does it run the same release of sadmm-flwr?"
    if reply.rho is not None and (request.rho is not None or not (reply.rho > 0).all()):
        return "its rho makes no sense"
    negative = reply.curvature is not None and reply.curvature.min() < 0
    return "its curvature report makes no sense" if negative or (reply.concavity or 0) < 0 else None


def _required(request: Request, reply: Reply) -> list[str]:
    if not reply.native or request.step in (IDENTIFY, MODEL):
        return []
    if request.step == PROBE:
        asked = {"gradient": True, "curvature": request.adaptive}
        asked["products"] = request.probes is not None
        return [name for name, wanted in asked.items() if wanted and reply.loss is not None]
    first = ["rho"] if request.rho is None else []
    if request.teach and not (reply.constrained or reply.private):
        taught = ["consensus_gradient", "curvature", "bend", *first]
        return [] if reply.consensus_loss is None else taught
    return first


def _contradiction(request: Request, reply: Reply) -> str | None:
    """What a site reports twice over must agree."""
    if reply.native and request.step in (MODEL, PROBE):
        if not np.array_equal(reply.solution, request.anchor):
            return "it answers for another point than the one asked"
    elif reply.gradient is not None and reply.epsilon is not None:
        rho = request.rho if reply.rho is None else reply.rho
        if rho is not None:
            epsilon = norm(reply.gradient + rho * (reply.solution - request.anchor))
            rounding = norm(reply.gradient) + norm(rho * request.anchor) + epsilon
            if abs(epsilon - reply.epsilon) > 1e-9 * rounding:
                return "its epsilon does not fit its solution and gradient"
    return None
