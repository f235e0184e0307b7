"""Defines the queries about the groups of a random intercept.

Their answers are summed over all groups of a site, and hold no group's id.
"""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.families.likelihoods import linear_mixed
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.families.likelihoods.linear_predictor import weighted_gram
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData


def _inputs(site: SiteData) -> Array:
    """Return the training rows' inputs as (coefficients, rows), with ones for any intercept."""
    columns = [site.training.features.T]
    if site.network.biases[0]:
        columns.append(np.ones(len(site.training)))
    return np.vstack(columns)


@dataclass(frozen=True)
class GroupVariation(SumQuery):
    """Asks for the number of groups, and for how much the inputs vary in total and within groups.

    From those cross-products the coordinator learns which terms vary only between the groups. The
    answer's "varied" is 1 if the target varies within any group.
    """

    name = "group spread"

    def discloses(self) -> Disclosure:
        return Disclosure(
            "the number of groups, the inputs' cross-products in all and within groups, and "
            "whether the target varies within any",
            methods=("newton",),
        )

    def compute(self, site: SiteData) -> Sums:
        rows = site.training
        inputs = _inputs(site)
        groups = Groups(rows.clusters)
        weights = rows["weights"]
        upper = np.triu_indices(len(inputs))
        return as_sums(
            groups=groups.count,
            varied=np.abs(groups.deviations(rows["target"], weights)).max() > 1e-12,
            rows=len(rows),
            weight=weights.sum(),
            total=weighted_gram(inputs, weights)[upper],
            within=weighted_gram(groups.deviations(inputs, weights), weights)[upper],
        )


@dataclass(frozen=True)
class GroupProducts(SumQuery):
    """Asks for the cross-products from which REML estimates a random intercept's variance."""

    name = "group products"
    ratios: Array  # the candidates for the random intercept's variance over the residual variance

    def discloses(self) -> Disclosure:
        return Disclosure(
            "the cross-products of the inputs and the target, with the groups' means weighted "
            "down by each of some factors",
            methods=("newton",),
        )

    def compute(self, site: SiteData) -> Sums:
        rows = site.training
        columns = np.vstack([_inputs(site), rows["target"]])
        groups = Groups(rows.clusters)
        return linear_mixed.cross_products(columns, rows["weights"], groups, self.ratios)
