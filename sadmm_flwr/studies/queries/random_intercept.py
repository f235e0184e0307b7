"""Defines the queries for a mixed model, in which each group of rows has a random intercept.

A group may be one patient's visits. The answers are summed over all groups of a site, and hold no
group's id.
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
    """Asks how many groups of rows share a random intercept, and how much the inputs vary in them.

    The answer has the inputs' cross-products in "total" and "within" groups. From these the
    coordinator learns which terms vary only between groups. "varied" is 1 if the target varies
    within any group.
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
    """Asks a site for the sums from which the variance of a random intercept is estimated.

    They are weighted cross-products of the inputs and the target, for each candidate in `ratios` of
    that variance over the residual one. Restricted maximum likelihood (REML) chooses among these.
    """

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
