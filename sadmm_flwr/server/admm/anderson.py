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
    """Holds the sites' solutions and gradients after one ADMM iteration, to extrapolate from.

    It also has their total loss, if that is known.
    """

    pairs: PrimalDualPairs
    loss: float | None


@dataclass
class IterateMerit:
    """Holds the two measures by which an accelerated ADMM iteration is accepted or undone."""

    residual: float  # the length of the plain ADMM step that would come next
    envelope: float | None  # the Douglas-Rachford envelope, which falls if ρ is large enough

    def is_worse_than(self, other: "IterateMerit", convex: bool) -> bool:
        """Return whether this ADMM iteration is further from a solution than the iteration `other`.

        It is if the residual has grown and the envelope, a merit function that ADMM should lower,
        has not fallen. Without convexity a rise of the envelope is enough, since a saddle has a
        small residual too.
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
    """Return two measures of an ADMM iteration, by which an extrapolation is kept or undone.

    The residual is the distance from the solutions of the sites in the mask `answered` to the model
    that they give. The Douglas-Rachford envelope is the augmented Lagrangian at that model, and is
    None if the sites' losses are unknown. Lower is better for both.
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
        """Forget the iterations to extrapolate from, after a change of sites or a restart."""
        self.accepted = None
        self.memory = []
        self.extrapolated = False

    def accept(self, iterate: AndersonIterate) -> None:
        """Keep `iterate` as the one to extrapolate from, and let the next extrapolation be longer.

        The one that was kept before joins the remembered iterations.
        """
        if self.accepted is not None:
            self.memory.append(self.accepted.pairs)
        self.accepted = iterate
        self.step_size = min(1.0, 2 * self.step_size)

    def reject(self, iterate: AndersonIterate) -> None:
        """Note that an extrapolation has made things worse, and shorten the next one.

        The sites' resulting solutions, `iterate`, are remembered all the same, since they show how
        the sites respond.
        """
        self.memory.append(iterate.pairs)
        self.step_size = max(self.step_size / 8, 1e-3)
        self.extrapolated = False

    def extrapolate(
        self, coupling: Coupling, rho: Array, answered: Array, convex: bool
    ) -> PrimalDualPairs:
        """Return the sites' solutions and gradients, extrapolated from the remembered iterations.

        The step goes towards the combination of those iterations that minimises ADMM's residual
        over the sites in the mask `answered`. If there is no such step, the last accepted values
        are returned. `extrapolated` is set to say which happened.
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
    """Return the weights of an Anderson extrapolation, and ADMM's residual before it.

    `changes` holds earlier iterations minus the current one, `base`. The weights w make the
    residual smallest at the point base + Σ_k w_k changes_k. An ℓ1 penalty makes that residual
    piecewise linear, so this least-squares problem takes a few Gauss-Newton passes.
    `anchor_changes` only sizes a tiny ridge term that keeps it solvable.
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
