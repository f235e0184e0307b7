"""Whether a Cox model's effects change with the logarithm of time. No time leaves."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.families.likelihoods.cox import CoxProblem
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import Site

_FOR_ZERO = 1e-3  # of the unit, in place of a time that has no logarithm


@dataclass(frozen=True)
class TimeTrends(SumQuery):
    """The gradient and the Hessian for the further inputs x · log(t / unit), at no effect."""

    name = "time trends"
    x: Array
    unit: float

    def discloses(self) -> Disclosure:
        what = "the gradient and the Hessian, with each event weighted by its time's logarithm"
        return Disclosure(what, methods=("newton",))

    def compute(self, site: Site) -> Sums:
        if not isinstance(problem := site.problem, CoxProblem):
            raise InputError("it was asked about hazards in a run that has none")
        times, upper = site.training["target"] / self.unit, np.triu_indices(self.x.size)
        logarithms = np.log(np.where(times > 0, times, _FOR_ZERO))
        gradient, mixed = problem.weighted_by_event(self.x, logarithms)
        hessian = problem.weighted_by_event(self.x, logarithms**2)[1]
        return as_sums(gradient=gradient, mixed=mixed[upper], hessian=hessian[upper])
