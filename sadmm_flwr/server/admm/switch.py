"""Chooses whether each site solves its ADMM subproblem exactly, or by a cheap approximate step.

By line 5 of Algorithm 1, which is `client.switch.switch`, a site solves exactly if it is further
than a radius R from the server's model. This module adapts R, and adds the rules of the variants
`admm`, `ssadmm` and `ladmm`.
"""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.client.switch import switch
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.requests import StepKind
from sadmm_flwr.server.admm.site_iterates import SiteIterates
from sadmm_flwr.server.settings import Settings

# The automatic R lets a site's residual grow by this factor from one iteration to the next.
_ALLOWED_GROWTH = 100.0


@dataclass
class SwitchRule:
    """Decides whether a site solves its ADMM subproblem exactly, or takes a sensitivity step.

    That cheaper step updates the site's last solution by a linear prediction.
    """

    radius: float = math.inf  # the automatic R, for a run without a `switch_radius`
    last_primal: float = math.inf  # the norm of the last primal residual

    def update_radius(self, targets: Array, local: SiteIterates) -> None:
        """Update R, the distance from the server's model beyond which a site must solve exactly.

        R starts at the model's size. It falls with the sites' disagreement in the previous
        iteration, down to a thousandth of that size.
        """
        size = max(norm(targets), float(np.linalg.norm(local.points, axis=1).max()))
        self.radius = max(min(size, _ALLOWED_GROWTH * self.last_primal), 1e-3 * size)
        self.last_primal = norm(local.distances)

    def step_kind(
        self, settings: Settings, local: SiteIterates, row: int | None, number: int
    ) -> StepKind:
        """Return how site number `row` is to solve its ADMM subproblem in round `number`.

        It solves exactly, updates its last solution by a linear prediction (a sensitivity step), or
        under `ladmm` takes a gradient step. `row` is None for a site that has not answered yet, and
        so has no solution to update.
        """
        if settings.method == "ladmm":
            return StepKind.LINEARIZED
        if settings.method == "admm" or row is None:
            return StepKind.EXACT
        if (
            settings.method == "ssadmm"
        ):  # The paper's stochastic variant solves with probability δᵏ.
            # The seed depends on the round and the site, so a resumed run draws the same numbers.
            seed = [settings.seed, number, zlib.crc32(local.sites[row].encode())]
            exact = np.random.default_rng(seed).random() < settings.delta ** (number - 1)
            return StepKind.EXACT if exact else StepKind.SENSITIVITY
        if settings.switch_radius is None and local.quadratic[row]:
            return StepKind.SENSITIVITY  # The predictor is then exact at any distance.
        distance = settings.switch_distance(local.distances, row)
        radius = self.radius if settings.switch_radius is None else settings.switch_radius
        return switch(distance, radius)
