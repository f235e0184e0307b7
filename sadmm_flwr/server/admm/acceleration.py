"""Computes the server's next ADMM model, after adapting ρ and extrapolating to speed ADMM up."""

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
    """Speeds ADMM up, by Anderson's extrapolation and by adapting the penalty parameter ρ."""

    anderson: Anderson = field(default_factory=Anderson)
    tuner: RhoTuner = field(default_factory=RhoTuner)

    def advance(self, iterates: Iterates, coupling: Coupling, tune: bool, accelerate: bool) -> str:
        """Compute the server's next model from the sites' solutions, and store it in `iterates`.

        `tune` adapts the penalty parameter ρ first, and `accelerate` extrapolates from the last
        iterations by Anderson's method. If the last extrapolation made things worse, it is undone
        instead. Return the round's label for the history: "plain", "accelerated" or "rejected".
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
        """Return whether this ADMM iteration is further from convergence than the last kept one.

        The sites' solutions in `iterate` are judged by ADMM's residual, and by a merit function
        that ADMM should lower. If they are worse, the caller undoes its extrapolation or raises ρ.
        """
        if self.anderson.accepted is None:
            return False
        local = iterates.local
        new = iterate_merit(iterate, coupling, local.rho, iterates.answered)
        old = iterate_merit(self.anderson.accepted, coupling, local.rho, iterates.answered)
        is_above_rounding = new.residual > 1e-12 * norm(np.sqrt(local.rho) * local.points)
        return is_above_rounding and new.is_worse_than(old, self.tuner.convex)
