"""How far the estimate would move without a site, for errors with the site as the cluster."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import Site

_NOTHING_LEFT = 1e-8  # the other sites' share of the information in some direction


@dataclass(frozen=True)
class Influence(SumQuery):
    """The move is one Newton step on the other sites' rows: (H − Hₖ)⁻¹ gₖ, in `basis`.

    "alone" is the projection on the directions about which only this site knows anything.
    """

    name = "influence"
    x: Array  # where the Hessians were summed
    step: Array  # from there to the estimate
    basis: Array  # end to end, the directions in which that sum is the identity

    def discloses(self) -> Disclosure:
        what = "the products of how far each coefficient would move without this site"
        return Disclosure(what, methods=("newton",))

    def compute(self, site: Site) -> Sums:
        _, gradient, hessian = site.family.information(site.problem, self.x)
        basis = self.basis.reshape(-1, self.x.size)
        shares, vectors = np.linalg.eigh(np.eye(len(basis)) - basis @ hessian @ basis.T)
        known, upper = shares > _NOTHING_LEFT, np.triu_indices(len(basis))
        shared, alone = vectors[:, known], vectors[:, ~known]
        move = shared / shares[known] @ shared.T @ basis @ (gradient + hessian @ self.step)
        return as_sums(
            sites=shares.min() < 1 - _NOTHING_LEFT,  # a Cox model learns nothing without events
            squares=np.outer(move, move)[upper],
            alone=(alone @ alone.T)[upper],
        )
