"""Finds out by experiments on one site whether the clients' training obeys the proximal term.

That term, μ/2 ‖x − center‖², keeps a client near the model that it was sent. The first experiment,
or trial, shifts the center in a random direction, which only a client that uses `proximal_term`
follows. If it does not, later trials send a far larger μ. With any proximal term, that must shorten
the client's move, the change that its training makes to the model. The milder values of μ come
first, since a large one makes SGD overflow.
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
    """Finds out whether the clients' training code includes the proximal term μ/2 ‖x − center‖².

    The server cannot see that code. So it sends one site a shifted center or a much larger μ, and
    watches whether the model that comes back changes accordingly.
    """

    has_term: bool | None = None  # whether their loss has a proximal term; None if still unknown
    uses_shift: bool | None = None  # whether that term is `proximal_term`, which reads the shift
    share_followed: float = 1.0  # the share of its shift by which the site on trial moved
    ignored_mus: int = 0  # the number of trials with a larger μ that had no effect
    site: str | None = None  # the site that is on trial in this round

    @property
    def term_seems_ignored(self) -> bool:
        """Return whether the clients seem to train without the proximal term of FedProx.

        That is so once a much larger weight μ for that term has twice had no effect on their
        answers.
        """
        return self.has_term is False or (self.has_term is None and self.ignored_mus >= 2)

    def apply_to(self, site: str, request: TrainingRequest, usual_move: float) -> bool:
        """Make `request` a test of whether the client obeys the proximal term, if one is due.

        Return whether it was altered. The first test shifts the term's center, and later ones raise
        its weight μ. Nothing is changed once the answer is known, or while another site is being
        tested. `usual_move` is the distance by which this site's last ordinary training changed the
        model, and scales the shift.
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
        """Judge a test of whether a client's training obeys the proximal term; keep the result.

        The site was sent a shifted center or a larger μ. Return whether that made its `move`, the
        model returned minus the model sent, differ from its `usual_move`. `move` is None if the
        site did not answer, which counts as an overflow that the test caused. `growth` has, for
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
    """Return a vector of `size` random entries of ±1, the same in every call.

    The server shifts the center of a client's proximal term in this direction, to see if it
    follows.
    """
    return 2 * np.random.default_rng(0).integers(2, size=size, dtype=np.int8) - 1


def _share_followed(change: Array, usual_move: float) -> float:
    """Return the fraction by which a client followed a test shift of its proximal term's center.

    `change` is how its update to the model differed from its usual update, whose length is
    `usual_move`. The result is the part of `change` along the shift, divided by the shift's length.
    It is zero unless that part stands out from the noise in other directions.
    """
    along = float(change @ _random_signs(change.size))
    across = np.sqrt(max(norm(change) ** 2 - along**2 / change.size, 0.0))
    stands_out = usual_move and along > _SHIFT_SEEN * max(usual_move, across)
    return along / (_SHIFT_SENT * usual_move) if stands_out else 0.0
