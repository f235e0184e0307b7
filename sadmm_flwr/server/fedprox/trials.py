"""Finds out by experiments on one site whether the clients' training uses the proximal term.

A client's move is the change that its training makes to the model that it was sent. The first trial
sends a shift of the proximal term's center in a random direction, which only `proximal_term`
follows. The other trials send a far larger μ, which must shorten the move of a client with any
proximal term. The mild ones come first, since a large μ makes SGD overflow.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.requests import TrainingRequest
from sadmm_flwr.protocol.shift import half_precision

_TRIAL_MUS = (15.0, 150.0, 1e9)
# A larger μ has had an effect if it changes the length of the site's move beyond these factors.
_SHORTER = 0.35
_LONGER = 5.0
# These are the size of the trial shift and of the least response that counts, as multiples of what
# the site's usual move has along a random direction. So a client is noticed if it follows half a
# percent of its shift. A dual that it follows less would do next to nothing.
_SHIFT_SENT = 1000.0
_SHIFT_SEEN = 5.0


@dataclass
class ProximalTrials:
    """Tests on one site at a time whether the clients respond to `proximal_mu` and to a shift."""

    has_term: bool | None = None  # whether their loss has a proximal term; None if still unknown
    uses_shift: bool | None = None  # whether that term is `proximal_term`, which reads the shift
    share_followed: float = 1.0  # the share of its shift by which the site on trial moved
    ignored_mus: int = 0  # the number of trials with a larger μ that had no effect
    site: str | None = None  # the site that is on trial in this round

    @property
    def term_seems_ignored(self) -> bool:
        """Return whether the trials so far suggest that the clients have no proximal term."""
        return self.has_term is False or (self.has_term is None and self.ignored_mus >= 2)

    def apply_to(self, site: str, request: TrainingRequest, usual_move: float) -> bool:
        """Turn the request to `site` into a trial if one is due, and return whether it was.

        `usual_move` is the length of the site's move in its last ordinary round.
        """
        has_open_question = self.has_term is None or self.uses_shift is None
        if not has_open_question or self.site not in (None, site):
            return False
        self.site = site
        if self.uses_shift is None:
            size = request.point.size
            request.shift = half_precision(_SHIFT_SENT * usual_move / size * _random_signs(size))
        else:
            request.proximal_mu = _TRIAL_MUS[self.ignored_mus] * max(1.0, request.proximal_mu)
        return True

    def judge(self, move: Array | None, usual_move: Array, growth: list[float]) -> bool:
        """Return whether the trial has changed the site's `move`, and record what that shows.

        `move` is None if the site did not answer, which is how an overflow looks. `growth` has, for
        each other site, the length of its move as a multiple of its previous one.
        """
        self.site = None
        if self.uses_shift is None:
            if move is not None:
                self.share_followed = _share_followed(move - usual_move, norm(usual_move))
                if self.share_followed:
                    self.has_term = True
            self.uses_shift = bool(self.share_followed)
            return self.uses_shift
        ratio = np.inf if move is None else norm(move) / (norm(usual_move) or 1e-300)
        # Moves vary from round to round, so the change must also stand out from the other sites'.
        typical_ratio = float(np.median(growth or [1.0]))
        if not _SHORTER * min(typical_ratio, 1.0) < ratio < _LONGER * max(typical_ratio, 1.0):
            self.has_term = True
            return True
        self.ignored_mus += 1
        self.has_term = False if self.ignored_mus == len(_TRIAL_MUS) else None
        return False


def _random_signs(size: int) -> Array:
    """Return the direction of the trial shift: a vector of random signs, the same in every call."""
    return 2 * np.random.default_rng(0).integers(2, size=size, dtype=np.int8) - 1


def _share_followed(change: Array, usual_move: float) -> float:
    """Return the share of the trial shift that appears in the `change` of a site's move.

    It is zero unless the change along the shift stands out from that in other directions.
    """
    along = float(change @ _random_signs(change.size))
    across = np.sqrt(max(norm(change) ** 2 - along**2 / change.size, 0.0))
    stands_out = usual_move and along > _SHIFT_SEEN * max(usual_move, across)
    return along / (_SHIFT_SENT * usual_move) if stands_out else 0.0
