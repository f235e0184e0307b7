"""The means and deviations of a formula's built columns, which standardise them."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import Site


@dataclass(frozen=True)
class DesignMoments(SumQuery):
    name = "design moments"
    centers: Array

    def discloses(self) -> Disclosure:
        return Disclosure("the sum and the sum of squares of each of the model's inputs")

    def compute(self, site: Site) -> Sums:
        columns, moments = site.training.features.T, []
        for values, center in zip(columns, self.centers, strict=True):
            centered = values - center
            moments.append([centered.sum(), centered @ centered])
        totals, squares = np.transpose(moments)
        return as_sums(rows=columns.shape[1], totals=totals, squares=squares)
