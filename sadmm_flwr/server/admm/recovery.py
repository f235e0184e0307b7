"""Raises ρ or restarts when an ADMM run diverges, oscillates, or leaves the sites apart."""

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
    """Detects that an ADMM run is failing, and tries to rescue it with a larger ρ."""

    monitor: ProgressMonitor = field(default_factory=ProgressMonitor)
    restarts: int = 0
    iterations_apart: int = 0  # in a row, in which constrained sites stood still and disagreed

    @property
    def stuck_apart(self) -> bool:
        """Return whether constrained sites have long stood still without agreeing."""
        return self.iterations_apart >= _ITERATIONS_TO_BE_STUCK

    def observe(self, iterates: Iterates, residuals: Residuals, shared: bool, sent: Array) -> None:
        """Record the residuals of the iteration in which the sites were sent the targets `sent`.

        `shared` is true for a consensus problem.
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
        """Return whether the run has diverged, or has stalled although all sites solve exactly."""
        if self.iterations_apart:
            return False
        return bool(self.monitor.diverged or (self.monitor.stalled and iterates.local.native.all()))

    def may_restart(self, settings: Settings) -> bool:
        """Return whether ρ is automatic and the run has restarts left."""
        return settings.adaptive and self.restarts < _MOST_RESTARTS

    def raise_rho_or_give_up(
        self, iterates: Iterates, acceleration: Acceleration, settings: Settings, gap: float
    ) -> Verdict | None:
        """Raise ρ to close the `gap` between stuck sites, or give a verdict if ρ is at its limit.

        If no ρ moves the sites, their constraints may have no point in common.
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
        """Continue with twice the ρ, and from the best model if the run has moved away from it."""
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
