"""Speeds up ADMM by Anderson acceleration, which extrapolates from the last few iterations.

ADMM is treated as a fixed-point iteration; see Walker and Ni, "Anderson acceleration for
fixed-point iterations" (2011). A step that makes things worse is undone. One test for that is the
Douglas-Rachford envelope of Themelis and Patrinos, "Douglas-Rachford splitting and ADMM for
nonconvex optimization: tight convergence results" (2020).
"""

from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.site_iterates import PrimalDualPairs

# This many iterations are remembered. Old ones mislead sooner if the problem is not convex.
_MEMORY = 40
_MEMORY_NONCONVEX = 20
_MEMORY_BYTES = 1 << 28
_GAUSS_NEWTON_PASSES = 3
_LONGEST_STEP = 1e4  # An Anderson step is at most this many times as long as the plain one.


@dataclass
class AndersonIterate:
    """Holds the sites' x_i and −λ_i after one iteration, and their total loss if that is known."""

    pairs: PrimalDualPairs
    loss: float | None


@dataclass
class IterateMerit:
    """Holds the two measures by which an accelerated ADMM iteration is accepted or undone."""

    residual: float  # the length of the plain ADMM step that would come next
    envelope: float | None  # the Douglas-Rachford envelope, which falls if ρ is large enough

    def is_worse_than(self, other: "IterateMerit", convex: bool) -> bool:
        """Return whether the residual has grown since `other`, and the envelope has not fallen.

        Without convexity a rise of the envelope is enough, since a saddle has a small residual too.
        """
        has_grown = self.residual > other.residual
        if self.envelope is None or other.envelope is None:
            return has_grown
        rise = self.envelope - other.envelope
        rounding_error = 1e-13 * abs(other.envelope)
        return (has_grown and rise > -rounding_error) or (not convex and rise > rounding_error)


def iterate_merit(
    iterate: AndersonIterate, coupling: Coupling, rho: Array, answered: Array
) -> IterateMerit:
    """Return the fixed-point residual and the Douglas-Rachford envelope of an ADMM iterate.

    The residual counts only the sites in the mask `answered`.
    """
    targets = coupling.collect(iterate.pairs, rho)
    step = targets - iterate.pairs.points
    envelope = None
    if iterate.loss is not None:
        change_in_loss = np.vdot(iterate.pairs.gradients + 0.5 * rho * step, step)
        envelope = iterate.loss + float(change_in_loss) + coupling.value(targets)
    return IterateMerit(norm((np.sqrt(rho) * step)[answered]), envelope)


@dataclass
class Anderson:
    """Remembers recent ADMM iterates, and combines them into one with a smaller residual."""

    accepted: AndersonIterate | None = None  # the last iterate that was not undone
    memory: list[PrimalDualPairs] = field(default_factory=list)  # earlier ones, the oldest first
    extrapolated: bool = False  # The last requests came from an Anderson step.
    step_size: float = 1.0  # the share of that step that is taken; it shrinks after a rejection

    def reset(self) -> None:
        """Forget all earlier iterates, because the sites or ρ have changed too much."""
        self.accepted = None
        self.memory = []
        self.extrapolated = False

    def accept(self, iterate: AndersonIterate) -> None:
        """Make `iterate` the one to extrapolate from, and let the next step be longer."""
        if self.accepted is not None:
            self.memory.append(self.accepted.pairs)
        self.accepted = iterate
        self.step_size = min(1.0, 2 * self.step_size)

    def reject(self, iterate: AndersonIterate) -> None:
        """Shorten the next step after a failed one, but remember how the sites responded to it."""
        self.memory.append(iterate.pairs)
        self.step_size = max(self.step_size / 8, 1e-3)
        self.extrapolated = False

    def extrapolate(
        self, coupling: Coupling, rho: Array, answered: Array, convex: bool
    ) -> PrimalDualPairs:
        """Return the x_i and −λ_i after an Anderson step, or the accepted ones if there is none.

        The step minimises the residual of the sites in the mask `answered`.
        """
        assert self.accepted is not None
        base = self.accepted.pairs
        room = min(_MEMORY if convex else _MEMORY_NONCONVEX, _MEMORY_BYTES // (16 * rho.size))
        self.memory = self.memory[-max(room, 1) :]
        self.extrapolated = False
        if not self.memory:
            return base
        changes = PrimalDualPairs(
            np.array([pairs.points for pairs in self.memory]) - base.points,
            np.array([pairs.gradients for pairs in self.memory]) - base.gradients,
        )
        units = np.sqrt(rho) * answered[:, None]
        anchor_changes = (changes.points + changes.gradients / rho) * units
        anchor_changes = anchor_changes.reshape(len(self.memory), -1)
        weights, plain_step = _best_weights(coupling, base, changes, rho, units, anchor_changes)
        step = weights @ anchor_changes
        if not 0 < norm(step) < np.inf:
            return base
        # A root finder is drawn to a saddle as much as to a minimum, so the step is turned round.
        if not convex and step @ plain_step < 0:
            weights = -weights
        self.extrapolated = True
        length = self.step_size * min(1.0, _LONGEST_STEP * norm(plain_step) / norm(step))
        return base.moved(length * weights, changes)


def _best_weights(
    coupling: Coupling,
    base: PrimalDualPairs,
    changes: PrimalDualPairs,
    rho: Array,
    units: Array,
    anchor_changes: Array,
) -> tuple[Array, Array]:
    """Return the weights of `changes` that minimise the residual, and the residual of `base`.

    Shrinkage makes the residual piecewise linear in the weights, so this least-squares problem
    takes a few Gauss-Newton passes. `anchor_changes` sets the size of its regularisation.
    """
    count = len(anchor_changes)
    squared_lengths = np.einsum("ij,ij->i", anchor_changes, anchor_changes)
    pairs = base
    targets = coupling.collect(base, rho)
    residual = plain_step = ((targets - base.points) * units).ravel()
    weights = best_weights = np.zeros(count)
    least_residual = np.inf
    for _ in range(_GAUSS_NEWTON_PASSES if coupling.shared else 1):
        jacobian = (coupling.slopes(pairs, targets, changes, rho) - changes.points) * units
        jacobian = jacobian.reshape(count, -1)
        gram = jacobian @ jacobian.T
        gram += np.diag(1e-12 * (gram.diagonal() + squared_lengths) + 1e-300)
        weights = np.linalg.solve(gram, jacobian @ (weights @ jacobian - residual))
        zeros_before = targets == 0
        pairs = base.moved(weights, changes)
        targets = coupling.collect(pairs, rho)
        residual = ((targets - pairs.points) * units).ravel()
        if norm(residual) < least_residual:
            best_weights = weights
            least_residual = norm(residual)
        if np.array_equal(zeros_before, targets == 0):
            break
    return best_weights, plain_step
