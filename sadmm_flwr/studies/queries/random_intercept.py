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
    """Return the transposed design matrix of the site's training data, with a row per coefficient.

    If the model has an intercept, the last row holds ones for it.
    """
    columns = [site.training.features.T]
    if site.network.biases[0]:
        columns.append(np.ones(len(site.training)))
    return np.vstack(columns)


@dataclass(frozen=True)
class GroupVariation(SumQuery):
    """Asks how many groups a random-intercept model has, and how much its inputs vary within them.

    A group is, for example, one patient's visits. The answer has the inputs' cross-products as they
    are ("total") and after each group's mean is subtracted ("within"), which show the terms that
    vary only between groups. "varied" is 1 if the target varies within any group.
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

    `ratios` lists candidates for that variance divided by the residual variance. For each, the site
    sends suitably weighted cross-products of the inputs and the target, from which the coordinator
    finds the candidate with the highest restricted likelihood (REML).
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
