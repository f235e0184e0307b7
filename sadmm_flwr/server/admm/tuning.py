"""Chooses ADMM's penalty parameter ρ for `rho="auto"`: a site's Hessian diagonal times a factor.

The factor is common to all sites, and keeps the primal and dual residuals of a similar size. That
is the residual balancing of He, Yang and Wang, "Alternating direction method with self-adaptive
penalty parameters for monotone variational inequalities" (2000).
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.protocol.scaling import CONVEXITY_MARGIN, FIRST_RHO_FRACTION, rho_weights
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.site_iterates import PrimalDualPairs, SiteIterates

# In each iteration the factor changes by the residuals' ratio to this power, within a limit.
_BALANCING_RATE = 0.1
_LARGEST_CHANGE = 1.5
_SCALE_RANGE = (1e-6, 1e6)
# A client that solves by SGD has noisy answers, and a step size that a large μ would break.
_SCALE_RANGE_OTHER_CLIENTS = (FIRST_RHO_FRACTION / 100, FIRST_RHO_FRACTION * 20)
# A site that sees little curvature at its point may see much at the next. So this share of its ρ
# comes from the curvature of all sites.
_POOLED_SHARE = 0.5
_MOST_CAUTION = 1e4


@dataclass
class RhoTuner:
    """Adapts ρ, the strength with which ADMM pulls each site towards the server's model.

    It follows the site's curvature, times a factor that balances the primal and dual residuals.
    """

    # The ratio of ρ to the curvature, which residual balancing sets.
    scale: float = FIRST_RHO_FRACTION
    caution: float = 1.0  # a factor on ρ that rises when plain steps go wrong, and then fades
    margin: float = 1.0  # a factor on ρ that each restart doubles for good
    convex: bool = True  # No site has reported negative curvature.

    @property
    def at_limit(self) -> bool:
        """Return whether tuning has raised ADMM's penalty parameter ρ as far as it may."""
        return self.scale >= _SCALE_RANGE[1]

    def note_setback(self) -> None:
        """Raise ADMM's penalty parameter ρ for a few iterations, to steady the run.

        It is called when an iteration without extrapolation has led further from convergence.
        """
        self.caution = min(_MOST_CAUTION, 1.5 * self.caution)

    def balance(
        self, coupling: Coupling, pairs: PrimalDualPairs, local: SiteIterates, answered: Array
    ) -> None:
        """Adjust the common factor of the sites' penalty parameters ρ, by residual balancing.

        It rises if the sites' solutions mostly disagree, which pulls them together. It falls if
        they mostly move together, which lets them move faster. Only the sites in the mask
        `answered` count.
        """
        units = np.sqrt(local.rho)
        targets = coupling.collect(pairs, local.rho)
        progress = coupling.progress(pairs, targets, local.rho)
        common_move = norm((units * progress)[answered])
        disagreement = norm((units * (targets - pairs.points - progress))[answered])
        if max(common_move, disagreement) <= 1e-13 * norm(units * pairs.points):
            return
        change = (disagreement / max(common_move, 1e-30 * disagreement)) ** _BALANCING_RATE
        change = min(max(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        low, high = _SCALE_RANGE if local.native.all() else _SCALE_RANGE_OTHER_CLIENTS
        # With ρ far below its curvature, a site's answer depends too nonlinearly on its anchor.
        is_nonlinear = local.reports_curvature & ~local.quadratic & ~local.constrained
        if is_nonlinear.any() or not self.convex:
            low = FIRST_RHO_FRACTION / 10
        self.scale = min(max(self.scale * change, low), high)

    def next_rho(self, local: SiteIterates) -> Array:
        """Return ADMM's next penalty parameters ρ, with a row per site and a column per parameter.

        They are a multiple of the site's Hessian diagonal, blended with that of all sites, and
        large enough to keep its subproblem convex. Each call also notes any negative curvature, and
        lets a temporary rise of ρ fade.
        """
        self.convex &= not local.concavity.any()
        self.caution = max(1.0, 0.9 * self.caution)
        pooled = local.curvature.sum(axis=0) * (local.rows / local.rows.sum())[:, None]
        # A quadratic loss has the same curvature everywhere. But under constraints, a parameter
        # that it does not depend on still needs a ρ of the right size from the other sites.
        is_exact = local.quadratic[:, None] & ((local.curvature > 0) | ~local.constrained.any())
        share = np.where(is_exact, 0.0, _POOLED_SHARE)
        blend = rho_weights((1 - share) * local.curvature + share * pooled, self.convex)
        curvature = np.where(
            local.reports_curvature[:, None], blend, local.first_rho / FIRST_RHO_FRACTION
        )
        curvature = curvature * local.weights
        least_convex_scale = local.concavity * np.exp(np.log(local.rho / curvature).mean(axis=1))
        scales = np.maximum(self.scale, CONVEXITY_MARGIN * least_convex_scale)
        rho = curvature * (scales * self.caution * self.margin)[:, None]
        return np.asarray(rho if self.convex else np.maximum(rho, 0.5 * local.rho))
