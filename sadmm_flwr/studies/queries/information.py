"""The Hessian at a model, and the squared gradients of the rows, for standard errors."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.sizes import require_dense_fits
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.family import Family, Rows
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import Site


@dataclass(frozen=True)
class Information(SumQuery):
    """The matrices leave as their upper triangles, row by row."""

    name = "information"
    x: Array
    robust: bool = False

    def discloses(self) -> Disclosure:
        squares = ", and the summed squares of the rows' or clusters' gradients" * self.robust
        return Disclosure(f"the loss, its gradient and its Hessian{squares}", methods=("newton",))

    def compute(self, site: Site) -> Sums:
        return information(site.family, site.problem, site.training, self.x, self.robust)


def information(family: Family, problem: Problem, rows: Rows, x: Array, robust: bool) -> Sums:
    require_dense_fits(problem.size, "--errors", "use fewer inputs")
    loss, gradient, hessian = family.information(problem, x)
    upper = np.triu_indices(problem.size)
    sums = as_sums(rows=problem.rows, weight=rows["weights"].sum(), loss=loss, gradient=gradient)
    sums["hessian"] = hessian[upper]
    if robust:
        blocks = problem.row_gradients(x)
        if "cluster" in rows.outcomes:
            groups = Groups(rows.clusters)
            blocks = iter([groups.sums(np.hstack(list(blocks)))])
            sums |= as_sums(clusters=groups.count)
        sums["squares"] = np.sum([block @ block.T for block in blocks], axis=0)[upper]
    return sums
