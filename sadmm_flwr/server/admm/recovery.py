"""Rescues an ADMM run that diverges or oscillates, or whose sites do not come to agree.

It raises the penalty parameter ρ, and may restart from the best model so far.
"""

import logging
from dataclasses import dataclass, field

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.admm import algorithm
from sadmm_flwr.server.admm.acceleration import Acceleration
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.monitor import ProgressMonitor
from sadmm_flwr.server.admm.residuals import Residuals
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

logger = logging.getLogger(__name__)

_MOST_RESTARTS = 5
_ITERATIONS_TO_BE_STUCK = 10
_LARGEST_RHO_FACTOR = 1e7  # A fixed ρ is raised by at most this much to bring stuck sites together.


@dataclass
class Recovery:
    """Detects that an ADMM run diverges or stalls, and raises its penalty parameter ρ to help."""

    monitor: ProgressMonitor = field(default_factory=ProgressMonitor)
    restarts: int = 0
    iterations_apart: int = 0  # in a row, in which constrained sites stood still and disagreed

    @property
    def stuck_apart(self) -> bool:
        """Return whether sites with constraints have long kept solutions that differ and stay put.

        That suggests that their constraints have no point in common.
        """
        return self.iterations_apart >= _ITERATIONS_TO_BE_STUCK

    def observe(self, iterates: Iterates, residuals: Residuals, shared: bool, sent: Array) -> None:
        """Record an ADMM iteration's residuals, to notice divergence, a stall, or a deadlock.

        In a deadlock, sites with constraints neither move nor agree. `sent` is the model that the
        sites were sent, and `shared` is true if they must all agree on one model.
        """
        constrained = iterates.local.constrained.any()
        # With constraints, or in a sharing problem, a lower objective may just be infeasible.
        objective = residuals.objective if shared and not constrained else None
        self.monitor.observe(sent, objective, residuals.error(), residuals.primal)
        if constrained and residuals.stuck_apart:
            self.iterations_apart += 1
            self.monitor.idle = 0
        else:
            self.iterations_apart = 0

    def is_failing(self, iterates: Iterates) -> bool:
        """Return whether an ADMM run has diverged or stalled, so that it must restart or end.

        A stall counts only if all sites are `SADMMClient`s, since other clients' answers may be
        noisy. The result is false while constraints hold the sites' solutions apart, which is
        handled separately.
        """
        if self.iterations_apart:
            return False
        return bool(self.monitor.diverged or (self.monitor.stalled and iterates.local.native.all()))

    def may_restart(self, settings: Settings) -> bool:
        """Return whether a failing ADMM run may restart with a larger penalty parameter ρ.

        It may if the user has not fixed ρ, and it has not restarted too often.
        """
        return settings.adaptive and self.restarts < _MOST_RESTARTS

    def raise_rho_or_give_up(
        self, iterates: Iterates, acceleration: Acceleration, settings: Settings, gap: float
    ) -> Verdict | None:
        """Pull harder on sites whose solutions stay `gap` apart, or give up if that has not helped.

        A fixed penalty parameter ρ is doubled, and an automatic one rises by itself. Return None
        until ρ is at its limit, and then the status `stalled`, since the sites' constraints may
        have no point in common.
        """
        if settings.adaptive:  # Residual balancing raises an automatic ρ by itself.
            if not acceleration.tuner.at_limit:
                return None
        elif iterates.local.rho.max() < _LARGEST_RHO_FACTOR * float(settings.rho):
            iterates.local.rho *= 2
            return None
        return Verdict(
            "stalled",
            f"a gap of {gap:.3g} between the sites remains however hard it is penalised, so their "
            "constraints may exclude each other; check them, or let the method newton decide",
        )

    def restart(self, iterates: Iterates, acceleration: Acceleration, coupling: Coupling) -> None:
        """Restart a failing ADMM run with twice the penalty parameter ρ.

        If the run has diverged or its objective has risen, it goes back to its best model, with
        zero duals. Anderson acceleration forgets its history.
        """
        logger.info("No progress; going on with a larger rho")
        local, monitor = iterates.local, self.monitor
        self.restarts += 1
        acceleration.tuner.margin *= 2
        acceleration.anderson.reset()
        local.rho = acceleration.tuner.next_rho(local)
        iterates.collected = local.pairs()
        goes_back = monitor.diverged or monitor.is_worse_than_best
        if goes_back:
            iterates.targets = iterates.start[None] if monitor.best is None else monitor.best
            iterates.collected.points[:] = iterates.targets
            iterates.collected.gradients[:] = 0.0
        if not (goes_back and coupling.shared):
            algorithm.collector(iterates, coupling, iterates.collected)
        monitor.clear_alarms()
