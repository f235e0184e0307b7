"""What to do about an ADMM run that diverges, oscillates or cannot be feasible."""

import logging
from dataclasses import dataclass, field

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.server.admm import algorithm
from sadmm_flwr.server.admm.acceleration import Acceleration
from sadmm_flwr.server.admm.algorithm import Iterates
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.residuals import Residuals
from sadmm_flwr.server.admm.watchdog import Watchdog
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.server.verdicts import Verdict

logger = logging.getLogger(__name__)

_MOST_RESTARTS = 5
_STANDSTILL = 10  # iterations
_MOST_PRESSURE = 1e7


@dataclass
class Recovery:
    watchdog: Watchdog = field(default_factory=Watchdog)
    restarts: int = 0
    standstill: int = 0  # iterations in which constrained sites stood apart

    @property
    def standing_apart(self) -> bool:
        return self.standstill >= _STANDSTILL

    def watch(self, iterates: Iterates, found: Residuals, shared: bool, sent: Array) -> None:
        constrained = iterates.ledger.constrained.any()
        # With constraints, or split variables, a lower objective may just be an infeasible one.
        objective = found.objective if shared and not constrained else None
        self.watchdog.watch(sent, objective, found.error(), found.primal)
        self.standstill = self.standstill + 1 if constrained and found.standing_apart else 0
        if self.standstill:
            self.watchdog.idle = 0

    def in_trouble(self, iterates: Iterates) -> bool:
        dog = self.watchdog
        return not self.standstill and bool(
            dog.blown_up or (dog.stuck and iterates.ledger.native.all())
        )

    def may_restart(self, settings: Settings) -> bool:
        return settings.adaptive and self.restarts < _MOST_RESTARTS

    def press(
        self, iterates: Iterates, acceleration: Acceleration, settings: Settings, gap: float
    ) -> Verdict | None:
        """The sites stand still and apart. If no rho moves them, there may be no common point."""
        pressed = acceleration.tuner.at_limit  # balancing raises an automatic rho by itself
        if not settings.adaptive:
            pressed = iterates.ledger.rho.max() >= _MOST_PRESSURE * float(settings.rho)
            iterates.ledger.rho *= 1 if pressed else 2
        if not pressed:
            return None
        return Verdict(
            "stalled",
            f"a gap of {gap:.3g} between the sites remains however hard it is penalised, so their "
            "constraints may exclude each other; check them, or let the method newton decide",
        )

    def restart(self, iterates: Iterates, acceleration: Acceleration, coupling: Coupling) -> None:
        logger.info("No progress; going on with a larger rho")
        ledger, dog = iterates.ledger, self.watchdog
        self.restarts += 1
        acceleration.tuner.margin *= 2
        acceleration.anderson.reset()
        ledger.rho, iterates.basis = acceleration.tuner.choose(ledger), ledger.pairs()
        if astray := dog.blown_up or dog.off_best:
            iterates.targets = iterates.start[None] if dog.best is None else dog.best
            iterates.basis.points[:], iterates.basis.gradients[:] = iterates.targets, 0.0
        if not (astray and coupling.shared):
            algorithm.collector(iterates, coupling, iterates.basis)
        dog.forgive()
