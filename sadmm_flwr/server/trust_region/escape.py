"""Looks for a lower point near a stationary point that may be a saddle or an inflection."""

import math
from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.server.trust_region.candidate import Candidate
from sadmm_flwr.server.trust_region.diagnosis import Diagnosis, PointKind
from sadmm_flwr.server.trust_region.evaluation import PooledEvaluation


@dataclass
class SaddleEscape:
    """Tries to leave a possible saddle, by ever shorter steps along a flat or concave direction."""

    candidate: Candidate  # the stationary point
    diagnosis: Diagnosis
    points: list[Array]  # the points that are still to be tried, the farthest first

    @classmethod
    def along(cls, direction: Array, candidate: Candidate, diagnosis: Diagnosis) -> "SaddleEscape":
        """Plan points along `direction` that may be lower than the suspected saddle `candidate`.

        Each is ten times nearer than the last. Both sides are tried, unless the curvature is
        clearly negative.
        """
        model_size = norm(candidate.units * candidate.x)
        distance = max(0.1 * model_size, 0.5 * math.sqrt(abs(candidate.objective))) or 1.0
        if diagnosis.kind == PointKind.SADDLE:  # The curvature is negative, so one side will do.
            leads_uphill = direction @ (candidate.residual * candidate.moving) > 0
            sides = [-1 if leads_uphill else 1]
            tries = 10
        else:
            sides = [1, -1]
            tries = 4
        shares = [side * 0.6 * 0.1**k for k in range(tries) for side in sides]
        moves = [distance * share * direction for share in shares]
        return cls(candidate, diagnosis, [candidate.x + move * candidate.moving for move in moves])

    def succeeded(self, tried: PooledEvaluation, tol: float) -> bool:
        """Return whether the objective in `tried` is clearly below that at the suspected saddle."""
        candidate = self.candidate
        least_decrease = candidate.rounding_error + candidate.negligible_decrease(tol)
        if self.diagnosis.kind != PointKind.SADDLE:  # An ordinary Newton step would gain this too.
            least_decrease += self.diagnosis.decrement
        return tried.objective < candidate.objective - least_decrease

    def is_over(self, tried: PooledEvaluation | None) -> bool:
        """Return whether to stop looking near a suspected saddle, after `tried` was no lower.

        That is so if no point is left to try, or if the loss is level, so that nearer ones cannot
        help.
        """
        if not self.points:
            return True
        if tried is None or self.diagnosis.kind == PointKind.SADDLE:
            return False
        return tried.objective <= self.candidate.objective + self.candidate.rounding_error
