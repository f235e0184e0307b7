"""Defines the query for the sums from which standard errors are computed."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.family import Family, Rows
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData


@dataclass(frozen=True)
class Information(SumQuery):
    """Asks for a site's loss, gradient and Hessian at `x`, from which standard errors follow."""

    name = "information"
    x: Array
    robust: bool = False  # whether the sums for robust errors are wanted too

    def discloses(self) -> Disclosure:
        what = "the loss, its gradient and its Hessian"
        if self.robust:
            what += ", and the summed squares of the rows' or clusters' gradients"
        return Disclosure(what, methods=("newton",))

    def compute(self, site: SiteData) -> Sums:
        return information_sums(site.family, site.problem, site.training, self.x, self.robust)


def information_sums(family: Family, problem: Problem, rows: Rows, x: Array, robust: bool) -> Sums:
    """Return one site's sums for standard errors: its loss, gradient and Hessian at parameters `x`.

    The number and the total weight of the rows come too, and `family` may replace the Hessian by
    the expected information. With `robust`, "squares" is the sum of the outer products of the rows'
    or clusters' gradients, for the sandwich estimator. Each matrix is given as its upper triangle.
    """
    require_dense_fits(problem.size, "--errors", "use fewer inputs")
    loss, gradient, hessian = family.information(problem, x)
    upper = np.triu_indices(problem.size)
    sums = as_sums(rows=problem.rows, weight=rows["weights"].sum(), loss=loss, gradient=gradient)
    sums["hessian"] = hessian[upper]
    if not robust:
        return sums
    gradient_blocks = problem.row_gradients(x)
    if "cluster" in rows.outcomes:
        clusters = Groups(rows.clusters)
        gradient_blocks = iter([clusters.sums(np.hstack(list(gradient_blocks)))])
        sums |= as_sums(clusters=clusters.count)
    sums["squares"] = np.sum([block @ block.T for block in gradient_blocks], axis=0)[upper]
    return sums
