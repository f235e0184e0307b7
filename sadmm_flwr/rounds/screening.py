"""Keeps replies that cannot be right away from the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.exchange import IDENTIFY, MODEL, Reply, Request

_LARGEST = 1e100
_MOST_ROWS = 10**12
# How many times larger than anything seen so far a field may be.
_GROWTH = {"solution": 1e6, "averaged": 1e6, "loss": 1e15, "gradient": 1e12}
_GROWTH |= {"curvature": 1e15, "hessian": 1e15, "rho": 1e15, "concavity": 1e9, "rows": 1e9}
_OTHERS = ("consensus_gradient", "consensus_loss", "epsilon", "released", "seconds", "fingerprint")
_LIKE_ANCHOR = ("solution", "gradient", "consensus_gradient", "rho", "curvature")


@dataclass
class Screen:
    seen: dict[str, float] = field(default_factory=dict)  # each field's largest accepted entry

    def faults(self, exchanges: Sequence[tuple[Request, Reply]]) -> list[str | None]:
        """For each reply, why it must be set aside, or None."""
        sizes = [_sizes(reply) for _, reply in exchanges]
        faults = [_fault(*pair, size) for pair, size in zip(exchanges, sizes, strict=True)]
        for name, growth in _GROWTH.items():
            values = {
                i: size[name] for i, size in enumerate(sizes) if name in size and not faults[i]
            }
            if not values:
                continue
            typical = sorted(values.values())[(len(values) - 1) // 2]
            # A lone reply cannot vouch for itself.
            usual = max(self.seen.get(name, typical), typical if len(values) > 1 else 0.0, 1.0)
            for index, value in values.items():
                # A far anchor is the server's own doing, and so is a far answer to it.
                if value > growth * usual and not _follows_anchor(*exchanges[index], usual, growth):
                    faults[index] = f"its {name} is absurdly large ({value:.3g})"
        for fault, size in zip(faults, sizes, strict=True):
            for name in size if not fault else ():
                self.seen[name] = max(self.seen.get(name, 0.0), size[name])
        return faults


def _follows_anchor(request: Request, reply: Reply, usual: float, growth: float) -> bool:
    reach = float(np.abs(request.anchor).max())
    return reach > 1e3 * usual and float(np.abs(reply.solution).max()) <= growth * reach


def _sizes(reply: Reply) -> dict[str, float]:
    sizes = {}
    for name in (*_GROWTH, *_OTHERS):
        value = getattr(reply, name)
        if isinstance(value, np.ndarray):
            if value.size:
                sizes[name] = float(np.abs(value).max())
        elif value is not None:
            sizes[name] = abs(value)
    return sizes


def _fault(request: Request, reply: Reply, sizes: dict[str, float]) -> str | None:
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
    for name, wanted in expected.items():
        if (value := getattr(reply, name)) is not None and value.size != wanted:
            return f"its {name} has {value.size} entries, not {wanted}"
    if reply.native and request.rho is None and request.step not in (IDENTIFY, MODEL):
        return (
            None if reply.rho is not None and (reply.rho > 0).all() else "its rho is not positive"
        )
    negative = (reply.curvature is not None and reply.curvature.min() < 0) or reply.rho is not None
    return "its curvature report makes no sense" if negative or (reply.concavity or 0) < 0 else None
