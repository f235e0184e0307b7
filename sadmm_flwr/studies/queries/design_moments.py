"""Defines the query for the means and standard deviations of the columns that a formula builds."""

from dataclasses import dataclass

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData


@dataclass(frozen=True)
class DesignMoments(SumQuery):
    """Asks for the sums from which each model input's pooled mean and standard deviation follow.

    The coordinator needs those to standardise the inputs. A site subtracts `centers` from its
    inputs, so that rounding loses no digits, and then sums them and their squares.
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
