"""Finds out, from one site's replies, which parts of a request foreign clients use.

The first trial sends a shift along a random direction, which only `proximal_term` follows. The
others send a far larger μ, which must shorten the move of a client with any proximal term. Mild
ones come first, since a large one makes SGD overflow.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.requests import TrainingRequest
from sadmm_flwr.protocol.shift import half_precision

_TRIAL_MUS = (15.0, 150.0, 1e9)
_SHORTER, _LONGER = 0.35, 5.0  # than the site's usual move
# In units of what the site's usual move has along a random direction. A client shows if it
# follows half a percent of its shift, and a dual that it follows less would do next to nothing.
_SHIFT_SENT, _SHIFT_SEEN = 1000.0, 5.0


@dataclass
class Trials:
    has_term: bool | None = None  # whether the clients' loss has a proximal term
    uses_shift: bool | None = None
    followed: float = 1.0  # the share of its shift by which the site on trial moved
    passed: int = 0  # trials of μ that had no effect
    site: str | None = None  # on trial in this round

    @property
    def doubtful(self) -> bool:
        return self.has_term is False or (self.has_term is None and self.passed >= 2)

    def pose(self, site: str, request: TrainingRequest, usual_move: float) -> bool:
        """Turn the request into this round's trial, if one is due."""
        if self.site not in (None, site) or None not in (self.has_term, self.uses_shift):
            return False
        self.site, size = site, request.point.size
        if self.uses_shift is None:
            request.shift = half_precision(_SHIFT_SENT * usual_move / size * _signs(size))
        else:
            request.proximal_mu = _TRIAL_MUS[self.passed] * max(1.0, request.proximal_mu)
        return True

    def judge(self, move: Array | None, usual_move: Array, growth: list[float]) -> bool:
        """Whether the trial had an effect on the site's `move`. None is how an overflow looks.

        `growth` is the other sites' moves over their last ones.
        """
        self.site = None
        if self.uses_shift is None:
            if move is not None:
                self.followed = _share_followed(move - usual_move, norm(usual_move))
                self.has_term = True if self.followed else self.has_term
            self.uses_shift = bool(self.followed)
            return self.uses_shift
        own = np.inf if move is None else norm(move) / (norm(usual_move) or 1e-300)
        others = float(np.median(growth or [1.0]))  # moves vary, so it must stand out from both
        if not _SHORTER * min(others, 1.0) < own < _LONGER * max(others, 1.0):
            self.has_term = True
            return True
        self.passed += 1
        self.has_term = False if self.passed == len(_TRIAL_MUS) else None
        return False


def _signs(size: int) -> Array:
    return 2 * np.random.default_rng(0).integers(2, size=size, dtype=np.int8) - 1


def _share_followed(change: Array, usual_move: float) -> float:
    """Zero unless it stands out from the change in other directions."""
    along = float(change @ _signs(change.size))
    across = np.sqrt(max(norm(change) ** 2 - along**2 / change.size, 0.0))
    seen = usual_move and along > _SHIFT_SEEN * max(usual_move, across)
    return along / (_SHIFT_SENT * usual_move) if seen else 0.0
