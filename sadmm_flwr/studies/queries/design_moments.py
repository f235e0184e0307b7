"""Defines the query for the means and standard deviations of the columns that a formula builds."""

from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData


@dataclass(frozen=True)
class DesignMoments(SumQuery):
    """Asks for the sum and the sum of squares of each model input, about its value in `centers`.

    From their totals the coordinator gets the means and standard deviations that scale the inputs.
    """

    name = "design moments"
    centers: (
        Array  # These are subtracted from the inputs first, so that the squares lose no digits.
    )

    def discloses(self) -> Disclosure:
        return Disclosure("the sum and the sum of squares of each of the model's inputs")

    def compute(self, site: SiteData) -> Sums:
        totals, squares = [], []
        for column, center in zip(site.training.features.T, self.centers, strict=True):
            centered = column - center
            totals.append(centered.sum())
            squares.append(centered @ centered)
        return as_sums(rows=len(site.training), totals=totals, squares=squares)
