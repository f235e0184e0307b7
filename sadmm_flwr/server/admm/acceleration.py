"""Prepares the next ADMM iteration: it adapts ρ, extrapolates, and then runs the collector."""

from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import norm
from sadmm_flwr.server.admm import algorithm
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.anderson import Anderson, AndersonIterate, iterate_merit
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.tuning import RhoTuner


@dataclass
class Acceleration:
    """Combines the two things that speed ADMM up: Anderson acceleration, and an automatic ρ."""

    anderson: Anderson = field(default_factory=Anderson)
    tuner: RhoTuner = field(default_factory=RhoTuner)

    def advance(self, iterates: Iterates, coupling: Coupling, tune: bool, accelerate: bool) -> str:
        """Compute the next x_0, and return the `update` for the record of the round.

        `tune` adapts ρ first, and `accelerate` takes an Anderson step. Without either, this is the
        collector of Algorithm 1.
        """
        anderson, tuner = self.anderson, self.tuner
        local, answered = iterates.local, iterates.answered
        # At a constraint no ρ is large enough for the envelope to measure progress, and steps that
        # lower it can lead far away. Without convexity there is no better measure.
        ignores_envelope = tuner.convex and local.constrained.any()
        iterate = AndersonIterate(local.pairs(), None if ignores_envelope else local.total_loss())
        if (tune or anderson.extrapolated) and self._is_worse(iterate, iterates, coupling):
            if anderson.extrapolated and anderson.accepted is not None:
                anderson.reject(iterate)
                algorithm.collector(iterates, coupling, anderson.accepted.pairs)
                return "rejected"
            if local.native.all():
                tuner.note_setback()
        anderson.accept(iterate)
        if tune:
            tuner.balance(coupling, iterate.pairs, local, answered)
            local.rho[answered] = tuner.next_rho(local)[answered]
        if not accelerate:
            anderson.memory.clear()
            algorithm.collector(iterates, coupling, iterate.pairs)
            return "plain"
        pairs = anderson.extrapolate(coupling, local.rho, answered, tuner.convex)
        algorithm.collector(iterates, coupling, pairs)
        return "accelerated" if anderson.extrapolated else "plain"

    def _is_worse(self, iterate: AndersonIterate, iterates: Iterates, coupling: Coupling) -> bool:
        """Return whether the sites' new answers are worse than the last accepted ones."""
        if self.anderson.accepted is None:
            return False
        local = iterates.local
        new = iterate_merit(iterate, coupling, local.rho, iterates.answered)
        old = iterate_merit(self.anderson.accepted, coupling, local.rho, iterates.answered)
        is_above_rounding = new.residual > 1e-12 * norm(np.sqrt(local.rho) * local.points)
        return is_above_rounding and new.is_worse_than(old, self.tuner.convex)
