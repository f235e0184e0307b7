"""Defines the query behind the test of proportional hazards. No event time leaves a site."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.families.likelihoods.cox import CoxProblem
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData

_IN_PLACE_OF_ZERO = 1e-3  # A time of 0 has no logarithm, so it counts as this share of the unit.


@dataclass(frozen=True)
class TimeTrends(SumQuery):
    """Asks for the sums that test whether a Cox model's effects are constant over time.

    It is a score test of adding, for each input, its product with log(time / `unit`). The answer
    has the loss's "gradient" and "hessian" for the added coefficients at 0, and the "mixed" second
    derivatives with respect to those and the fitted coefficients `x`.
    """

    name = "time trends"
    x: Array  # the fitted coefficients
    unit: float  # the time by which all times are divided

    def discloses(self) -> Disclosure:
        what = "the gradient and the Hessian, with each event weighted by its time's logarithm"
        return Disclosure(what, methods=("newton",))

    def compute(self, site: SiteData) -> Sums:
        problem = site.problem
        if not isinstance(problem, CoxProblem):
            raise InputError("it was asked about hazards in a run without a survival model")
        times = site.training["target"] / self.unit
        log_times = np.log(np.where(times > 0, times, _IN_PLACE_OF_ZERO))
        gradient, mixed = problem.weighted_by_event(self.x, log_times)
        _, hessian = problem.weighted_by_event(self.x, log_times**2)
        upper = np.triu_indices(self.x.size)
        return as_sums(gradient=gradient, mixed=mixed[upper], hessian=hessian[upper])
