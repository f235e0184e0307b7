"""The radius R of the switch, and the other rules by which the variants of ADMM pick a step.

The switch itself, line 5 of Algorithm 1, is `client.switch.switch`.
"""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.client.switch import switch
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.requests import StepKind
from sadmm_flwr.server.admm.ledger import Ledger
from sadmm_flwr.server.settings import Settings

# The automatic R lets a site's residual grow this much from one iteration to the next.
_LEEWAY = 100.0


@dataclass
class Switch:
    radius: float = math.inf  # the automatic R
    last_primal: float = math.inf

    def tighten(self, targets: Array, ledger: Ledger) -> None:
        """R starts at the size of the model, and follows the primal residual down."""
        size = max(norm(targets), float(np.linalg.norm(ledger.points, axis=1).max()))
        self.radius = max(min(size, _LEEWAY * self.last_primal), 1e-3 * size)
        self.last_primal = norm(ledger.distances)

    def step(self, settings: Settings, ledger: Ledger, row: int | None, number: int) -> StepKind:
        if settings.method == "ladmm":
            return StepKind.LINEARIZED
        if settings.method == "admm" or row is None:
            return StepKind.EXACT
        if settings.method == "ssadmm":
            # Seeded by round and site, so that a resumed run draws what an unbroken one would.
            key = [settings.seed, number, zlib.crc32(ledger.sites[row].encode())]
            exact = np.random.default_rng(key).random() < settings.delta ** (number - 1)
            return StepKind.EXACT if exact else StepKind.SENSITIVITY
        if settings.switch_radius is None and ledger.quadratic[row]:
            return StepKind.SENSITIVITY  # the predictor is exact at any distance
        distance = settings.switch_distance(ledger.distances, row)
        radius = self.radius if settings.switch_radius is None else settings.switch_radius
        return switch(distance, radius)
