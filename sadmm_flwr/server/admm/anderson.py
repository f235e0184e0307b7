"""Safeguarded Anderson acceleration of the ADMM iteration, seen as a fixed-point map."""

from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.ledger import Pairs

_MEMORY = 40
_MEMORY_NONCONVEX = 20  # old iterates mislead sooner when the curvature changes
_MEMORY_BYTES = 1 << 28
_PASSES = 3
_LONGEST_LEAP = 1e4  # in plain steps


@dataclass
class Iterate:
    """The sites' answers in one iteration, and the sum of their losses if all reported one."""

    pairs: Pairs
    loss: float | None


@dataclass
class Merit:
    residual: float  # the length of the next plain step
    envelope: float | None  # the Douglas-Rachford envelope, which falls if rho is large enough

    def worse_than(self, other: "Merit", convex: bool) -> bool:
        longer = self.residual > other.residual
        if self.envelope is None or other.envelope is None:
            return longer
        rise, noise = self.envelope - other.envelope, 1e-13 * abs(other.envelope)
        # Without convexity, a shorter step may only mean that a saddle is near.
        return (longer and rise > -noise) or (not convex and rise > noise)


def merit(iterate: Iterate, coupling: Coupling, rho: Array, live: Array) -> Merit:
    targets = coupling.collect(iterate.pairs, rho)
    step = targets - iterate.pairs.points
    envelope = None
    if iterate.loss is not None:
        model = np.vdot(iterate.pairs.gradients + 0.5 * rho * step, step)
        envelope = iterate.loss + float(model) + coupling.value(targets)
    return Merit(norm((np.sqrt(rho) * step)[live]), envelope)


@dataclass
class Anderson:
    """Remembers recent answers, and mixes them into the pairs whose plain step is shortest."""

    accepted: Iterate | None = None
    memory: list[Pairs] = field(default_factory=list)
    leaped: bool = False  # the last request came from a mixture
    trust: float = 1.0

    def reset(self) -> None:
        self.accepted, self.memory, self.leaped = None, [], False

    def accept(self, iterate: Iterate) -> None:
        if self.accepted is not None:
            self.memory.append(self.accepted.pairs)
        self.accepted, self.trust = iterate, min(1.0, 2 * self.trust)

    def reject(self, iterate: Iterate) -> None:
        """A failed leap still tells how the sites respond."""
        self.memory.append(iterate.pairs)
        self.trust, self.leaped = max(self.trust / 8, 1e-3), False

    def leap(self, coupling: Coupling, rho: Array, live: Array, convex: bool) -> Pairs:
        assert self.accepted is not None
        base = self.accepted.pairs
        most = min(_MEMORY if convex else _MEMORY_NONCONVEX, _MEMORY_BYTES // (16 * rho.size))
        self.memory = self.memory[-max(most, 1) :]
        self.leaped = False
        if not self.memory:
            return base
        changes = Pairs(
            np.array([pairs.points for pairs in self.memory]) - base.points,
            np.array([pairs.gradients for pairs in self.memory]) - base.gradients,
        )
        units = np.sqrt(rho) * live[:, None]
        anchors = ((changes.points + changes.gradients / rho) * units).reshape(len(self.memory), -1)
        weights, plain = _mixture(coupling, base, changes, rho, units, anchors)
        leap = weights @ anchors
        if not 0 < norm(leap) < np.inf:
            return base
        # A root finder is as glad to reach a saddle as a minimum, so head away from it instead.
        if not convex and leap @ plain < 0:
            weights = -weights
        self.leaped = True
        length = self.trust * min(1.0, _LONGEST_LEAP * norm(plain) / norm(leap))
        return base.moved(length * weights, changes)


def _mixture(
    coupling: Coupling, base: Pairs, changes: Pairs, rho: Array, units: Array, anchors: Array
) -> tuple[Array, Array]:
    """The weights with the least residual, and the residual without them.

    Shrinkage makes the residual piecewise linear in the weights, hence the Gauss-Newton passes.
    """
    pairs, weights = base, np.zeros(len(anchors))
    targets = coupling.collect(base, rho)
    residual = plain = ((targets - base.points) * units).ravel()
    best, least = weights, np.inf
    lengths = np.einsum("ij,ij->i", anchors, anchors)
    for _ in range(_PASSES if coupling.shared else 1):
        slopes = (coupling.slopes(pairs, targets, changes, rho) - changes.points) * units
        slopes = slopes.reshape(len(anchors), -1)
        gram = slopes @ slopes.T
        gram += np.diag(1e-12 * (gram.diagonal() + lengths) + 1e-300)
        weights = np.linalg.solve(gram, slopes @ (weights @ slopes - residual))
        pairs, zeros = base.moved(weights, changes), targets == 0
        targets = coupling.collect(pairs, rho)
        residual = ((targets - pairs.points) * units).ravel()
        if norm(residual) < least:
            best, least = weights, norm(residual)
        if np.array_equal(zeros, targets == 0):
            break
    return best, plain
