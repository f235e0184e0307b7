"""`rho="auto"`: each site's rho from its curvature, times one scale that balances the residuals."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.scaling import CONVEXITY_MARGIN, START_SCALE, metric
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.ledger import Ledger, Pairs

_BALANCING_RATE = 0.1
_LARGEST_CHANGE = 1.5
_SCALES = (1e-6, 1e6)
# A client that solves by SGD has noisy answers and a step size that a large mu would break.
_FOREIGN_SCALES = (START_SCALE / 100, START_SCALE * 20)
_POOLED_SHARE = 0.5
_MOST_CAUTION = 1e4


@dataclass
class Tuner:
    scale: float = START_SCALE
    caution: float = 1.0  # raised when plain steps go wrong; it fades
    margin: float = 1.0  # raised for good by each recovery
    convex: bool = True  # no site has reported negative curvature

    @property
    def at_limit(self) -> bool:
        return self.scale >= _SCALES[1]

    def stumble(self) -> None:
        self.caution = min(_MOST_CAUTION, 1.5 * self.caution)

    def balance(self, coupling: Coupling, pairs: Pairs, ledger: Ledger, live: Array) -> None:
        """Raise the scale if the sites mostly disagree, and lower it if they mostly creep."""
        targets = coupling.collect(pairs, ledger.rho)
        progress, units = coupling.progress(pairs, targets, ledger.rho), np.sqrt(ledger.rho)
        creep = norm((units * progress)[live])
        disagreement = norm((units * (targets - pairs.points - progress))[live])
        if max(creep, disagreement) <= 1e-13 * norm(units * pairs.points):
            return
        change = (disagreement / max(creep, 1e-30 * disagreement)) ** _BALANCING_RATE
        change = min(max(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        low, high = _SCALES if ledger.native.all() else _FOREIGN_SCALES
        # Far below its curvature, a site's answer depends too nonlinearly on its anchor.
        if (ledger.measured & ~ledger.quadratic & ~ledger.constrained).any() or not self.convex:
            low = START_SCALE / 10
        self.scale = min(max(self.scale * change, low), high)

    def choose(self, ledger: Ledger) -> Array:
        """Every site's rho for the next iteration."""
        self.convex &= not ledger.concavity.any()
        self.caution = max(1.0, 0.9 * self.caution)
        measured = ledger.measured[:, None]
        # A site that sees little curvature here may see much at the next anchor.
        pooled = ledger.curvature.sum(axis=0) * (ledger.rows / ledger.rows.sum())[:, None]
        # Under constraints, a parameter that a site's loss ignores still needs the right unit.
        informed = ledger.quadratic[:, None] & ((ledger.curvature > 0) | ~ledger.constrained.any())
        share = np.where(informed, 0.0, _POOLED_SHARE)
        blend = metric((1 - share) * ledger.curvature + share * pooled, self.convex)
        shape = np.where(measured, blend, ledger.first_rho / START_SCALE)
        floor = ledger.concavity * np.exp(np.log(ledger.rho / shape).mean(axis=1))
        multiple = np.maximum(self.scale, CONVEXITY_MARGIN * floor) * self.caution * self.margin
        rho = shape * multiple[:, None]
        return np.asarray(rho if self.convex else np.maximum(rho, 0.5 * ledger.rho))
