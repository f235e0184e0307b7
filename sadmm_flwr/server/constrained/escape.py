"""Without convexity, a stationary point may be a saddle or an inflection. So try to leave it."""

from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.merit import Merit
from sadmm_flwr.server.constrained.solutions import Solutions, Ties, times
from sadmm_flwr.server.constrained.step import Model, spectra
from sadmm_flwr.server.constrained.survey import Scales

_FLAT = 1e-6  # of the first ρ
_TRIES = (0.3, 3e-3, 3e-5, 3e-7)  # in natural lengths, to either side; the last two if concave


@dataclass
class Escape:
    objective: float  # at the stationary point
    concave: bool
    moves: list[Array]  # of the anchors, still to try
    # Moves that ran into a constraint. Part of them may still lead down, which the search finds.
    blocked: list[Array] = field(default_factory=list)
    touching: bool = False  # a constraint that exerts no force

    @classmethod
    def open(cls, base: Solutions, ties: Ties, scales: Scales) -> "Escape | None":
        """None if the curvature along the active constraints is clearly positive."""
        model = Model(base, ties, spectra(base), 1e6)
        flat = _FLAT * float(np.clip((scales.rho / base.rho).max(), 1e-1, 1e5))
        damping, solve = model.convexified(flat)
        concave = damping > flat
        direction = ties.along(np.random.default_rng(0).normal(size=base.points.shape))
        for _ in range(30 if concave else 6):  # inverse iteration
            direction = damping * solve(direction)
        if norm(direction) <= 1e-3:
            return None
        move = direction / base.roots
        move /= np.abs(move / scales.lengths).max()
        moves = [side * share * move for share in _TRIES[: 2 + 2 * concave] for side in (1, -1)]
        return cls(float(base.losses.sum()), concave, moves)

    @property
    def move(self) -> Array | None:
        """The next to try, if any is left."""
        return next(iter(self.moves or self.blocked), None)

    def skip(self) -> None:
        (self.moves or self.blocked).pop(0)

    def is_taken(self, base: Solutions, ties: Ties, tried: Solutions) -> bool:
        """Whether the search is to go on from `tried`, the answer to `move`."""
        if not self.moves:
            return True
        move = self.moves[0] * base.roots
        gain, noise = Merit(-ties.across(base.gradients), 1.0).gain(base, ties, tried)
        slope = norm(ties.along(base.gradients))
        if gain > 100 * noise + 10 * slope * norm(move) + 1e-13 * norm(move) ** 2:
            return True
        deflected = norm(tried.points - base.points - times(base.sensitivities, move))
        if deflected > 0.1 * norm(move) and len(self.moves) <= 2:
            self.blocked.append(self.moves[0])
            self.touching = True
        self.skip()
        return False
