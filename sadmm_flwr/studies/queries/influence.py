"""Defines the query behind the robust standard errors that take each site as a cluster."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData

# A direction rests on one site alone if the other sites have less than this share of the
# information in it.
_NEGLIGIBLE_SHARE = 1e-8


@dataclass(frozen=True)
class Influence(SumQuery):
    """Asks each site how far the pooled estimate would move if that site were left out.

    The outer products of these changes add up to a jackknife covariance (CR3), which gives standard
    errors with each site as a cluster. With the pooled Hessian H, and the site's Hessian Hₖ and
    gradient gₖ, one Newton step approximates the change as (H − Hₖ)⁻¹ gₖ.

    The answer's "squares" is that outer product, in coordinates (`basis`) in which H is the
    identity. "alone" projects on the directions that cannot be estimated without this site, where
    the change is undefined. "sites" is 1 if the site has any information, and so counts clusters.
    """

    name = "influence"
    x: Array  # the parameters at which the pooled Hessian was computed
    step: Array  # the estimate minus `x`
    basis: Array  # the directions in which the pooled Hessian is the identity, one after another

    def discloses(self) -> Disclosure:
        what = "the products of how far each coefficient would move without this site"
        return Disclosure(what, methods=("newton",))

    def compute(self, site: SiteData) -> Sums:
        _, gradient, hessian = site.family.information(site.problem, self.x)
        basis = self.basis.reshape(-1, self.x.size)
        # In this basis, each eigenvalue of H − Hₖ is the other sites' share of the information.
        shares, vectors = np.linalg.eigh(np.eye(len(basis)) - basis @ hessian @ basis.T)
        is_shared = shares > _NEGLIGIBLE_SHARE
        shared, alone = vectors[:, is_shared], vectors[:, ~is_shared]
        gradient_at_estimate = gradient + hessian @ self.step
        move = shared / shares[is_shared] @ shared.T @ basis @ gradient_at_estimate
        upper = np.triu_indices(len(basis))
        return as_sums(
            sites=shares.min() < 1 - _NEGLIGIBLE_SHARE,  # A Cox site without events is no cluster.
            squares=np.outer(move, move)[upper],
            alone=(alone @ alone.T)[upper],
        )
