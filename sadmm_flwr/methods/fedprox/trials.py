"""Finds out from one site's replies whether foreign clients heed the proximal term.

A far larger μ must shorten a client's move. Mild ones come first, since a large one makes SGD
overflow, and a client that has once responded is not asked again.
"""

from dataclasses import dataclass

import numpy as np

_TRIAL_MUS = (15.0, 150.0, 1e9)
_SHORTER, _LONGER = 0.35, 5.0  # than the site's usual move


@dataclass
class Heeding:
    heeds: bool | None = None
    passed: int = 0  # trials that had no effect
    site: str | None = None  # on trial in this round

    @property
    def doubtful(self) -> bool:
        return self.heeds is False or (self.heeds is None and self.passed >= 2)

    def trial_mu(self, site: str, usual: float) -> float | None:
        """The μ to send if `site` is to be this round's trial."""
        if self.heeds is not None or self.site not in (None, site):
            return None
        self.site = site
        return _TRIAL_MUS[self.passed] * max(1.0, usual)

    def judge(self, growth: dict[str, float]) -> bool:
        """`growth` is each site's move over its last one. Says whether the trial had an effect."""
        site, self.site = self.site, None
        if site is None:
            return False
        own = growth.pop(site, np.inf)  # no valid reply is what an overflow looks like
        if not _SHORTER < own / (np.median([*growth.values()] or [1.0]) or 1.0) < _LONGER:
            self.heeds = True
            return True
        self.passed += 1
        self.heeds = False if self.passed == len(_TRIAL_MUS) else None
        return False
