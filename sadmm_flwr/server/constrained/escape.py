"""Tries to leave a constrained stationary point, which without convexity may be a saddle."""

from dataclasses import dataclass, field

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.constrained.constraint import CouplingConstraint
from sadmm_flwr.server.constrained.merit import MeritFunction
from sadmm_flwr.server.constrained.scaling import ProblemScales
from sadmm_flwr.server.constrained.solutions import SiteSolutions, multiply_each
from sadmm_flwr.server.constrained.step import EnvelopeModel

_FLAT = 1e-6  # A curvature below this share of the first ρ counts as none.
# These distances are tried to both sides, as shares of the parameters' scales.
_DISTANCES_IF_FLAT = (0.3, 3e-3)
_DISTANCES_IF_CONCAVE = (0.3, 3e-3, 3e-5, 3e-7)


@dataclass
class ConstrainedEscape:
    """Tests whether a stationary point is a saddle, by moves along a flat or concave direction.

    It shifts the points that the sites are pulled towards, and sees whether the objective falls.
    """

    objective: float  # at the stationary point
    concave: bool  # The direction has negative curvature, and is not just flat.
    moves: list[Array]  # the moves of the anchors that are still to be tried
    # These moves ran into a constraint. A part of one may still lead down, so they get a search.
    blocked: list[Array] = field(default_factory=list)
    touching: bool = False  # The point lies on a constraint whose multiplier is zero.

    @classmethod
    def begin(
        cls, base: SiteSolutions, constraint: CouplingConstraint, scales: ProblemScales
    ) -> "ConstrainedEscape | None":
        """Plan moves that test whether the stationary point `base` is a saddle.

        They go both ways along its direction of least curvature, at ever shorter distances. Return
        None if the curvature along the active constraints is clearly positive, so that it is a
        minimum.
        """
        model = EnvelopeModel(base, constraint, penalty=1e6)
        flat = _FLAT * float(np.clip((scales.rho / base.rho).max(), 1e-1, 1e5))
        damping, solve = model.convexified(flat)
        concave = damping > flat
        direction = constraint.tangential(np.random.default_rng(0).normal(size=base.points.shape))
        for _ in range(30 if concave else 6):  # This is inverse iteration.
            direction = damping * solve(direction)
        if norm(direction) <= 1e-3:
            return None
        move = direction / base.sqrt_rho
        move /= np.abs(move / scales.parameters).max()
        distances = _DISTANCES_IF_CONCAVE if concave else _DISTANCES_IF_FLAT
        moves = [side * distance * move for distance in distances for side in (1, -1)]
        return cls(float(base.losses.sum()), concave, moves)

    @property
    def next_move(self) -> Array | None:
        """Return the next move to try away from a possible saddle, or None if none is left.

        It is added to the points that the sites are pulled towards.
        """
        return next(iter(self.moves or self.blocked), None)

    def discard_move(self) -> None:
        """Drop the move away from a possible saddle that has just been tried."""
        (self.moves or self.blocked).pop(0)

    def judge(
        self, base: SiteSolutions, constraint: CouplingConstraint, tried: SiteSolutions
    ) -> bool:
        """Return whether to go on from `tried`, the solutions after a move off the possible saddle.

        That is so if the objective, with a charge for the sites' disagreement, is clearly below
        that at the saddle `base`. Otherwise the move is dropped. If even the shortest move runs
        into a constraint, a part of it may still lead down. It is then repeated after all others,
        and accepted without this test.
        """
        if not self.moves:
            return True
        move = self.moves[0] * base.sqrt_rho
        merit = MeritFunction(constraint, -constraint.normal(base.gradients), 1.0)
        decrease, error = merit.actual_decrease(base, tried)
        slope = norm(constraint.tangential(base.gradients))
        if decrease > 100 * error + 10 * slope * norm(move) + 1e-13 * norm(move) ** 2:
            return True
        deflection = norm(tried.points - base.points - multiply_each(base.sensitivities, move))
        is_shortest = len(self.moves) <= 2
        if is_shortest and deflection > 0.1 * norm(move):
            self.blocked.append(self.moves[0])
            self.touching = True
        self.discard_move()
        return False
