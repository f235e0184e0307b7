"""Between two ADMM iterations: choose the next rho, and the pairs to collect."""

from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import norm
from sadmm_flwr.server.admm import algorithm
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.anderson import Anderson, Iterate, merit
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.tuning import Tuner


@dataclass
class Acceleration:
    anderson: Anderson = field(default_factory=Anderson)
    tuner: Tuner = field(default_factory=Tuner)

    def advance(self, iterates: Iterates, coupling: Coupling, tune: bool, leap: bool) -> str:
        """Collect, and return the kind of update. Without `tune` and `leap` this is Algorithm 1."""
        anderson, tuner, ledger, live = self.anderson, self.tuner, iterates.ledger, iterates.live
        # At a constraint no rho is large enough for the envelope to measure progress, and leaps
        # that lower it can lead far away. Without convexity there is nothing better.
        kinked = tuner.convex and ledger.constrained.any()
        iterate = Iterate(ledger.pairs(), None if kinked else ledger.loss())
        worse = (tune or anderson.leaped) and self._is_worse(iterate, iterates, coupling)
        if worse and anderson.leaped and anderson.accepted is not None:
            anderson.reject(iterate)
            algorithm.collector(iterates, coupling, anderson.accepted.pairs)
            return "rejected"
        if worse and ledger.native.all():
            tuner.stumble()
        anderson.accept(iterate)
        if tune:
            tuner.balance(coupling, iterate.pairs, ledger, live)
            ledger.rho[live] = tuner.choose(ledger)[live]
        if not leap:
            anderson.memory.clear()
        basis = anderson.leap(coupling, ledger.rho, live, tuner.convex) if leap else iterate.pairs
        algorithm.collector(iterates, coupling, basis)
        return "accelerated" if leap and anderson.leaped else "plain"

    def _is_worse(self, iterate: Iterate, iterates: Iterates, coupling: Coupling) -> bool:
        if self.anderson.accepted is None:
            return False
        ledger = iterates.ledger
        now = merit(iterate, coupling, ledger.rho, iterates.live)
        before = merit(self.anderson.accepted, coupling, ledger.rho, iterates.live)
        measurable = now.residual > 1e-12 * norm(np.sqrt(ledger.rho) * ledger.points)
        return measurable and now.worse_than(before, self.tuner.convex)
