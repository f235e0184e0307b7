"""Cross-products over the groups of a random intercept. No group's id or own sum leaves."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.families.likelihoods import linear_mixed
from sadmm_flwr.studies.families.likelihoods.groups import Groups
from sadmm_flwr.studies.families.likelihoods.index import weighted_gram
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import Site


def _inputs(site: Site) -> Array:
    """Of shape (parameters, rows)."""
    rows = site.training
    return np.vstack([rows.features.T, *[np.ones(len(rows))] * site.network.biases[0]])


@dataclass(frozen=True)
class GroupSpread(SumQuery):
    """Tells which terms vary only between the groups."""

    name = "group spread"

    def discloses(self) -> Disclosure:
        return Disclosure(
            "the number of groups, the inputs' cross-products in all and within groups, and "
            "whether the target varies within any",
            methods=("newton",),
        )

    def compute(self, site: Site) -> Sums:
        rows, inputs = site.training, _inputs(site)
        groups, weights, upper = (
            Groups(rows.clusters),
            rows["weights"],
            np.triu_indices(len(inputs)),
        )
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
    name = "group products"
    ratios: Array  # of the groups' variance to the rows'

    def discloses(self) -> Disclosure:
        return Disclosure(
            "the cross-products of the inputs and the target, with the groups' means weighted "
            "down by each of some factors",
            methods=("newton",),
        )

    def compute(self, site: Site) -> Sums:
        rows = site.training
        columns, groups = np.vstack([_inputs(site), rows["target"]]), Groups(rows.clusters)
        return linear_mixed.cross_products(columns, rows["weights"], groups, self.ratios)
